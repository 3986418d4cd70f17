"""The learning curve, and the error after each layer."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcs.io.figures import new_figure, save_figure, series_style


def draw_curve(curve: Sequence[tuple[int, float, float]], best_step: int, path: Path) -> None:
    """The held-out error, and below it the training loss, from rows of step, loss and error."""
    steps, losses, errors = zip(*curve, strict=True)
    figure = new_figure(6, 4.6)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    upper.plot(steps, errors, markersize=4, **series_style(0))
    kept = {"marker": "o", "markersize": 11, "fillstyle": "none", "color": "black", "ls": ""}
    upper.plot(best_step, errors[steps.index(best_step)], label="the model that is kept", **kept)
    upper.legend(frameon=False)
    lower.plot(steps, losses, markersize=4, **series_style(1))
    _label(upper, "", "validation NMSE (dB)")
    _label(lower, "step", "training loss")
    save_figure(figure, path)


def draw_layers(untrained: Sequence[float], trained: Sequence[float], path: Path) -> None:
    """The held-out error by layer, before training and after."""
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    for index, (label, errors) in enumerate({"trained": trained, "untrained": untrained}.items()):
        axes.plot(range(1, len(errors) + 1), errors, label=label, ms=4, **series_style(index))
    axes.legend(frameon=False)
    _label(axes, "layer", "validation NMSE (dB)")
    save_figure(figure, path)


def _label(axes: Axes, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
