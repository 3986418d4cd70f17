"""Writing a file whole or not at all, and never over one that was read."""

import contextlib
import contextvars
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxcs.io.errors import InputError

_inputs: contextvars.ContextVar[set[Path] | None] = contextvars.ContextVar("inputs", default=None)


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block, a file that `jaxcs.io` has read cannot be written."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    """Protect this file, if inputs are being protected."""
    if (inputs := _inputs.get()) is not None:
        inputs.add(path.absolute())


def check_output(path: str | Path) -> Path:
    """The file that writing to `path` would replace. Call it before long work, to fail early."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists():
        if not target.is_file():
            raise InputError(f"{path} is a {'folder' if target.is_dir() else 'device'}, not a file")
        if any(source.exists() and target.samefile(source) for source in _inputs.get() or ()):
            raise InputError(f"{path} is one of the inputs, and is left as it is; use another name")
        if not os.access(target, os.W_OK):
            raise InputError(f"{path} is read-only")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {folder} is no folder that you may write in")
    return target


@contextlib.contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends well. Folders are made."""
    target = check_output(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x+b") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
