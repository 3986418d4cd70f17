"""Linear solvers: conjugate gradients, a guarded Cholesky factor, and derivatives through both."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float, Inexact, Int

from jaxcs.operators.numerics import (
    divide,
    epsilon,
    inner,
    matmul,
    unbatched_on_cpu,
    varying_like,
)

LinearMap = Callable[[Array], Array]


class _Search(NamedTuple):
    steps: Int[Array, ""]
    z: Array
    residual: Array
    direction: Array
    energy: Float[Array, ""]
    open: Array


def conjugate_gradients(
    forward: LinearMap,
    residual: Array,
    *,
    adjoint: LinearMap | None = None,
    precondition: LinearMap = lambda slope: slope,
    max_steps: int,
    size: Float[Array, ""] | None = None,
) -> tuple[Array, Int[Array, ""]]:
    """Solve `forward(z) = residual` from zero to rounding error; return z and the steps taken.

    Without `adjoint` the map must be positive semidefinite. With it, this is least squares (CGLS),
    and z has the least norm. `size` is the squared norm that rounding is judged against, where
    `residual` is only what a guess has left of the right-hand side. Not differentiable.
    """
    eps = epsilon(residual.dtype)
    size = inner(residual, residual) if size is None else size

    def turn(steps: Array, z: Array, residual: Array, previous: _Search | None) -> _Search:
        slope = residual if adjoint is None else adjoint(residual)
        direction = precondition(slope)
        energy = inner(slope, direction)
        if previous is not None:
            direction = direction + divide(energy, previous.energy) * previous.direction
        # A slope at the residual's rounding level would lead off into the null space.
        real_slope = inner(slope, slope) > (8 * eps) ** 2 * inner(residual, residual)
        return _Search(steps, z, residual, direction, energy, real_slope & (energy > floor))

    def advance(search: _Search) -> _Search:
        image = forward(search.direction)
        curvature = inner(search.direction if adjoint is None else image, image)
        flat = curvature <= (eps if adjoint is None else eps**2) * inner(*[search.direction] * 2)
        length = jnp.where(flat, 0, divide(search.energy, curvature))
        z, residual = search.z + length * search.direction, search.residual - length * image
        search = turn(search.steps + 1, z, residual, search)
        return search._replace(open=search.open & ~flat)

    floor = (2 * eps) ** 2 * size
    start = turn(jnp.zeros((), jnp.int32), residual, residual, None)
    start = start._replace(z=jnp.zeros_like(start.direction))
    end = lax.while_loop(
        lambda search: search.open & (search.steps < max_steps),
        advance,
        varying_like(start, start.energy),
    )
    return end.z, end.steps


def step_limit(unknowns: int) -> int:
    """Steps to allow conjugate gradients: rounding costs it more than one for each unknown."""
    return min(4 * unknowns + 20, 2000)


def cholesky_inverse(gram: Inexact[Array, "c c"]) -> LinearMap:
    """Nearly the inverse of a positive semidefinite matrix, to be refined. Not differentiable.

    The ridge lets dependent and zero columns through, and shares their weight between them.
    """
    diagonal = jnp.diagonal(gram).real
    ridge = jnp.where(diagonal > 0, epsilon(gram.dtype) ** (2 / 3) * diagonal, 1)
    factorise = unbatched_on_cpu(lambda a: lax.linalg.cholesky(a, symmetrize_input=False))
    substitute = unbatched_on_cpu(lambda factor, b: cho_solve((factor, True), b))
    factor = factorise(gram + jnp.diag(ridge))
    return lambda b: substitute(factor.astype(b.dtype), b)


def solve_linear(apply: LinearMap, b: Array, *, symmetric: bool, small: bool = False) -> Array:
    """Solve `apply(z) = b`, differentiably in b and in all that `apply` closes over.

    The map need only be linear over the reals; `symmetric` means positive semidefinite in the real
    inner product. A `small` system is formed and factorised; any other is solved by iteration.
    """
    if jnp.iscomplexobj(b):

        def join(parts: Array) -> Array:
            return lax.complex(*jnp.split(parts, 2))

        def split(z: Array) -> Array:
            return jnp.concatenate([z.real, z.imag])

        def on_parts(parts: Array) -> Array:
            return split(apply(join(parts)))

        return join(solve_linear(on_parts, split(b), symmetric=symmetric, small=small))

    def solve(apply: LinearMap, b: Array) -> Array:
        if small:
            return _solve_formed(apply, b, symmetric)
        adjoint = None if symmetric else _transpose(apply, b)
        return conjugate_gradients(apply, b, adjoint=adjoint, max_steps=step_limit(len(b)))[0]

    return lax.custom_linear_solve(apply, b, solve, transpose_solve=solve, symmetric=symmetric)


def _transpose(apply: LinearMap, like: Array) -> LinearMap:
    transposed = jax.vjp(apply, like)[1]
    return lambda v: transposed(v)[0]


def _solve_formed(apply: LinearMap, b: Array, symmetric: bool) -> Array:
    matrix = jax.vmap(apply, out_axes=1)(varying_like(jnp.eye(len(b), dtype=b.dtype), b))
    return conjugate_gradients(
        lambda z: matmul(matrix, z),
        b,
        adjoint=None if symmetric else lambda v: matmul(v, matrix),
        precondition=cholesky_inverse(matrix if symmetric else matmul(matrix.T, matrix)),
        max_steps=20,
    )[0]
