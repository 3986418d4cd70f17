"""Coherence, frame bounds and isometry constants, against their definitions."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

from jaxcs.operators import as_operator
from jaxcs.theory import babel, coherence, columns, frame_bounds, restricted_isometry

SPIKES_AND_WALSH = np.hstack([np.eye(16), linalg.hadamard(16) / 4])


def draw(m, n, complex_values=False, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, m, n)) / np.sqrt(m)
    return parts[0] + 1j * parts[1] if complex_values else parts[0]


def ratios_by_definition(A, k, D):
    ratios = [
        linalg.svdvals(A @ linalg.orth(D[:, list(S)])) ** 2
        for S in itertools.combinations(range(D.shape[1]), k)
    ]
    return np.concatenate(ratios).min(), np.concatenate(ratios).max()


@pytest.mark.parametrize(
    "container",
    [
        np.asarray,
        np.ndarray.tolist,
        jnp.asarray,
        sparse.coo_matrix,
        sparse.csr_array,
        as_operator,
        lambda B: (4 * B).astype(np.int8),
        lambda B: B * np.logspace(-250, 250, 32),
        lambda B: B * np.exp(1j * np.arange(32)),
    ],
)
def test_two_bases_have_their_known_coherence(container):
    B = container(SPIKES_AND_WALSH)
    assert coherence(B) == pytest.approx(1 / 4)
    np.testing.assert_allclose(babel(B, [0, 3, 16, 31]), [0, 3 / 4, 4, 4], atol=1e-14)


@pytest.mark.parametrize("complex_values", [False, True])
def test_babel_function_is_its_definition(complex_values, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK_ENTRIES", 27)
    A = draw(5, 9, complex_values)
    unit = A / np.linalg.norm(A, axis=0)
    products = np.abs(unit.conj().T @ unit)
    expected = max(
        products[j, list(S)].sum()
        for S in itertools.combinations(range(9), 3)
        for j in set(range(9)) - set(S)
    )
    assert babel(A, 3) == pytest.approx(expected)


def test_one_column_has_no_neighbour():
    assert coherence([[1], [2]]) == 0


def test_frame_bounds():
    assert frame_bounds(SPIKES_AND_WALSH) == pytest.approx((2, 2))
    assert frame_bounds(SPIKES_AND_WALSH.T) == pytest.approx((0, 2))
    assert frame_bounds([[1, 2, 3], [2, 4, 6]])[0] == 0
    D = draw(4, 7, complex_values=True)
    assert frame_bounds(D) == pytest.approx(np.linalg.eigvalsh(D @ D.conj().T)[[0, -1]])


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("k", [1, 3])
def test_enumeration_is_the_definition(k, complex_values):
    A = draw(6, 9, complex_values)
    lower, upper = ratios_by_definition(A, k, np.eye(9))
    for matrix in (A, sparse.csr_array(A)):
        constants = restricted_isometry(matrix, k)
        assert constants.exact
        assert (constants.lower, constants.upper) == pytest.approx((lower, upper))
        assert constants.delta == pytest.approx(max(1 - lower, upper - 1))
        assert constants.gamma == pytest.approx(upper / lower - 1)


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("k", [1, 3, 7])
def test_adapted_constants_allow_dependent_and_empty_atoms(k, complex_values):
    A, D = draw(8, 5, complex_values), draw(5, 9, complex_values, seed=1)
    D[:, 1], D[:, 2], D[:, 8] = -3 * D[:, 0], D[:, 3] + D[:, 4], 0
    constants = restricted_isometry(A, k, D=D)
    assert constants.exact
    expected = ratios_by_definition(A, k, D[:, :8])
    assert (constants.lower, constants.upper) == pytest.approx(expected)


def test_more_columns_than_rows_are_dependent():
    constants = restricted_isometry(draw(3, 6), 4)
    assert (constants.lower, constants.gamma) == (0, np.inf)


@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_search_is_a_labelled_and_close_lower_bound(seed, adapted):
    A, D = draw(14, 18, seed=seed), draw(18, 20, seed=9) if adapted else None
    exact = restricted_isometry(A, 4, D=D)
    found = restricted_isometry(A, 4, D=D, max_entries=0)
    assert not found.exact
    assert exact.lower - 1e-12 <= found.lower <= exact.lower + 0.1
    assert 0.85 * exact.upper <= found.upper <= exact.upper + 1e-12


def test_limit_is_the_stated_one():
    A = draw(6, 10)
    assert restricted_isometry(A, 3, max_entries=120 * 9).exact
    assert not restricted_isometry(A, 3, max_entries=120 * 9 - 1).exact


def test_search_beats_random_supports_on_a_large_matrix():
    A, rng = draw(128, 256), np.random.default_rng(1)
    found = restricted_isometry(A, 12)
    values = [linalg.svdvals(A[:, rng.permutation(256)[:12]]) ** 2 for _ in range(500)]
    assert not found.exact
    assert found.lower < 0.8 * np.min(values)
    assert found.upper > 1.2 * np.max(values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: coherence([1, 2]), r"two axes.*\(2,\)"),
        (lambda: coherence(np.zeros((0, 3))), "neither of them empty"),
        (lambda: coherence([[1, np.nan]]), "A holds NaN"),
        (lambda: coherence(sparse.csr_array([[1, np.inf]])), "A holds NaN or infinity"),
        (lambda: coherence([[1, 0], [1, 0]]), "column 1 of A is zero"),
        (lambda: babel(np.eye(3), 3), "k must be an integer from 0 to 2; got 3"),
        (lambda: restricted_isometry(np.eye(3), 2.5), "k must be an integer from 1 to 3; got 2.5"),
        (lambda: restricted_isometry(np.eye(3), 0), "k must be an integer from 1 to 3; got 0"),
        (lambda: restricted_isometry(np.eye(3), 1, D=np.eye(4)), "length 3, but D has 4 rows"),
        (lambda: restricted_isometry(np.eye(3), 1, D=np.zeros((3, 4))), "D is zero"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
