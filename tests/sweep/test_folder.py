import errno
import json
import os
import shutil
import sqlite3
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcs import sweep
from jaxcs.io import InputError
from jaxcs.sweep import runner

SAMPLE = Path(__file__).parents[1] / "samples" / "sweep-1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def computed(config, folder, **settings):
    counts = [0]
    sweep.run(config, folder, report=False, progress=lambda n, _: counts.append(n), **settings)
    return counts[-1]


def test_only_what_is_new_is_computed(config, finished):
    assert computed(config, finished) == 0
    assert computed(config, finished, trials=25) == 4 * 4
    wider = {"trials": 25, "problem": {"k": [1, 2, 4, 6, 8]}}
    assert sweep.dry_run(config, finished, **wider).new_trials == 25
    assert computed(config, finished, **wider) == 25
    solvers = [{"name": "omp", "label": "renamed"}, {"name": "omp", "k": "2k"}]
    assert computed(config, finished, solver=solvers, **wider) == 5 * 25
    runs = json.loads((finished / "sweep.json").read_text())["runs"]
    assert [run["versions"]["jax"] for run in runs] == [jax.__version__] * 4


def test_another_test_of_success_and_fewer_trials_lose_no_record(config, finished, reference):
    assert computed(config, finished, tolerance=0.5, trials=10) == 0
    lenient = (reference.trials.query("trial < 10")["error"] < 0.5).sum()
    assert sweep.load(finished).summary["successes"].sum() == lenient
    assert computed(config, finished) == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 8}, "its seed is 7, not 8"),
        ({"dtype": "float64"}, "its dtype is float32"),
        ({"problem": {"m": 17}}, "a point with m = 16"),
        ({"problem": {"k": [2, 4, 6]}}, "a point with k = 8"),
        ({"problem": {"signal": "signs"}}, "a point with signal = 'gaussian'"),
        ({"solver": [{"name": "oracle"}]}, "it has the solver 'omp'"),
        ({"solver": [{"name": "omp", "k": 3}]}, "had the options"),
        ({"solver": [{"function": lambda A, y: A[0], "label": "omp"}]}, "another function"),
    ],
)
def test_a_conflict_is_refused_and_overwrites_nothing(config, finished, change, words):
    before = contents(finished)
    with pytest.raises(InputError, match=words):
        sweep.run(config, finished, **change)
    assert contents(finished) == before


def test_someone_elses_files_are_left_alone(config, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        sweep.run(config, tmp_path)
    with pytest.raises(InputError, match="is a file"):
        sweep.run(config, tmp_path / "summary.csv")
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_a_second_run_in_a_folder_is_refused(config, reference, tmp_path):
    refused = []

    def intrude(done, total):
        with pytest.raises(InputError, match="another sweep is running"):
            sweep.run(config, tmp_path, trials=30)
        refused.append(done)

    results = sweep.run(config, tmp_path, progress=intrude, report=False, chunk=21)
    assert refused
    pd.testing.assert_frame_equal(results.trials, reference.trials)


def test_a_full_disk_keeps_what_was_saved(config, tmp_path, monkeypatch):
    connect = sqlite3.connect

    def cramped(*args, **options):
        connection = connect(*args, **options)
        connection.execute("PRAGMA max_page_count = 4")
        return connection

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", cramped)
        patch.setattr(runner, "_SECONDS_BETWEEN_SAVES", 0)
        with pytest.raises(OSError, match=r"disk is full.*the same command"):
            sweep.run(config, tmp_path, trials=99, chunk=4, devices=jax.devices()[:1])
    saved = len(sweep.load(tmp_path).trials)
    assert 0 < saved == 4 * 99 - computed(config, tmp_path, trials=99)
    pd.testing.assert_frame_equal(sweep.load(tmp_path).trials, sweep.run(config, trials=99).trials)


def test_a_full_disk_leaves_no_file_half_written(config, finished, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(finished)
    monkeypatch.setattr(os, "fsync", full)
    for write in (lambda: sweep.run(config, finished, trials=30), sweep.load(finished).write):
        with pytest.raises(OSError, match="No space left"):
            write()
        assert contents(finished) == before


def test_an_interrupted_adaptive_sweep_takes_the_same_path(config, tmp_path):
    def interrupt(done, total):
        if done > 70:
            raise KeyboardInterrupt

    settings = {"problem": {"k": range(1, 13)}, "trials": 64, "adaptive": True, "report": False}
    with pytest.raises(KeyboardInterrupt):
        sweep.run(config, tmp_path, progress=interrupt, chunk=3, **settings)
    whole = sweep.run(config, **settings).trials
    assert 70 < len(sweep.load(tmp_path).trials) < len(whole)
    pd.testing.assert_frame_equal(sweep.run(config, tmp_path, **settings).trials, whole)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("sweep.json", '{"format": 2}', "has format 2; this jaxcs reads format 1"),
        ("sweep.json", '{"format": 1, "ru', "sweep.json is damaged"),
        ("trials.sqlite", "not a database" * 99, "trials.sqlite is damaged"),
    ],
)
def test_damage_is_named_and_left_as_it_is(config, finished, name, content, words):
    (finished / name).write_text(content)
    with pytest.raises(InputError, match=words):
        sweep.run(config, finished)
    assert (finished / name).read_text() == content


def test_a_folder_of_format_1_still_loads_replays_and_goes_on(config, tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "old")
    stored = sweep.load(folder)
    assert stored.summary["successes"].tolist() == [5, 4, 2, 1]
    fresh = sweep.run(config, trials=5).trials
    np.testing.assert_allclose(stored.trials["error"], fresh["error"], atol=1e-4)
    assert computed(config, folder, trials=6) == 4
