"""Users' files: arrays in every common format, and pictures. docs/formats.md lists them."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcs.io.errors import InputError
from jaxcs.io.options import reading

if TYPE_CHECKING:
    from jaxcs.io.arrays import read_array, read_matrix
    from jaxcs.io.images import read_image
    from jaxcs.io.writing import write_array

__all__ = ["InputError", "read_array", "read_image", "read_matrix", "reading", "write_array"]

# These load SciPy, which `jaxcs --help` should not wait for.
_HOMES = {
    "read_array": "arrays",
    "read_matrix": "arrays",
    "read_image": "images",
    "write_array": "writing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcs.io' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxcs.io.{_HOMES[name]}"), name)
