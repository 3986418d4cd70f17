"""Text that declares its shapes: Matrix Market, and what Octave's `save` writes by default."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxcs.io.errors import InputError, quoted
from jaxcs.io.formats.cells import to_row
from jaxcs.io.formats.dialect import Line, find_decimal, lines_of
from jaxcs.io.formats.entry import Entry, check_sparse_size, joined, unusable
from jaxcs.io.options import Options

_BANNER = re.compile(
    r"%+matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b"
)
_CHUNK_LINES = 4096


def is_market(text: str) -> bool:
    """Whether the text begins with Matrix Market's banner."""
    return re.match(r"\s*%+matrixmarket", text, re.IGNORECASE) is not None


def is_octave(text: str) -> bool:
    """Whether the text has Octave's description of a variable."""
    return re.search(r"^# name: \w+\n# type: ", text[:1000], re.MULTILINE) is not None


def list_market(text: str, options: Options) -> dict[str, Entry]:
    """The file's one matrix. SciPy's reader would take 1.5D+03 or 1,5 for a shorter number."""
    first = text.lstrip().partition("\n")[0]
    banner, lines = _BANNER.match(first.lower()), lines_of(text)
    if banner is None:
        raise InputError(f"the Matrix Market banner {quoted(first, 70)} is not a matrix's")
    layout, field, symmetry = banner.groups()
    sizes = lines[0].text.split() if lines else []
    if len(sizes) != (2 if layout == "array" else 3) or not all(map(_is_size, sizes)):
        raise InputError("the line of sizes after the banner is missing or damaged")
    m, n, *count = map(int, sizes)
    if (symmetry != "general" and m != n) or (field, layout) == ("pattern", "array"):
        raise InputError(f"a {m} x {n} {layout} cannot be {field} and {symmetry}")
    width = {"complex": 2, "pattern": 0}.get(field, 1)

    def load() -> Any:
        if count:
            check_sparse_size((m, n), count[0], options)
            cells = np.real(_block(lines[1:], count[0], 2 + width, options))
            matrix = _from_triples(cells, _values(cells[:, 2:]), (m, n), lines[1:])
            off_diagonal = scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)
        else:
            options.check_size((m, n), 8 * width)
            # By columns; with a symmetry, only the lower triangle.
            stored = np.ones((n, m), bool)
            stored = stored if symmetry == "general" else np.triu(stored, int("skew" in symmetry))
            values = _values(np.real(_block(lines[1:], int(stored.sum()), width, options)))
            matrix = np.zeros((m, n), values.dtype)
            matrix.T[stored] = values
            off_diagonal = np.tril(matrix, -1)
        if symmetry == "general":
            return matrix
        mirror = off_diagonal.T.conj() if symmetry == "hermitian" else off_diagonal.T
        return matrix - mirror if "skew" in symmetry else matrix + mirror

    return {"": Entry((m, n), load)}


def list_octave(text: str, options: Options) -> dict[str, Entry]:
    """The full and sparse matrices by name."""
    entries, number = {}, 0
    for part in re.split(r"^(?=# name: )", text, flags=re.MULTILINE):
        facts = dict(re.findall(r"^# (\w+): (.*)$", part[:1000], re.MULTILINE))
        kind, sizes = facts.get("type", ""), [facts.get(key, "") for key in ("rows", "columns")]
        if re.fullmatch(r"(global )?(sparse |float )?(complex |bool )?matrix", kind) and all(
            map(_is_size, [*sizes, facts.get("nnz", "0")])
        ):
            shape, count = (int(sizes[0]), int(sizes[1])), facts.get("nnz")
            load = functools.partial(_load_octave, part, number, shape, count, options)
            entries[facts.get("name", "")] = Entry(shape, load)
        elif "name" in facts:
            entries[facts["name"]] = unusable(f"an Octave {quoted(kind)}; use save -v7")
        number += part.count("\n")
    return entries


def _load_octave(
    text: str, offset: int, shape: tuple[int, int], count: str | None, options: Options
) -> Any:
    lines = [Line(line.number + offset, line.text) for line in lines_of(text)]
    if count is None:
        options.check_size(shape)
        return _block(lines, *shape, options)
    check_sparse_size(shape, int(count), options)
    cells = _block(lines, int(count), 3, options)
    return _from_triples(cells, cells[:, 2], shape, lines)


def _is_size(text: str) -> bool:
    return text.isdecimal() and len(text) < 20


def _block(lines: Sequence[Line], count: int, width: int, options: Options) -> np.ndarray:
    if len(lines) != count:
        cause = "it is cut short" if len(lines) < count else "it is too long"
        raise InputError(f"{cause}: its header promises {count:,} rows, and {len(lines):,} follow")
    decimal, chunks = find_decimal(lines, " ", options), [np.zeros(0)]
    for start in range(0, count, _CHUNK_LINES):
        rows = [(line.number, line.text.split()) for line in lines[start : start + _CHUNK_LINES]]
        for number, cells in rows:
            if len(cells) != width:
                raise InputError(f"row {number} has {len(cells)} cells where {width} are needed")
        try:
            together = [cell for _, cells in rows for cell in cells]
            chunks.append(to_row(together, decimal, 0, range(len(together))))
        except InputError:
            # Again, row by row, to name the place.
            chunks += [to_row(cells, decimal, number, range(width)) for number, cells in rows]
    return np.concatenate(chunks).reshape(count, width)


def _values(columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] == 2:
        return joined(columns[:, 0], columns[:, 1])
    return columns[:, 0] if columns.shape[1] else np.ones(len(columns))


def _from_triples(
    cells: np.ndarray, values: np.ndarray, shape: tuple[int, int], lines: Sequence[Line]
) -> Any:
    places = np.real(cells[:, :2])
    outside = ((places < 1) | (places > shape) | (places != places.round())).any(axis=1)
    if outside.any():
        line = lines[outside.argmax()]
        raise InputError(
            f"row {line.number}: {quoted(line.text)} is no place in a {shape[0]} x {shape[1]} "
            "matrix; rows and columns count from 1"
        )
    return scipy.sparse.csr_array((values, tuple(places.T.astype(np.int64) - 1)), shape=shape)
