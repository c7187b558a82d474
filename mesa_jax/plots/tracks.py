"""The figure of `mesa-jax track`: direction against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import ArrayLike

from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text

# A longer legend would hide the figure, so it names the tracks with the most points.
_MAX_LEGEND_ENTRIES = 12
# An axis spans at least this, so that a still source looks still.
_MIN_SPAN_DEG = 20


def plot_tracks(
    times: ArrayLike, ids: ArrayLike, angles: dict[str, ArrayLike], span: tuple[float, float], label: str, title: str
) -> Figure:
    """Draw a marker for each point of each track, in a panel for each named angle.

    No line is drawn, since a track may pause or wrap. `span` and `label` are those of the time axis.
    """
    numbers, counts = np.unique(ids, return_counts=True)
    named = numbers[np.argsort(-counts)[:_MAX_LEGEND_ENTRIES]]
    with paper_style():
        figure = new_figure(6.4, 1.2 + 2.2 * len(angles))
        panels = figure.subplots(len(angles), sharex=True, squeeze=False)[:, 0]
        for axes, (name, degrees) in zip(panels, angles.items(), strict=True):
            unwrapped = _unwrap(axes, np.asarray(degrees), 0 if name == "bearing" else -180)
            for number in numbers:
                in_track = np.equal(ids, number)
                style = line_style(int(number)) | {"linestyle": "none", "markersize": 3}
                text = f"Track {number:.0f}" if number in named and axes is panels[0] else None
                axes.plot(np.asarray(times)[in_track], unwrapped[in_track], label=text, **style)
            low, high = axes.get_ylim()
            margin = max(_MIN_SPAN_DEG - (high - low), 0) / 2
            axes.set(ylabel=f"{name.capitalize()} (degrees)", ylim=(low - margin, high + margin))
        margin = (span[1] - span[0]) / 50 or 1
        panels[-1].set(xlabel=label, xlim=(span[0] - margin, span[1] + margin))
        panels[0].set_title(plain_text(title))
        if len(numbers):
            figure.legend(loc="outside right upper")
    return figure


def _unwrap(axes: Axes, degrees: np.ndarray, lowest: int) -> np.ndarray:
    """Return the angles with the circle cut where it is emptiest, and label the ticks from `lowest` up to 360 more."""
    axes.yaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 4.5, 6, 10]))
    ordered = np.sort(degrees)
    gaps = np.diff(ordered, prepend=ordered[-1:] - 360)
    if not len(gaps) or gaps.argmax() == 0:
        return degrees
    axes.yaxis.set_major_formatter(lambda tick, _: Formatter.fix_minus(f"{tick - 360 * (tick > lowest + 360):g}"))
    return np.where(degrees < ordered[gaps.argmax()], degrees + 360, degrees)
