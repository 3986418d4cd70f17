"""Whatever a user passes as a matrix, as an operator."""

from typing import Any

from jaxcs.operators.arguments import as_numbers
from jaxcs.operators.base import Operator
from jaxcs.operators.dense import Dense
from jaxcs.operators.host import from_host, is_host_operator
from jaxcs.operators.sparse import from_sparse, is_sparse


def as_operator(A: Any) -> Operator:
    """Anything that a solver takes as A, as an `Operator`.

    That is an array or a nested list; a sparse matrix of SciPy or of `jax.experimental.sparse`;
    or a linear operator of SciPy or PyLops, which then runs on the host and has no derivative.

    >>> as_operator([[1, 2], [3, 4], [5, 6]]).H.shape
    (2, 3)
    """
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return from_sparse(A)
    if is_host_operator(A):
        return from_host(A)
    return Dense(as_numbers(A, "A"))


def is_foreign_operator(A: Any) -> bool:
    """Whether A is a matrix in a form that cannot be read as an array."""
    return is_sparse(A) or is_host_operator(A)
