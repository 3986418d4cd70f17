"""Run the papers' experiments and the applications. An interrupted run goes on where it stopped."""

import argparse
import fnmatch
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from experiments import plots
from experiments.catalogue import EXPERIMENTS
from experiments.harness import Run, Size


def main(arguments: Sequence[str] | None = None) -> int:
    """Write NAME.png and NAME.csv for each experiment. The exit status is 1 if any failed."""
    listing = (f"  {name:28}{function.__doc__}" for name, function in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        "python -m experiments",
        description=__doc__,
        epilog="\n".join(["experiments:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="names, or patterns like 'pope-*'; default: all")
    parser.add_argument("--size", choices=get_args(Size), default="quick", help="default: quick")
    parser.add_argument("--trials", type=int, help="in place of the size's own number")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    given = parser.parse_args(arguments)
    if given.trials is not None and given.trials < 2:
        parser.error(f"--trials must be at least 2, to give an interval; got {given.trials}")
    chosen = []
    for pattern in given.names or ["*"]:
        if not (matches := fnmatch.filter(EXPERIMENTS, pattern)):
            parser.error(f"no experiment is called {pattern!r}; --help lists them")
        chosen += matches
    run, failed = Run(given.out / given.size, given.size, given.trials), False
    try:
        run.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {run.folder}: {error.strerror}")

    for name in dict.fromkeys(chosen):
        print(f"{name} ...", file=sys.stderr, flush=True)
        start = time.monotonic()
        try:
            figure, table = EXPERIMENTS[name](run)
        except (ValueError, OSError) as error:
            # Such as a folder that holds another sweep, which is no reason to lose a night's run.
            print(f"{name} failed: {error}", file=sys.stderr)
            failed = True
            continue
        table.to_csv(run.folder / f"{name}.csv", index=False)
        plots.save(figure, run.folder / f"{name}.png")
        print(f"{run.folder / name}.png  {time.monotonic() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
