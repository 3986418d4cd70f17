"""`jaxcs bench` reports what it ran. How fast that was is no matter for a test."""

import json
from pathlib import Path

import pytest
from PIL import Image

from jaxcs.cli import run

SAMPLE = Path(__file__).parents[1] / "samples" / "bench-1.json"


def test_writes_a_table_json_and_a_figure(tmp_path, capsys):
    sizes = ["-m", 24, "-n", 32, "-k", 2, "--problems", 5, "--repeats", 3, "--shared"]
    assert run(["bench", "omp", "frame_algorithm", *sizes, "--out", tmp_path]) == 0
    assert "5 problems of 24 x 32, k = 2, one matrix, float32" in capsys.readouterr().out
    record, sample = (json.loads(path.read_text()) for path in (tmp_path / "bench.json", SAMPLE))
    omp, frames = record["solvers"]
    assert (omp["success_rate"], omp["mean_steps"], frames["success_rate"]) == (1, 2, 0)
    assert 0 < omp["ms_least"] <= omp["ms_per_problem"] <= omp["ms_most"]
    assert omp["peak_bytes"] > 2**20
    assert omp.keys() >= sample["solvers"][0].keys()
    assert all(record[part].keys() >= sample[part].keys() for part in ("work", "machine"))
    with Image.open(tmp_path / "bench.png") as picture:
        assert picture.width > 500


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["nhit"], "did you mean 'niht'"),
        (["-k", 500], "k must be an integer from 1 to 128"),
        (["--problems", 10**7], "past the limit"),
        (["--dtype", "int8"], "float32"),
    ],
)
def test_a_mistake_is_named(arguments, message, capsys):
    assert run(["bench", *arguments]) == 2
    assert message in capsys.readouterr().err
