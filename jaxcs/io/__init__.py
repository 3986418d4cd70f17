"""Users' files: arrays in every common format, and pictures. docs/formats.md lists them."""

from jaxcs.io.arrays import read_array, read_matrix
from jaxcs.io.errors import InputError
from jaxcs.io.images import read_image
from jaxcs.io.options import reading
from jaxcs.io.writing import write_array

__all__ = ["InputError", "read_array", "read_image", "read_matrix", "reading", "write_array"]
