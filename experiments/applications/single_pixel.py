"""Take a picture with one light sensor.

Mirrors show the sensor one pattern of the scene after another, and each reading is the scene's
inner product with a pattern. The readings are simulated from a photograph, or read from a file.
"""

import argparse
import math
from pathlib import Path

import jax
import numpy as np
import pywt.data
from matplotlib.figure import Figure

import jaxcs
from jaxcs.io import InputError, read_array
from jaxcs.operators import Hadamard, Wavelet, random_signs
from jaxcs.problems import psnr_db


def example(size: int = 128, share: float = 0.4) -> tuple[Figure, dict[str, float]]:
    """Simulate a camera of `size` x `size` mirrors that takes this `share` as many readings."""
    scene = pywt.data.camera().reshape(size, 512 // size, size, -1).mean(axis=(1, 3)) / 255
    rows = np.random.default_rng(0).choice(size**2, round(share * size**2), replace=False)
    camera = Hadamard(scene.shape, indices=rows) @ random_signs(jax.random.key(0), size**2)
    readings = camera @ scene.ravel()

    basis = Wavelet(scene.shape, "db2")
    solution = jaxcs.basis_pursuit(camera @ basis, readings, rtol=1e-2)
    recovered = (basis @ solution.x).reshape(scene.shape)
    least_squares = (camera.H @ readings).reshape(scene.shape)

    estimates = {"least squares": least_squares, "basis pursuit": recovered}
    psnr = {name: float(psnr_db(x, scene, peak=1)) for name, x in estimates.items()}
    pictures = {f"{name}, {psnr[name]:.1f} dB": x for name, x in estimates.items()}
    figure = _draw(f"{size} x {size} pixels from {len(rows)} readings", {"scene": scene} | pictures)
    return figure, {f"PSNR of {name} (dB)": value for name, value in psnr.items()}


def from_file(path: Path) -> tuple[Figure, dict[str, float]]:
    """Real readings `y` of a square scene, with a pattern in each row of `A`, in MATLAB's order.

    There is no truth to compare with, so every tenth reading is held back and then predicted.
    """
    patterns, readings = np.asarray(read_array(f"{path}:A"), float), read_array(f"{path}:y").ravel()
    size = math.isqrt(patterns.shape[-1])
    if patterns.shape != (len(readings), size**2) or len(readings) < 10:
        raise InputError(
            f"{path}: A needs a row for each of the {len(readings)} readings (at least 10) and a "
            f"square number of columns; got shape {patterns.shape}"
        )
    held = np.arange(len(readings)) % 10 == 5
    A, y, basis = patterns[~held], readings[~held], Wavelet((size, size), "db2")
    estimates = {
        "least squares": np.linalg.lstsq(A, y)[0],
        "recover": np.asarray(basis @ jaxcs.recover(A @ basis, y).x),
    }
    facts, pictures = {}, {}
    for name, x in estimates.items():
        error = np.linalg.norm(patterns[held] @ x - readings[held]) / np.linalg.norm(readings[held])
        facts[f"held-back error of {name}"] = error
        pictures[f"{name}, held-back error {error:.2f}"] = x.reshape(size, size, order="F")
    return _draw(f"{size} x {size} pixels from {len(y)} real readings", pictures), facts


def _draw(title: str, pictures: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(title)
    for ax, (name, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        darkest, lightest = np.percentile(picture, [1, 99])
        ax.imshow(picture, "gray", vmin=darkest, vmax=lightest, interpolation="nearest")
        ax.set(title=name, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    parser.add_argument("--readings", type=Path, help="a file that holds the arrays A and y")
    given = parser.parse_args()
    try:
        figure, facts = from_file(given.readings) if given.readings else example()
    except ValueError as error:
        parser.error(str(error))
    given.out.mkdir(parents=True, exist_ok=True)
    path = given.out / "single-pixel.png"
    figure.savefig(path)
    print(*(f"{name}: {value:.3g}" for name, value in facts.items()), path, sep="\n")
