"""The error for a user's mistake, and the words that help to mend it."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """A file, a config or an option cannot be used; the message says where and why."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A clause that names the nearest choice, or all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"it takes {', '.join(choices)}"


def quoted(text: object, limit: int = 40) -> str:
    """A piece of a user's file, short and with its control characters spelt out."""
    if not isinstance(text, str):
        shown = repr(text)
        return shown if len(shown) <= limit else f"{shown[:limit]}..."
    return repr(text if len(text) <= limit else f"{text[:limit]}...")


@contextlib.contextmanager
def blaming(place: object) -> Iterator[None]:
    """Put `place` before the message of an `InputError` from this block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
