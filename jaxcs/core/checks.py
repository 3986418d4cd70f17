"""Errors for the mistakes that are known before anything runs."""

import operator
from typing import Any, get_args

import jax
import jax.core
import jax.numpy as jnp


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is being transformed by JAX, so that it cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_choice(name: str, value: object, literal: Any) -> None:
    """Refuse a value that the `Literal` type does not list."""
    choices = get_args(literal)
    if not isinstance(value, str | bool | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: Any, low: int, high: int | None = None) -> Any:
    """`value` as a Python integer in range, or unchanged if it is a traced integer."""
    expected = f"{name} must be an integer " + (
        f"of at least {low}" if high is None else f"from {low} to {high}"
    )
    if is_traced(value):
        if jnp.ndim(value) or not jnp.issubdtype(value.dtype, jnp.integer):
            raise TypeError(f"{expected}; got a traced {value.dtype} of shape {value.shape}")
        return value
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{expected}; got {value!r}")
    if count < low or (high is not None and count > high):
        raise ValueError(f"{expected}; got {count}")
    return count


def check_static_count(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Like `check_count`, for a number that fixes a shape."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python integer, not a traced one: mark it as static")
    return check_count(name, value, low, high)
