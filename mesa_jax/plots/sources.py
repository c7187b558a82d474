"""The estimated sources as every view of a spectrum marks them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from mesa_jax.estimates.estimate import Estimate
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.plots.style import line_style

COLOUR = line_style(1)["color"]
INTERVALS = "95% intervals"
# The spectrum resolves nothing further below its peak than this.
RANGE_DB = 60
# Standard errors on each side of a 95% interval.
HALF_INTERVAL = 1.96


class Marked(NamedTuple):
    """Angles in degrees and levels in dB. `reach` is the intervals' half widths in azimuth and in elevation."""

    azimuths: np.ndarray
    elevations: np.ndarray
    levels: np.ndarray
    doubtful: np.ndarray
    reach: np.ndarray | None
    labels: np.ndarray | None

    @property
    def unbounded(self) -> np.ndarray:
        """Which sources have errors that are not finite."""
        return np.zeros(len(self.levels), bool) if self.reach is None else ~np.isfinite(self.reach).all(0)


def decibels(powers: ArrayLike) -> np.ndarray:
    """Finite even for no power."""
    return 10 * np.log10(np.maximum(np.asarray(powers, float), np.finfo(float).tiny))


def sources_of(estimate: Estimate | None, errors: StandardErrors | None, labels: ArrayLike | None = None) -> Marked:
    """What is drawn of one trial's estimate, which may be missing."""
    count = 0 if estimate is None else np.size(estimate.powers)

    def read(result: Any, name: str) -> np.ndarray:
        values = getattr(result, name, None)
        return np.zeros(count) if values is None else np.asarray(values, float)

    angles = "angles_deg", "elevations_deg"
    reach = None if errors is None else HALF_INTERVAL * np.stack([read(errors, name) for name in angles])
    azimuths, elevations = (read(estimate, name) for name in angles)
    if labels is not None and np.shape(labels) != (count,):
        raise ValueError(f"labels must hold one number for each of {count} sources; got shape {np.shape(labels)}.")
    levels, doubtful = decibels(read(estimate, "powers")), read(estimate, "doubtful") > 0
    return Marked(azimuths, elevations, levels, doubtful, reach, None if labels is None else np.asarray(labels))


def mark(axes: Axes, sources: Marked, x: np.ndarray, y: np.ndarray) -> None:
    """A marker for each source at these places; none at NaN."""
    style: dict[str, Any] = {"linestyle": "none", "markerfacecolor": "w", "clip_on": False, "zorder": 4}
    kinds = [(~sources.doubtful, "Estimates", "o", COLOUR)]
    if (labels := sources.labels) is not None:
        main, sure = strongest_paths(labels, sources.levels), ~sources.doubtful
        kinds = [
            (sure & main, "Emitters", "o", COLOUR),
            (sure & ~main & (labels >= 0), "Other paths", "D", line_style(2)["color"]),
            (sure & (labels < 0), "Minor", ".", "0.4"),
        ]
    kinds += [
        (sources.doubtful, "Doubtful", "v", "0.3"),
        (sources.unbounded, "No interval", "x", "k"),
    ]
    for chosen, label, marker, colour in kinds:
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker=marker, color=colour, label=label, **style)


def number(axes: Axes, x: np.ndarray, y: np.ndarray, offsets: np.ndarray) -> None:
    """Each source's number, from 1, this many points from its marker."""
    style: dict[str, Any] = {"ha": "center", "va": "center", "path_effects": [withStroke(linewidth=2, foreground="w")]}
    for place in np.flatnonzero(np.isfinite(x + y)):
        at = x[place], y[place]
        axes.annotate(str(place + 1), at, offsets[place], textcoords="offset points", annotation_clip=False, **style)


def direction_text(azimuth: float, bearings: bool, digits: int = 6) -> str:
    """An azimuth, or its compass bearing, as a label."""
    value = round(-azimuth, digits) % 360 if bearings else round(azimuth, digits) + 0.0
    return f"{value:g}°".replace("-", "\N{MINUS SIGN}")
