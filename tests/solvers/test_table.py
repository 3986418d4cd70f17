"""Every solver under every transformation, in every floating type, dense and matrix-free."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from solver_table import (
    L1,
    SKETCHED,
    Hidden,
    K,
    error,
    every_matrix_solver,
    every_solver,
    problem,
    takes,
)

import jaxcs
from jaxcs import SOLVERS, Status


def accuracy(dtype):
    return 1e-8 if np.finfo(dtype).bits == 64 else 1e-4


@every_solver
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_recovers_in_the_type_of_its_input(name, dtype):
    A, x, y, options = problem(name, dtype)
    found = SOLVERS[name](A, y, **options)
    assert found.x.dtype == dtype
    assert found.status == Status.SOLVED
    assert error(found.x, x) < accuracy(dtype)
    assert abs(found.residual_norm - np.linalg.norm(y - A @ found.x)) < 50 * np.finfo(dtype).eps


@every_matrix_solver
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_matrix_free_under_jit(name, dtype):
    A, x, y, options = problem(name, dtype)
    found = jax.jit(lambda A, y: SOLVERS[name](A, y, **options))(Hidden(jnp.asarray(A)), y)
    assert found.x.dtype == dtype
    assert found.converged
    assert error(found.x, x) < accuracy(dtype)


@every_solver
def test_vmap_within_shard_map_keeps_a_bad_problem_apart(name):
    A, x, y, options = problem(name)
    Y = np.stack([y, y * np.nan, 0 * y, -2 * y])
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = jax.vmap(lambda y: SOLVERS[name](A, y, **options))
    spec = PartitionSpec("batch")
    found = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(Y)
    assert len(found.x.devices()) == 2
    assert found.status.tolist() == [Status.SOLVED, Status.INVALID, Status.SOLVED, Status.SOLVED]
    np.testing.assert_allclose(found.x, np.outer([1, 0, 0, -2], x), atol=1e-7)


@every_solver
def test_solve_batch_gives_the_single_answers(name):
    A, _, y, options = problem(name, noise=0 if name in SKETCHED else 1e-2)
    Y = np.stack([y * (1 + row) for row in range(8)] + [0 * y])
    found = jaxcs.solve_batch(SOLVERS[name], A, Y, **options)
    for row in (0, 5, 8):
        single = SOLVERS[name](A, Y[row], **options)
        assert found.status[row] == single.status
        np.testing.assert_allclose(found.x[row], single.x, atol=1e-7)


@every_matrix_solver
@pytest.mark.parametrize("gain, loudness", [(1e-7, 1e7), (3e7, 1e-9), (1e15, 1e20)])
def test_units_do_not_matter(name, gain, loudness):
    A, x, y, options = problem(name, "float32")
    if "penalty" in options:
        options["penalty"] *= gain * loudness
    found = SOLVERS[name](A * np.float32(gain), y * np.float32(loudness), **options)
    assert found.converged
    assert error(found.x * (gain / loudness), x) < 1e-4


@every_matrix_solver
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_invalid(name, bad):
    A, _, y, options = problem(name)
    A[3, 4] = bad
    found = SOLVERS[name](A, y, **options)
    assert found.status == Status.INVALID
    assert not found.converged
    assert not found.x.any()


@every_solver
def test_history_ends_at_the_answer(name):
    A, x, y, options = problem(name)
    found = SOLVERS[name](A, y, history=True, max_steps=400, **options)
    assert error(found.x, x) < 1e-7
    norms = found.history["residual_norm"]
    assert found.steps <= len(norms)
    assert norms[-1] < (1e-3 if name in (*L1, "vamp", "recover") else 1e-8)


@pytest.mark.parametrize("name", [n for n in SOLVERS if takes(n, "k") and n not in SKETCHED])
def test_one_compilation_serves_every_k(name):
    A, x, y, options = problem(name)

    def solve(k):
        return SOLVERS[name](A, y, **options | {"k": k, "k_max": 4})

    found = jax.vmap(solve)(jnp.array([K, 0, 5, -1]))
    assert error(found.x[0], x) < 1e-8
    assert not found.x[1:].any()
    assert found.status[2:].tolist() == [Status.INVALID] * 2


@pytest.mark.parametrize("name", [name for name in SOLVERS if takes(name, "x0")])
def test_starts_from_the_guess(name):
    A, x, y, options = problem(name)
    found = SOLVERS[name](A, y, x0=x, **options)
    assert (found.status, found.steps) == (Status.SOLVED, 0)
    assert error(found.x, x) < 1e-12
