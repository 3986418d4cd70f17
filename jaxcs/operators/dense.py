"""A matrix held in memory."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from jaxcs.operators import numerics
from jaxcs.operators.base import Operator


def check_matrix_shape(shape: tuple[int, ...]) -> None:
    """Refuse what is not the shape of a matrix."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"a matrix needs two axes, neither of them empty; got shape {shape}")


class Dense(Operator):
    """A two-dimensional array as an operator."""

    matrix: Inexact[Array, "m n"]

    def __init__(self, matrix: object) -> None:
        self.matrix = jnp.asarray(matrix)
        check_matrix_shape(self.matrix.shape)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.matrix.shape[-2:]
        return m, n

    def matvec(self, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return self._contract(x, axis=1)

    def rmatvec(self, y: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self._contract(y.conj(), axis=0).conj()

    def columns(self, indices: Int[Array, " k"]) -> Inexact[Array, "m k"]:
        return jnp.take(self.matrix, jnp.asarray(indices), axis=1, mode="clip")

    def column_norms(self) -> Float[Array, " n"]:
        squares = numerics.abs2(self.matrix.astype(self._dtype))
        # As a product: a CPU takes ten times as long over a sum down the columns.
        return numerics.root(numerics.matmul(jnp.ones(len(squares), squares.dtype), squares))

    def to_dense(self) -> Inexact[Array, "m n"]:
        return self.matrix

    @property
    def _dtype(self) -> jnp.dtype:
        return jnp.result_type(self.matrix, self.real_dtype)

    def _contract(self, vector: Inexact[Array, " _"], axis: int) -> Inexact[Array, " _"]:
        if jnp.iscomplexobj(vector) and not jnp.iscomplexobj(self.matrix):
            # Two real products, where promotion would copy the matrix at every call.
            return lax.complex(self._contract(vector.real, axis), self._contract(vector.imag, axis))
        if axis == 1:
            return numerics.matmul(self.matrix, vector)
        return numerics.matmul(vector, self.matrix)
