"""Needell, "Topics in compressed sensing", section 3.4.2: Kaczmarz's method with noise."""

import jax
import numpy as np
import pandas as pd

import jaxcs
from experiments.harness import Outcome, Run
from experiments.plots import COLORS, finish, panels
from jaxcs import theory

_NOISE_NORM = 0.1
_ROWS_PER_STEP = 20


def kaczmarz(run: Run) -> Outcome:
    """Figures 3.4.2 and 3.4.3: convergence down to the threshold that the noise sets."""
    m, n = run.pick(tiny=(16, 4), quick=(100, 50), paper=(100, 50))
    steps = np.arange(1, 1 + 3000 // _ROWS_PER_STEP)
    rows = []
    for trial in range(run.count(100)):
        rng = np.random.default_rng(trial)
        A, e, start = (rng.standard_normal(shape) for shape in ((m, n), m, n))
        e, start = _NOISE_NORM * e / np.linalg.norm(e), start / np.linalg.norm(start)
        # The system is Ax = 0, so y is all noise and an iterate's norm is its error.
        options = {"rows_per_step": _ROWS_PER_STEP, "max_steps": len(steps), "history": "iterates"}
        history = jaxcs.kaczmarz(A, e, key=jax.random.key(trial), x0=start, **options).history
        # The theorem starts from zero: the same walk, shifted so that the solution is -start.
        promise = theory.guarantee("kaczmarz", A, -start, e, rows_per_step=_ROWS_PER_STEP)
        columns = {
            "trial": trial,
            "projections": steps * _ROWS_PER_STEP,
            "error": np.linalg.norm(history["x"], axis=1),
            "bound": [promise.error_after(step) for step in steps],
            "threshold": promise.error_after(),
        }
        rows.append(pd.DataFrame(columns))
    found = pd.concat(rows)

    figure, (left, right) = panels(f"Randomised Kaczmarz, {m} x {n}, {len(rows)} trials", 2)
    at_1000 = found[found["projections"] == 1000]
    left.plot(at_1000["trial"], at_1000["error"], c=COLORS[0], lw=1, label="error")
    left.plot(at_1000["trial"], at_1000["threshold"], c=COLORS[1], lw=2, label="threshold")
    left.plot([], [], "k--", label="the theorem's bound")
    left.set(xlabel="trial", ylabel="after 1000 projections", ylim=(0, None))
    by_step = found.groupby("projections")
    mean = by_step.mean()
    right.fill_between(mean.index, *by_step["error"].agg(["min", "max"]).T.values, alpha=0.2, lw=0)
    right.plot(mean["error"], c=COLORS[0])
    right.plot(mean["threshold"], c=COLORS[1], lw=2)
    right.plot(mean["bound"], "k--")
    right.set(xlabel="projections", ylabel="mean and range over the trials", yscale="log")
    return Outcome(finish(figure), found)
