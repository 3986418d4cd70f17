"""An orthogonal factorisation of real columns that they can leave as well as join."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcs.operators.numerics import divide, matmul, norm


class Row(NamedTuple):
    """A vector, with the combination of columns that it equals."""

    vector: Float[Array, " m"]
    combination: Float[Array, " c"]


class Factor(NamedTuple):
    """`basis` has orthonormal rows and equals `inverse @ columns`, a column to each place.

    Nothing is triangular, so a column leaves by one reflection. An empty place has zero rows.
    """

    basis: Float[Array, "c m"]
    inverse: Float[Array, "c c"]

    def combined(self, coordinates: Float[Array, " c"]) -> Row:
        """The vector with these coordinates."""
        return Row(matmul(coordinates, self.basis), matmul(coordinates, self.inverse))

    def reduced(self, row: Row) -> Row:
        """The part of `row` that is orthogonal to the columns."""
        along = self.combined(matmul(self.basis, row.vector))
        return Row(row.vector - along.vector, row.combination - along.combination)

    def joined(self, place: Int[Array, ""], row: Row) -> "Factor":
        """With a reduced row in an empty place. A zero row changes nothing, in any place."""
        length = norm(row.vector)
        return Factor(*(added(a, place, divide(b, length)) for a, b in zip(self, row, strict=True)))

    def without(self, place: Int[Array, ""] | None) -> "Factor":
        """Without the column in this place; the same if the place is negative."""
        here = jnp.arange(len(self.inverse)) == place
        normal = matmul(self.inverse, here.astype(self.inverse.dtype))
        normal = divide(normal, norm(normal))
        # The reflection gathers all that the column contributes into its own row.
        own = jnp.sum(jnp.where(here, normal, 0))
        mirror = normal + jnp.where(here, jnp.where(own < 0, -1, 1), 0)
        image, mirror = self.combined(mirror), mirror[:, None] / (1 + jnp.abs(own))
        basis = jnp.where(here[:, None], 0, self.basis - mirror * image.vector[None, :])
        inverse = self.inverse - mirror * image.combination[None, :]
        return Factor(basis, jnp.where(here[:, None] | here[None, :], 0, inverse))


def added(array: Array, place: Int[Array, ""], row: Array) -> Array:
    """`array.at[place].add(row)`, as a slice, which a CPU updates in place."""
    row = row + lax.dynamic_index_in_dim(array, place, keepdims=False)
    return lax.dynamic_update_index_in_dim(array, row.astype(array.dtype), place, axis=0)
