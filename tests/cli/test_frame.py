"""The command itself: help, the cache, and the small commands."""

import os
import subprocess
import sys

import pytest

import jaxcs
from jaxcs.cli import console, run, runtime


def test_help_loads_no_numerical_library(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "jaxcs", "--help"]
    done = subprocess.run(
        command, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert all(name in done.stdout for name in ("recover", "sweep", "solvers", "init"))
    assert "typer" in loaded
    assert not loaded & {"jax", "scipy", "matplotlib", "pandas", "h5py"}


@pytest.mark.skipif(os.name != "posix", reason="it checks POSIX permissions")
@pytest.mark.parametrize(("mode", "used"), [(None, True), (0o755, True), (0o777, False)])
def test_only_a_private_folder_is_the_cache(tmp_path, monkeypatch, mode, used):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    folder = tmp_path / "jaxcs"
    if mode is not None:
        folder.mkdir()
        folder.chmod(mode)
    runtime.use_private_cache()
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == (str(folder) if used else None)
    assert folder.stat().st_mode & 0o777 == (0o700 if used else mode)


def test_every_solver_is_listed_and_described(capsys):
    assert run(["solvers"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line]
    assert set(jaxcs.SOLVERS) <= set(listed)
    assert run(["solvers", "Subspace-Pursuit"]) == 0
    assert "subspace_pursuit(A, y, k, " in capsys.readouterr().out


def test_the_starter_sweep_is_valid_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["init", "sweep"]) == 0
    assert run(["sweep", "sweep.toml", "--dry-run"]) == 0
    (tmp_path / "sweep.toml").write_text("mine")
    assert run(["init", "sweep"]) == 2
    assert "sweep.toml exists already" in capsys.readouterr().err
    assert (tmp_path / "sweep.toml").read_text() == "mine"


def test_printed_text_is_neither_markup_nor_a_terminal_code(capsys):
    console.print_table(["[bold]"], [["[/red] :smile: \x1b[2J"]])
    assert capsys.readouterr().out.split()[-3:] == ["[/red]", ":smile:", "\\x1b[2J"]
