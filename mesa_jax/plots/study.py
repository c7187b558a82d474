"""The figures of a Monte Carlo study."""

import math
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mesa_jax.arrays.sphere import wrap_deg
from mesa_jax.montecarlo.definition.catalogue import CATALOGUE
from mesa_jax.montecarlo.results.angles import to_angles_deg
from mesa_jax.montecarlo.results.errors import CONFIDENCE
from mesa_jax.montecarlo.results.reading import StudyResults
from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text, save_figure

_QUANTITIES = {
    "snr_db": ("SNR", "dB"),
    "num_snapshots": ("Snapshots", ""),
    "num_sources": ("Sources", ""),
    "separation": ("Separation", "cycles per grid step"),
    "separation_deg": ("Separation", "degrees"),
    "correlation": ("Modulus of the correlation", ""),
    "gain_error_db": ("Deviation of the sensors' gains", "dB"),
    "phase_error_deg": ("Deviation of the sensors' phases", "degrees"),
    "noise_spread_db": ("Deviation of the sensors' noise powers", "dB"),
}
# Positive values that span more than this ratio go on a logarithmic axis.
_LOGARITHMIC_RATIO = 30
# The most notes or labelled ticks that fit along the axis.
_MOST_NOTES = 15
# The characters of a title that fit across the figure.
_TITLE_WIDTH = 56


def plot_errors(results: StudyResults) -> Figure:
    """RMSE against the swept quantity, with 95% intervals and the Cramer-Rao bound. Failures and flips are marked.

    If coverage was measured, it has a panel below.
    """
    suffix = "_deg" if results.record["in_degrees"] else ""
    with paper_style():
        heights = [2, 1] if any("coverage" in row for row in results.summary) else [2]
        figure = new_figure(4.6, 2.9 + len(heights))
        panels = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
        axes, places, handles = panels[0], _sweep_axis(panels[-1], results), []
        for number, (key, style) in enumerate(_styles(results).items()):
            at = places if len(places) > 1 else places + number
            rmse, low, high = (results.column(key, f"rmse{suffix}{end}") for end in ("", "_low", "_high"))
            bars = np.nan_to_num([rmse - low, high - rmse])
            handles.append(axes.errorbar(at, rmse, bars, elinewidth=0.6, **style)[0])
            handles[-1].set_label(_title(results, key) + _mark_failures(axes, at, rmse, results.column(key, "failed")))
            if suffix and (flips := np.nansum(results.column(key, "flips"))):
                handles[-1].set_label(f"{handles[-1].get_label()} ({flips:.0f} flipped)")
            if len(panels) > 1:
                panels[1].plot(at, 100 * results.column(key, "coverage"), clip_on=False, **style)
        if len(panels) > 1:
            panels[1].axhline(100 * CONFIDENCE, color="0.5", linewidth=0.6, zorder=1.5)
            panels[1].set(ylim=(0, 100), yticks=[0, 25, 50, 75, 100 * CONFIDENCE], ylabel="Coverage (%)")
        handles.append(_draw_bound(axes, places, results, "bound" + suffix))
        axes.set(yscale="log", ylabel=f"RMSE ({'degrees' if suffix else 'cycles per grid step'})")
        _finish(figure, results, handles)
    return figure


def plot_likelihood(results: StudyResults, value: float | None = None, *, trial: int = 0) -> Figure:
    """One trial's likelihood after each MM step, for methods run with `history`, beside the others and the truth.

    A filled marker is the final estimate, and other methods are level lines.
    `value` picks the point; the default is the last.
    """
    found = _one_trial(results, _chosen_value(results, value), trial)
    curves = {
        key: np.append(fields["nll_history"][np.isfinite(fields["nll_history"])], fields["nll"])
        for key, fields in found.items()
        if "nll_history" in fields
    }
    longest = max([2, *map(len, curves.values())])
    with paper_style():
        figure = new_figure()
        axes, styles, handles = figure.subplots(), _styles(results), []
        for key, fields in found.items():
            style, label = styles[key], _title(results, key)
            if key in curves:
                curve = curves[key]
                handles += axes.plot(np.arange(curve.size) + 1, curve, label=label, **style)
                axes.plot(curve.size, curve[-1], marker=style["marker"], color=style["color"])
            elif np.isfinite(fields["nll"]):
                handles += axes.plot([0.5, longest + 0.5], [fields["nll"]] * 2, label=label, **style)
        truth = float(next(iter(found.values()))["true_nll"])
        handles.append(axes.axhline(truth, color="black", linewidth=1.4, label="True parameters"))
        axes.set(xlabel="MM step (filled marker: the final estimate)", ylabel="Negative log-likelihood")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.ticklabel_format(axis="y", useOffset=False)
        _finish(figure, results, handles)
    return figure


def plot_sources(results: StudyResults, value: float | None = None, *, trial: int = 0) -> Figure:
    """One trial's sources against the truth, a panel for each method, at this swept value or else the last."""
    value = _chosen_value(results, value)
    found, styles = _one_trial(results, value, trial), _styles(results)
    on_sphere = results.record["study"].get("elevation", False)
    with paper_style():
        figure = new_figure(4.6, 1.1 + (1.3 if on_sphere else 0.62) * len(found))
        panels = figure.subplots(len(found), squeeze=False, sharex=True, sharey=True)[:, 0]
        for axes, (key, fields) in zip(panels, found.items(), strict=True):
            true_places, places = _directions(results, fields)
            heights = (_draw_map if on_sphere else _draw_stems)(axes, true_places, places, fields, styles[key]["color"])
            axes.plot(places, heights, clip_on=False, **styles[key] | {"linestyle": ""})
            powerless = not on_sphere and np.isnan(fields["powers"]).any()
            note = ": failed" if np.isnan(places).any() else " (gives no powers)" * bool(powerless)
            axes.set_title(_title(results, key) + note, loc="left", fontsize=7.5, pad=2)
        limit, unit = (90, "Angle (degrees)") if results.record["in_degrees"] else (0.5, "Frequency")
        if "view" in results.record:
            limit, unit = 180, "Azimuth (degrees)"
            panels[-1].set_xticks(range(-180, 181, 60))
        bottom, top = panels[-1].get_ylim()
        panels[-1].set(
            xlim=(-limit, limit), ylim=(-90 * (bottom < 0), 90) if on_sphere else (0, 1.1 * top), xlabel=unit
        )
        figure.supylabel("Elevation (degrees)" if on_sphere else "Power", fontsize=8.5)
        marks = "dots" if on_sphere else "bars"
        figure.suptitle(f"Trial {trial}. {_describe(results, value)}. Grey {marks} are the true sources.", fontsize=9)
    return figure


def _draw_stems(axes: Axes, truth: np.ndarray, places: np.ndarray, fields: dict[str, Any], colour: str) -> np.ndarray:
    """Draw the true powers and the stems of the estimated ones, and return their heights."""
    axes.vlines(truth, 0, fields["true_powers"], color="0.75", linewidth=3)
    heights = np.where(np.isfinite(fields["powers"]), fields["powers"], fields["true_powers"])
    axes.vlines(places, 0, heights, color=colour)
    return heights


def _draw_map(axes: Axes, truth: np.ndarray, places: np.ndarray, fields: dict[str, Any], colour: str) -> np.ndarray:
    """Draw the true directions, join each to its estimate unless across the seam, and return the elevations."""
    ends = np.stack([fields["true_elevations_deg"], fields["elevations_deg"]])
    axes.plot(truth, ends[0], "o", color="0.75", markersize=8, clip_on=False)
    axes.plot([truth, np.where(np.abs(places - truth) < 180, places, np.nan)], ends, color=colour, linewidth=0.6)
    return ends[1]


PLOTS: dict[str, Callable[[StudyResults], Figure]] = {
    "error": plot_errors,
    "likelihood": plot_likelihood,
    "sources": plot_sources,
}


def save_figures(results: StudyResults, names: Mapping[str, str] | None = None) -> list[Path]:
    """Write figures into the results' folder as PNG and PDF, and return their paths.

    `names` maps any of `error`, `likelihood` and `sources` to a file's stem. By default each keeps its own name,
    and the likelihood is left out unless a method kept its history.
    """
    kept_history = any(method["definition"].get("history") for method in results.methods.values())
    paths = []
    for kind, stem in (names or {kind: kind for kind in PLOTS if kind != "likelihood" or kept_history}).items():
        figure = PLOTS[kind](results)
        paths += [save_figure(figure, results.folder / f"{stem}.{suffix}") for suffix in ("png", "pdf")]
    return paths


def _styles(results: StudyResults) -> dict[str, dict[str, Any]]:
    """A built-in method looks the same in every figure. Others take the looks that are left."""
    fixed = {key: number for number, key in enumerate(CATALOGUE) if key in results.methods}
    spare = (number for number in range(len(results.methods) + len(fixed)) if number not in fixed.values())
    return {key: line_style(fixed[key] if key in fixed else next(spare)) for key in results.methods}


def _title(results: StudyResults, key: str) -> str:
    return plain_text(results.methods[key]["title"])


def _describe(results: StudyResults, value: float) -> str:
    name, unit = _QUANTITIES[results.swept]
    return f"{name}: {value:g} {unit}".strip()


def _sweep_axis(axes: Axes, results: StudyResults) -> np.ndarray:
    """Label the horizontal axis, and return each point's place on it."""
    values, (name, unit) = np.array(results.values, float), _QUANTITIES[results.swept]
    if values.size == 1:
        axes.set(xlabel=_describe(results, values[0]), xticks=[], xlim=(-0.7, len(results.methods) - 0.3))
        return np.zeros(1)
    axes.set_xlabel(f"{name} ({unit})" if unit else name)
    if not np.isfinite(values).all():
        ticks = np.arange(values.size)[:: -math.ceil(values.size / _MOST_NOTES)]
        axes.set_xticks(ticks, [f"{value:g}" for value in values[ticks]])
        return np.arange(values.size)
    if results.swept != "snr_db" and 0 < _LOGARITHMIC_RATIO * values[0] < values[-1]:
        axes.set_xscale("log")
    elif results.swept in ("num_sources", "num_snapshots"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return values


def _draw_bound(axes: Axes, places: np.ndarray, results: StudyResults, name: str) -> Any:
    bound = np.full(len(places), math.nan)
    for key in results.methods:
        bound = np.where(np.isnan(bound), results.column(key, name), bound)
    bound[np.isinf(results.values) | ~np.isfinite(bound)] = math.nan
    label = "Bound for a perfect array" if results.has_imperfections else "Cramér-Rao bound"
    style: dict[str, Any] = {"color": "black", "linewidth": 1.4, "zorder": 1.5, "label": label}
    return axes.plot(places, bound, **style)[0] if len(places) > 1 else axes.axhline(bound[0], **style)


def _mark_failures(axes: Axes, places: np.ndarray, heights: np.ndarray, counts: np.ndarray) -> str:
    """Note the failed trials at each point, or else return a note for the legend."""
    if np.sum(counts > 0) > _MOST_NOTES:
        return f" ({np.nansum(counts):.0f} failed)"
    for place, height, count in zip(places, heights, counts, strict=True):
        if count > 0:
            axes.annotate(
                f"{count:.0f} failed", (place, height), (0, -10), textcoords="offset points", ha="center", size=6
            )
    return ""


def _finish(figure: Figure, results: StudyResults, handles: list[Any]) -> None:
    """The title, and a legend below the axes, where it can hide no data."""
    labels = [handle.get_label() for handle in handles]
    columns = max(1, min(3, 66 // (max(map(len, labels)) + 6)))  # about 66 characters fit across the figure
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3.2)
    if results.record["title"]:
        figure.axes[0].set_title(plain_text(textwrap.fill(results.record["title"], _TITLE_WIDTH, max_lines=3)))


def _chosen_value(results: StudyResults, value: float | None) -> float:
    """The swept value asked for, or the last that has results."""
    if not results.summary:
        raise ValueError(f"{results.folder} holds no finished trials to draw.")
    return max(row[results.swept] for row in results.summary) if value is None else value


def _one_trial(results: StudyResults, value: float, trial: int) -> dict[str, dict[str, np.ndarray]]:
    """That trial's fields, for each method that has run it."""
    found = {}
    for row in results.summary:
        if math.isclose(row[results.swept], value):
            trials = results.trials(row["method"], value, limit=trial + 1)
            if trials["trial"][-1:].tolist() == [trial]:
                found[row["method"]] = {name: array[-1] for name, array in trials.items()}
    if not found:
        raise ValueError(f"These results have no trial {trial} at {results.swept} = {value:g}.")
    return found


def _directions(results: StudyResults, fields: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The true sources and the estimates, in the scene's unit."""
    if "true_angles_deg" in fields:
        return fields["true_angles_deg"], wrap_deg(fields["angles_deg"])
    if not results.record["in_degrees"]:
        return fields["true_frequencies"], fields["frequencies"]
    return to_angles_deg(fields["true_frequencies"], results.record["study"]["spacing"]), fields["angles_deg"]
