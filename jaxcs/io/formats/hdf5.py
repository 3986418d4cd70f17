"""HDF5 files, and the MAT-files of version 7.3 that are built on them."""

import functools
from typing import Any

import h5py
import numpy as np

from jaxcs.io.errors import InputError
from jaxcs.io.formats.entry import Entry, check_sparse_size, compressed_matrix, joined, unusable
from jaxcs.io.formats.matlab import MATLAB_OBJECT
from jaxcs.io.options import Options

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_DEEPEST = 32


def list_hdf5(root: h5py.File, options: Options) -> dict[str, Entry]:
    """The datasets and sparse matrices by path. Links to other files are not followed."""
    entries: dict[str, Entry] = {}
    seen = {root}

    def visit(group: h5py.Group, prefix: str, depth: int) -> None:
        for key in map(str, group):
            item = _member(group, key)
            # MATLAB keeps the insides of cells and objects in groups such as "#refs#".
            if item is None or key in ("#refs#", "#subsystem#"):
                continue
            if isinstance(item, h5py.Dataset):
                entries[prefix + key] = _dense(item, options)
            elif (sparse := _sparse(item, options)) is not None:
                entries[prefix + key] = sparse
            elif "OCTAVE_NEW_FORMAT" in item.attrs:
                value = _member(item, "value")
                if isinstance(value, h5py.Dataset):
                    entries[prefix + key] = _dense(value, options, by_columns=True)
            elif item not in seen and depth < _DEEPEST:
                seen.add(item)
                visit(item, prefix + key + ("." if _class_of(item) else "/"), depth + 1)

    visit(root, "", 0)
    return entries


def _member(group: h5py.Group, key: str) -> Any:
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        return None
    item = group[key]
    return item if isinstance(item, h5py.Dataset | h5py.Group) else None


def _class_of(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _dense(dataset: h5py.Dataset, options: Options, by_columns: bool = False) -> Entry:
    """MATLAB stores by columns, so HDF5 shows its axes in reverse."""
    matlab_class = _class_of(dataset)
    if "MATLAB_object_decode" in dataset.attrs and matlab_class != "char":
        return unusable(MATLAB_OBJECT)
    if matlab_class == "cell":
        return unusable("a cell array; save cell2mat(c) or another plain matrix")
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return unusable("an empty array")
    is_numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names in _COMPLEX_FIELDS
    if matlab_class == "char" or not is_numeric:
        return unusable("text or records, not numbers")
    reverse = by_columns or bool(matlab_class)

    def load() -> np.ndarray:
        values = _read(dataset, options)
        values = values.astype(bool) if matlab_class == "logical" else values
        return values.T if reverse else values

    return Entry(dataset.shape[::-1] if reverse else dataset.shape, load)


def _read(dataset: h5py.Dataset, options: Options) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError("its data lie in other files, which are not followed; read those instead")
    options.check_size(dataset.shape, dataset.dtype.itemsize)
    options.check_size(dataset.chunks or (), dataset.dtype.itemsize, "chunk")
    values = np.asarray(dataset[()])
    names = values.dtype.names
    return values if names is None else joined(values[names[0]], values[names[1]])


def _sparse(group: h5py.Group, options: Options) -> Entry | None:
    """MATLAB's layout, or that of SciPy's three arrays with a `shape` beside them."""
    if "MATLAB_sparse" in group.attrs:
        parts = [_member(group, key) for key in ("data", "ir", "jc")]
        shape = int(np.ravel(group.attrs.get("MATLAB_sparse", 0))[0]), parts[2].size - 1
        return Entry(shape, functools.partial(_load_sparse, parts, shape, "csc", options))
    parts = [_member(group, key) for key in ("data", "indices", "indptr")]
    size = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if size is None or any(part is None for part in parts):
        return None
    shape = tuple(map(int, size))
    stated = "".join(
        str(group.attrs.get(k)) for k in ("format", "encoding-type", "h5sparse_format")
    )
    layout = "csc" if "csc" in stated or parts[2].size != shape[0] + 1 else "csr"
    return Entry(shape, functools.partial(_load_sparse, parts, shape, layout, options))


def _load_sparse(parts: list[Any], shape: tuple[int, ...], layout: str, options: Options) -> Any:
    check_sparse_size(shape, 0 if parts[0] is None else parts[0].size, options)
    # A matrix of zeros has no values and no rows.
    values, indices, starts = (np.zeros(0) if p is None else _read(p, options) for p in parts)
    return compressed_matrix(values, indices, starts, shape, layout)
