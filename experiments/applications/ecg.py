"""Recover an electrocardiogram from fewer numbers than it has samples.

A wearable sensor can save power by sending sums of its samples with random signs. The recording,
which comes with PyWavelets, is nearly sparse in a wavelet basis.
"""

import argparse
from pathlib import Path

import numpy as np
import pywt.data
from matplotlib.figure import Figure

import jaxcs
from jaxcs.operators import Wavelet


def example(samples: int = 1024, sums: int = 384) -> tuple[Figure, dict[str, float]]:
    """Measure the first `samples` of the recording with so many `sums`."""
    recording = pywt.data.ecg()[:samples].astype(float)
    sensor = np.random.default_rng(0).choice([-1.0, 1.0], (sums, samples))
    readings = sensor @ recording

    basis = Wavelet(samples, "sym4")
    solution = jaxcs.niht(sensor @ basis, readings, k=sums // 4)
    recovered = np.asarray(basis @ solution.x)
    least_squares = np.linalg.lstsq(sensor, readings)[0]

    # The baseline is left out of the signal's size, which it would flatter.
    size = np.linalg.norm(recording - recording.mean())
    figure = Figure(figsize=(9, 5), layout="constrained")
    figure.suptitle(f"{samples} samples of an ECG from {sums} random sums")
    estimates, facts = {"NIHT in a wavelet basis": recovered, "least squares": least_squares}, {}
    for ax, (name, estimate) in zip(figure.subplots(2), estimates.items(), strict=True):
        error = facts[f"relative error of {name}"] = np.linalg.norm(estimate - recording) / size
        ax.plot(recording, c="0.7", lw=3, label="recording")
        ax.plot(estimate, c="C0", lw=0.8, label=f"{name}, error {error:.0%}")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
    figure.supxlabel("sample", fontsize="medium")
    return figure, facts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    figure, facts = example()
    figure.savefig(out / "ecg.png")
    print(*(f"{name}: {value:.3g}" for name, value in facts.items()), out / "ecg.png", sep="\n")
