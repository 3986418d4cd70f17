"""Learn a measurement matrix through a classical solver, and test it on signals it has not seen.

Blocks of 64 samples, less their mean, are measured with 16 noisy numbers and recovered by the lasso
in the DCT basis. The derivative of the lasso's answer trains the matrix, whose energy is held at
that of the Gaussian matrix that it starts from. A greedy solver would not do: its answer jumps with
its support, which no derivative sees. The photographs and the ECG come with PyWavelets.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pywt.data
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

import jaxcs
from jaxcs.operators import DCT
from jaxcs.problems import nmse_db

M, N = 16, 64
# The noise's deviation, beside the training signals' root mean square.
NOISE = 0.05
PENALTIES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
TRAINING_PENALTY = 0.03


def blocks(array: np.ndarray, shape: tuple[int, ...], stride: int) -> np.ndarray:
    """A row for each block, less its mean."""
    views = sliding_window_view(array.astype(np.float32), shape)
    rows = views[(slice(None, None, stride),) * array.ndim].reshape(-1, N)
    return rows - rows.mean(axis=1, keepdims=True)


def datasets() -> dict[str, tuple[np.ndarray, np.ndarray, tuple[int, ...]]]:
    """Training blocks, test blocks from another picture or a later time, and a block's shape."""
    pictures = [blocks(picture, (8, 8), 4) for picture in (pywt.data.camera(), pywt.data.ascent())]
    ecg = pywt.data.ecg()
    return {
        "photograph": (np.concatenate(pictures), blocks(pywt.data.aero(), (8, 8), 8), (8, 8)),
        "ECG": (blocks(ecg[:640], (N,), 1), blocks(ecg[640:], (N,), 1), (N,)),
    }


def with_fixed_energy(matrix: jax.Array) -> jax.Array:
    """Rows of norm 1 on average, so that nothing is gained by drowning the noise."""
    return matrix * M**0.5 / jnp.linalg.norm(matrix)


@jax.jit
def recovered(
    matrix: jax.Array, D: jax.Array, X: jax.Array, penalty: float, key: jax.Array
) -> jax.Array:
    """Each row of X, measured and recovered."""
    A = with_fixed_energy(matrix)
    Y = X @ A.T + NOISE * jax.random.normal(key, (len(X), M), X.dtype)
    found = jaxcs.solve_batch(jaxcs.lasso, A @ D, Y, penalty=penalty)
    return found.x @ D.T


@jax.jit
def learned(matrix: jax.Array, D: jax.Array, X: jax.Array, steps: int, key: jax.Array) -> jax.Array:
    """The matrix after so many steps of Adam on batches of X."""
    optimizer = optax.adam(lambda step: 0.05 * (1 - step / steps))

    def loss(matrix: jax.Array, key: jax.Array) -> jax.Array:
        batch_key, noise_key = jax.random.split(key)
        batch = X[jax.random.randint(batch_key, (64,), 0, len(X))]
        return nmse_db(recovered(matrix, D, batch, TRAINING_PENALTY, noise_key), batch)

    def step(number: jax.Array, carry: tuple) -> tuple:
        matrix, state = carry
        gradient = jax.grad(loss)(matrix, jax.random.fold_in(key, number))
        update, state = optimizer.update(gradient, state)
        return matrix + update.astype(matrix.dtype), state

    return jax.lax.fori_loop(0, steps, step, (matrix, optimizer.init(matrix)))[0]


def held_out_db(matrix: jax.Array, D: jax.Array, train: np.ndarray, test: np.ndarray) -> float:
    """The NMSE on the test blocks, with the penalty that suits this matrix in training."""
    key, sample = jax.random.key(1), train[np.linspace(0, len(train) - 1, len(test), dtype=int)]
    best = min(
        PENALTIES, key=lambda p: float(nmse_db(recovered(matrix, D, sample, p, key), sample))
    )
    return float(nmse_db(recovered(matrix, D, test, best, key), test))


def compare(name: str, steps: int = 300, seeds: int = 3) -> tuple[dict[str, float], np.ndarray]:
    """The median NMSE of each kind of matrix, and the last learned one."""
    train, test, shape = datasets()[name]
    size = np.sqrt(np.mean(train**2))
    train, test, D = train / size, test / size, DCT(shape).to_dense().astype(jnp.float32)
    starts = jax.random.normal(jax.random.key(0), (seeds, M, N), jnp.float32)
    ends = [learned(start, D, train, steps, jax.random.key(i)) for i, start in enumerate(starts)]
    strongest = np.argsort(-np.mean((train @ np.asarray(D)) ** 2, axis=0))[:M]
    matrices = {"Gaussian": starts, "learned": ends, "strongest cosines": [D.T[strongest]]}
    errors = {
        kind: float(np.median([held_out_db(matrix, D, train, test) for matrix in group]))
        for kind, group in matrices.items()
    }
    return errors, np.asarray(with_fixed_energy(ends[-1]) @ D)


def main() -> None:
    """Print the errors, and draw how much of each atom the learned matrices measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), datasets(), strict=True):
        errors, measured = compare(name)
        print(f"{name}:", ", ".join(f"{kind} {db:.1f} dB" for kind, db in errors.items()))
        frequency = np.hypot(*np.indices((8, 8))).ravel() if name == "photograph" else np.arange(N)
        axes.plot(frequency, np.linalg.norm(measured, axis=0), ".", label="learned")
        axes.axhline((M / N) ** 0.5, color="0.4", linestyle="--", label="Gaussian, on average")
        axes.set(title=name, xlabel="frequency of the atom", ylabel="gain", ylim=(0, None))
        axes.legend(frameon=False)
    figure.savefig(out / "measurement_matrix.png")


if __name__ == "__main__":
    main()
