"""`jaxcs diagnose`."""

from typing import Annotated

import typer

from jaxcs.cli import console, runtime


@runtime.reading_flags
def diagnose(
    matrix: Annotated[
        str, typer.Argument(help="The matrix's file; data.mat:Phi names an array inside one.")
    ],
    solver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A solver to try; repeat it for more. Default: a few."),
    ] = None,
    trials: Annotated[int, typer.Option(min=1, help="Signals to try at each sparsity.")] = 20,
    seconds: Annotated[
        float, typer.Option(min=0, help="About how long the trials may take; 0 skips them.")
    ] = 60.0,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="For the signals.")] = 0,
) -> None:
    """Say what a matrix can recover, what is wrong with it, and which solver to use."""
    from jaxcs import io, theory

    A = io.read_matrix(matrix)
    if not (A != 0).sum():
        raise io.InputError(f"{matrix}: the matrix is all zeros, so it measures nothing")
    with runtime.precision("float64"), console.progress("Solvers tried") as update:
        found = theory.diagnose(
            A, solvers=solver, trials=trials, seconds=seconds, seed=seed, progress=update
        )
    console.say(found)
