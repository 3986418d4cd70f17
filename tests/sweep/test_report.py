import csv
import html.parser

import numpy as np
import pandas as pd
import pytest

from jaxcs import cli, sweep
from jaxcs.cli.sweep import _timed
from jaxcs.sweep import figures
from jaxcs.sweep.store import Store

LABELS = ['<script>alert(1)</script>"><img src=x>', "=1+1\r@SUM(A1)", r"_$\frac$ {{ 7*7 }} [/b]"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_bytes().decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def charts_of(results):
    with Store(results.folder) as store:
        found = figures.charts(results._manifest.plan, results.summary, store)
        return {chart.name: chart.figure for chart in found}


def test_the_command_writes_everything_and_labels_stay_text(config, finished, tmp_path, capsys):
    def quoted(text):
        return '"' + "".join(f"\\u{ord(c):04x}" for c in text) + '"'

    text = config.read_text().partition("[[solver]]")[0]
    text += "".join(f'[[solver]]\nname = "omp"\nlabel = {quoted(label)}\n' for label in LABELS)
    (tmp_path / "labels.toml").write_text(f"title = {quoted(LABELS[0])}\n{text}")
    assert cli.run(["sweep", tmp_path / "labels.toml", "--out", finished]) == 0
    printed = capsys.readouterr().out
    assert LABELS[2] in printed
    assert "\r" not in printed

    with (finished / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["solver"] for row in rows[::4]] == [LABELS[0], "'=1+1\n@SUM(A1)", LABELS[2]]
    promised = ["m", "n", "k", "trials", "successes", "success_rate", "ci_low", "ci_high"]
    summary = sweep.load(finished).summary
    np.testing.assert_allclose(pd.DataFrame(rows)[promised].astype(float), summary[promised])
    assert f"{summary['success_rate'][2]:.1%}" in printed

    page = Page(finished / "report.html")
    assert set(LABELS) <= set(page.texts)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [source[:22] for source in sources] == ["data:image/png;base64,"] * 4
    for name in ("success", "error", "steps", "histogram"):
        assert (finished / "figures" / f"{name}.png").read_bytes()[1:4] == b"PNG"
        assert (finished / "figures" / f"{name}.pdf").read_bytes()[:4] == b"%PDF"

    legend = charts_of(sweep.load(finished))["success"].legends[0]
    assert legend.get_texts()[2].get_text() == r"_\$\frac\$ {{ 7*7 }} [/b]"


def test_curves_and_histograms_show_the_tables_numbers(reference):
    charts = charts_of(reference)
    for name, column in (("success", "success_rate"), ("error", "error_median")):
        (line,) = charts[name].axes[0].lines
        np.testing.assert_allclose(line.get_xydata(), reference.summary[["k", column]])
    # OMP succeeds in exactly k steps.
    shares, edges, _ = charts["histogram"].axes[0].patches[0].get_data()
    assert (shares.tolist(), edges.tolist()) == ([pytest.approx(1)], [1.5, 2.5])


def test_a_phase_diagram_and_error_against_snr():
    problem = {"n": 32, "delta": [0.25, 0.5], "rho": [0.2, 0.5, 1.5], "snr_db": [20, 100]}
    solvers = {"least norm": lambda A, y: np.linalg.lstsq(A, y)[0]}
    results = sweep.run(problem=problem, solvers=solvers, trials=8, tolerance=0.75)
    charts = charts_of(results)
    axes = charts["phase"].axes[1]
    rates = results.summary.query("snr_db == 100").pivot(index="rho", columns="delta")
    np.testing.assert_allclose(
        axes.collections[0].get_array().filled(np.nan), rates["success_rate"]
    )
    assert np.interp(0.5, *axes.lines[0].get_data()) == pytest.approx(0.386, abs=1e-3)
    assert charts["error_by_noise"].axes[0].get_xlabel() == "SNR (dB)"


def test_a_sweep_of_impossible_points_still_reports(config, tmp_path):
    sweep.run(config, tmp_path, problem={"k": [17, 18]})
    assert Page(tmp_path / "report.html").texts.count("k > m") == 2


def test_a_dry_run_and_a_missing_folder_at_the_command_line(config, finished, capsys):
    assert cli.run(["sweep", config, "--dry-run", "--out", finished, "--trials", 30]) == 0
    facts = [line.rsplit("  ", 1) for line in capsys.readouterr().out.splitlines()]
    facts = {name.strip(): value for name, value in facts}
    assert (facts["trials"], facts["new trials"], facts["memory"][-2:]) == ("120", "36", "MB")
    assert cli.run(["sweep", config]) == 2
    assert "--out DIR" in capsys.readouterr().err


def test_the_time_remaining_leaves_out_the_compilation(monkeypatch):
    notes, clock = [], iter([500.0, 510.0])
    timed = _timed(lambda done, total, note="": notes.append(note))
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", lambda: next(clock))
        timed(10, 100)
        timed(20, 100)
    assert notes == ["", "(0:01:20 remaining)"]
