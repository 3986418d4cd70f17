"""What a command sets up before it computes: the cache, the precision, file options, a cluster."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcs.io import reading

Command = Callable[..., None]

READING_PANEL = "Reading files (when a message asks for it)"
_CACHE_BYTES = 2**30


def use_private_cache() -> None:
    """Keep compiled code between commands. It must be called before JAX is imported.

    Whoever can write to the cache can run code in our process, so only a folder that is this
    user's alone will do. JAX's own `JAX_COMPILATION_CACHE_DIR` and `JAX_ENABLE_COMPILATION_CACHE`
    take precedence.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxcs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.stat()
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return
            folder.chmod(0o700)
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


@contextlib.contextmanager
def precision(dtype: str = "float64") -> Iterator[None]:
    """Within this block, JAX's 64-bit mode is on for `"float64"` and off for `"float32"`."""
    import jax

    with jax.enable_x64(dtype == "float64"):
        yield


def _flags(
    panel: str, setup: Callable[..., Any], **flags: tuple[type, str, str]
) -> Callable[[Command], Command]:
    """A decorator that adds optional flags to a command, and runs it in `setup(**their values)`."""
    extra = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None, typer.Option(metavar=metavar, help=text, rich_help_panel=panel)
            ],
        )
        for name, (kind, metavar, text) in flags.items()
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(*args: Any, **values: Any) -> None:
            with setup(**{name: values.pop(name, None) for name in flags}):
                command(*args, **values)

        parameters = [*inspect.signature(command).parameters.values(), *extra]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


@contextlib.contextmanager
def _in_cluster(**flags: Any) -> Iterator[None]:
    from jaxcs.core.cluster import start_cluster

    start_cluster(**flags)
    yield


reading_flags = _flags(
    READING_PANEL,
    reading,
    delimiter=(str, "MARK", "Between cells: comma, semicolon, tab, space, or a character."),
    decimal=(str, "MARK", "The decimal mark: point or comma."),
    encoding=(str, "NAME", "Of text files, such as cp1251."),
    skip_rows=(int, "N", "Lines before the numbers."),
    skip_columns=(int, "N", "Columns before the numbers."),
    max_size=(str, "SIZE", "The largest array to read; 2GB by default."),
)
cluster_flags = _flags(
    "Several machines (not needed under srun or mpirun)",
    _in_cluster,
    coordinator=(str, "HOST:PORT", "The address of process 0."),
    processes=(int, "N", "How many processes there are."),
    process_id=(int, "I", "This one's number, from 0."),
    bind=(str, "HOST:PORT", "Where process 0 listens."),
)
