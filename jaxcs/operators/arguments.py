"""Checks of what operators are built from: shapes, counts, choices and sampled positions."""

import math
import operator
from collections.abc import Sequence
from typing import Any, get_args

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

Shape = int | Sequence[int]

# Positions are int32, and one more value marks those that are out of range.
_LONGEST = 2**31 - 2


def as_count(value: Any, name: str, low: int = 1, high: int = _LONGEST) -> int:
    """`value` as a Python integer from `low` to `high`."""
    if isinstance(value, bool | jax.core.Tracer) or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be a Python integer; got {value!r}")
    if np.ndim(value) or not low <= value <= high:
        raise ValueError(f"{name} must be one integer from {low} to {high}; got {value}")
    return operator.index(value)


def as_shape(shape: Any) -> tuple[int, ...]:
    """A length, or a length for each axis, as a tuple."""
    lengths = shape if isinstance(shape, tuple | list) or np.ndim(shape) == 1 else [shape]
    lengths = tuple(as_count(length, "each length in shape") for length in lengths)
    if not lengths or math.prod(lengths) > _LONGEST:
        raise ValueError(f"shape needs an axis, and at most {_LONGEST} entries; got {shape}")
    return lengths


def as_choice(value: Any, name: str, literal: Any) -> Any:
    """`value`, if the `Literal` type lists it."""
    if isinstance(value, str) and value in get_args(literal):
        return value
    raise ValueError(f"{name} must be {' or '.join(map(repr, get_args(literal)))}; got {value!r}")


def as_numbers(values: Any, name: str) -> Array | np.ndarray:
    """`values` as an array of numbers, or an error that calls them `name`."""
    if isinstance(values, Array):
        return values
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill or remove them first")
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got {type(values).__name__} of {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_positions(indices: Any, n: int) -> Int[Array, " count"]:
    """Indices from 0 to n - 1; negative ones count back. A traced one out of range becomes n."""
    indices = as_numbers(indices, "indices")
    if indices.ndim != 1:
        raise ValueError(f"indices must be a vector of flat positions; got shape {indices.shape}")
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers; got {indices.dtype}")
    if isinstance(indices, jax.core.Tracer):
        wide = indices.astype(int)
        inside = (wide >= -n) & (wide < n) & ((wide < 0) == (indices < 0))
        return jnp.where(inside, wide % n, n).astype(jnp.int32)
    indices = np.asarray(indices)
    for index in indices[(indices < -n) | (indices >= n)][:1]:
        raise ValueError(f"index {index} is out of range for {n} positions")
    return jnp.asarray((indices.astype(np.int64) % n).astype(np.int32))


def sampled_positions(shape: tuple[int, ...], mask: Any, indices: Any) -> Int[Array, " m"]:
    """The flat positions that `mask` or `indices` picks; all of them if neither is given."""
    n = math.prod(shape)
    if mask is not None and indices is not None:
        raise TypeError("give either a mask or indices=, not both")
    if mask is not None:
        mask = as_numbers(mask, "mask")
        if isinstance(mask, jax.core.Tracer):
            raise TypeError(
                "a traced mask leaves the number of rows unknown; pass "
                "indices=jnp.flatnonzero(mask, size=m) in its place"
            )
        if mask.shape not in (shape, (n,)) or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"mask must hold true and false in the shape {shape}; got {mask.dtype} of shape "
                f"{mask.shape}. A list of positions goes in indices="
            )
        indices = np.flatnonzero(np.asarray(mask))
    positions = as_positions(np.arange(n) if indices is None else indices, n)
    if not len(positions):
        raise ValueError("the mask or the indices select nothing")
    return positions


def require_real(x: Array, name: str) -> None:
    """Refuse to drop the imaginary part of a signal that was declared real."""
    if jnp.iscomplexobj(x):
        raise TypeError(
            f"this {name} acts on real signals, but was given a complex one; pass the real part, "
            "or build it without real=True"
        )
