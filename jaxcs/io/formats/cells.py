"""Numbers as people and programs spell them."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxcs.io.errors import InputError, quoted

# What programs write where a value is missing.
MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|\u221e|1\.#(inf|ind|qnan)\d*)|n/?a|<na>|null|none|missing|\?|-+|\*+|\."
    r"|#(n/?a|nv|n/[db]|[a-z/0]+[!?]|#{2,}$)|err:\d+",
    re.IGNORECASE,
)
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_REAL}|(?:[-+]?{_REAL}[-+]|[-+]?)(?:{_REAL})?j", re.ASCII)
_PAIR = re.compile(rf"\(([-+]?{_REAL}),([-+]?{_REAL})\)", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' \u2019])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' \u2019])\d{3}(?:\1\d{3})*(?:,\d+)?"),
}
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in {
        r" *([-+]) *|(?<=[(,]) +| +(?=[),])": r"\1",
        r"(?<=[\d.])[dq](?=[-+]?\d)": "e",
        # Fortran drops the letter from an exponent of three digits.
        r"^([-+]?\d*\.\d+)([-+]\d{3})$": r"\1e\2",
        r"\*?im?(?=\)?$)": "j",
        r"\+-": "-",
    }.items()
]


def to_number(cell: str, decimal: str = ".") -> float | complex | None:
    """The cell's value, or None if it is no finite number."""
    text = cell.strip().lower().lstrip("'=").strip('"')
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        if "." in text or text.endswith(","):
            return None
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        for pattern, replacement in _RESPELLINGS:
            text = pattern.sub(replacement, text)
        if pair := _PAIR.fullmatch(text):
            text = f"{pair[1]}+{pair[2]}j".replace("+-", "-").replace("++", "+")
        # Accountants put a loss in brackets, so only a complex number may shed them.
        text = text[1:-1] if text.startswith("(") and text.endswith("j)") else text
        if not _NUMBER.fullmatch(text):
            return None
    value = complex(text) if text.endswith("j") else float(text)
    return value if value - value == 0 else None


def is_number(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return to_number(cell) is not None or to_number(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Whether it is a name, a date or a time, and not a number that is missing or mistyped."""
    if cell.lower() in ("i", "j"):
        return True
    if is_number(cell) or MISSING.fullmatch(cell):
        return False
    if re.match(r"\d+[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d", cell):
        return True
    mistyped = re.fullmatch(r"[-+]?[\d.,]+([^\d.,\s][-+]?[\d.,]*)?(e[-+]?\d+)?", cell.lower())
    return any(map(str.isalpha, cell)) and not mistyped


def to_row(cells: Sequence[str], decimal: str, row: int, columns: Sequence[int]) -> np.ndarray:
    """The cells' values, or an error that places the first bad one. `columns` count from 0."""
    text = "\n".join(cells)
    # NumPy is far quicker, but knows only the usual spellings, and reads 1_0 as ten.
    if "_" not in text and (decimal == "." or not ("." in text or text.endswith(","))):
        try:
            values = np.array(
                cells if decimal == "." else text.replace(",", ".").split("\n"), float
            )
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    numbers = [to_number(cell, decimal) for cell in cells]
    if None in numbers:
        index = numbers.index(None)
        _refuse(cells[index].strip(), decimal, f"row {row}, column {columns[index] + 1}")
    return np.array(numbers)


def _refuse(cell: str, decimal: str, place: str) -> NoReturn:
    if not cell:
        raise InputError(f"{place} is empty")
    if MISSING.fullmatch(cell) or (_NUMBER.fullmatch(cell.lower()) and not is_number(cell)):
        raise InputError(f"{place} is {quoted(cell)}, not a finite number")
    hint = ""
    if is_number(cell):
        hint = f" with the decimal mark {decimal!r}; --decimal sets the mark"
    elif sum(map(is_number, re.split(r"[\s;,|:]+", cell))) > 1 and not is_word(cell):
        hint = "; --delimiter says what separates the cells"
    raise InputError(f"{place} is {quoted(cell)}, not a number{hint}")
