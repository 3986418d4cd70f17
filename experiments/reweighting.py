"""Needell, "Topics in compressed sensing", section 3.3.3: reweighted l1 minimisation."""

import numpy as np
import pandas as pd

from experiments.harness import Outcome, Run
from experiments.plots import COLORS, curves, finish, means, panels
from jaxcs import theory

_SMALLEST_NONZERO = 10.0
_CLOSE_ENOUGH = 1e-3


def bound(run: Run) -> Outcome:
    """Figure 3.3.2: the rounds after which the error bound has reached its limit."""
    rows = []
    for noise in (0.01, 0.1, 0.5, 1.0):
        for delta in np.arange(0, 0.414, run.pick(tiny=0.1, quick=0.005, paper=0.005)):
            promise = theory.guarantee("reweighted_l1", delta, [_SMALLEST_NONZERO], noise)
            if promise.holds:
                limit, plain = promise.error_after(), promise.error_after(1)
                rounds = promise.steps_to(limit + _CLOSE_ENOUGH)
                rows.append((noise, delta, rounds, limit / plain))
    found = pd.DataFrame(rows, columns=["noise", "delta", "rounds", "gain"])
    figure, (left, right) = panels("The bound of reweighted l1, where its theorem holds", 2)
    curves(left, found, "delta", "rounds", by="noise", band=None, label="noise {:g}")
    curves(right, found, "delta", "gain", by="noise", band=None)
    left.set(ylabel="rounds to reach the limit", ylim=(0, None))
    right.set(ylabel="limit / bound of basis pursuit", ylim=(0, 1))
    return Outcome(finish(figure, "isometry constant"), found)


def gains(run: Run) -> Outcome:
    """Figures 3.3.3 and 3.3.4: the error after nine rounds, over that of basis pursuit."""
    trials = run.sweep("needell/reweighting", tiny={"k": 2}).trials
    plain = trials["solver"] == "basis pursuit"
    paired = trials[~plain].merge(trials[plain], on=["signal", "trial"], suffixes=("", "_plain"))
    paired["ratio"] = paired["error"] / paired["error_plain"]
    found = means(paired, ["signal", "solver"], "ratio")
    cells = paired.groupby(["signal", "solver"], sort=False)
    found["median"] = cells["ratio"].median().to_numpy()
    found["improved"] = cells["ratio"].agg(lambda ratio: np.mean(ratio < 1)).to_numpy()
    found[["error", "error_plain"]] = cells[["error", "error_plain"]].mean().to_numpy()

    figure, axes = panels(f"Reweighted l1 with noise, {found['trials'].max()} trials", 4)
    bins = np.linspace(0, 2, 41)
    for row, (values, rows) in enumerate(paired.groupby("signal", sort=False)):
        scatter, histogram = axes[2 * row : 2 * row + 2]
        for (solver, own), color in zip(rows.groupby("solver", sort=False), COLORS, strict=False):
            scatter.plot(own["error_plain"], own["error"], ".", c=color, ms=3, label=solver)
            histogram.hist(own["ratio"].clip(upper=bins[-1]), bins, histtype="step", color=color)
        middle = rows["error_plain"].median()
        scatter.axline((middle, middle), slope=1, c="k", lw=1)
        histogram.axvline(1, c="k", lw=1)
        title = {"gaussian": "Gaussian values", "signs": "values of +1 and -1"}[values]
        scatter.set(title=title, xlabel="relative error of basis pursuit", ylabel="reweighted")
        histogram.set(title=title, xlabel="reweighted error / plain error", ylabel="trials")
    return Outcome(finish(figure), found)
