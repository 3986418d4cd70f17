"""The algorithms as plain NumPy loops. Each yields its iterates."""

import numpy as np
import scipy.stats
from numpy.linalg import norm


def top(z, k):
    return np.argsort(-np.abs(z), kind="stable")[:k]


def only(z, support):
    kept = np.zeros_like(z)
    kept[support] = z[support]
    return kept


def H(z, k):
    return only(z, top(z, k))


def fit(A, y, support):
    x = np.zeros(A.shape[1], A.dtype)
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def gradient(A, y, x):
    return A.conj().T @ (y - A @ x)


def zero(A):
    return np.zeros(A.shape[1], A.dtype)


def iht(A, y, k, step_size=None):
    x, mu = zero(A), step_size or 1 / norm(A, 2) ** 2
    while True:
        x = H(x + mu * gradient(A, y, x), k)
        yield x


def htp(A, y, k, step_size=1.0):
    x = zero(A)
    while True:
        x = fit(A, y, top(x + step_size * gradient(A, y, x), k))
        yield x


def niht(A, y, k, backtracking="halve"):
    x, support = zero(A), top(A.conj().T @ y, k)
    while True:
        g = gradient(A, y, x)
        mu = norm(g[support]) ** 2 / norm(A @ only(g, support)) ** 2
        new = H(x + mu * g, k)
        if set(np.flatnonzero(new)) != set(support) and backtracking != "none":
            while mu > (bound := 0.99 * norm(new - x) ** 2 / norm(A @ (new - x)) ** 2):
                mu = mu / 2 if backtracking == "halve" else bound
                new = H(x + mu * g, k)
        x, support = new, np.flatnonzero(new)
        yield x


def cgiht(A, y, k):
    x, p, support, changed = zero(A), zero(A), top(A.conj().T @ y, k), True
    while True:
        g, last = gradient(A, y, x), A @ only(p, support)
        beta = 0 if changed else -np.vdot(A @ only(g, support), last).real / norm(last) ** 2
        p = g + beta * p
        alpha = np.vdot(g[support], p[support]).real / norm(A @ only(p, support)) ** 2
        x = H(x + alpha * p, k)
        changed, support = set(np.flatnonzero(x)) != set(support), np.flatnonzero(x)
        yield x


def omp(A, y, k):
    x, support = zero(A), []
    for _ in range(k):
        support.append(np.argmax(np.abs(gradient(A, y, x))))
        x = fit(A, y, support)
        yield x


def gradient_pursuit(A, y, k, atoms_per_step=1):
    x, p, support = zero(A), zero(A), set()
    while True:
        g, last = gradient(A, y, x), A @ p
        support |= set(top(g, min(atoms_per_step, k - len(support))))
        g = only(g, list(support))
        p = g - p * (np.vdot(last, A @ g).real / norm(last) ** 2 if p.any() else 0)
        x = x + p * np.vdot(A @ p, y - A @ x).real / norm(A @ p) ** 2
        yield x


def romp(A, y, k):
    x, support = zero(A), []
    while len(support) < 2 * k:
        sizes = np.abs(gradient(A, y, x))
        best = top(sizes, k)
        groups = [[j for j in best if sizes[i] / 2 <= sizes[j] <= sizes[i]] for i in best]
        support += max(groups, key=lambda group: norm(sizes[group]))
        x = fit(A, y, support)
        yield x


def stomp(A, y, k, threshold="false_discovery"):
    (m, n), x, support = A.shape, zero(A), np.zeros(A.shape[1], bool)
    while True:
        z = np.sqrt(m) * np.abs(gradient(A, y, x)) / norm(y - A @ x)
        chance = np.exp(-(z**2)) if np.iscomplexobj(A) else 2 * scipy.stats.norm.sf(z)
        if threshold == "false_discovery":
            support |= scipy.stats.false_discovery_control(chance) <= 0.5
        elif threshold == "false_alarm":
            support |= chance <= (m / n) * (1 - k / m) / 10
        else:
            support |= z >= threshold
        x = fit(A, y, support)
        yield x


def _inner_steps(A, y, x, support, method):
    part, b, direction, energy = A[:, support], x[support], 0, 1
    for _ in range(3):
        g = part.conj().T @ (y - part @ b)
        if method == "richardson":
            b = b + g / norm(A, 2) ** 2
        else:
            direction, energy = g + direction * norm(g) ** 2 / energy, norm(g) ** 2
            b = b + direction * energy / norm(part @ direction) ** 2
    estimate = zero(A)
    estimate[support] = b
    return estimate


def cosamp(A, y, k, least_squares="exact", variation=None):
    x = zero(A)
    while True:
        g = gradient(A, y, x)
        merged = np.union1d(top(g, 2 * k), np.flatnonzero(x))
        if variation == "residual":
            b = x + fit(A, y - A @ x, top(g, 2 * k))
        elif variation == "prune_first":
            b = fit(A, y, top(x + H(g, 2 * k), k))
        elif least_squares == "exact":
            b = fit(A, y, merged)
        else:
            b = _inner_steps(A, y, x, merged, least_squares)
        x = H(b, k)
        yield x


def subspace_pursuit(A, y, k):
    x = zero(A)
    while True:
        merged = np.union1d(top(gradient(A, y, x), k), np.flatnonzero(x))
        x = fit(A, y, top(fit(A, y, merged), k))
        yield x


def _accelerated(A, y, acceleration, prune, mu=None):
    lower, upper = np.linalg.svd(A, compute_uv=False)[[-1, 0]] ** 2
    mu, rho = mu or 2 / (lower + upper), (upper - lower) / (upper + lower)
    before, x, omega = zero(A), prune(mu * A.conj().T @ y), 2
    while True:
        yield x
        omega = {
            None: 1,
            "chebyshev": 1 / (1 - omega * rho**2 / 4),
            "richardson": 2 / (1 + np.sqrt(1 - rho**2)),
        }[acceleration]
        before, x = x, prune(before + omega * (x + mu * gradient(A, y, x) - before))


def mfr(A, y, k, acceleration, least_squares=False):
    if least_squares:
        return _accelerated(A, y, acceleration, lambda z: fit(A, y, top(z, k)), mu=1)
    return _accelerated(A, y, acceleration, lambda z: H(z, k))


def frame_algorithm(A, y, k, acceleration=None):
    return _accelerated(A, y, acceleration, lambda z: z)


def kaczmarz(A, y, k, order):
    x = zero(A)
    while True:
        for row, value in zip(A, y, strict=True):
            x = x + (value - row @ x) * row.conj() / norm(row) ** 2
        yield x


def dictionary_iht(A, y, k, D, step_size, refit=False):
    f = zero(A)
    while True:
        z = np.linalg.pinv(D) @ (f + step_size * D @ D.conj().T @ gradient(A, y, f))
        f = D @ (fit(A @ D, y, top(z, k)) if refit else H(z, k))
        yield f


def dictionary_htp(A, y, k, D, step_size):
    return dictionary_iht(A, y, k, D, step_size, refit=True)
