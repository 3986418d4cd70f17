"""Small l1 problems, and their optima by SciPy's linear programming."""

import numpy as np
from scipy.optimize import linprog

M, N = 16, 32


def gaussian(rng, *shape, complex=False):
    values = rng.normal(size=shape)
    return (values + 1j * rng.normal(size=shape)) / 2**0.5 if complex else values


def draw(seed, k, m=M, n=N, *, complex=False, noise=0.0):
    """A, x and y."""
    rng = np.random.default_rng(seed)
    A = gaussian(rng, m, n, complex=complex)
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros(n, A.dtype)
    x[rng.choice(n, k, replace=False)] = gaussian(rng, k, complex=complex)
    return A, x, A @ x + noise * gaussian(rng, m, complex=complex)


def least_l1(A, y, weights=1.0, analysis=None, nonnegative=False):
    """The least sum of weights |analysis x| with Ax = y, by HiGHS."""
    m, n = A.shape
    analysis = np.eye(n) if analysis is None else analysis
    count = len(analysis)
    weights, identity = np.broadcast_to(weights, count), np.eye(count)
    found = linprog(
        np.concatenate([np.zeros(n), weights, weights]),
        A_eq=np.block([[A, np.zeros((m, 2 * count))], [analysis, -identity, identity]]),
        b_eq=np.concatenate([y, np.zeros(count)]),
        bounds=[(0 if nonnegative else None, None)] * n + [(0, None)] * (2 * count),
    )
    assert found.status == 0
    return found.fun


def error(found, x):
    return np.linalg.norm(found - x) / np.linalg.norm(x)
