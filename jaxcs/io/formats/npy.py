"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy_format

from jaxcs.io.errors import InputError
from jaxcs.io.formats.entry import Entry, check_sparse_size, compressed_matrix, unusable
from jaxcs.io.options import Options
from jaxcs.io.source import size_of

SPREADSHEET = "it is a spreadsheet or an office document; save the sheet as CSV"


def list_npy(file: BinaryIO, options: Options) -> dict[str, Entry]:
    """The file's one array."""
    return {"": _entry(lambda: contextlib.nullcontext(file), size_of(file), options)}


def list_npz(file: BinaryIO, options: Options) -> dict[str, Entry]:
    """The archive's arrays, or the one sparse matrix that they make up."""
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise InputError(SPREADSHEET)
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if not members:
        raise InputError("it is a ZIP archive with no .npy file in it; unpack it first")
    entries = {
        name: _entry(functools.partial(archive.open, member), member.file_size, options)
        for name, member in members.items()
    }
    if not {"format", "shape", "data"} <= entries.keys() or members["format"].file_size > 1024:
        return entries
    with archive.open(members["format"]) as stream:
        _, dtype = _header(stream)
        layout = stream.read().replace(b"\0", b"").decode() if dtype.kind in "SU" else None
    if layout not in ("csr", "csc", "coo", "dia", "bsr"):
        return entries
    shape = tuple(entries["shape"].load().tolist())
    return {"": Entry(shape, functools.partial(_sparse, entries, layout, shape, options))}


def _header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    stream.seek(0)
    # Version 3 differs from 2 only in how the names of fields are encoded.
    is_first = npy_format.read_magic(stream) == (1, 0)
    read = npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _entry(open_stream: Callable[[], Any], size: int, options: Options) -> Entry:
    with open_stream() as stream:
        shape, dtype = _header(stream)
        present = size - stream.tell()
    if dtype.hasobject:
        return unusable("an object array, which is a pickle and could run code; save plain numbers")
    if dtype.kind not in "biufc":
        return unusable(f"{'text' if dtype.kind in 'SU' else 'records or dates'}, not numbers")

    def load() -> np.ndarray:
        options.check_size(shape, dtype.itemsize)
        if present < (needed := math.prod(shape) * dtype.itemsize):
            raise InputError(
                f"it is cut short: {present:,} of its array's {needed:,} bytes are there"
            )
        with open_stream() as stream:
            stream.seek(0)
            return npy_format.read_array(stream, allow_pickle=False)

    return Entry(shape, load)


def _sparse(
    entries: dict[str, Entry], layout: str, shape: tuple[int, ...], options: Options
) -> Any:
    check_sparse_size(shape, math.prod(entries["data"].shape or ()), options)
    parts = {name: entry.load() for name, entry in entries.items() if name != "format"}
    if layout == "coo":
        places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return scipy.sparse.coo_array((parts["data"], tuple(places)), shape=shape)
    if layout == "dia":
        return scipy.sparse.dia_array((parts["data"], parts["offsets"]), shape=shape)
    arrays = parts["data"], parts["indices"], parts["indptr"]
    if layout != "bsr":
        return compressed_matrix(*arrays, shape, layout)
    matrix = scipy.sparse.bsr_array(arrays, shape=shape)
    matrix.check_format(full_check=True)
    return matrix
