"""One small problem for all the tests, so that they share their compilations."""

import types

import equinox as eqx
import jax
import numpy as np
import pytest


@pytest.fixture(scope="session")
def problem():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(24, 40))
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros(40)
    x[[3, 17, 31]] = 1.5, -1.0, 0.7
    return types.SimpleNamespace(A=A, x=x, y=A @ x, noisy=A @ x + 0.003 * rng.normal(size=24))


@pytest.fixture(scope="session")
def shaken():
    """A model with every parameter moved, as training would, in float64."""

    def shake(model, by=0.05):
        rng = np.random.default_rng(1)

        def move(leaf):
            if not eqx.is_inexact_array(leaf):
                return leaf
            return np.asarray(leaf) + rng.normal(size=leaf.shape) * (1 if leaf.ndim == 3 else by)

        return jax.tree.map(move, model)

    return shake
