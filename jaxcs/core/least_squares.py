"""The misfit |y - Ax|^2 / 2: its residual, its gradient, and its minimum on a support."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact, Int

from jaxcs.core.derivative import root_of, root_on_support, with_derivative
from jaxcs.core.linear import cholesky_inverse, conjugate_gradients, solve_linear, step_limit
from jaxcs.core.loop import Iterate
from jaxcs.core.prepared import Prepared, as_prepared
from jaxcs.core.solution import Solution
from jaxcs.core.sparsity import Sparsity
from jaxcs.core.support import Support
from jaxcs.operators import Dense, Operator
from jaxcs.operators.numerics import (
    divide,
    epsilon,
    frozen,
    inner,
    matmul,
    root,
    varying_like,
)

Signal = Inexact[Array, " n"]
Measurements = Inexact[Array, " m"]

# A growing support keeps a square factor of this many rows at most; past it, each fit iterates.
_FACTOR_CAPACITY = 4096


class Factor(NamedTuple):
    """For a support in the order that it grew: the columns of `A_S @ basis` are orthonormal."""

    order: Int[Array, " c"]
    basis: Inexact[Array, "c c"]


class Misfit(eqx.Module):
    """What solvers do with A and y, each in the cheapest way that this A allows.

    A matrix has its columns gathered and factorised, a matrix shared by a batch answers from rows
    of its Gram matrix, and an operator, or a very large support, goes through products alone.
    """

    A: Prepared
    y: Measurements
    correlation: Signal

    def __init__(self, A: Operator, y: Measurements) -> None:
        self.A = as_prepared(A, y.real.dtype)
        self.y = y
        self.correlation = self.A.rmatvec(y)

    def zero(self, capacity: int | None = None) -> Iterate:
        """The iterate x = 0, with an empty support of this capacity if one is given."""
        x = jnp.zeros_like(self.correlation)
        return Iterate(x, self.y, None if capacity is None else Support.empty(len(x), capacity))

    def start(self, k: Sparsity, x0: Signal | None) -> Iterate:
        """Zero, or the guess cut down to k entries."""
        return self.zero(k.capacity) if x0 is None else self.at(*k.project(x0))

    def at(self, x: Signal, support: Support | None = None) -> Iterate:
        """The iterate x, which is zero off `support`."""
        return Iterate(x, self.y - self.image(x, support), support, products=1)

    def image(self, x: Signal, support: Support | None) -> Measurements:
        """A x, for an x that is zero off `support`."""
        if self.A.atoms is None or support is None or support.indices is None:
            return self.A.matvec(x)
        return _combine_rows(self.A.atoms, support.indices, support.gather(x))

    def gradient(self, state: Iterate) -> Signal:
        """A* (y - Ax), the direction of steepest descent."""
        support = state.support
        if self.A.gram is None or support is None or support.indices is None:
            return self.A.rmatvec(state.residual)
        values = support.gather(state.x)
        return self.correlation - _combine_rows(self.A.gram, support.indices, values)

    def minimise(self, support: Support, guess: Signal | None = None) -> Iterate:
        """The least-squares fit on a support. A guess speeds it up where it has to iterate."""
        fixed = frozen(self)
        if self._is_direct(support):
            x, steps = fixed._factorise_and_refine(support), 0
        else:
            start = jnp.zeros_like(self.correlation) if guess is None else frozen(guess)
            x, steps = fixed.descend(support, start, step_limit(support.capacity))
        x = with_derivative(x, lambda x, known: known[0].as_fit(x, known[1]), (self, support))
        return self.at(x, support)._replace(products=2 + 2 * steps)

    def descend(
        self, support: Support, start: Signal, max_steps: int
    ) -> tuple[Signal, Int[Array, ""]]:
        """Conjugate gradients towards the fit on a support. Not differentiable."""
        start = support.keep(start)
        change, steps = conjugate_gradients(
            lambda x: self.image(x, support),
            self.y - self.image(start, support),
            adjoint=lambda residual: support.keep(self.A.rmatvec(residual)),
            max_steps=max_steps,
            size=inner(self.y, self.y),
        )
        return start + change, steps

    def as_fit(self, x: Signal, support: Support) -> Signal:
        """x, known to be the fit on `support`, as a differentiable function of A and y."""
        if not self._is_direct(support):
            A, y = self.A.operator, self.y
            return root_on_support(lambda x: A.H @ (A @ x - y), x, support, symmetric=True)
        atoms = Dense(_rows(self.A.to_dense().T, support.positions))

        def normal_equations(z: Array) -> Array:
            return atoms.matvec((atoms.rmatvec(z.conj()).conj() - self.y).conj()).conj()

        z = root_of(normal_equations, support.gather(x), symmetric=True, small=True)
        return support.scatter(z)

    def _is_direct(self, support: Support) -> bool:
        return self.A.matrix is not None and support.indices is not None

    def _factorise_and_refine(self, support: Support) -> Signal:
        indices = support.positions
        atoms = _rows(self.A.to_dense().T if self.A.atoms is None else self.A.atoms, indices)
        if self.A.gram is None:
            gram = matmul(atoms.conj(), atoms.T)
        else:
            gram = self.A.gram.at[indices[None, :], indices[:, None]].get(mode="fill", fill_value=0)
        z, _ = conjugate_gradients(
            lambda z: matmul(z, atoms),
            self.y,
            adjoint=lambda residual: matmul(atoms.conj(), residual),
            precondition=cholesky_inverse(gram),
            max_steps=20,
        )
        return support.scatter(z)

    def growing(self, capacity: int) -> Iterate:
        """The iterate x = 0, ready for `extend`."""
        start = self.zero(capacity)
        if capacity > _FACTOR_CAPACITY:
            return start
        order = jnp.full(capacity, len(start.x), jnp.int32)
        return start._replace(memory=Factor(order, jnp.zeros((capacity, capacity), start.x.dtype)))

    def extend(self, state: Iterate, gradient: Signal, place: Array, index: Array) -> Iterate:
        """The fit once column `index` has joined the support, as its member number `place`.

        A column that depends on the others gets no weight.
        """
        n, capacity = len(state.x), state.support.capacity
        if state.memory is None:
            grown = Support(state.support.mask.at[index].set(True), None, capacity)
            return self.minimise(grown, state.x)
        order, basis = state.memory
        order = order.at[place].set(index)
        if self.A.gram is None:
            overlaps = self.A.rmatvec(self.A.column(index))
        else:
            overlaps = self.A.gram[index]

        def members(x: Signal) -> Array:
            return x.at[order].get(mode="fill", fill_value=0)

        along = matmul(members(overlaps), basis.conj())
        size = overlaps[index].real
        remainder = size - inner(along, along)
        remainder = jnp.where(remainder > 16 * epsilon(size.dtype) * size, remainder, 0)
        column = (jnp.arange(capacity) == place) - matmul(basis, along)
        basis = basis.at[:, place].set(divide(column, root(remainder)))
        # Solving for the whole gradient, not just its new entry, also mends earlier rounding.
        change = matmul(basis, matmul(members(gradient), basis.conj()))
        x = state.x.at[order].add(change, mode="drop")
        return self.at(x, Support.at(order, n))._replace(memory=Factor(order, basis), products=3)


def _rows(matrix: Inexact[Array, "n m"], indices: Int[Array, " c"]) -> Inexact[Array, "c m"]:
    return matrix.at[indices].get(mode="fill", fill_value=0)


def _combine_rows(
    matrix: Inexact[Array, "n m"], indices: Int[Array, " c"], weights: Inexact[Array, " c"]
) -> Inexact[Array, " m"]:
    """`weights @ matrix[indices]`, read in place: four times as fast as gathering, on a CPU."""

    def add(j: Array, total: Array) -> Array:
        return total + weights[j] * lax.dynamic_index_in_dim(matrix, indices[j], keepdims=False)

    total = jnp.zeros(matrix.shape[1], jnp.result_type(matrix, weights))
    return lax.fori_loop(0, len(indices), add, varying_like(total, weights))


def fit_on_support(
    found: Solution, A: Operator, y: Measurements, k: Sparsity | None = None, **_: Any
) -> Solution:
    """The equation of most solvers: x is the least-squares fit on its own support."""
    support = Support.of(found.x != 0, min(A.shape) if k is None else k.capacity)
    return found.replace(x=Misfit(A, y).as_fit(found.x, support))


def nearest_fit(
    found: Solution, A: Operator, y: Measurements, x0: Signal | None = None, **_: Any
) -> Solution:
    """The equation of the linear solvers: x is the least-squares fit that is nearest to x0."""
    m, n = A.shape
    if m >= n:
        return found.replace(x=root_of(lambda x: A.H @ (A @ x - y), found.x, symmetric=True))
    x0 = jnp.zeros_like(found.x) if x0 is None else x0
    x = x0 + A.H @ solve_linear(lambda v: A @ (A.H @ v), y - A @ x0, symmetric=True)
    return found.replace(x=found.x + (x - frozen(x)))
