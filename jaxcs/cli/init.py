"""`jaxcs init`: a config to start from."""

import enum
import os
import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from jaxcs.cli import console
from jaxcs.io import InputError
from jaxcs.io.atomic import atomic_write

_Kind = enum.StrEnum("_Kind", ["sweep", "train"])


def init(
    kind: Annotated[_Kind, typer.Argument(help="The command it is for.", case_sensitive=False)],
    file: Annotated[
        Path | None, typer.Argument(help="sweep.toml or train.toml by default; - prints it.")
    ] = None,
) -> None:
    """Write a starter config, with comments, for a sweep or for training."""
    starter = resources.files("jaxcs.cli").joinpath("starters", f"{kind}.toml").read_text("utf-8")
    if file == Path("-"):
        console.say(starter.rstrip())
        return
    file = (file or Path()).expanduser()
    file = file / f"{kind}.toml" if file.is_dir() else file
    if os.path.lexists(file):
        raise InputError(f"{file} exists already, and is left as it is; give another name")
    with atomic_write(file) as config:
        config.write(starter.encode())
    command = shlex.join(["jaxcs", kind, str(file), "--out", f"results/{file.stem}"])
    console.say(f"Wrote {file}. Edit it, then run:\n\n    {command}")
