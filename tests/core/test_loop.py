"""The public loop and decorator, as a user would write a solver with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_table import error, gaussian

import jaxcs
from jaxcs import Iterate, Status, iterate

y = jnp.array([3.0, 4.0])
START = Iterate(jnp.zeros(2), y)


def shrinking(factor, target=y):
    """The distance to `target` is multiplied by `factor` at each step."""

    def advance(state, _):
        x = target - factor * (target - state.x)
        return Iterate(x, y - x)

    return advance


@pytest.mark.parametrize("mode", [{}, {"history": True}, {"derivative": "unrolled"}])
@pytest.mark.parametrize(
    "advance, options, status, steps",
    [
        (shrinking(0.5), {"rtol": 0.1}, Status.SOLVED, 4),
        (shrinking(0.5), {"rtol": 0.0, "atol": 2.5}, Status.SOLVED, 1),
        (shrinking(0.9), {}, Status.MAX_STEPS, 20),
        (shrinking(0.0, y / 2), {}, Status.STATIONARY, 2),
        (shrinking(0.0, -y), {}, Status.DIVERGED, 2),
        (shrinking(20.0), {}, Status.DIVERGED, 4),
        (shrinking(np.nan), {}, Status.DIVERGED, 1),
    ],
)
def test_each_ending_has_its_status(mode, advance, options, status, steps):
    found = iterate(advance, START, y, max_steps=20, **options, **mode)
    assert (found.status, found.steps) == (status, steps)
    assert_allclose(found.residual_norm, np.linalg.norm(y - found.x), equal_nan=False)


def test_the_history_repeats_its_last_row():
    found = iterate(shrinking(0.5), START, y, rtol=0.3, max_steps=4, history=True)
    assert_allclose(found.history["residual_norm"], [2.5, 1.25, 1.25, 1.25])


def test_a_step_must_keep_the_structure():
    with pytest.raises(TypeError, match="same fields"):
        iterate(lambda state, _: state._replace(memory=1.0), START, y)


@jaxcs.custom_solver
def half_steps(A, y, k, **control):
    def advance(state, _):
        x = jaxcs.hard_threshold(state.x + 0.5 * (A.H @ state.residual), k.count)
        return Iterate(x, y - A @ x)

    return iterate(advance, Iterate(jnp.zeros_like(A.H @ y), y), y, **control)


def test_a_custom_solver_has_checks_batching_and_derivatives():
    A, x, y = gaussian(30, 40, 2, seed=1)
    found = jaxcs.solve_batch(half_steps, A, np.stack([y, y * np.nan]), k=2)
    assert found.status.tolist() == [Status.SOLVED, Status.INVALID]
    assert error(found.x[0], x) < 1e-8
    gradient = jax.grad(lambda y: half_steps(A, y, 2).x.sum())(y)
    assert_allclose(gradient, np.linalg.pinv(A[:, x != 0]).sum(axis=0), atol=1e-9)


def test_a_solution_prints_its_outcome():
    found = jaxcs.omp(jnp.eye(3), jnp.array([3.0, 0.0, 4.0]), k=1)
    assert str(found) == (
        "Solution: STATIONARY after 1 steps, with 1 of 3 entries nonzero and a residual norm of 3"
    )
    batch = jaxcs.solve_batch(jaxcs.omp, jnp.eye(2), jnp.array([[1, 0], [2, 0], [jnp.nan, 0]]), k=1)
    assert str(batch) == "Solutions of shape (3, 2): 2 SOLVED, 1 INVALID"
