import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg

from jaxcs.problems import random_frame, random_matrix, random_noise, random_signal

KEY = jax.random.key(0)
M, N = 24, 64


def draw(ensemble, **options):
    return np.asarray(jax.jit(lambda key: random_matrix(key, M, N, ensemble, **options))(KEY))


def signals(count, **options):
    keys = jax.random.split(KEY, count)
    return np.asarray(jax.jit(jax.vmap(lambda key: random_signal(key, N, **options)))(keys))


def test_the_three_scalings():
    assert np.linalg.norm(draw("gaussian"), axis=0) == pytest.approx(1)
    assert draw("gaussian", scaling="variance").var() == pytest.approx(1 / M, rel=0.1)
    assert np.linalg.norm(draw("gaussian", scaling="spectral"), 2) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("fourier", scipy.linalg.dft(N, "sqrtn")),
        ("dct", scipy.fft.dct(np.eye(N), norm="ortho", axis=0)),
        ("hadamard", scipy.linalg.hadamard(N) / 8),
    ],
)
def test_partial_transforms_are_distinct_rows_of_scipys(name, transform):
    A = draw(name, scaling="variance") * (M / N) ** 0.5
    overlap = A @ transform.conj().T
    rows = np.abs(overlap).argmax(axis=1)
    assert len(set(rows)) == M
    np.testing.assert_allclose(A, transform[rows], atol=1e-12)


def test_random_signs_flip_whole_columns():
    ratio = draw("bernoulli", random_signs=True) / draw("bernoulli")
    assert (ratio == ratio[0]).all()
    assert set(ratio[0]) == {-1, 1}


def test_a_sparse_matrix_has_its_weight_in_every_column():
    A = draw("sparse", column_weight=4, scaling="variance")
    assert ((A != 0).sum(axis=0) == 4).all()
    assert np.abs(A[A != 0]) == pytest.approx(0.5)


def test_condition_and_correlation_are_as_asked():
    A = draw("ill_conditioned", condition=1e3, scaling="variance")
    assert np.linalg.cond(A) == pytest.approx(1e3)
    assert np.sum(A**2) == pytest.approx(N)
    A = draw("correlated", correlation=0.8)
    assert np.diag(A.T @ A, 1).mean() == pytest.approx(0.8, abs=0.04)
    assert np.diag(A.T @ A, 3).mean() == pytest.approx(0.8**3, abs=0.08)


@pytest.mark.parametrize(("kind", "condition"), [("tight", 1), ("dct", 1), ("loose", 4)])
def test_frames_have_their_bounds(kind, condition):
    values = scipy.linalg.svdvals(jax.jit(lambda key: random_frame(key, M, N, kind))(KEY))
    assert (values[0], values[-1]) == pytest.approx((1, 1 / condition))


def test_supports_are_uniform_and_of_size_k():
    X = signals(2000, k=8, values="signs")
    assert ((X != 0).sum(axis=1) == 8).all()
    assert set(np.unique(X)) == {-1, 0, 1}
    assert np.abs((X != 0).mean(axis=0) - 1 / 8).max() < 4 * (1 / 8 * 7 / 8 / 2000) ** 0.5


def test_density_is_a_probability():
    X = signals(2000, density=0.1)
    counts = (X != 0).sum(axis=1)
    assert (counts.mean(), counts.var()) == pytest.approx((6.4, 5.76), rel=0.1)
    assert X[X != 0].std() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(("values", "count"), [("power_law", 5), ("compressible", N)])
def test_power_laws(values, count):
    x = signals(1, k=5, values=values, decay=2.0)[0]
    assert np.sort(np.abs(x[x != 0]))[::-1] == pytest.approx(np.arange(1.0, count + 1) ** -2)


def test_complex_blocks_in_single_precision():
    X = signals(20, k=8, values="signs", block_size=4, dtype=jnp.complex64)
    assert X.dtype == np.complex64
    assert (np.sort((X != 0).reshape(20, -1, 4).sum(axis=2))[:, -3:] == [0, 4, 4]).all()
    assert np.abs(X[X != 0]) == pytest.approx(1, rel=1e-5)
    assert np.abs(X.imag).max() > 0.9


def test_noise_levels_hold_row_by_row():
    clean = np.array([[1.0], [100.0]]) * np.ones((2, 20000))
    noise = random_noise(KEY, clean, snr_db=20)
    assert np.std(np.asarray(noise), axis=1) == pytest.approx([0.1, 10], rel=0.02)
    assert np.std(np.asarray(random_noise(KEY, clean, std=3))) == pytest.approx(3, rel=0.02)
    assert np.linalg.norm(random_noise(KEY, clean, norm=2), axis=1) == pytest.approx([2, 2])
    assert not random_noise(KEY, clean, snr_db=np.inf).any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: random_matrix(KEY, 4, 12, "hadamard"), "power of two"),
        (lambda: random_matrix(KEY, 9, 8, "dct"), "m <= n"),
        (lambda: random_matrix(KEY, 4, 8, "normal"), "'gaussian'"),
        (lambda: random_signal(KEY, 8, 9), "from 0 to 8"),
        (lambda: random_signal(KEY, 8), "either k or density"),
        (lambda: random_signal(KEY, 8, density=2), "from 0 to 1"),
        (lambda: random_signal(KEY, 8, 3, block_size=2), "must divide"),
        (lambda: random_noise(KEY, jnp.ones(3), std=1, norm=1), "exactly one"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
