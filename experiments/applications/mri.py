"""Shorten an MRI scan by measuring a quarter of the image's frequencies.

The scanner samples the Fourier transform, here of the Shepp-Logan phantom, mostly near frequency 0
and with noise. No matrix is formed: the operator is a wavelet transform and an FFT.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxcs
from jaxcs.operators import Fourier, Wavelet, variable_density_mask
from jaxcs.problems import psnr_db, random_noise, shepp_logan


def example(size: int = 256, snr_db: float = 40) -> tuple[Figure, dict[str, float]]:
    """Scan an image of `size` x `size` pixels."""
    mask_key, noise_key = jax.random.split(jax.random.key(0))
    image = shepp_logan(size)
    mask = variable_density_mask(mask_key, image.shape, size**2 // 4)
    scanner = Fourier(image.shape, mask, real=True)
    clean = scanner @ image.ravel()
    noise = random_noise(noise_key, clean, snr_db=snr_db)
    samples = clean + noise

    basis = Wavelet(image.shape, "haar")
    solution = jaxcs.basis_pursuit(scanner @ basis, samples, sigma=jnp.linalg.norm(noise))
    recovered = (basis @ solution.x).reshape(image.shape)
    zero_filled = jaxcs.frame_algorithm(scanner, samples).x.reshape(image.shape)

    estimates = {"zero filling": zero_filled, "basis pursuit": recovered}
    facts = {f"PSNR of {name} (dB)": float(psnr_db(x, image)) for name, x in estimates.items()}
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    first, *others = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    first.imshow(jnp.fft.fftshift(mask), "gray", interpolation="nearest")
    first.set_title("frequencies measured")
    for ax, (name, estimate), psnr in zip(others, estimates.items(), facts.values(), strict=True):
        ax.imshow(estimate, "gray", vmin=0, vmax=0.6)
        ax.set_title(f"{name}, {psnr:.1f} dB")
    return figure, facts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    figure, facts = example()
    figure.savefig(out / "mri.png")
    print(*(f"{name}: {value:.3g}" for name, value in facts.items()), out / "mri.png", sep="\n")
