"""The examples: the split, the mix, and what is refused."""

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxcs import learn

KEY = jax.random.key(0)


def draw(examples, size, key=KEY):
    return eqx.filter_jit(learn.Examples.draw)(examples, key, size)


def test_held_out_signals_are_never_trained_on_and_keep_their_measurements(problem):
    X = np.arange(1.0, 21)[:, None] * np.ones(40)
    examples = learn.Examples(problem.A, signals=X.T, measurements=-X[:, :24], validation=0.25)
    batch, held = draw(examples, 400), eqx.filter_jit(examples.validation)()
    trained, validated = (set(np.asarray(b.X)[:, 0].tolist()) for b in (batch, held))
    assert (len(trained), len(validated), len(trained | validated)) == (15, 5, 20)
    np.testing.assert_array_equal(batch.Y, -batch.X[:, :24])


def test_a_mix_gives_each_group_one_problem(problem):
    examples = learn.Examples(problem.A, k={"start": 2, "stop": 4}, snr_db=[20, float("inf")])
    _, X, Y, _ = jax.device_get(draw(examples, 400))
    noisy = np.linalg.norm(Y - X @ problem.A.T, axis=1) > 1e-4
    kinds = (np.count_nonzero(X, axis=1) * np.where(noisy, 1, -1)).reshape(-1, 8)
    assert (kinds == kinds[:, :1]).all()
    assert set(kinds.ravel()) == {2, 3, 4, -2, -3, -4}


def test_an_ensemble_gives_each_batch_a_matrix_unless_it_is_fixed():
    for fixed in (False, True):
        examples = learn.Examples("gaussian", m=4, n=6, k=1, fixed_matrix=fixed)
        first, second = (draw(examples, 2, key).A.to_dense() for key in jax.random.split(KEY))
        assert np.array_equal(first, second) == fixed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a k, rho or density"),
        ({"k": 30}, "k > m"),
        ({"k": 2, "n": 41}, "n = 40"),
        ({"k": 2, "signal": ["signs", "ones"]}, "signal must be one value"),
        ({"k": 2, "snr": 3}, "snr_db"),
        ({"k": 2, "dtype": "float16"}, "float32 or float64"),
        ({"signals": np.ones((5, 39))}, "a row of 40 numbers"),
        ({"signals": np.ones((1, 40))}, "leave at least one"),
        ({"signals": np.zeros((5, 40))}, "all zero"),
        ({"signals": np.full((5, 40), 1e300)}, "example 1 is not finite"),
        ({"signals": np.ones((5, 40)), "measurements": np.ones((4, 24))}, "5 signals"),
        ({"k": 2, "measurements": np.ones((4, 24))}, "need the signals"),
    ],
)
def test_bad_examples_are_refused(problem, options, message):
    with pytest.raises(ValueError, match=message):
        learn.Examples(problem.A, **options)
