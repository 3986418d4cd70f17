"""Correct gross errors in a code word of real numbers.

A message f is sent as z = Cf, and some entries arrive wrong: z + e. For a matrix B with BC = 0,
the syndrome B(z + e) = Be measures the sparse error alone, whatever the message.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import null_space

import jaxcs


def example(length: int = 256, errors: int = 64) -> tuple[Figure, dict[str, float]]:
    """Send `length` numbers as twice as many, of which `errors` are corrupted."""
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, length)
    message = np.sin(40 * time**2)
    code = rng.standard_normal((2 * length, length)) / length**0.5
    corruption = np.zeros(2 * length)
    corruption[rng.choice(2 * length, errors, replace=False)] = 5 * rng.standard_normal(errors)
    received = code @ message + corruption

    parity = null_space(code.T).T
    found = np.asarray(jaxcs.basis_pursuit(parity, parity @ received).x)
    corrected = np.linalg.lstsq(code, received - found)[0]
    uncorrected = np.linalg.lstsq(code, received)[0]

    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2)
    top.plot(received, c="0.5", lw=0.7, label="received")
    flagged = np.flatnonzero(np.abs(found) > 1e-3)
    top.plot(flagged, received[flagged], "x", c="C3", ms=4, label=f"{len(flagged)} errors found")
    top.set_title(f"A code word of {2 * length} numbers, {errors} of them corrupted")
    bottom.plot(uncorrected, c="C1", lw=0.7, label="least squares")
    bottom.plot(corrected, c="C0", lw=3, label="corrected")
    bottom.plot(message, "k--", lw=1, label="sent")
    bottom.set_title("The message")
    for ax in (top, bottom):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    size = np.linalg.norm(message)
    return figure, {
        "relative error": np.linalg.norm(corrected - message) / size,
        "relative error of least squares": np.linalg.norm(uncorrected - message) / size,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    figure, facts = example()
    figure.savefig(out / "error-correction.png")
    print(
        *(f"{name}: {value:.3g}" for name, value in facts.items()),
        out / "error-correction.png",
        sep="\n",
    )
