"""Blumensath and Davies, "Normalised iterative hard thresholding", section IV-D: MRI."""

import functools

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

import jaxcs
from experiments.harness import Outcome, Run
from experiments.plots import curves, finish, panels
from jaxcs.operators import Fourier, Operator, Wavelet, radial_mask
from jaxcs.problems import psnr_db, shepp_logan

# Above this, float32 shows only the solvers' tolerance.
_EXACT_DB = 100
_BISECTIONS = 10


def sparse_lasso(A: Operator, y: Array, k: int) -> jaxcs.Solution:
    """The lasso, with a penalty that leaves about k nonzeros."""
    high = float(jnp.abs(A.H @ y).max())
    low = high * 1e-5
    for _ in range(_BISECTIONS):
        penalty = (low * high) ** 0.5
        solution = jaxcs.lasso(A, y, penalty, rtol=1e-3)
        count = int(jnp.count_nonzero(solution.x))
        if abs(count - k) <= 0.02 * k:
            break
        low, high = (penalty, high) if count > k else (low, penalty)
    return solution


SOLVERS = {
    "NIHT": functools.partial(jaxcs.niht, rtol=3e-6, max_steps=10_000),
    "gradient pursuit": functools.partial(jaxcs.gradient_pursuit, normalize=False),
    "lasso": sparse_lasso,
    "OMP": functools.partial(jaxcs.omp, normalize=False),
}


def scan(solver: str, size: int, lines: int, k: int) -> pd.DataFrame:
    """One row: how well the solver recovers the phantom from so many radial lines."""
    with jax.enable_x64(False):
        image = shepp_logan(size)
        scanner = Fourier(image.shape, radial_mask(image.shape, lines), real=True)
        basis = Wavelet(image.shape, "haar")
        solution = SOLVERS[solver](scanner @ basis, scanner @ image.ravel(), k)
        row = {
            "solver": solver,
            "lines": lines,
            "share": scanner.shape[0] / image.size,
            "psnr_db": float(psnr_db(basis @ solution.x, image.ravel())),
            "nonzeros": int(jnp.count_nonzero(solution.x)),
            "steps": int(solution.steps),
            "status": jaxcs.Status(int(solution.status)).name,
        }
    return pd.DataFrame([row])


def phantom(run: Run) -> Outcome:
    """NIHT, Figure 9: the Shepp-Logan phantom from radial lines of its spectrum."""
    # The paper keeps 4000 coefficients where the phantom has 3760; the others are in proportion.
    size, k = run.pick(tiny=(8, 40), quick=(64, 770), paper=(256, 4000))
    counts = run.pick(tiny=[16], quick=[20, 36], paper=[30, 34, 38, 42, 44, 46, 48, 52])
    found = pd.concat(
        run.once(f"niht/phantom/{solver} {lines}", functools.partial(scan, solver, size, lines, k))
        for solver in SOLVERS
        for lines in counts
    )
    figure, (ax,) = panels(f"The {size} x {size} phantom from radial lines", 1)
    shown = found.assign(psnr_db=found["psnr_db"].clip(upper=_EXACT_DB))
    curves(ax, shown, "lines", "psnr_db", band=None)
    ax.set_xticks(
        counts, [f"{row.lines}\n{row.share:.0%}" for row in found[: len(counts)].itertuples()]
    )
    axes = "radial lines, and the share of the spectrum", f"PSNR (dB), cut off at {_EXACT_DB}"
    return Outcome(finish(figure, *axes), found)
