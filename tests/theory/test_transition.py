import numpy as np
import pytest
from scipy import optimize, stats

from jaxcs.theory import donoho_tanner


@pytest.mark.parametrize("nonnegative", [False, True])
def test_curve_is_the_maximum_that_defines_it(nonnegative):
    c = 1 if nonnegative else 2
    z = np.linspace(1e-4, 8, 80_000)
    G = (1 + z**2) * stats.norm.cdf(-z) - z * stats.norm.pdf(z)
    deltas = [1e-6, 0.01, 0.1, 0.5, 0.9, 0.99]
    expected = [np.max((1 - c * G / delta) / (1 + z**2 - c * G)) for delta in deltas]
    np.testing.assert_allclose(donoho_tanner(deltas, nonnegative), expected, rtol=1e-6)


def test_ends_and_shapes():
    assert donoho_tanner(0) == 0
    assert donoho_tanner(1, nonnegative=True) == 1
    assert isinstance(donoho_tanner(0.5), float)
    curve = donoho_tanner(np.linspace(0, 1, 12).reshape(3, 4))
    assert curve.shape == (3, 4)
    assert np.all(np.diff(curve.ravel()) > 0)


@pytest.mark.parametrize("delta", [-0.1, 1.5, np.nan, [0.5, 2]])
def test_delta_out_of_range_is_refused(delta):
    with pytest.raises(ValueError, match=r"delta = m / n must lie in \[0, 1\]"):
        donoho_tanner(delta)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_linear_programming_fails_across_the_curve(nonnegative):
    m, n = 50, 100
    rng = np.random.default_rng(0)

    def recovered(k):
        A, x = rng.standard_normal((m, n)), np.zeros(n)
        x[:k] = 1
        signed = A if nonnegative else np.hstack([A, -A])
        best = optimize.linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=A @ x)
        return best.fun > k - 1e-6

    limit = m * donoho_tanner(m / n, nonnegative)
    assert sum(recovered(round(0.75 * limit)) for _ in range(12)) >= 10
    assert sum(recovered(round(1.25 * limit)) for _ in range(12)) <= 2
