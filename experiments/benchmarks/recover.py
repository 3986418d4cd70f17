"""How well `recover` does when it is told nothing, beside basis pursuit and the oracle.

    python experiments/benchmarks/recover.py [TABLE ...] [--trials 100] [--mug Mug32.mat]

Every trial draws its own matrix and signal, and all methods get the same draws. A success is a
relative error under 1e-3. The tables are printed as Markdown.
"""

import argparse
import itertools
import statistics
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxcs
from jaxcs.io import read_array
from jaxcs.operators import Wavelet

M, N = 128, 256
Random = np.random.Generator
Rows = Iterator[tuple[Any, ...]]


def gaussian(rng: Random, m: int = M, n: int = N) -> np.ndarray:
    A = rng.normal(size=(m, n))
    return A / np.linalg.norm(A, axis=0)


def ill_conditioned(rng: Random) -> np.ndarray:
    U, _, Vh = np.linalg.svd(gaussian(rng), full_matrices=False)
    return U * np.geomspace(1, 1e-4, M) @ Vh


def correlated(rng: Random) -> np.ndarray:
    distances = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    return gaussian(rng) @ np.linalg.cholesky(0.99**distances).T


def cosines(rng: Random) -> np.ndarray:
    return np.cos(np.outer(rng.uniform(0, 2 * np.pi / 5, M), np.arange(N)))


# Each with a k at which basis pursuit has begun to fail.
HARD: dict[str, tuple[Callable[[Random], np.ndarray], int]] = {
    "mean of 3 deviations": (lambda rng: rng.normal(3, 1, (M, N)), 48),
    "0/1, half ones": (lambda rng: 1.0 * (rng.random((M, N)) < 0.5), 48),
    "0/1, 6% ones": (lambda rng: 1.0 * (rng.random((M, N)) < 0.06), 40),
    "condition number 1e4": (ill_conditioned, 48),
    "neighbours correlated 0.99": (correlated, 40),
    "closely spaced cosines": (cosines, 12),
    "column norms 0.1 to 10": (lambda rng: gaussian(rng) * 10 ** rng.uniform(-1, 1, N), 20),
    "Gaussian, 4 x 8": (lambda rng: gaussian(rng, 4, 8), 2),
    "Gaussian, 12 x 24": (lambda rng: gaussian(rng, 12, 24), 4),
}


def draws(
    label: str, trials: int, matrix: Callable[[Random], np.ndarray], k: int, values: str, snr: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
    """A, x, y and the norm of the noise. The label seeds them, so that no two cells share any."""
    rng = np.random.default_rng(zlib.crc32(f"{label} {k} {values} {snr}".encode()))
    for _ in range(trials):
        A = matrix(rng)
        ranks, x = rng.permutation(A.shape[1]), rng.normal(size=A.shape[1])
        x = {"Gaussian": x, "+-1": np.sign(x), "power law": np.sign(x) / (ranks + 1) ** 1.2}[values]
        x = np.where(ranks < k, x, 0)
        noise = rng.normal(size=len(A)) * np.sqrt(np.mean((A @ x) ** 2)) * 10 ** (-snr / 20)
        yield A, x, A @ x + noise, float(np.linalg.norm(noise))


def error(found: Any, x: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - x) / np.linalg.norm(x))


def percent(outcomes: Any) -> str:
    return f"{100 * np.mean(outcomes):.0f}"


def reach(options: argparse.Namespace) -> Rows:
    yield "values", "k", "recover, %", "vamp", "basis pursuit", "failures called SOLVED"
    for values, counts in (("Gaussian", (56, 64, 72, 76)), ("+-1", (44, 48, 52, 56))):
        for k in counts:
            solved, false = [], 0
            for A, x, y, _ in draws("reach", options.trials, gaussian, k, values, np.inf):
                found = [solve(A, y) for solve in (jaxcs.recover, jaxcs.vamp, jaxcs.basis_pursuit)]
                solved.append([error(each.x, x) < 1e-3 for each in found])
                false += not solved[-1][0] and int(found[0].status) == jaxcs.Status.SOLVED
            yield values, k, *map(percent, np.transpose(solved)), false


def noise(options: argparse.Namespace) -> Rows:
    yield "values", "SNR, dB", "mean squared error over the oracle's, dB", "noise found / true"
    for values, snr in itertools.product(("Gaussian", "+-1"), (20, 30, 40)):
        squares, levels = np.zeros(2), []
        for A, x, y, size in draws("noise", options.trials, gaussian, 20, values, snr):
            found, oracle = jaxcs.recover(A, y), np.linalg.lstsq(A[:, x != 0], y)[0]
            squares += np.sum((np.asarray(found.x) - x) ** 2), np.sum((oracle - x[x != 0]) ** 2)
            levels.append(float(found.info["noise"]) * M**0.5 / size)
        excess = 10 * np.log10(squares[0] / squares[1])
        yield values, snr, f"{excess:.1f}", f"{np.median(levels):.2f}"


def hard(options: argparse.Namespace) -> Rows:
    yield "matrix", "k", "recover, %", "basis pursuit", "basis pursuit alone"
    for name, (matrix, k) in HARD.items():
        ours, theirs = np.transpose([
            [error(solve(A, y).x, x) < 1e-3 for solve in (jaxcs.recover, jaxcs.basis_pursuit)]
            for A, x, y, _ in draws(name, options.trials, matrix, k, "Gaussian", np.inf)
        ])  # fmt: skip
        yield name, k, percent(ours), percent(theirs), percent(theirs & ~ours)


def compressible(options: argparse.Namespace) -> Rows:
    yield "matrix", "recover, median error in dB", "basis pursuit, told the noise"
    matrices = {"Gaussian": gaussian} | {name: matrix for name, (matrix, _) in HARD.items()}
    for name, matrix in matrices.items():
        errors = [
            (error(jaxcs.recover(A, y).x, x), error(jaxcs.basis_pursuit(A, y, sigma=size).x, x))
            for A, x, y, size in draws(
                name, max(options.trials // 4, 1), matrix, N, "power law", 40
            )
        ]
        yield name, *(f"{20 * np.log10(median):.1f}" for median in np.median(errors, axis=0))


def precision(options: argparse.Namespace) -> Rows:
    yield "type", "largest relative error, k = 40"
    for dtype in (np.float32, np.float64):
        errors = [
            error(jaxcs.recover(A.astype(dtype), y.astype(dtype)).x, x)
            for A, x, y, _ in draws("precision", options.trials, gaussian, 40, "Gaussian", np.inf)
        ]
        yield dtype.__name__, f"{max(errors):.0e}"


def mug(options: argparse.Namespace) -> Rows:
    yield "method", "error on the left-out readings"
    if options.mug is None:
        yield "none", "give the single-pixel camera's file with --mug"
        return
    A, y = 1.0 * np.asarray(read_array(f"{options.mug}:A")), read_array(f"{options.mug}:y").ravel()
    out, basis = np.arange(len(y)) % 10 == 5, Wavelet((32, 32), "db2")
    for solve in (jaxcs.recover, jaxcs.basis_pursuit):
        image = np.asarray(basis @ solve(A[~out] @ basis, y[~out]).x)
        yield solve.__name__, f"{error(A[out] @ image, y[out]):.3f}"


def speed(_: argparse.Namespace) -> Rows:
    yield "problem", "first call, s", "median of the next 20, ms"
    jax.clear_caches()
    for name, snr in (("k = 20, exact", np.inf), ("k = 20, 30 dB", 30)):
        times = []
        for A, _, y, _ in draws("speed", 21, gaussian, 20, "Gaussian", snr):
            start = time.perf_counter()
            jaxcs.recover(A, y).x.block_until_ready()
            times.append(time.perf_counter() - start)
        yield name, f"{times[0]:.2f}", f"{1e3 * statistics.median(times[1:]):.0f}"


TABLES = {t.__name__: t for t in (speed, reach, noise, hard, compressible, precision, mug)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--mug", help="the path of Mug32_singlepixcam.mat")
    options = parser.parse_args()
    if options.trials < 1 or set(options.tables) - TABLES.keys():
        parser.error(f"needs at least one trial, and tables among {', '.join(TABLES)}")
    jax.config.update("jax_enable_x64", True)
    for name in options.tables or TABLES:
        print(f"\n{name}\n")
        for index, row in enumerate(TABLES[name](options)):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if index == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
