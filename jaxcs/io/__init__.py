"""Users' files: arrays in every common format, images and configs. docs/formats.md lists them."""

from jaxcs.io.arrays import read_array
from jaxcs.io.errors import InputError
from jaxcs.io.options import reading

__all__ = ["InputError", "read_array", "reading"]
