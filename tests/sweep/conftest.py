"""One small sweep, which most of these tests run in some other way."""

import shutil

import pytest

from jaxcs import sweep

CONFIG = """
seed = 7
trials = 21

[problem]
n = 32
m = 16
k = { start = 2, stop = 8, step = 2 }

[[solver]]
name = "omp"
"""


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "small.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="session")
def reference(config, tmp_path_factory):
    results = sweep.run(config, tmp_path_factory.mktemp("reference"), report=False)
    # Counts that are all 0 or all 21 would agree whatever the trials were.
    assert results.summary["successes"].between(1, 20).sum() >= 2
    return results


@pytest.fixture
def finished(reference, tmp_path):
    """A copy of the reference's folder."""
    return shutil.copytree(reference.folder, tmp_path / "finished")
