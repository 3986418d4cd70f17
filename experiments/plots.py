"""Panels of curves with their intervals, and small picture files."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_MARKERS = "os^DvPX*"
_PALETTE_SIZE = 200


def panels(title: str, count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, in reading order."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    height = 4.2 if count == 1 else 1.0 + 2.7 * rows
    figure = Figure(figsize=(9, height), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def curves(
    ax: Axes,
    table: pd.DataFrame,
    x: str,
    y: str = "success_rate",
    *,
    by: str = "solver",
    band: tuple[str, str] | None = ("ci_low", "ci_high"),
    label: str = "{}",
) -> None:
    """A curve for each value in the column `by`, over a band between two other columns."""
    for index, (name, rows) in enumerate(table.groupby(by, sort=False)):
        rows, color = rows.sort_values(x), COLORS[index]
        ax.plot(rows[x], rows[y], _MARKERS[index] + "-", c=color, ms=3.5, label=label.format(name))
        if band is not None:
            ax.fill_between(rows[x], rows[band[0]], rows[band[1]], color=color, alpha=0.15, lw=0)
    ax.grid(color="0.92")


def finish(figure: Figure, x: str = "", y: str = "", legend_columns: int = 4) -> Figure:
    """Label the outer axes, and put the first panel's legend below them all."""
    lowest = {ax.get_subplotspec().colspan.start: ax for ax in figure.axes}
    for ax in figure.axes:
        if x and ax in lowest.values():
            ax.set_xlabel(x)
        if y and ax.get_subplotspec().is_first_col():
            ax.set_ylabel(y)
        ax.title.set_fontsize(10)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if len(labels) > 1:
        figure.legend(
            handles, labels, loc="outside lower center", ncols=legend_columns, frameon=False
        )
    return figure


def means(trials: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """The mean of a column in each group, with Student's 95% interval."""
    table = trials.groupby(list(by), sort=False)[column].agg(["mean", "sem", "count"])
    spread = table["sem"] * stats.t.ppf(0.975, np.maximum(table["count"] - 1, 1))
    mean = table["mean"]
    columns = {"trials": table["count"], column: mean}
    return pd.DataFrame(columns | {"ci_low": mean - spread, "ci_high": mean + spread}).reset_index()


def rates(trials: pd.DataFrame, by: Sequence[str], column: str) -> pd.DataFrame:
    """How often a column is true in each group, with Wilson's 95% interval."""
    table = trials.groupby(list(by), sort=False)[column].agg(successes="sum", trials="count")
    intervals = [
        stats.binomtest(int(successes), int(count)).proportion_ci(method="wilson")
        for successes, count in table.itertuples(index=False)
    ]
    table["success_rate"] = table["successes"] / table["trials"]
    table[["ci_low", "ci_high"]] = intervals
    return table.reset_index()


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the usual size."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(90)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(_PALETTE_SIZE, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
