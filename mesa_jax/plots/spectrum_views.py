"""The three views of a spectrum, and the markers of the estimated sources on them.

A `LinearArray` has a curve. Any other array has a polar plot of azimuth, or with elevation a map.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.spectrum import Spectrum
from mesa_jax.model.estimate import Z_95, Estimate
from mesa_jax.plots.style import line_style

ESTIMATE_COLOUR = line_style(1)["color"]
# The spectrum resolves nothing further below its peak than this.
RANGE_DB = 60
# Colours tell fewer levels apart than an axis does.
_MAP_RANGE_DB = 30
# Without the darkest blues, on which markers vanish.
_COLOUR_MAP = ListedColormap(colormaps["Blues"](np.linspace(0, 0.75, 192)))
# A source this many degrees outside the view is on its edge.
_EDGE_TOLERANCE_DEG = 1.0

_SHADING: dict[str, Any] = {"color": ESTIMATE_COLOUR, "alpha": 0.25, "linewidth": 0.6}
_INTERVAL_LABEL = "95% intervals"
_BEARING_LABEL = "Bearing, clockwise from +x"
_AZIMUTH_LABEL = "Azimuth, from +x towards +y"


class Sources(NamedTuple):
    """The estimated sources as they are drawn, with angles in degrees and levels in dB.

    `half_widths` has a row for the intervals in azimuth and one for elevation. `labels` is from `emitters`.
    """

    azimuths: np.ndarray
    elevations: np.ndarray
    levels: np.ndarray
    doubtful: np.ndarray
    half_widths: np.ndarray | None
    labels: np.ndarray | None

    @property
    def unbounded(self) -> np.ndarray:
        """Which sources have errors that are not finite."""
        return np.zeros(len(self.levels), bool) if self.half_widths is None else ~np.isfinite(self.half_widths).all(0)


def sources_to_draw(
    estimate: Estimate | None, errors: StandardErrors | None, labels: ArrayLike | None = None
) -> Sources:
    """Return the sources of one trial's estimate, or no sources if there is no estimate."""
    count = 0 if estimate is None else np.size(estimate.powers)

    def field(result: Any, name: str) -> np.ndarray:
        values = getattr(result, name, None)
        return np.zeros(count) if values is None else np.asarray(values, float)

    angles = "angles_deg", "elevations_deg"
    half_widths = None if errors is None else Z_95 * np.stack([field(errors, name) for name in angles])
    azimuths, elevations = (field(estimate, name) for name in angles)
    if labels is not None and np.shape(labels) != (count,):
        raise InputError(f"labels must hold one number for each of {count} sources; got shape {np.shape(labels)}.")
    levels, doubtful = decibels(field(estimate, "powers")), field(estimate, "doubtful") > 0
    return Sources(azimuths, elevations, levels, doubtful, half_widths, None if labels is None else np.asarray(labels))


def draw_curve(figure: FigureBase, spectrum: Spectrum, sources: Sources, bearings: bool) -> Axes:
    """Draw the power against the angle from broadside."""
    angles, levels = _sorted_levels(spectrum)
    axes = figure.add_subplot(xlabel="Angle from broadside (degrees)", ylabel="Power (dB)")
    axes.plot(angles, levels, color=line_style(0)["color"], label="Spectrum")
    axes.margins(x=0)
    axes.set_xlim(axes.get_xlim())
    bottom, top = _level_limits(levels, sources)
    mark_sources(axes, sources, sources.azimuths, np.maximum(sources.levels, bottom))
    for label, angle, half_width, _, _ in _intervals(sources, sources.azimuths):
        axes.axvspan(angle - half_width, angle + half_width, label=label, **_SHADING)
    axes.set_ylim(bottom, top)
    if bearings:
        axes.invert_xaxis()
        axes.set_xlabel(_BEARING_LABEL)
        axes.xaxis.set_major_formatter(lambda angle, _: direction_text(angle, True))
    return axes


def draw_polar(figure: FigureBase, spectrum: Spectrum, sources: Sources, bearings: bool) -> Axes:
    """Draw the power against azimuth, seen from above. The top is +x for bearings, and the middle for a sector."""
    angles, levels = _sorted_levels(spectrum)
    (low, high), (bottom, top) = _azimuth_limits(spectrum), _level_limits(levels, sources)
    axes: Any = figure.add_subplot(projection="polar")
    is_full_circle = high - low == 360
    axes.set_theta_offset(np.radians(90 * bearings if is_full_circle else 90 - (low + high) / 2))
    inside = [tick for tick in _degree_ticks().tick_values(low, high) if low - 1e-3 <= tick <= high + 1e-3]
    ticks = list(range(-150, 181, 30)) if is_full_circle else inside
    axes.set_xticks(np.radians(ticks), [direction_text(tick, bearings) for tick in ticks])
    axes.set_xlim(np.radians([-180, 180] if is_full_circle else [low, high]))
    axes.plot(np.radians(angles), np.maximum(levels, bottom), color=line_style(0)["color"], label="Spectrum")
    azimuths, heights = _wrap_into_view(sources.azimuths, low, high), np.maximum(sources.levels, bottom)
    mark_sources(axes, sources, np.radians(azimuths), heights)
    rotated = np.radians(azimuths) + axes.get_theta_offset()
    number_sources(axes, np.radians(azimuths), heights, 8 * np.stack([np.cos(rotated), np.sin(rotated)], axis=1))
    for label, angle, half_width, _, _ in _intervals(sources, azimuths):
        arc = np.radians(angle + min(half_width, 180) * np.linspace(-1, 1, 91))
        axes.fill_between(arc, bottom, top + 3, label=label, **_SHADING)
    axes.set_ylim(bottom, top + 3)
    _style_polar(axes)
    if is_full_circle:
        axes.set_rlabel_position(_emptiest_azimuth(np.append(azimuths, angles[levels.argmax()])))
    axes.set_xlabel(f"{_BEARING_LABEL if bearings else _AZIMUTH_LABEL}; power in dB")
    if is_half_circle(spectrum):
        _enlarge_half(axes)
    return axes


def draw_map(figure: FigureBase, spectrum: Spectrum, sources: Sources, bearings: bool) -> Axes:
    """Draw the power over azimuth and elevation. Directions that the array does not report are grey."""
    angles, levels = _sorted_levels(spectrum)
    rows = np.argsort(np.asarray(spectrum.elevations_deg))
    elevations, (low, high) = np.asarray(spectrum.elevations_deg)[rows], _azimuth_limits(spectrum)
    if bearings and high - low == 360:
        low, high = -360, 0
    axes = figure.add_subplot(
        xlabel=_BEARING_LABEL if bearings else _AZIMUTH_LABEL, ylabel="Elevation", facecolor="0.85"
    )
    peak = levels.max()
    colours = {"cmap": _COLOUR_MAP, "vmin": min(max(levels.min(), peak - _MAP_RANGE_DB), peak - 3), "vmax": peak}
    for turn in (-360, 0, 360):
        if angles[0] + turn < high and angles[-1] + turn > low:
            mesh = axes.pcolormesh(angles + turn, elevations, levels[rows], rasterized=True, **colours)
    figure.colorbar(mesh, label="Power (dB)", pad=0.02)
    azimuths = _wrap_into_view(sources.azimuths, low, high)
    mark_sources(axes, sources, azimuths, sources.elevations)
    inwards = np.stack([np.where((azimuths < (low + high) / 2) != bearings, 7, -7), np.full(len(azimuths), 7)], axis=1)
    inwards[sources.elevations > elevations[-1] - 0.1 * np.ptp(elevations), 1] = -7
    number_sources(axes, azimuths, sources.elevations, inwards)
    for label, angle, across, elevation, up in _intervals(sources, azimuths):
        copies = angle + np.array([-360, 0, 360])  # so that an interval runs on across the seam
        style: dict[str, Any] = {
            "fmt": "none",
            "ecolor": ESTIMATE_COLOUR,
            "elinewidth": 1,
            "capsize": 2,
            "label": label,
        }
        axes.errorbar(copies, [elevation] * 3, up, min(across, 180), **style)
    axes.xaxis.set_major_locator(_degree_ticks())
    axes.yaxis.set_major_locator(_degree_ticks())
    axes.xaxis.set_major_formatter(lambda angle, _: "360°" if angle == -360 else direction_text(angle, bearings))
    axes.yaxis.set_major_formatter(lambda angle, _: direction_text(angle, False))
    axes.set(xlim=(high, low) if bearings else (low, high), ylim=(elevations[0], elevations[-1]), axisbelow=False)
    axes.grid(color="0.5", alpha=0.25)
    return axes


def mark_sources(axes: Axes, sources: Sources, x: np.ndarray, y: np.ndarray) -> None:
    """Draw a marker of its kind for each source at these coordinates, except where they are NaN."""
    style: dict[str, Any] = {"linestyle": "none", "markerfacecolor": "w", "clip_on": False, "zorder": 4}
    kinds = [(~sources.doubtful, "Estimates", "o", ESTIMATE_COLOUR)]
    if (labels := sources.labels) is not None:
        is_strongest, is_certain = strongest_paths(labels, sources.levels), ~sources.doubtful
        kinds = [
            (is_certain & is_strongest, "Emitters", "o", ESTIMATE_COLOUR),
            (is_certain & ~is_strongest & (labels >= 0), "Other paths", "D", line_style(2)["color"]),
            (is_certain & (labels < 0), "Minor", ".", "0.4"),
        ]
    kinds += [
        (sources.doubtful, "Doubtful", "v", "0.3"),
        (sources.unbounded, "No interval", "x", "k"),
    ]
    for chosen, label, marker, colour in kinds:
        if chosen.any():
            axes.plot(x[chosen], y[chosen], marker=marker, color=colour, label=label, **style)


def number_sources(axes: Axes, x: np.ndarray, y: np.ndarray, offsets: np.ndarray) -> None:
    """Write each source's number, from 1, at these offsets in points from its marker."""
    style: dict[str, Any] = {"ha": "center", "va": "center", "path_effects": [withStroke(linewidth=2, foreground="w")]}
    for index in np.flatnonzero(np.isfinite(x + y)):
        at = x[index], y[index]
        axes.annotate(str(index + 1), at, offsets[index], textcoords="offset points", annotation_clip=False, **style)


def direction_text(azimuth: float, bearings: bool, digits: int = 6) -> str:
    """Return an azimuth, or its compass bearing, as a label."""
    value = round(-azimuth, digits) % 360 if bearings else round(azimuth, digits) + 0.0
    return f"{value:g}°".replace("-", "\N{MINUS SIGN}")


def decibels(powers: ArrayLike) -> np.ndarray:
    """Return the powers in dB, as finite numbers even where there is no power."""
    return 10 * np.log10(np.maximum(np.asarray(powers, float), np.finfo(float).tiny))


def is_half_circle(spectrum: Spectrum) -> bool:
    """Return whether the azimuths shown are about half of the circle."""
    return bool(170 < np.ptp(_azimuth_limits(spectrum)) < 190)


def _style_polar(axes: Any) -> None:
    bottom, top = axes.get_ylim()
    axes.set_rorigin(bottom - (top - bottom) / 5)  # a hub, so that the weakest peaks still show their directions
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(bottom, top)
    axes.set_yticks([tick for tick in ticks if bottom + 2 < tick < top - 1])
    axes.tick_params(axis="y", labelsize=7, labelcolor="0.35")
    axes.tick_params(axis="x", pad=6)
    axes.grid(color="0.85", linewidth=0.5)


def _enlarge_half(axes: Axes) -> None:
    """Fill the panel with a half circle. Matplotlib centres it in a square, whose empty top and bottom may overflow."""
    axes.set_position((0.1, -0.095, 0.8, 1.26))
    axes.xaxis.set_label_coords(0.5, 0.19)
    axes.set_title("", y=0.82)


def _azimuth_limits(spectrum: Spectrum) -> tuple[float, float]:
    """Return the ends of the azimuths that have power, which are 360 apart if they go all the way round."""
    angles, levels = _sorted_levels(spectrum)
    shown = angles[np.atleast_2d(~np.ma.getmaskarray(levels)).any(0)]
    low, high = float(shown[0]), float(shown[-1])
    if len(shown) > 2 and high - low + 1.5 * np.median(np.diff(shown)) >= 360:
        return round(low), round(low) + 360
    return (low, high) if high > low else (low - 1, high + 1)


def _sorted_levels(spectrum: Spectrum) -> tuple[np.ndarray, np.ma.MaskedArray]:
    """Return the ascending azimuths and their levels, which are masked outside the half space that is reported."""
    order = np.argsort(np.asarray(spectrum.angles_deg))
    powers = np.asarray(spectrum.powers)[..., order]
    return np.asarray(spectrum.angles_deg, float)[order], np.ma.array(decibels(powers), mask=powers == 0)


def _level_limits(levels: np.ndarray, sources: Sources) -> tuple[float, float]:
    """Return the limits of the power axis. A source below them is drawn on the bottom edge."""
    return max(levels.min(), levels.max() - RANGE_DB) - 3, sources.levels.max(initial=levels.max()) + 4


def _intervals(sources: Sources, azimuths: np.ndarray) -> list[tuple[Any, ...]]:
    """Return, for each finite interval, a legend label and its centre and half width in azimuth and in elevation."""
    if sources.half_widths is None:
        return []
    rows = np.stack([azimuths, sources.half_widths[0], sources.elevations, sources.half_widths[1]], axis=1)
    return [(None if index else _INTERVAL_LABEL, *row) for index, row in enumerate(rows[np.isfinite(rows).all(1)])]


def _wrap_into_view(azimuths: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return the same directions between these limits, or NaN for one that is out of view."""
    wrapped = azimuths - 360 * np.round((azimuths - (low + high) / 2) / 360)
    return np.where((low - _EDGE_TOLERANCE_DEG <= wrapped) & (wrapped <= high + _EDGE_TOLERANCE_DEG), wrapped, np.nan)


def _emptiest_azimuth(azimuths: np.ndarray) -> float:
    """Return the azimuth furthest from all of these, where labels hide nothing."""
    ends = np.sort(azimuths[np.isfinite(azimuths)] % 360)
    gaps = np.diff(ends, append=ends[0] + 360)
    return float(ends[gaps.argmax()] + gaps.max() / 2)


def _degree_ticks() -> MaxNLocator:
    return MaxNLocator(8, steps=[1, 1.5, 3, 4.5, 6, 9, 10])
