"""The options that settle how a file is read, and the limit on its size."""

import codecs
import contextlib
import contextvars
import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from jaxcs.io.errors import InputError, quoted

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMAL_NAMES = {"point": ".", "comma": ","}
_UNITS = ("", "k", "m", "g", "t")


@dataclasses.dataclass(frozen=True)
class Options:
    """None means that the file itself decides; `reading` describes the fields."""

    max_size: int = 2 * 10**9
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None

    def updated(self, **changes: Any) -> "Options":
        """With the changes that are not None, checked."""
        given = {name: value for name, value in changes.items() if value is not None}
        for name in given.keys() - _CHECKS.keys():
            raise TypeError(f"there is no reading option {name!r}; there are {', '.join(_CHECKS)}")
        return dataclasses.replace(self, **{name: _CHECKS[name](given[name]) for name in given})

    def check_size(self, shape: Sequence[int], item_bytes: int = 8, what: str = "array") -> None:
        """Refuse an array before it is allocated. Narrow numbers count as float64."""
        if min(shape, default=0) < 0:
            raise InputError(f"the header is damaged: it gives the shape {tuple(shape)}")
        # An empty axis must not hide the others, along which an index may still be built.
        size = math.prod(max(int(length), 1) for length in shape) * max(item_bytes, 8)
        self.check_bytes(size, f"its {' x '.join(map(str, shape))} {what}")

    def check_bytes(self, size: int, what: str) -> None:
        """Refuse `what` if it is past the limit."""
        if size > self.max_size:
            raise InputError(
                f"{what} takes {_in_units(size)}, past the limit of {_in_units(self.max_size)}; "
                "raise it with --max-size"
            )


_DEFAULTS = Options()
_current = contextvars.ContextVar("jaxcs.io.options", default=_DEFAULTS)


def current_options() -> Options:
    """What the enclosing `reading` blocks have set."""
    return _current.get()


@contextlib.contextmanager
def reading(**options: Any) -> Iterator[None]:
    """Within this block, read every file with these options, also those that a config names.

    Each is also a flag of the commands, such as `--max-size`, and messages call it by that name.

    Args:
        **options: Any of these.

            - `max_size`: the largest array, in bytes or as text such as `"8GB"`; 2 GB by default.
            - `encoding`: of text, such as `"cp1251"`.
            - `delimiter`: one character, or `"comma"`, `"semicolon"`, `"tab"` or `"space"`.
            - `decimal`: `"."` or `","`. The other one may then group thousands.
            - `skip_rows`: how many lines come before the numbers.
            - `skip_columns`: how many columns come before them.
    """
    token = _current.set(_current.get().updated(**options))
    try:
        yield
    finally:
        _current.reset(token)


def _in_units(size: int) -> str:
    if size >= 10**18:
        return "more than an exabyte"
    power = min((len(str(size)) - 1) // 3, len(_UNITS) - 1)
    return f"{size / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def _size(value: Any) -> int:
    match = re.fullmatch(r"(\d{1,20}(?:\.\d*)?(?:e\+?\d\d?)?) *([kmgt]?)(i?)b?", str(value).lower())
    if match is None:
        raise InputError(f"--max-size must be a size such as 500MB or 8GB; got {quoted(value)}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS.index(match[2]))


def _encoding(value: str) -> str:
    try:
        "a".encode(value)
    except (LookupError, ValueError):
        raise InputError(f"--encoding {quoted(value)} is unknown; try utf-8 or cp1252") from None
    return codecs.lookup(value).name


def _delimiter(value: str) -> str:
    mark = _DELIMITER_NAMES.get(value.lower(), value)
    if len(mark) != 1 or mark.isalnum() or mark in '.+-"\r\n':
        raise InputError(
            f"--delimiter must be comma, semicolon, tab, space or one mark; got {quoted(value)}"
        )
    return mark


def _decimal(value: str) -> str:
    mark = _DECIMAL_NAMES.get(value.lower(), value)
    if mark not in (".", ","):
        raise InputError(f"--decimal must be point or comma; got {quoted(value)}")
    return mark


def _count(value: Any) -> int:
    if not str(value).isdecimal():
        raise InputError(f"--skip-rows and --skip-columns take a count from 0; got {quoted(value)}")
    return int(value)


_CHECKS = {
    "max_size": _size,
    "encoding": _encoding,
    "delimiter": _delimiter,
    "decimal": _decimal,
    "skip_rows": _count,
    "skip_columns": _count,
}
