"""A benchmark's figures as JSON and as a picture."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from jaxcs.bench.timing import Work
from jaxcs.io.atomic import atomic_write
from jaxcs.io.figures import new_figure, plain, save_figure, series_style

FORMAT = 1
FILES = ("bench.json", "bench.png")


def title(work: Work, machine: dict[str, Any]) -> str:
    """What was timed, and on what."""
    return (
        f"{work.problems} problems of {work.m} x {work.n}, k = {work.k}, "
        f"{'one matrix' if work.shared else 'a matrix each'}, {work.dtype}\n"
        f"{machine['processor']}; device {machine['device']}; JAX {machine['versions']['jax']}"
    )


def write(folder: Path, work: Work, machine: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Write `FILES` into the folder."""
    record = {"format": FORMAT, "work": dataclasses.asdict(work), "machine": machine}
    with atomic_write(folder / FILES[0]) as file:
        file.write(json.dumps(record | {"solvers": rows}, indent=2).encode())
    figure = new_figure(9, 1.6 + 0.35 * len(rows))
    steady, first = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    median, least, most, compiling = (
        np.array([row[key] for row in rows])
        for key in ("ms_per_problem", "ms_least", "ms_most", "compile_seconds")
    )
    places = np.arange(len(rows))
    spread = [median - least, most - median]
    steady.errorbar(median, places, xerr=spread, fmt="o", capsize=3, color=series_style(0)["color"])
    steady.set_yticks(places, [f"{r['solver']} ({r['success_rate']:.0%} recovered)" for r in rows])
    steady.set(xscale="log", xlabel="ms per problem: median and range")
    steady.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    steady.xaxis.set_major_formatter("{x:g}")
    steady.tick_params(which="minor", labelbottom=False)
    steady.grid(which="both", alpha=0.3)
    steady.invert_yaxis()
    first.barh(places, compiling, color=series_style(1)["color"])
    first.set_xlabel("compilation, s")
    figure.suptitle("\n".join(map(plain, title(work, machine).splitlines())), fontsize="medium")
    save_figure(figure, folder / FILES[1])
