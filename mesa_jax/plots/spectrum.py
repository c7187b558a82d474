"""The figure of a spatial spectrum with its estimated sources, and the panels of their bands and positions."""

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
    ESTIMATE_COLOUR,
    RANGE_DB,
    Sources,
    decibels,
    direction_text,
    draw_curve,
    draw_map,
    draw_polar,
    is_half_circle,
    mark_sources,
    number_sources,
    sources_to_draw,
)
from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text

# In inches: the width of a page's text, and the heights of the two optional panels.
_WIDTH, _BANDS_HEIGHT, _POSITIONS_HEIGHT = 6.4, 2.6, 3.4
# The panel of bands ends this far below the weakest noise.
_BELOW_NOISE_DB = 15
# A source this many times further than the nearest would squeeze that one into the centre.
_MAX_DISTANCE_RATIO = 10


def plot_spectrum(
    spectrum: Spectrum,
    estimate: Estimate | None = None,
    errors: StandardErrors | None = None,
    *,
    title: str | None = None,
    bearings: bool = False,
    frequencies_hz: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    north_deg: float = 0.0,
) -> Figure:
    """Draw one trial's spectrum in dB, with each estimated source, its 95% interval and whether it is doubtful.

    A `LinearArray` gets a curve, and a `SensorArray` a polar plot or, with elevation, a map. An estimate with bands
    adds a panel of each source's power in them, and one with distances a plan of their positions.

    Args:
        spectrum: From `spectrum`.
        estimate: For the same covariance.
        errors: From `standard_errors`.
        title: Shown as written.
        bearings: Label directions as compass bearings: clockwise from `north_deg`, from 0 to 360.
        frequencies_hz: Each band's frequency. Without them, the bands are numbered.
        labels: From `emitters`. Emitters, their other paths and minor sources then get markers of their own.
        north_deg: The azimuth of north, for bearings. It is 90 if x is east and y north.
    """
    _check_arguments(spectrum, estimate, errors)
    if spectrum.elevations_deg is not None and np.size(spectrum.elevations_deg) == 1:
        spectrum = dataclasses.replace(spectrum, powers=spectrum.powers[0], elevations_deg=None)
    sources, (draw, width, height) = sources_to_draw(estimate, errors, labels), _choose_view(spectrum)
    turn = north_deg * bearings  # The views take bearings from azimuth 0.
    spectrum = dataclasses.replace(spectrum, angles_deg=spectrum.angles_deg - turn)
    turned = sources._replace(azimuths=sources.azimuths - turn)
    has_bands = len(sources.levels) > 0 and getattr(estimate, "band_powers", None) is not None
    has_distances = len(sources.levels) > 0 and getattr(estimate, "distances", None) is not None
    heights = [height, *[_BANDS_HEIGHT] * has_bands, *[_POSITIONS_HEIGHT] * has_distances]
    with paper_style():
        figure = new_figure(_WIDTH if has_bands else width, sum(heights))
        panels: Any = [figure]
        if has_bands or has_distances:
            panels = figure.subfigures(len(heights), height_ratios=heights, facecolor="none")
        axes = draw(panels[0], spectrum, turned, bearings)
        if turn:
            axes.set_xlabel(axes.get_xlabel().replace("+x", "north"))
        if title:
            axes.title.set_text(plain_text(title))
        if len(sources.levels):
            panels[0].legend(loc="outside lower center", ncols=5)
        if estimate is not None and has_bands:
            _draw_bands(panels[1].add_subplot(), estimate, _legend_labels(estimate, turned, bearings), frequencies_hz)
            panels[1].legend(loc="outside lower center", ncols=4)
        if estimate is not None and has_distances:
            _draw_positions(panels[-1].add_subplot(), estimate, errors, sources)
    return figure


def _check_arguments(spectrum: Spectrum, estimate: Estimate | None, errors: StandardErrors | None) -> None:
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


def _choose_view(spectrum: Spectrum) -> tuple[Callable[..., Axes], float, float]:
    """Return the function that draws this spectrum, and the width and the height that it needs."""
    if spectrum.frequencies is not None:
        return draw_curve, _WIDTH, 3.4
    if spectrum.elevations_deg is not None:
        return draw_map, _WIDTH, 3.0 if np.ptp(np.asarray(spectrum.elevations_deg)) <= 90 else 3.8
    return draw_polar, 5.6, 3.4 if is_half_circle(spectrum) else 4.8


def _legend_labels(estimate: Estimate, sources: Sources, bearings: bool) -> list[str]:
    """Return each source's number and direction as text."""
    names = []
    for index, (azimuth, elevation) in enumerate(zip(sources.azimuths, sources.elevations, strict=True)):
        elevation_text = "" if estimate.elevations_deg is None else f", {direction_text(elevation, False, 0)}"
        note = " (doubtful)" if sources.doubtful[index] else ""
        names.append(f"{index + 1}: {direction_text(azimuth, bearings, 0)}{elevation_text}{note}")
    return names


def _draw_bands(axes: Axes, estimate: Estimate, names: list[str], frequencies_hz: ArrayLike | None) -> None:
    """Draw each source's power by band over the noise, with gaps where it has no power."""
    levels = decibels(np.asarray(estimate.band_powers))
    x = np.arange(1, len(levels) + 1) if frequencies_hz is None else np.asarray(frequencies_hz, float)
    if x.shape != (len(levels),):
        raise InputError(f"frequencies_hz must hold one value for each of {len(levels)} bands; got {x.shape}.")
    order, bottom, top = np.argsort(x), levels.max() - RANGE_DB, levels.max()
    if estimate.band_noise_powers is not None:
        diffuse = 0 if estimate.diffuse_power is None else np.asarray(estimate.diffuse_power)
        noise = decibels(np.asarray(estimate.band_noise_powers) + diffuse)
        bottom, top = max(bottom, min(noise.min(), levels.max(0).min()) - _BELOW_NOISE_DB), max(top, noise.max())
        axes.fill_between(x[order], bottom, noise[order], color="0.88", label="Noise")
    for index, (name, curve) in enumerate(zip(names, levels[order].T, strict=True)):
        style: dict[str, Any] = line_style(index) | {
            "markersize": min(20 / len(x) ** 0.5, 4),
            "markeredgewidth": 0.6,
            "linewidth": 0.7,
        }
        axes.plot(x[order], np.where(curve > bottom, curve, np.nan), label=name, **style)
    axes.set(xlabel="Band" if frequencies_hz is None else "Frequency (Hz)", ylabel="Power in the band (dB)")
    axes.set_ylim(bottom, top + 3)
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))


def _draw_positions(axes: Axes, estimate: Estimate, errors: StandardErrors | None, sources: Sources) -> None:
    """Draw near sources from above, each with its interval in distance. A far source is a dotted ray.

    The interval is that of the inverse distance, so it is longer on the far side.
    """
    distances, azimuths = np.asarray(estimate.distances), np.radians(sources.azimuths)
    rays = np.cos(np.radians(sources.elevations)) * np.stack([np.cos(azimuths), np.sin(azimuths)])
    distance_errors = np.zeros(len(distances)) if errors is None else np.asarray(errors.distances)
    is_bounded = np.isfinite(distances + distance_errors)
    is_in_view = is_bounded & (distances <= _MAX_DISTANCE_RATIO * distances[is_bounded].min(initial=np.inf))
    edge = 1.4 * distances[is_in_view].max() if is_in_view.any() else 1.0
    for ray, distance, error, in_view in zip(rays.T, distances, distance_errors, is_in_view, strict=True):
        axes.plot(*np.outer(ray, [0, min(distance, edge) if in_view else edge]), ":", color="0.5", linewidth=0.8)
        if in_view:
            ends = distance / np.maximum(1 + Z_95 * error / distance * np.array([1, -1]), distance / edge)
            axes.plot(*np.outer(ray, ends), color=ESTIMATE_COLOUR, alpha=0.4, linewidth=4, solid_capstyle="butt")
        else:
            label = f"{distance:.3g} away" if np.isfinite(distance + error) else "far"
            axes.annotate(label, ray * edge, (0, -11), textcoords="offset points", ha="center", color="0.35")
    x, y = rays * np.where(is_in_view, distances, edge)[None]
    mark_sources(axes, sources, *np.where(is_in_view[None], [x, y], np.nan))
    number_sources(axes, x, y, np.tile([0, 9], (len(x), 1)))
    axes.plot(0, 0, "k+", markersize=9)
    axes.set(xlabel="x from the array's centre", ylabel="y from the array's centre")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.15)
