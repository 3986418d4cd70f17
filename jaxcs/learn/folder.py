"""A training run's folder: the checkpoint, the best model, the tables and the figures."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcs.core.cluster import gather, is_leader, together
from jaxcs.io import InputError
from jaxcs.io.atomic import atomic_write, check_output
from jaxcs.io.errors import blaming
from jaxcs.learn import archive
from jaxcs.learn.examples import Examples
from jaxcs.learn.files import save
from jaxcs.learn.model import Model

_RESULTS = ("model.npz", "curve.csv", "layers.csv", "curve.png", "layers.png")


class Point(NamedTuple):
    """One validation.

    Attributes:
        step: How many steps had been taken.
        loss: The mean training loss since the last validation.
        layers_db: The held-out NMSE after each layer.
        merit: The last of those under the loss's floor, by which the best model is chosen.
    """

    step: int
    loss: float
    layers_db: list[float]
    merit: float


class History(NamedTuple):
    """The validations so far, and the relative noise in their examples."""

    points: list[Point]
    noise: float

    @property
    def step(self) -> int:
        return self.points[-1].step

    @property
    def best(self) -> Point:
        return min(self.points, key=lambda p: p.merit if math.isfinite(p.merit) else math.inf)


class Folder:
    """Where a run is kept, if anywhere. In a cluster only process 0 reads and writes."""

    def __init__(self, path: str | Path | None, identity: str, examples: Examples) -> None:
        self.path = Path(os.path.expanduser(path)) if path is not None and is_leader() else None
        self.identity, self.examples = identity, examples
        # A matrix that was drawn here exists nowhere else.
        self.keeps_matrix = examples.problem.fixed_matrix and "matrix" not in examples.problem.files

    def resume(self, state: dict[str, Any]) -> tuple[dict[str, Any], History]:
        """The checkpoint's state and history, or else those of a new run."""
        if len(set(gather(self.identity.encode()))) > 1:
            raise InputError("the processes of the cluster were given different configs or files")
        with together():
            content = b"" if self.path is None else self._read_checkpoint(self.path)
        if not (content := gather(content)[0]):
            return state, History([], 0.0)
        with blaming((self.path or Path()) / "checkpoint.npz"):
            header, arrays = archive.parse(content, "checkpoint")
            if header.get("identity") != self.identity:
                raise InputError(
                    "it belongs to a run with another network, other examples or other settings. "
                    "Use another folder, or delete this one to start again"
                )
            points = [Point(*point) for point in header["points"]]
            return archive.filled(state, arrays), History(points, header["noise"])

    def _read_checkpoint(self, path: Path) -> bytes:
        names = [*_RESULTS, *["matrix.npy"] * self.keeps_matrix]
        for name in ("checkpoint.npz", *names):
            check_output(path / name)
        if (path / "checkpoint.npz").exists():
            # An empty file must not pass for a missing one.
            return (path / "checkpoint.npz").read_bytes() or b"empty"
        for name in names:
            if (path / name).exists():
                raise InputError(f"{path / name} exists, and is left as it is; use another folder")
        return b""

    def record(self, state: dict[str, Any], history: History, improved: Model | None) -> None:
        """Write the checkpoint, and the model if it is the best yet."""
        with together():
            if self.path is None:
                return
            header = {"identity": self.identity, **history._asdict()}
            archive.write(self.path / "checkpoint.npz", "checkpoint", header, state)
            if improved is not None:
                save(improved, self.path / "model.npz")

    def finish(self, model: Model, history: History) -> None:
        """Write all that a user reads."""
        with together():
            if self.path is None:
                return
            from jaxcs.learn.figures import draw_curve, draw_layers

            save(model, self.path / "model.npz")
            if self.keeps_matrix and self.examples.A is not None:
                with atomic_write(self.path / "matrix.npy") as file:
                    np.save(file, self.examples.A.to_dense())
            curve = [(point.step, point.loss, point.layers_db[-1]) for point in history.points]
            _write_table(self.path / "curve.csv", "step,loss,validation_db", curve)
            before, after = history.points[0].layers_db, history.best.layers_db
            layers = list(zip(range(1, len(after) + 1), before, after, strict=True))
            _write_table(self.path / "layers.csv", "layer,untrained_db,trained_db", layers)
            draw_curve(curve, history.best.step, self.path / "curve.png")
            draw_layers(before, after, self.path / "layers.png")


def _write_table(path: Path, heading: str, rows: list[tuple[int, float, float]]) -> None:
    lines = [
        ",".join([str(count), *(f"{value:.3f}" if math.isfinite(value) else "" for value in rest)])
        for count, *rest in rows
    ]
    with atomic_write(path) as file:
        file.write("\n".join([heading, *lines, ""]).encode())
