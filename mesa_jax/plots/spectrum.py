"""Near sources seen from above, each with its interval in distance."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.spectrum import Spectrum
from mesa_jax.model.estimate import Z_95, Estimate
from mesa_jax.plots.spectrum_views import (
    COLOUR,
    RANGE_DB,
    Marked,
    decibels,
    direction_text,
    draw_curve,
    draw_map,
    draw_polar,
    is_half,
    mark,
    number,
    sources_of,
)
from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text

# A source this many times further than the nearest would squeeze that one into the centre.
_DEPTH = 10


def draw_positions(axes: Axes, estimate: Estimate, errors: StandardErrors | None, sources: Marked) -> None:
    """The interval is that of the inverse distance, so it is longer on the far side. A far source is a dotted ray."""
    distances, turned, level = (
        np.asarray(estimate.distances),
        np.radians(sources.azimuths),
        np.radians(sources.elevations),
    )
    ways = np.cos(level) * np.stack([np.cos(turned), np.sin(turned)])
    spreads = np.zeros(len(distances)) if errors is None else np.asarray(errors.distances)
    is_bounded = np.isfinite(distances + spreads)
    is_placed = is_bounded & (distances <= _DEPTH * distances[is_bounded].min(initial=np.inf))
    edge = 1.4 * distances[is_placed].max() if is_placed.any() else 1.0
    for way, distance, spread, placed in zip(ways.T, distances, spreads, is_placed, strict=True):
        axes.plot(*np.outer(way, [0, min(distance, edge) if placed else edge]), ":", color="0.5", linewidth=0.8)
        if placed:
            ends = distance / np.maximum(1 + Z_95 * spread / distance * np.array([1, -1]), distance / edge)
            axes.plot(*np.outer(way, ends), color=COLOUR, alpha=0.4, linewidth=4, solid_capstyle="butt")
        else:
            label = f"{distance:.3g} away" if np.isfinite(distance + spread) else "far"
            axes.annotate(label, way * edge, (0, -11), textcoords="offset points", ha="center", color="0.35")
    x, y = ways * np.where(is_placed, distances, edge)[None]
    mark(axes, sources, *np.where(is_placed[None], [x, y], np.nan))
    number(axes, x, y, np.tile([0, 9], (len(x), 1)))
    axes.plot(0, 0, "k+", markersize=9)
    axes.set(xlabel="x from the array's centre", ylabel="y from the array's centre")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.15)


# ~ A spatial spectrum with the estimated sources and their intervals, and each source's power by band.

# In inches.
_WIDTH, _BANDS_HEIGHT, _PLAN_HEIGHT = 6.4, 2.6, 3.4
# Bands weaker than the weakest noise by this much are below the panel.
_BELOW_NOISE_DB = 15


def plot_spectrum(
    spectrum: Spectrum,
    estimate: Estimate | None = None,
    errors: StandardErrors | None = None,
    *,
    title: str | None = None,
    bearings: bool = False,
    frequencies_hz: ArrayLike | None = None,
    labels: ArrayLike | None = None,
) -> Figure:
    """Draw one trial's spectrum in dB, with each estimated source, its 95% interval and whether it is doubtful.

    A `LinearArray` gets a curve, and a `SensorArray` a polar plot or, with elevation, a map. An estimate with bands
    adds a panel of each source's power in them, and one with distances a plan of their positions.

    Args:
        spectrum: From `spectrum`.
        estimate: For the same covariance.
        errors: From `standard_errors`.
        title: Shown as written.
        bearings: Label directions as compass bearings: clockwise from +x, from 0 to 360.
        frequencies_hz: Each band's frequency. Without them, the bands are numbered.
        labels: From `emitters`. Emitters, their other paths and minor sources then get markers of their own.
    """
    _check(spectrum, estimate, errors)
    if spectrum.elevations_deg is not None and np.size(spectrum.elevations_deg) == 1:
        spectrum = dataclasses.replace(spectrum, powers=spectrum.powers[0], elevations_deg=None)
    sources, (draw, width, height) = sources_of(estimate, errors, labels), _view_of(spectrum)
    banded = len(sources.levels) > 0 and getattr(estimate, "band_powers", None) is not None
    placed = len(sources.levels) > 0 and getattr(estimate, "distances", None) is not None
    heights = [height, *[_BANDS_HEIGHT] * banded, *[_PLAN_HEIGHT] * placed]
    with paper_style():
        figure = new_figure(_WIDTH if banded else width, sum(heights))
        panels: Any = [figure]
        if banded or placed:
            panels = figure.subfigures(len(heights), height_ratios=heights, facecolor="none")
        axes = draw(panels[0], spectrum, sources, bearings)
        if title:
            axes.title.set_text(plain_text(title))
        if len(sources.levels):
            panels[0].legend(loc="outside lower center", ncols=5)
        if estimate is not None and banded:
            _draw_bands(panels[1].add_subplot(), estimate, _names(estimate, sources, bearings), frequencies_hz)
            panels[1].legend(loc="outside lower center", ncols=4)
        if estimate is not None and placed:
            draw_positions(panels[-1].add_subplot(), estimate, errors, sources)
    return figure


def _check(spectrum: Spectrum, estimate: Estimate | None, errors: StandardErrors | None) -> None:
    axes = 1 if spectrum.elevations_deg is None else 2
    if np.ndim(spectrum.powers) != axes or (estimate is not None and np.ndim(estimate.powers) != 1):
        raise InputError("plot_spectrum draws one trial; compute the spectrum and the estimate from one covariance.")
    if not np.isfinite(spectrum.powers).all():
        traced = ", or the array was traced and is too large" * (spectrum.frequencies is None)
        raise InputError(
            f"The spectrum is NaN: the covariance is not finite, all zeros, not Hermitian or indefinite{traced}."
        )
    if errors is not None and estimate is None:
        raise InputError("errors are drawn around an estimate, so pass the estimate too.")
    if errors is not None and estimate is not None and np.shape(errors.angles_deg) != np.shape(estimate.angles_deg):
        raise InputError("The errors are not this estimate's: they are for another number of sources or of trials.")


def _view_of(spectrum: Spectrum) -> tuple[Callable[..., Axes], float, float]:
    """What draws it, and the width and the height that it needs."""
    if spectrum.frequencies is not None:
        return draw_curve, _WIDTH, 3.4
    if spectrum.elevations_deg is not None:
        return draw_map, _WIDTH, 3.0 if np.ptp(np.asarray(spectrum.elevations_deg)) <= 90 else 3.8
    return draw_polar, 5.6, 3.4 if is_half(spectrum) else 4.8


def _names(estimate: Estimate, sources: Marked, bearings: bool) -> list[str]:
    names = []
    for place, (azimuth, elevation) in enumerate(zip(sources.azimuths, sources.elevations, strict=True)):
        up = "" if estimate.elevations_deg is None else f", {direction_text(elevation, False, 0)}"
        names.append(
            f"{place + 1}: {direction_text(azimuth, bearings, 0)}{up}{' (doubtful)' * int(sources.doubtful[place])}"
        )
    return names


def _draw_bands(axes: Axes, estimate: Estimate, names: list[str], frequencies_hz: ArrayLike | None) -> None:
    """A curve for each source, with gaps where it has no power, over the noise."""
    levels = decibels(np.asarray(estimate.band_powers))
    places = np.arange(1, len(levels) + 1) if frequencies_hz is None else np.asarray(frequencies_hz, float)
    if places.shape != (len(levels),):
        raise InputError(f"frequencies_hz must hold one value for each of {len(levels)} bands; got {places.shape}.")
    order, bottom, top = np.argsort(places), levels.max() - RANGE_DB, levels.max()
    if estimate.band_noise_powers is not None:
        diffuse = 0 if estimate.diffuse_power is None else np.asarray(estimate.diffuse_power)
        noise = decibels(np.asarray(estimate.band_noise_powers) + diffuse)
        bottom, top = max(bottom, min(noise.min(), levels.max(0).min()) - _BELOW_NOISE_DB), max(top, noise.max())
        axes.fill_between(places[order], bottom, noise[order], color="0.88", label="Noise")
    for place, (name, curve) in enumerate(zip(names, levels[order].T, strict=True)):
        style: dict[str, Any] = line_style(place) | {
            "markersize": min(20 / len(places) ** 0.5, 4),
            "markeredgewidth": 0.6,
            "linewidth": 0.7,
        }
        axes.plot(places[order], np.where(curve > bottom, curve, np.nan), label=name, **style)
    axes.set(xlabel="Band" if frequencies_hz is None else "Frequency (Hz)", ylabel="Power in the band (dB)")
    axes.set_ylim(bottom, top + 3)
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))
