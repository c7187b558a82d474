"""The look shared by every figure: sized for a journal column, and readable in greyscale."""

import io
import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from mesa_jax._files import write_atomically

_SETTINGS: dict[Any, Any] = {
    "font.family": "serif",
    "font.size": 8.5,
    "mathtext.fontset": "dejavuserif",
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
# Okabe and Ito's colours for colour-blind readers, without the yellow that vanishes in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MARKERS = "os^vDx+<>P*X"
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))


def paper_style() -> AbstractContextManager[None]:
    """Return a context in which to build a figure. Matplotlib's settings are restored afterwards."""
    return matplotlib.rc_context(_SETTINGS)


def new_figure(width: float = 4.6, height: float = 3.5) -> Figure:
    """Return an empty figure of this size in inches, which needs no display and which pyplot does not keep alive."""
    return Figure(figsize=(width, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    """Return the keywords for the curve with this index. Marker and dashes tell curves apart where colour cannot."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
    }


def plain_text(label: str) -> str:
    """Return a user's text, escaped so that dollar signs do not start a formula."""
    return label.replace("$", r"\$")


def save_figure(figure: Figure, path: str | os.PathLike[str], *, dpi: int = 300) -> Path:
    """Write a figure, whole or not at all, in the format that the path's suffix names."""
    path, buffer = Path(path), io.BytesIO()
    with paper_style():
        figure.savefig(buffer, format=path.suffix.lstrip(".").lower() or "png", dpi=dpi)
    write_atomically(path, buffer.getvalue())
    return path
