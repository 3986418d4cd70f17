"""What commands print: results on standard output, progress and remarks on standard error.

All text is printed as it is, never read as markup, and without its control characters.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

_SECONDS_BETWEEN_LOG_LINES = 10
# Output that goes to a file or a pipe is not wrapped.
_UNLIMITED_WIDTH = 10_000


def say(text: object = "") -> None:
    """Print a result."""
    print(_harmless(text))


def remark(text: object) -> None:
    """Print something that is not a result."""
    print(_harmless(text), file=sys.stderr)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table. Floats get four digits, and columns of numbers are set to the right."""
    cells = [[_harmless(_cell(value)) for value in row] for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(columns):
        numeric = all(_looks_numeric(row[index]) for row in cells)
        justify = "right" if numeric else "left"
        table.add_column(Text(_harmless(name)), justify=justify, overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    if title:
        say(title)
    console = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print names and values, a pair to a line."""
    facts = list(facts)
    width = max((len(name) for name, _ in facts), default=0)
    for name, value in facts:
        say(f"{name:<{width}}  {_cell(value)}")


@contextlib.contextmanager
def progress(description: str, *, show: bool = True) -> Iterator[Callable[..., None]]:
    """A function `update(done, total, note="")` that moves a bar, or in a log adds a rare line."""
    if not (show and sys.stderr.isatty()):
        last = time.monotonic()

        def log(done: float, total: float, note: str = "") -> None:
            nonlocal last
            if show and time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
                last = time.monotonic()
                remark(f"{description}: {done} of {total} {note}".rstrip())

        yield log
        return
    _, *standard = Progress.get_default_columns()
    name, note = (
        TextColumn(f"{{task.{f}}}", markup=False) for f in ("description", "fields[note]")
    )
    columns = (name, *standard, MofNCompleteColumn(), note)
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(_harmless(description), total=None, note="")
        yield lambda done, total, note="": bar.update(
            task, completed=done, total=total, note=_harmless(note)
        )


@contextlib.contextmanager
def waiting(description: str) -> Iterator[None]:
    """In a terminal, a spinner for work of unknown length."""
    if not sys.stderr.isatty():
        yield
        return
    with Console(stderr=True).status(Text(description)):
        yield


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _looks_numeric(cell: str) -> bool:
    return cell.lstrip("+-<>")[:1] in "0123456789" or cell in ("nan", "inf")


def _harmless(text: object) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
