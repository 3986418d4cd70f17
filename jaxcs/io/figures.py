"""Figures in one style, drawn without pyplot, so that no window opens and no setting changes."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jaxcs.io.atomic import atomic_write, check_output
from jaxcs.io.errors import InputError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_LINES = ("-", "--", "-.", ":")
# Without dates, the same figure gives the same bytes.
_METADATA: dict[str, Any] = {
    ".png": {"Software": None},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
    ".jpg": None,
    ".jpeg": None,
}


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, which lays itself out."""
    return Figure(figsize=(width, height), layout="constrained", facecolor="white")


def check_figure_path(path: str | Path) -> None:
    """Refuse a path that `save_figure` would, before the work is done."""
    if Path(path).suffix.lower() not in _METADATA:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(_METADATA)}")
    check_output(path)


def save_figure(figure: Figure, path: str | Path, *, dpi: float = 130) -> None:
    """Write a PNG, SVG, PDF or JPEG file atomically."""
    check_figure_path(path)
    suffix = Path(path).suffix.lower()
    steady = matplotlib.rc_context({"svg.hashsalt": "jaxcs", "pdf.fonttype": 42})
    with atomic_write(path) as file, steady, warnings.catch_warnings():
        # A label in a script that the font lacks is no reason to alarm or to fail.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=suffix[1:], dpi=dpi, metadata=_METADATA[suffix])


def plain(text: object) -> str:
    """A user's text such that Matplotlib prints it as it is, and does not read it as a formula."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def series_style(index: int) -> dict[str, Any]:
    """The `color`, `marker` and `linestyle` of a curve; no two of the first 56 look alike."""
    return {
        "color": _COLORS[index % len(_COLORS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _LINES[index // len(_COLORS) % len(_LINES)],
    }
