"""The prior that message passing learns: a spike at zero and three Gaussians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcs.core.least_squares import Signal
from jaxcs.operators.numerics import abs2, epsilon


class Mixture(NamedTuple):
    """The distribution of one entry of x. The first component is the spike.

    A complex signal has circular components, whose means stay at zero.
    """

    weights: Float[Array, "4 1"]
    means: Float[Array, "4 1"]
    variances: Float[Array, "4 1"]

    @classmethod
    def first_guess(cls, density: float, energy: Float[Array, ""], *, real: bool) -> "Mixture":
        """With this share of nonzeros, and a mean square of about `energy`."""
        weights = [1 - density] + 3 * [density / 3]
        means = [0, -1, 0, 1] if real else [0, 0, 0, 0]
        variances = [0, 0.15, 2, 0.15] if real else [0, 0.15, 0.7, 2.15]
        table = jnp.array([weights, means, variances], energy.dtype)[:, :, None]
        return cls(table[0], table[1] * jnp.sqrt(energy / density), table[2] * energy / density)


class Posterior(NamedTuple):
    """The mean of each entry, their average variance, and each one's chance of being nonzero."""

    mean: Signal
    variance: Float[Array, ""]
    nonzero: Float[Array, " n"]


def denoise(prior: Mixture, r: Signal, variance: Float[Array, ""]) -> tuple[Posterior, Mixture]:
    """What r = x + Gaussian noise of this variance says of x, and the prior after one EM step."""
    real = not jnp.iscomplexobj(r)
    spread, offsets = prior.variances + variance, r[None, :] - prior.means
    misfits = (jnp.log(spread) + abs2(offsets) / spread) / (2 if real else 1)
    shares = jax.nn.softmax(jnp.log(prior.weights) - misfits, axis=0)
    gains = prior.variances / spread
    means, variances = prior.means + gains * offsets, gains * variance

    mean = jnp.sum(shares * means, axis=0)
    doubt = jnp.sum(shares * (variances + abs2(means - mean[None, :]))) / len(r)

    # A component that no entry belongs to keeps a finite logarithm.
    counts = jnp.sum(shares, axis=1, keepdims=True) + epsilon(r.dtype)

    def average(values: Float[Array, "4 n"]) -> Float[Array, "4 1"]:
        return jnp.sum(shares * values, axis=1, keepdims=True) / counts

    centres = average(means) if real else prior.means
    learned = Mixture(counts / len(r), centres, variances + average(abs2(means - centres)))
    return Posterior(mean, doubt, 1 - shares[0]), learned
