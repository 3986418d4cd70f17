"""`jax.jit` for arguments that mix arrays with strings, integers and functions."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def compiled(function: Callable[..., Result], **jit_options: Any) -> Callable[..., Result]:
    """Trace the arrays among the arguments, and compile anew for every other value.

    Equinox's `filter_jit` does the same, but waits for each result and takes as long to call as a
    small problem takes to solve.
    """

    def flat(fixed: tuple[Any, ...], arrays: list[Any]) -> Result:
        structure, others, _ = fixed
        leaves = [other if a is None else a for a, other in zip(arrays, others, strict=True)]
        return function(*structure.unflatten(leaves))

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "solve")
    jitted = jax.jit(flat, static_argnums=0, **jit_options)

    def call(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [a if isinstance(a, jax.Array | np.ndarray | np.generic) else None for a in leaves]
        others = tuple(leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True))
        # The types tell 1 from True, which compare as equal.
        return jitted((structure, others, tuple(map(type, others))), arrays)

    return call
