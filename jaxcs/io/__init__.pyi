from .arrays import read_array, read_matrix
from .errors import InputError
from .images import read_image
from .options import reading
from .writing import write_array

__all__ = ["InputError", "read_array", "read_image", "read_matrix", "reading", "write_array"]
