"""A result folder's manifest, and who may write there."""

import contextlib
import datetime
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import pydantic

from jaxcs.core.machine import describe_machine
from jaxcs.io import InputError
from jaxcs.io.atomic import atomic_write
from jaxcs.sweep import adaptive, store
from jaxcs.sweep.plan import Plan, Sweep
from jaxcs.sweep.runner import Workers

FORMAT = 1
MANIFEST = "sweep.json"
_OUTPUTS = (
    store.FILE,
    "summary.csv",
    "transitions.csv",
    "differences.csv",
    "report.html",
    "figures",
)


class Manifest(pydantic.BaseModel):
    """sweep.json: the plan, and the software and hardware of each run that added trials."""

    format: int = FORMAT
    runs: list[dict[str, Any]]
    plan: Plan


def read_manifest(folder: Path) -> Manifest:
    """The manifest, or an error that says why this is no folder that can be read."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not a sweep's folder: it has no {MANIFEST}")
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
        if version == FORMAT:
            return Manifest.model_validate(content)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}") from None
    raise InputError(f"{path} has format {version!r}; this jaxcs reads format {FORMAT}")


def check_folder(folder: Path, plan: Plan) -> list[dict[str, Any]]:
    """Refuse a folder with results that the plan would leave out. Returns its earlier runs."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    if not (folder / MANIFEST).exists():
        for name in _OUTPUTS:
            if (folder / name).exists():
                raise InputError(f"{folder} has a {name} but no {MANIFEST}; choose another folder")
        return []
    manifest = read_manifest(folder)
    with store.Store(folder) as records:
        lost = records.cells() - set(plan.cells.ravel().tolist())
    if lost:
        raise InputError(
            f"{folder} holds another sweep: {_conflict(manifest.plan, plan, lost)}. A folder's "
            "sweep can only gain trials, points and solvers; choose another folder"
        )
    return manifest.runs


@contextlib.contextmanager
def claim(folder: Path, sweep: Sweep, workers: Workers) -> Iterator[store.Store]:
    """Lock the folder for this sweep. The system frees the lock if the process dies."""
    if not (folder / MANIFEST).exists():
        check_folder(folder, sweep.plan)
        folder.mkdir(parents=True, exist_ok=True)
    with _lock(folder), store.Store(folder) as records:
        plan, runs = sweep.plan, check_folder(folder, sweep.plan)
        done = records.counts(plan.cells)
        if any((done < counts).any() for counts in adaptive.targets(plan, records)):
            runs = [*runs, _describe_run(workers)]
        for name, array in sweep.arrays.items():
            if not (folder / name).exists():
                with atomic_write(folder / name) as file:
                    np.save(file, array, allow_pickle=False)
        content = {"format": FORMAT, "runs": runs, "plan": plan.model_dump(exclude_defaults=True)}
        with atomic_write(folder / MANIFEST) as file:
            file.write(json.dumps(content, indent=1).encode() + b"\n")
        yield records


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder."""
    try:
        held = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another sweep is running in {folder}") from None
    with held:
        yield


def _conflict(old: Plan, new: Plan, lost: set[int]) -> str:
    for name in ("seed", "dtype"):
        if getattr(old, name) != getattr(new, name):
            return f"its {name} is {getattr(old, name)}, not {getattr(new, name)}"
    places = np.argwhere(np.isin(old.cells, list(lost)))
    if not len(places):
        return f"its records do not belong to its {MANIFEST}"
    point, method = old.points[places[0, 0]], old.methods[places[0, 1]]
    if all(other.identity != point.identity for other in new.points):
        differences = [
            [f"{name} = {v!r}" for name, v in point.problem if v != getattr(other.problem, name)]
            for other in new.points
        ]
        return f"it has a point with {', '.join(min(differences, key=len))}, which this one lacks"
    if all(other.label != method.label for other in new.methods):
        return f"it has the solver {method.label!r}, which this one lacks"
    if all(other.solver != method.solver for other in new.methods if other.label == method.label):
        return f"its solver {method.label!r} was another function or model"
    return (
        f"its solver {method.label!r} had the options {method.options}, recording {method.record}"
    )


def _describe_run(workers: Workers) -> dict[str, Any]:
    return {
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        **describe_machine(),
        "device": workers.devices[0].device_kind,
        "devices": len(workers.devices),
        "threads": workers.threads,
        "processes": jax.process_count(),
    }
