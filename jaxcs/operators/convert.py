"""Whatever a user passes as a matrix, as an operator."""

from typing import Any

import jax
import numpy as np

from jaxcs.operators.base import Operator
from jaxcs.operators.dense import Dense


def as_operator(A: Any) -> Operator:
    """An array, a nested list, a sparse matrix or an operator, as an `Operator`."""
    if isinstance(A, Operator):
        return A
    return Dense(as_numbers(A, "A"))


def as_numbers(values: Any, name: str) -> jax.Array | np.ndarray:
    """`values` as an array of numbers, or an error that calls them `name`."""
    if isinstance(values, jax.Array):
        return values
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill or remove them first")
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got {type(values).__name__} of {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
