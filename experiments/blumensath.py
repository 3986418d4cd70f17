"""Blumensath and Davies's experiments on random problems.

They are from "Iterative hard thresholding for compressed sensing" (IHT), section 8, and
"Normalised iterative hard thresholding" (NIHT), sections II-D and IV.
"""

import functools
import time

import jax
import numpy as np
import pandas as pd

import jaxcs
from experiments.harness import TINY, Outcome, Run
from experiments.plots import curves, finish, means, panels, rates
from jaxcs import problems

_COSAMP_CG = [f"CoSaMP, {steps} CG steps" for steps in (3, 6, 9)]
# The most that Theorem 4 of the NIHT paper admits.
_GAMMA_LIMIT = 1 / 4


def _success(run: Run, title: str, solvers: list[str]) -> Outcome:
    summary = run.sweep("niht/gaussian").summary
    found = summary.set_index("solver").loc[solvers].reset_index()
    figure, (ax,) = panels(f"{title}, {found['trials'].max()} trials", 1)
    curves(ax, found, "k")
    return Outcome(finish(figure, "nonzeros", "share of supports found"), found)


def iht(run: Run) -> Outcome:
    """IHT, Figure 1: IHT against two kinds of CoSaMP and l1 minimisation."""
    solvers = ["IHT, unit columns", "basis pursuit", "CoSaMP", _COSAMP_CG[0]]
    return _success(run, "IHT and its rivals", [*solvers, "IHT, unit spectral norm"])


def scalings(run: Run) -> Outcome:
    """NIHT, Figures 1 and 2: NIHT against both scalings of IHT, and l1 minimisation."""
    solvers = ["NIHT", "basis pursuit", "IHT, unit columns", "IHT, unit spectral norm"]
    return _success(run, "NIHT and the two scalings of IHT", solvers)


def rivals(run: Run) -> Outcome:
    """NIHT, Figures 3 and 4: Gaussian and flat signals, with the monitor and the backtracking."""
    solvers = ["NIHT", "basis pursuit", "CoSaMP", *_COSAMP_CG]
    tables = {}
    for values in ("gaussian", "flat"):
        trials = run.sweep(f"niht/{values}").trials.set_index("solver")
        niht = trials.loc["NIHT"]
        events = {name: trials.loc[name] for name in solvers} | {
            "NIHT: monitor under 1/4": niht.assign(
                success=niht["info_isometry_bound"] < _GAMMA_LIMIT
            ),
            "NIHT: never backtracked": niht.assign(success=niht["info_backtracks"] == 0),
        }
        events = pd.concat(rows.assign(curve=name) for name, rows in events.items())
        tables[values] = rates(events, ["curve", "k"], "success").assign(values=values)
    found = pd.concat(tables.values())
    figure, axes = panels(f"NIHT and its rivals, {found['trials'].max()} trials", 2)
    figure.set_figheight(4.4)
    for ax, rows, title in zip(axes, tables.values(), ["Gaussian values", "all 1"], strict=True):
        curves(ax, rows, "k", by="curve")
        ax.set_title(title)
    return Outcome(finish(figure, "nonzeros", "share of trials"), found)


def run_times(run: Run) -> Outcome:
    """NIHT, Figure 5: the time to solve one problem."""
    m, n = run.pick(tiny=(TINY["m"], TINY["n"]), quick=(128, 256), paper=(128, 256))
    sparsities = run.pick(tiny=[2], quick=[8, 16], paper=[4, 8, 16, 24, 32])
    trials = run.count(1000)
    cosamp = functools.partial(jaxcs.cosamp, stop_on_rise=True)
    solvers = {
        "NIHT": jaxcs.niht,
        "basis pursuit": lambda A, y, k: jaxcs.basis_pursuit(A, y),
        "CoSaMP": cosamp,
    } | {
        label: functools.partial(cosamp, least_squares="cg", inner_steps=steps)
        for label, steps in zip(_COSAMP_CG, (3, 6, 9), strict=True)
    }
    solvers = dict(list(solvers.items())[: run.pick(tiny=1, quick=None, paper=None)])

    def measure(k: int) -> pd.DataFrame:
        rows = []
        for trial in range(trials):
            A, x, y = jax.block_until_ready(_problem(trial, m, n, k))
            for label, solver in solvers.items():
                if trial == 0:
                    jax.block_until_ready(solver(A, y, k))
                start = time.perf_counter()
                estimate = solver(A, y, k).x.block_until_ready()
                elapsed = time.perf_counter() - start
                error = np.linalg.norm(np.subtract(estimate, x)) / np.linalg.norm(x)
                rows.append({"solver": label, "k": k, "ms": 1e3 * elapsed, "error": error})
        return pd.DataFrame(rows)

    with jax.enable_x64(False):
        timed = pd.concat(
            run.once(f"niht/times/{trials}-{k}", functools.partial(measure, k)) for k in sparsities
        )
    cells = timed.assign(success=timed["error"] < 1e-3).groupby(["solver", "k"], sort=False)
    found = cells["ms"].describe().join(cells["success"].mean()).reset_index()
    figure, (ax,) = panels(f"Time for one problem, {trials} trials", 1)
    curves(ax, found, "k", "50%", band=("25%", "75%"))
    ax.set_yscale("log")
    return Outcome(finish(figure, "nonzeros", "milliseconds (quartiles)", 3), found)


@functools.partial(jax.jit, static_argnames=("m", "n"))
def _problem(trial: int, m: int, n: int, k: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    matrix_key, signal_key = jax.random.split(jax.random.key(trial))
    A, x = problems.random_matrix(matrix_key, m, n), problems.random_signal(signal_key, n, k)
    return A, x, A @ x


def _accuracy(run: Run, config: str, level: str, title: str, panel: str, columns: int) -> Outcome:
    trials = run.sweep(config).trials
    trials = trials.assign(accuracy_db=-20 * np.log10(trials["error"].clip(lower=1e-16)))
    found = means(trials, [level, "solver", "k"], "accuracy_db")
    by_level = found.groupby(level)
    figure, axes = panels(f"{title}, {found['trials'].max()} trials", len(by_level), columns)
    for ax, (value, rows) in zip(axes, by_level, strict=True):
        curves(ax, rows, "k", "accuracy_db")
        ax.set_title(panel.format(value))
    return Outcome(finish(figure, "k", "SNR of the estimate (dB)"), found)


def noise(run: Run) -> Outcome:
    """NIHT, Figure 6: noisy measurements, against the oracle."""
    return _accuracy(run, "niht/noise", "snr_db", "Noisy measurements", "SNR {:g} dB", 2)


def compressible(run: Run) -> Outcome:
    """NIHT, Figure 7: compressible signals, against the oracle."""
    return _accuracy(run, "niht/compressible", "decay", "Compressible signals", "p = {:g}", 3)
