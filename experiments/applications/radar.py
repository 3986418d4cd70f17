"""Find radar targets by delay and Doppler shift, from the echo of one pulse.

A pulse of N samples has N^2 shifts in time and frequency, and the echo is a sum of a few of them.
Those of Alltop's cubic chirp are nearly orthogonal. The data are complex throughout.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxcs


def example(
    length: int = 47, targets: int = 6, snr_db: float = 20
) -> tuple[Figure, dict[str, float]]:
    """A pulse whose `length` is a prime above 3, and a scene of so many `targets`."""
    rng, time = np.random.default_rng(0), np.arange(length)
    pulse = np.exp(2j * np.pi * time**3 / length) / length**0.5
    delayed = np.stack([np.roll(pulse, delay) for delay in time], axis=1)
    doppler = np.exp(2j * np.pi * np.outer(time, time) / length)
    shifts = (doppler[:, :, None] * delayed[:, None, :]).reshape(length, -1)

    scene, places = np.zeros(length**2, complex), rng.choice(length**2, targets, replace=False)
    scene[places] = np.geomspace(1, 0.25, targets) * np.exp(2j * np.pi * rng.random(targets))
    echo, noise = shifts @ scene, rng.standard_normal((length, 2)) @ [1, 1j]
    noise *= 10 ** (-snr_db / 20) * np.linalg.norm(echo) / np.linalg.norm(noise)
    echo += noise

    # The receiver knows its noise level, but not how many targets there are.
    sparse = np.asarray(jaxcs.omp(shifts, echo, atol=1.1 * np.linalg.norm(noise)).x)
    matched = shifts.conj().T @ echo

    figure, facts = Figure(figsize=(9, 4.4), layout="constrained"), {"targets": targets}
    estimates = {"the matched filter": matched, "OMP": sparse}
    for ax, (name, estimate) in zip(figure.subplots(1, 2), estimates.items(), strict=True):
        strongest = np.argsort(np.abs(estimate))[-targets:]
        hits = facts[f"targets among the strongest of {name}"] = np.isin(places, strongest).sum()
        image = ax.imshow(np.abs(estimate).reshape(length, length), "Blues", vmin=0, vmax=1)
        ax.plot(places % length, places // length, "o", c="C3", mfc="none", ms=13)
        title = f"{hits} of {targets} targets (circled) by {name}"
        ax.set(title=title, xlabel="delay", ylabel="Doppler shift")
    figure.colorbar(image, label="reflectivity", shrink=0.8)
    return figure, facts | {"false alarms of OMP": np.count_nonzero(sparse[scene == 0])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    figure, facts = example()
    figure.savefig(out / "radar.png")
    print(*(f"{name}: {value:.3g}" for name, value in facts.items()), out / "radar.png", sep="\n")
