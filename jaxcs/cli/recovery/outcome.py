"""Solving, and judging the answer on measurements that the solver did not see."""

from typing import Any, NamedTuple

import numpy as np

from jaxcs.cli.recovery.method import Method
from jaxcs.core.solution import Solution, Status

_LEFT_OUT = slice(5, None, 10)
_FEWEST_LEFT_OUT = 2


class LeftOut(NamedTuple):
    """The left-out measurements, and what a fit to the others predicts for them."""

    measured: np.ndarray
    predicted: np.ndarray


class Outcome(NamedTuple):
    """Every array has a row per y. The signals come from all the measurements."""

    found: Solution
    signals: np.ndarray
    residuals: np.ndarray
    left_out: LeftOut | None

    @property
    def failed(self) -> np.ndarray:
        """Where there is no answer at all."""
        return np.isin(self.found.status, (Status.DIVERGED, Status.INVALID))


def solve(method: Method, A: Any, Y: np.ndarray, *, check: bool) -> Outcome:
    """With `check`, solve a second time without the rows 5, 15, 25, ..., and predict those."""
    found, signals = method.solve(A, Y)
    unseen = np.zeros(A.shape[0], bool)
    unseen[_LEFT_OUT] = True
    left_out = None
    if check and unseen.sum() >= _FEWEST_LEFT_OUT:
        _, fitted = method.solve(A[~unseen], Y[:, ~unseen], share=float((~unseen).mean()))
        left_out = LeftOut(Y[:, unseen], _measure(A[unseen], fitted))
    return Outcome(found, signals, relative_errors(_measure(A, signals), Y), left_out)


def relative_errors(estimates: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """Row by row, in any units; 0 where both are zero."""
    with np.errstate(all="ignore"):
        misses = np.hypot.reduce(np.abs(estimates - truths), axis=1)
        return np.where(misses == 0, 0, misses / np.hypot.reduce(np.abs(truths), axis=1))


def _measure(A: Any, signals: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (A @ signals.T).T
