"""Pope, "Modified frame reconstruction algorithm for compressive sensing", section 5."""

import numpy as np
import pandas as pd

from experiments.harness import Outcome, Run
from experiments.plots import COLORS, curves, finish, means, panels, rates

# Table 1 in percent, by the estimate and then by the true sparsity. "any" is its last row.
PRINTED = {
    4: {4: 26},
    8: {4: 94, 8: 11},
    12: {4: 93, 8: 51, 12: 5},
    16: {4: 96, 8: 55, 12: 7, 16: 0},
    20: {4: 95, 8: 53, 12: 10, 16: 2},
    30: {4: 84, 8: 26, 12: 0, 16: 0},
    40: {4: 41, 8: 6, 12: 0, 16: 0},
    "any": {4: 100, 8: 79, 12: 17, 16: 2},
}


def table(run: Run) -> Outcome:
    """Table 1: success by the true and the estimated sparsity."""
    trials = run.sweep("pope/table").trials.rename(columns={"solver_k": "estimate"})
    trials = trials[trials["estimate"] >= trials["k"]]
    by_any = trials.groupby(["step_size", "k", "trial"], as_index=False)["success"].any()
    trials = pd.concat([trials, by_any.assign(estimate="any")])
    found = rates(trials, ["step_size", "k", "estimate"], "success")
    cells = zip(found["estimate"], found["k"], strict=True)
    found["printed"] = [PRINTED[estimate].get(k, np.nan) / 100 for estimate, k in cells]

    by_sparsity = found[found["estimate"] != "any"].astype({"estimate": int}).groupby("k")
    title = f"MFR with least squares, {found['trials'].max()} trials"
    figure, axes = panels(title, len(by_sparsity))
    for ax, (k, rows) in zip(axes, by_sparsity, strict=True):
        curves(ax, rows, "estimate", by="step_size", label="step {:g}")
        ax.plot(rows["estimate"], rows["printed"], "kx", label="the paper's table")
        ax.set(title=f"true sparsity {k}", xlim=(2, 42), ylim=(-0.04, 1.04))
    return Outcome(finish(figure, "estimated sparsity", "share recovered"), found)


def success(run: Run) -> Outcome:
    """Figures 1 and 2: success against l1 minimisation and CoSaMP."""
    found = run.sweep("pope/success", quick={"n": 400, "delta": 0.375}).summary
    by_size = found.groupby(["n", "m"])
    figure, axes = panels(f"MFR and its rivals, {found['trials'].max()} trials", len(by_size))
    for ax, ((n, m), rows) in zip(axes, by_size, strict=True):
        curves(ax, rows, "k")
        ax.set_title(f"n = {n}, m = {m}")
    return Outcome(finish(figure, "nonzeros", "share of supports found"), found)


def step_counts(run: Run) -> Outcome:
    """Figure 3: the steps that the five variants take."""
    trials = run.sweep("pope/step-counts", tiny={"k": 2}).trials
    solved = trials[trials["success"]].astype({"steps": float})
    total = trials.groupby("solver").size()
    by_variant = solved.groupby("solver", sort=False)
    figure, axes = panels(f"Steps to convergence, {total.max()} trials", len(by_variant), columns=1)
    figure.set_figheight(6.5)
    bins = np.arange(solved["steps"].quantile(0.998) + 2) + 0.5
    for ax, (variant, rows), color in zip(axes, by_variant, COLORS, strict=False):
        mean = rows["steps"].mean()
        ax.hist(rows["steps"].clip(upper=bins[-1]), bins, color=color, histtype="stepfilled")
        ax.axvline(mean, c="k", ls="--", lw=1)
        note = f"{variant}\nmean {mean:.1f}; {len(rows)} of {total[variant]} found"
        place, side = (0.99, "right") if mean < bins[-1] / 2 else (0.01, "left")
        ax.text(place, 0.92, note, ha=side, va="top", transform=ax.transAxes)
    return Outcome(finish(figure, "steps", "trials"), means(solved, ["solver"], "steps"))


def step_size(run: Run) -> Outcome:
    """Figure 4: steps and success against a fixed step size."""
    trials = run.sweep("pope/step-size", tiny={"k": 2}).trials.astype({"steps": float})
    quartiles = trials[trials["success"]].groupby("step_size")["steps"].describe()
    found = rates(trials, ["solver", "step_size"], "success")
    found = found.join(quartiles[["25%", "50%", "75%"]], on="step_size")
    figure, (left, right) = panels(f"MFR by step size, {found['trials'].max()} trials", 2)
    curves(left, found, "step_size", "50%", band=("25%", "75%"))
    left.set(ylabel="steps when successful (quartiles)", yscale="log")
    curves(right, found, "step_size")
    right.set(ylabel="share of supports found", ylim=(0, 1.04))
    return Outcome(finish(figure, "step size"), found)
