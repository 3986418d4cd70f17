"""Needell, "Topics in compressed sensing": basis pursuit and the four greedy pursuits."""

import pandas as pd

from experiments.harness import Outcome, Run
from experiments.plots import curves, finish, means, panels

_FEWER_SIZES = {"m": [100, 200]}


def recovery(run: Run) -> Outcome:
    """Figures 2.1.2, 2.2.1, 2.2.3, 3.1.1 and 3.2.2: success by the number of measurements."""
    flat = run.sweep("needell/recovery", quick=_FEWER_SIZES).summary
    decaying = run.sweep("needell/decaying", quick=_FEWER_SIZES).summary
    found = pd.concat([flat, decaying.assign(solver="ROMP, decaying values")])
    by_solver = found.groupby("solver", sort=False)
    figure, axes = panels(f"Flat signals, {flat['trials'].max()} trials", len(by_solver), 3)
    for ax, (solver, rows) in zip(axes, by_solver, strict=True):
        curves(ax, rows, "m", by="k", label="{} nonzeros")
        ax.set(title=solver, ylim=(-0.04, 1.04))
    return Outcome(finish(figure, "measurements", "share recovered"), found)


def trend(run: Run) -> Outcome:
    """Figures 2.1.3, 2.2.2, 2.2.4, 3.1.2 and 3.2.3: the sparsity at which 99% are recovered."""
    results = run.sweep("needell/trend", tiny={"m": [16, 24]}, quick=_FEWER_SIZES)
    found, most = results.transitions(), results.summary["trials"].max()
    figure, (ax,) = panels(f"Where 99% of flat signals are recovered, up to {most} trials", 1)
    # An interval that the trials leave open below reaches down to no nonzeros at all.
    curves(ax, found.fillna({"ci_low": 0}), "m", "k")
    return Outcome(finish(figure, "measurements", "nonzeros", 5), found)


def _error_ratio(run: Run, config: str, ratio: str, title: str, axis: str) -> Outcome:
    trials = run.sweep(f"needell/{config}", quick=_FEWER_SIZES).trials
    found = means(trials, ["solver", "k", "m"], ratio)
    by_solver = found.groupby("solver", sort=False)
    figure, axes = panels(f"{title}, {found['trials'].max()} trials", len(by_solver), 3)
    for ax, (solver, rows) in zip(axes, by_solver, strict=True):
        curves(ax, rows, "m", ratio, by="k", label="s = {}")
        ax.set(title=solver, yscale="log", ylim=(found[ratio].min() / 2, found[ratio].max() * 2))
    return Outcome(finish(figure, "measurements", axis), found)


def noisy_measurements(run: Run) -> Outcome:
    """Figures 2.1.4, 2.2.5, 3.1.4 and 3.2.5: the error, in units of the noise."""
    title = "Noisy measurements"
    return _error_ratio(run, "noisy-measurements", "error_to_noise", title, "error / noise")


def noisy_signals(run: Run) -> Outcome:
    """Figures 3.1.5 and 3.2.6: the error on perturbed signals, in units of their tail."""
    return _error_ratio(run, "noisy-signals", "error_to_tail", "Perturbed signals", "error / tail")


def compressible(run: Run) -> Outcome:
    """Figure 2.1.5: the error on compressible signals, in units of their tail."""
    title = "Compressible signals"
    return _error_ratio(run, "compressible", "error_to_tail", title, "error / tail")


def step_counts(run: Run) -> Outcome:
    """Figures 3.1.3 and 3.2.4: the steps of ROMP and CoSaMP, with their success beside them."""
    results = run.sweep("needell/step-counts", quick={"k": [4, 8, 16]})
    cell = ["solver", "decay", "k"]
    steps = means(results.trials.astype({"steps": float}), cell, "steps")
    shares = results.summary[[*cell, "success_rate", "ci_low", "ci_high", "steps_to_success"]]
    found = steps.merge(shares, on=cell, suffixes=("_steps", ""))
    found["values"] = [f"p = {1 / decay:g}" if decay else "flat" for decay in found["decay"]]
    size = "{m} x {n}".format(**results.summary.iloc[0])
    figure, axes = panels(f"Steps and success at {size}, {found['trials'].max()} trials", 4)
    by_solver = found.groupby("solver", sort=False)
    for top, bottom, (solver, rows) in zip(axes[:2], axes[2:], by_solver, strict=True):
        curves(top, rows, "k", "steps", by="values", band=("ci_low_steps", "ci_high_steps"))
        curves(bottom, rows, "k", by="values")
        top.set(title=solver, ylabel="mean steps", ylim=(0, None))
        bottom.set(ylabel="share recovered")
    return Outcome(finish(figure, "nonzeros"), found)
