"""Reading arrays from files."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxcs.io.errors import InputError


def read_array(source: str | Path, **options: Any) -> Any:
    """The array in `file` or `file:name`."""
    import scipy.io

    path, _, name = str(source).partition(":")
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file")
    if path.endswith(".npy"):
        return np.load(path)
    if not path.endswith((".mat", ".npz")):
        return np.loadtxt(path, delimiter=",", ndmin=2)
    found = scipy.io.loadmat(path) if path.endswith(".mat") else dict(np.load(path))
    arrays = {key: value for key, value in found.items() if not key.startswith("__")}
    return arrays[name] if name else max(arrays.values(), key=np.size)
