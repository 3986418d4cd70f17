"""The files that people read: CSV tables, figures and one self-contained page."""

import base64
import json
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from jaxcs.io.atomic import atomic_write
from jaxcs.io.figures import save_figure
from jaxcs.sweep.figures import charts
from jaxcs.sweep.folder import Manifest
from jaxcs.sweep.panels import describe
from jaxcs.sweep.plan import Plan
from jaxcs.sweep.store import Store

_FIGURES = ("phase", "success", "error", "error_by_noise", "steps", "histogram")
_SUFFIXES = ("png", "pdf")
_DPI = 200
_ROWS_ON_PAGE = 500
# What a spreadsheet would run as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class _Table(NamedTuple):
    title: str
    file: str
    note: str
    frame: pd.DataFrame


def write_report(
    folder: Path,
    manifest: Manifest,
    store: Store,
    summary: pd.DataFrame,
    transitions: pd.DataFrame,
    differences: pd.DataFrame,
) -> None:
    """Each file is replaced whole or not at all."""
    tables = [
        _Table(
            "Transitions",
            "transitions.csv",
            "Where the success rate passes each level, with a 95% interval. A dash is a value that "
            "lies off the grid, or that needs more trials.",
            transitions,
        ),
        _Table("Summary", "summary.csv", "Intervals are Wilson's, at 95%.", summary),
        _Table(
            "Paired differences",
            "differences.csv",
            "Wins are the trials that only the first solver solved, and losses those that only the "
            "second did. The p-value is McNemar's, not corrected for the number of rows.",
            differences,
        ),
    ]
    for table in tables:
        _write_csv(folder / table.file, table.frame)
    pictures = {}
    for name, caption, figure in charts(manifest.plan, summary, store):
        for suffix in _SUFFIXES:
            save_figure(figure, folder / "figures" / f"{name}.{suffix}", dpi=_DPI)
        image = base64.b64encode((folder / "figures" / f"{name}.png").read_bytes()).decode()
        pictures[name] = {"caption": caption, "image": image, "inches": figure.get_figwidth()}
    for name in set(_FIGURES) - pictures.keys():
        for suffix in _SUFFIXES:
            (folder / "figures" / f"{name}.{suffix}").unlink(missing_ok=True)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _format_cell
    template = resources.files("jaxcs.sweep").joinpath("report.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        plan=manifest.plan,
        runs=manifest.runs,
        problem=_fixed_values(manifest.plan),
        config=json.dumps(manifest.plan.config, indent=2, ensure_ascii=False),
        trials=int(summary["trials"].to_numpy().sum()),
        impossible=int((~manifest.plan.possible).sum()),
        pictures=pictures,
        tables=[t._replace(frame=_informative(t.frame)) for t in tables if len(t.frame)],
        most_rows=_ROWS_ON_PAGE,
    )
    with atomic_write(folder / "report.html") as file:
        file.write(page.encode(errors="replace"))


def _fixed_values(plan: Plan) -> str:
    """What all points have in common, with the defaults that a reader would ask about."""
    written = {key.lower(): value for key, value in plan.config["problem"].items()}
    usual = plan.points[0].problem.model_dump(include={"matrix", "scaling", "signal"})
    return describe({n: v for n, v in (usual | written).items() if n not in plan.varied})


def _format_cell(value: Any) -> str:
    """A value for people to read."""
    if pd.isna(value):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _informative(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that are empty, but for an interval's ends."""
    empty = (frame.isna() | frame.isin([""])).all()
    return frame.loc[:, ~empty | frame.columns.isin(["ci_low", "ci_high"])]


def _write_csv(path: Path, frame: pd.DataFrame) -> None:
    if not len(frame):
        path.unlink(missing_ok=True)
        return

    def inert(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A lone carriage return is not quoted, and would begin a new row.
        text = value.replace("\r", "\n")
        return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

    texts = frame.select_dtypes(exclude=["number", "bool"])
    frame = frame.assign(**{name: texts[name].map(inert) for name in texts})
    with atomic_write(path) as file:
        file.write(frame.to_csv(index=False, lineterminator="\n").encode(errors="replace"))
