"""The figures of a Monte Carlo study."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import wrap_deg
from mesa_jax.plots.study_errors import finish, place_label, plot_errors, styles_of, title_of
from mesa_jax.plots.style import new_figure, paper_style, save_figure
from mesa_jax.studies.metrics import Arrays, to_angles_deg
from mesa_jax.studies.results import StudyResults, describe


def plot_likelihood(results: StudyResults, value: Any = None, *, trial: int = 0) -> Figure:
    """One trial's likelihood after each MM step, for methods run with `history`, beside the others and the truth.

    A filled marker is the final estimate, and other methods are level lines.
    `value` picks the point; the default is the last.
    """
    found = _one_trial(results, value, trial)[2]
    curves = {
        key: np.append(fields["nll_history"][np.isfinite(fields["nll_history"])], fields["nll"])
        for key, fields in found.items()
        if "nll_history" in fields
    }
    longest = max([2, *map(len, curves.values())])
    with paper_style():
        figure = new_figure()
        axes, styles, handles = figure.subplots(), styles_of(results), []
        for key, fields in found.items():
            style, label = styles[key], title_of(results, key)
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
        finish(figure, results, handles)
    return figure


def plot_sources(results: StudyResults, value: Any = None, *, trial: int = 0) -> Figure:
    """One trial's sources against the truth, a panel for each method, at this swept value or else the last."""
    (part, place, found), styles = _one_trial(results, value, trial), styles_of(results)
    on_sphere = part.record["study"].get("elevation", False)
    with paper_style():
        figure = new_figure(4.6, 1.1 + (1.3 if on_sphere else 0.62) * len(found))
        panels = figure.subplots(len(found), squeeze=False, sharex=True, sharey=True)[:, 0]
        for axes, (key, fields) in zip(panels, found.items(), strict=True):
            true_places, places = _directions(part, fields)
            heights = (_draw_map if on_sphere else _draw_stems)(axes, true_places, places, fields, styles[key]["color"])
            axes.plot(places, heights, clip_on=False, **styles[key] | {"linestyle": ""})
            powerless = not on_sphere and np.isnan(fields["powers"]).any()
            note = ": failed" if np.isnan(places).any() else " (gives no powers)" * bool(powerless)
            axes.set_title(title_of(results, key) + note, loc="left", fontsize=7.5, pad=2)
        limit, unit = (90, "Angle (degrees)") if results.record["in_degrees"] else (0.5, "Frequency")
        if "view" in part.record:
            limit, unit = 180, "Azimuth (degrees)"
            panels[-1].set_xticks(range(-180, 181, 60))
        bottom, top = panels[-1].get_ylim()
        panels[-1].set(
            xlim=(-limit, limit), ylim=(-90 * (bottom < 0), 90) if on_sphere else (0, 1.1 * top), xlabel=unit
        )
        figure.supylabel("Elevation (degrees)" if on_sphere else "Power", fontsize=8.5)
        marks = "dots" if on_sphere else "bars"
        figure.suptitle(f"Trial {trial}. {place_label(place)}. Grey {marks} are the true sources.", fontsize=9)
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
    "error_by_method": partial(plot_errors, by_method=True),
    "likelihood": plot_likelihood,
    "sources": plot_sources,
}


def save_figures(results: StudyResults, names: Mapping[str, str] | None = None) -> list[Path]:
    """Write figures into the results' folder as PNG and PDF, and return their paths.

    `names` maps any of `PLOTS` to a file's stem. By default each that has something to show keeps its own name.
    """
    methods = results.methods.values()
    shown = {
        "error_by_method": len(results.sweep) == 2,
        "likelihood": any(method["definition"].get("history") for method in methods),
        "sources": any(method.get("locates", True) for method in methods),
    }
    paths = []
    for kind, stem in (names or {kind: kind for kind in PLOTS if shown.get(kind, True)}).items():
        figure = PLOTS[kind](results)
        paths += [save_figure(figure, results.folder / f"{stem}.{suffix}") for suffix in ("png", "pdf")]
    return paths


def _one_trial(results: StudyResults, value: Any, trial: int) -> tuple[StudyResults, dict[str, Any], dict[str, Arrays]]:
    """At this point or the last with results: its part, its swept values, and each method's fields in that trial."""
    located = [row for row in results.summary if not math.isnan(row["rmse"])]
    if not located:
        raise InputError(f"{results.folder} holds no finished estimates to draw.")
    reached = {results.place_of(row) for row in located}
    last = [place for place in product(*results.sweep.values()) if place in reached][-1]
    (part, place), found = results.locate(last if value is None else value), {}
    for row in located:
        if results.place_of(row) == tuple(place.values()):
            trials = results.trials(row["method"], results.place_of(row), limit=trial + 1)
            if trials["trial"][-1:].tolist() == [trial]:
                found[row["method"]] = {name: array[-1] for name, array in trials.items()}
    if not found:
        raise InputError(f"These results have no trial {trial} at {describe(place)}.")
    return part, place, found


def _directions(results: StudyResults, fields: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The true sources and the estimates, in the scene's unit."""
    if "true_angles_deg" in fields:
        return fields["true_angles_deg"], wrap_deg(fields["angles_deg"])
    if not results.record["in_degrees"]:
        return fields["true_frequencies"], fields["frequencies"]
    return to_angles_deg(fields["true_frequencies"], results.record["study"]["spacing"]), fields["angles_deg"]
