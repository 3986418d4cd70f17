"""Solving, and judging the answer on measurements that the solver did not see."""

from typing import Any, NamedTuple

import numpy as np

from jaxcs.cli.recovery.method import Method
from jaxcs.core.solution import Solution, Status
from jaxcs.core.workers import local_workers, map_on_workers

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
    unseen = np.zeros(A.shape[0], bool)
    unseen[_LEFT_OUT] = True
    problems = [(A, Y, 1.0)]
    if check and unseen.sum() >= _FEWEST_LEFT_OUT:
        problems.append((A[~unseen], Y[:, ~unseen], float((~unseen).mean())))
    # Each has its own shape to compile, and a core can do that while another does the other.
    answers = list(map_on_workers(lambda p, _: method.solve(*p), problems, local_workers()))
    (found, signals), left_out = answers[0], None
    if len(answers) > 1:
        left_out = LeftOut(Y[:, unseen], _measure(A[unseen], answers[1][1]))
    return Outcome(found, signals, relative_errors(_measure(A, signals), Y), left_out)


def relative_errors(estimates: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """Row by row, in any units; 0 where both are zero."""
    with np.errstate(all="ignore"):
        misses = np.hypot.reduce(np.abs(estimates - truths), axis=1)
        return np.where(misses == 0, 0, misses / np.hypot.reduce(np.abs(truths), axis=1))


def _measure(A: Any, signals: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (A @ signals.T).T
