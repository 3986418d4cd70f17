"""Experiments for Foucart, "Dictionary-sparse recovery via thresholding-based algorithms"."""

from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxcs
from experiments.harness import TINY, Outcome, Run, read_config
from experiments.plots import curves, finish, panels

_SQUARE = {"atoms": TINY["n"]}
_QUARTILES = ("error_q25", "error_q75")


def dual_analysis(A: Array, y: Array, D: Array) -> jaxcs.Solution:
    """The least l1 norm of D^+ f, the coefficients that Foucart's methods threshold."""
    return jaxcs.analysis_l1(A, y, jnp.linalg.pinv(D).conj().T, max_steps=300)


def frames(run: Run) -> Outcome:
    """Dictionary IHT and HTP against l1 analysis, in tight and loose frames."""
    found = run.sweep(
        "foucart/frames", tiny=_SQUARE, solvers={"l1 analysis": dual_analysis}
    ).summary
    found = found.assign(atoms=found.get("atoms", found["n"]))
    by_frame = found.groupby(["dictionary", "atoms"], sort=False)
    figure, axes = panels(f"Sparse in a frame, {found['trials'].max()} trials", len(by_frame))
    for ax, ((kind, atoms), rows) in zip(axes, by_frame, strict=True):
        curves(ax, rows, "k", "error_median", band=_QUARTILES)
        ax.set(title=f"{kind} frame, {rows['n'].max()} x {atoms}", yscale="log", ylim=(1e-8, 3))
    return Outcome(finish(figure, "nonzeros", "relative error (quartiles)"), found)


def step_size(run: Run) -> Outcome:
    """The range of steps from 1/2 to 3/2."""
    found = run.sweep("foucart/step-size", tiny=_SQUARE | {"k": 1}, quick={"m": 64}).summary
    found = found.assign(atoms=found.get("atoms", found["n"]))
    by_size = found.groupby(["m", "atoms"])
    figure, axes = panels(f"Step sizes, {found['trials'].max()} trials", len(by_size))
    for ax, ((m, atoms), rows) in zip(axes, by_size, strict=True):
        ax.axvspan(1 / 2, 3 / 2, color="0.93", label="the theorems' range")
        curves(ax, rows, "step_size", "error_median", band=_QUARTILES)
        title = f"{m} measurements, tight frame {rows['n'].max()} x {atoms}"
        ax.set(title=title, yscale="log", ylim=(1e-8, 100))
    return Outcome(finish(figure, "step size", "relative error (quartiles)"), found)


@jaxcs.custom_solver
def printed_iht(
    A: Any, y: Array, D: Any, k: Any, *, step_size: Array, **control: Any
) -> jaxcs.Solution:
    """Section 4 as printed: f <- D H(D^+ (f + mu A*(y - Af))), with no D D* on the gradient."""
    inverse = jnp.linalg.pinv(D.to_dense())

    def advance(state: jaxcs.Iterate, _: Array) -> jaxcs.Iterate:
        z = inverse @ (state.x + step_size * (A.H @ state.residual))
        f = D @ jaxcs.hard_threshold(z, k.count)
        return jaxcs.Iterate(f, y - A @ f)

    start = jaxcs.Iterate(jnp.zeros(A.shape[1], y.dtype), y)
    return jaxcs.iterate(advance, start, y, default_steps=3000, **control)


def loose_form(run: Run) -> Outcome:
    """The loose-frame iteration as printed, against the one that the proof analyses."""
    (corrected,) = read_config("foucart/loose-form")["solver"]
    printed = {"function": printed_iht, "k": corrected["k"], "step_size": corrected["step_size"]}
    results = run.sweep(
        "foucart/loose-form", tiny=_SQUARE | {"k": 1}, solvers={"as printed": printed}
    )
    found = results.summary
    by_frame = found.groupby("dictionary_condition")
    title = f"Dictionary IHT in a loose frame, {found['trials'].max()} trials"
    figure, axes = panels(title, len(by_frame), 3)
    for ax, (condition, rows) in zip(axes, by_frame, strict=True):
        ax.axvspan(1 / 2, 3 / 2, color="0.93", label="the theorem's range")
        curves(ax, rows, "step_size")
        ax.set(title=f"D has condition number {condition:g}", xscale="log")
    return Outcome(finish(figure, "step size", "share recovered"), found)
