"""A study's figures: its errors and outliers along the sweep, and one trial's sources and likelihood."""

import math
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import wrap_deg
from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text, save_figure
from mesa_jax.studies.errors import CONFIDENCE, to_angles_deg
from mesa_jax.studies.methods import CATALOGUE
from mesa_jax.studies.records import Trials
from mesa_jax.studies.results import StudyResults, describe_point

# The name and the unit of each key that can be swept.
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
    "coupling": ("Coupling of neighbours", ""),
    "array": ("Array", ""),
}
# The summary's columns that have panels below the RMSE, with their labels.
_SHARES = {"coverage": "Coverage (%)", "count_right": "Count right (%)"}
# More would be too narrow to read on a page.
_MAX_PANELS_PER_ROW = 4
# Positive values that span more than this ratio go on a logarithmic axis.
_MAX_LINEAR_RATIO = 30
# The most notes or labelled ticks that fit along the axis.
_MAX_NOTES = 15
# The arrow under an upper limit spans this ratio, which shows on an axis of one decade and of seven.
_ARROW_RATIO = 2
_LIMIT_LABEL = "No outliers: upper limit"
# The axis goes this far below the curves to show a predicted rate, which can be smaller by a hundred decades.
_MAX_RATIO_BELOW = 10
_BOUND_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1.4, "zorder": 1.5}
_PREDICTION_STYLE = _BOUND_STYLE | {"color": "0.55", "linestyle": (0, (2.5, 1)), "label": "Predicted (max. likelihood)"}
# At the title's font size.
_TITLE_CHARACTERS_PER_INCH = 12.2


def plot_errors(results: StudyResults, *, by_method: bool = False) -> Figure:
    """Draw the RMSE against the last swept key, with 95% intervals, the Cramer-Rao bound and any prediction.

    The first of two swept keys gives a panel for each value; or, `by_method`, a curve in each method's panel. Failures
    and flips are marked. Coverage and the share of right counts, if they were measured, have panels below.
    """
    metrics = [
        name for name in ("rmse", *_SHARES) if any(np.isfinite(row.get(name, np.nan)) for row in results.summary)
    ]
    return _plot_metrics(results, metrics, by_method)


def plot_outliers(results: StudyResults, *, by_method: bool = False) -> Figure:
    """Draw the outlier rate on a log scale, with 95% intervals and any prediction. Panels are as in `plot_errors`.

    A point with no outlier has an arrow down from the top of its interval, and is left out of the curve.
    """
    return _plot_metrics(results, ["outlier_rate"], by_method)


def _plot_metrics(results: StudyResults, metrics: list[str], by_method: bool) -> Figure:
    """Draw each panel as a stack of these columns of the summary."""
    panels = _panels(results, by_method)
    heights = [1 if name in _SHARES else 2 for name in metrics or ["rmse"]]
    columns = math.ceil(len(panels) / (rows := math.ceil(len(panels) / _MAX_PANELS_PER_ROW)))
    with paper_style():
        figure = new_figure(2.9 + 1.7 * columns, 1.7 + rows * (1.2 + len(heights)))
        grid = figure.subplots(rows * len(heights), columns, squeeze=False, height_ratios=heights * rows)
        stacks = grid.reshape(rows, len(heights), columns).swapaxes(1, 2).reshape(-1, len(heights))
        handles: dict[str, Any] = {}
        for number, ((title, curves), stack) in enumerate(zip(panels.items(), stacks, strict=False)):
            x = _label_sweep_axis(stack[-1], results, len(curves))
            stack[0].set_title(title)
            for name, axes, first in zip(metrics, stack, stacks[0], strict=False):
                if axes is not stack[-1]:
                    _label_sweep_axis(axes, results, len(curves))
                    axes.set_xlabel("")
                    axes.tick_params(labelbottom=False)
                draw = {"rmse": _draw_errors, "outlier_rate": _draw_outliers}.get(name, _draw_shares)
                handles = draw(axes, x, results, curves, name) | handles
                if number:
                    axes.sharey(first)
                    axes.autoscale(name not in _SHARES, "y")
                if number % columns:
                    axes.set_ylabel("")
                    axes.tick_params(which="both", labelleft=False)
        for axes in stacks[len(panels) :].flat:
            axes.remove()
        order = dict.fromkeys([*(curve.label for curves in panels.values() for curve in curves), *handles])
        _add_title_and_legend(figure, results, [handles[label] for label in order if label in handles])
    return figure


def plot_sources(results: StudyResults, value: Any = None, *, trial: int = 0) -> Figure:
    """Draw one trial's sources against the truth, a panel for each method, at this swept value or else the last."""
    (part, swept_values, by_method), styles = _read_trial(results, value, trial), _method_styles(results)
    on_sphere = part.record["study"].get("elevation", False)
    with paper_style():
        figure = new_figure(4.6, 1.1 + (1.3 if on_sphere else 0.62) * len(by_method))
        panels = figure.subplots(len(by_method), squeeze=False, sharex=True, sharey=True)[:, 0]
        for axes, (key, result) in zip(panels, by_method.items(), strict=True):
            true_x, x = _directions(part, result)
            heights = (_draw_map if on_sphere else _draw_stems)(axes, true_x, x, result, styles[key]["color"])
            axes.plot(x, heights, clip_on=False, **styles[key] | {"linestyle": ""})
            lacks_powers = not on_sphere and np.isnan(result.powers).any()
            note = ": failed" if np.isnan(x).any() else " (gives no powers)" * bool(lacks_powers)
            axes.set_title(_method_title(results, key) + note, loc="left", fontsize=7.5, pad=2)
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
        figure.suptitle(f"Trial {trial}. {_point_label(swept_values)}. Grey {marks} are the true sources.", fontsize=9)
    return figure


def plot_likelihood(results: StudyResults, value: Any = None, *, trial: int = 0) -> Figure:
    """Draw one trial's likelihood after each MM step, for methods run with `history`, beside the others and the truth.

    A filled marker is the final estimate, and other methods are level lines. `value` picks the point; the default is
    the last.
    """
    by_method = _read_trial(results, value, trial).by_method
    curves = {
        key: np.append(result.nll_history[np.isfinite(result.nll_history)], result.nll)
        for key, result in by_method.items()
        if result.nll_history is not None
    }
    longest = max([2, *map(len, curves.values())])
    with paper_style():
        figure = new_figure()
        axes, styles, handles = figure.subplots(), _method_styles(results), []
        for key, result in by_method.items():
            style, label = styles[key], _method_title(results, key)
            if key in curves:
                curve = curves[key]
                handles += axes.plot(np.arange(curve.size) + 1, curve, label=label, **style)
                axes.plot(curve.size, curve[-1], marker=style["marker"], color=style["color"])
            elif np.isfinite(result.nll):
                handles += axes.plot([0.5, longest + 0.5], [result.nll] * 2, label=label, **style)
        truth = float(next(iter(by_method.values())).true_nll)
        handles.append(axes.axhline(truth, color="black", linewidth=1.4, label="True parameters"))
        axes.set(xlabel="MM step (filled marker: the final estimate)", ylabel="Negative log-likelihood")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.ticklabel_format(axis="y", useOffset=False)
        _add_title_and_legend(figure, results, handles)
    return figure


# Each kind of figure, by the default stem of its file.
PLOTS: dict[str, Callable[[StudyResults], Figure]] = {
    "error": plot_errors,
    "error_by_method": partial(plot_errors, by_method=True),
    "outliers": plot_outliers,
    "likelihood": plot_likelihood,
    "sources": plot_sources,
}


def save_figures(results: StudyResults, names: Mapping[str, str] | None = None) -> list[Path]:
    """Write figures into the results' folder as PNG and PDF, and return their paths.

    `names` maps any of `PLOTS` to a file's stem. By default each that has something to show keeps its own name.
    """
    methods = results.methods.values()
    has_content = {
        "error_by_method": len(results.sweep) == 2,
        "outliers": results.has_outliers,
        "likelihood": any(method["definition"].get("history") for method in methods),
        "sources": any(method.get("locates", True) for method in methods),
    }
    paths = []
    for kind, stem in (names or {kind: kind for kind in PLOTS if has_content.get(kind, True)}).items():
        figure = PLOTS[kind](results)
        paths += [save_figure(figure, results.folder / f"{stem}.{suffix}") for suffix in ("png", "pdf")]
    return paths


class _Curve(NamedTuple):
    """One method along the last swept key. `row` is the index of its value of any first key."""

    method: str
    row: int
    label: str
    style: dict[str, Any]


def _panels(results: StudyResults, by_method: bool) -> dict[str, list[_Curve]]:
    """Return each panel's title and curves."""
    styles, (key, values) = _method_styles(results), next(iter(results.sweep.items()))
    rows = dict(enumerate([_point_label({key: value}) for value in values] if len(results.sweep) == 2 else [""]))
    if by_method and len(results.sweep) == 2:
        return {
            _method_title(results, method): [_Curve(method, row, label, line_style(row)) for row, label in rows.items()]
            for method in styles
        }
    return {
        label: [_Curve(method, row, _method_title(results, method), style) for method, style in styles.items()]
        for row, label in rows.items()
    }


def _curve_values(results: StudyResults, curve: _Curve, name: str) -> np.ndarray:
    """Return one column of the summary along the curve."""
    return np.atleast_2d(results.column(curve.method, name))[curve.row].astype(float)


def _curve_style(results: StudyResults, style: dict[str, Any]) -> dict[str, Any]:
    """Return the style, without its line if the points are different arrays."""
    return style | {"linestyle": ""} if results.swept == "array" else style


def _draw_errors(axes: Axes, x: np.ndarray, results: StudyResults, curves: list[_Curve], name: str) -> dict[str, Any]:
    """Draw the curves, bounds and predictions, and return the legend's handles by the curves' labels."""
    suffix, handles = "_deg" if results.record["in_degrees"] else "", {}
    for number, curve in enumerate(curves):
        curve_x, label, column = x if len(x) > 1 else x + number, curve.label, partial(_curve_values, results, curve)
        rmse, low, high = (column(f"{name}{suffix}{end}") for end in ("", "_low", "_high"))
        if np.isnan(rmse).all():
            continue
        bars = np.nan_to_num([rmse - low, high - rmse])
        handles[label] = axes.errorbar(curve_x, rmse, bars, elinewidth=0.6, **_curve_style(results, curve.style))[0]
        # A legend serves every panel, so with several, a flip or a failure is noted where it happened.
        failures = _annotate_counts(axes, curve_x, rmse, column("failed"), "failed", -10, results)
        flips = _annotate_counts(axes, curve_x, rmse, column("flips") * bool(suffix), "flipped", 5, results)
        handles[label].set_label(label + failures + flips)
    label = "Bound for a perfect array" if results.has_imperfections else "Cramér-Rao bound"
    handles |= _draw_reference(axes, x, results, curves, "bound" + suffix, _BOUND_STYLE | {"label": label})
    handles |= _draw_reference(axes, x, results, curves, "predicted_rmse" + suffix, _PREDICTION_STYLE)
    axes.set(yscale="log", ylabel=f"RMSE ({'degrees' if suffix else 'cycles per grid step'})")
    return handles


def _draw_outliers(axes: Axes, x: np.ndarray, results: StudyResults, curves: list[_Curve], name: str) -> dict[str, Any]:
    """Draw the rates and the upper limits, and return the legend's handles by the curves' labels."""
    handles, limits = {}, {}
    for number, curve in enumerate(curves):
        rate, low, high = (_curve_values(results, curve, name + end) for end in ("", "_low", "_high"))
        if np.isnan(rate).all():
            continue
        curve_x, style, is_zero = x if len(x) > 1 else x + number, dict(_curve_style(results, curve.style)), rate == 0
        bars = np.nan_to_num([rate - low, high - rate])
        handles[curve.label] = axes.errorbar(curve_x, np.where(is_zero, np.nan, rate), bars, elinewidth=0.6, **style)[0]
        handles[curve.label].set_label(curve.label)
        if is_zero.any():
            tops, style["linestyle"] = high[is_zero], ""
            axes.errorbar(curve_x[is_zero], tops, tops - tops / _ARROW_RATIO, uplims=True, elinewidth=0.6, **style)
            limits["limit"] = Line2D([], [], color="black", linestyle="", marker=r"$\downarrow$", label=_LIMIT_LABEL)
    handles |= _draw_reference(axes, x, results, curves, "predicted_outlier_rate", _PREDICTION_STYLE)
    axes.set(yscale="log", ylabel="Outlier rate")
    return handles | limits


def _draw_shares(axes: Axes, x: np.ndarray, results: StudyResults, curves: list[_Curve], name: str) -> dict[str, Any]:
    """Draw the coverage or the share of right counts, and return the legend's handles by the curves' labels."""
    handles, target = {}, 100 * CONFIDENCE if name == "coverage" else 100
    for number, curve in enumerate(curves):
        if np.isfinite(shares := 100 * _curve_values(results, curve, name)).any():
            curve_x, style = x if len(x) > 1 else x + number, _curve_style(results, curve.style)
            [handles[curve.label]] = axes.plot(curve_x, shares, clip_on=False, label=curve.label, **style)
    axes.axhline(target, color="0.5", linewidth=0.6, zorder=1.5)
    axes.set(ylim=(0, 100), yticks=[0, 25, 50, 75, target], ylabel=_SHARES[name])
    return handles


def _draw_reference(
    axes: Axes, x: np.ndarray, results: StudyResults, curves: list[_Curve], name: str, style: dict[str, Any]
) -> dict[str, Any]:
    """Draw a column that the methods share, wherever one has it, and return the legend's handle by its name.

    Where each curve has its own, that is pale in the curve's colour. A rate far below the curves runs off the axes.
    """
    by_row: dict[int, tuple[np.ndarray, str]] = {}
    for curve in curves if name in results.summary[0] else ():
        values = _curve_values(results, curve, name)
        values[[value == math.inf for value in results.values] | ~np.isfinite(values)] = math.nan
        if np.isfinite(values).any():
            earlier = by_row.get(curve.row, (values,))[0]
            by_row[curve.row] = np.where(np.isnan(earlier), values, earlier), curve.style["color"]
    floor = axes.dataLim.minposy / _MAX_RATIO_BELOW if name == "predicted_outlier_rate" else 0
    if is_pale := len({curve.row for curve in curves}) > 1:
        style = style | {"linewidth": 2.5, "alpha": 0.3}
    if results.swept == "array":
        style = style | {"linestyle": "", "marker": "_", "markersize": 16, "markeredgewidth": 1.4}
    for values, colour in by_row.values():
        own, within = {**style, "color": colour} if is_pale else style, np.maximum(values, floor)
        line = axes.plot(x, within, **own)[0] if len(x) > 1 else axes.axhline(within[0], **own)
        line.set_ydata(values if len(x) > 1 else [values[0]] * 2)
    return {name: Line2D([], [], **style)} if by_row else {}


def _annotate_counts(
    axes: Axes, x: np.ndarray, heights: np.ndarray, counts: np.ndarray, word: str, offset: int, results: StudyResults
) -> str:
    """Note how many trials failed or flipped at each point, or else return a note for the legend."""
    if len(results.sweep) == 1 and np.sum(counts > 0) > (_MAX_NOTES if word == "failed" else 0):
        return f" ({np.nansum(counts):.0f} {word})"
    for point in np.flatnonzero(counts > 0)[:_MAX_NOTES]:
        where = x[point], heights[point]
        axes.annotate(
            f"{counts[point]:.0f} {word}", where, (0, offset), textcoords="offset points", ha="center", size=6
        )
    return ""


def _label_sweep_axis(axes: Axes, results: StudyResults, num_curves: int) -> np.ndarray:
    """Label the horizontal axis, and return each point's position on it."""
    values, (name, unit) = results.values, _QUANTITIES[results.swept]
    if len(values) == 1:
        axes.set(xlabel=_point_label({results.swept: values[0]}), xticks=[], xlim=(-0.7, num_curves - 0.3))
        return np.zeros(1)
    axes.set_xlabel(f"{name} ({unit})" if unit else name)
    if results.swept == "array" or math.inf in values:
        ticks = np.arange(len(values))[:: -math.ceil(len(values) / _MAX_NOTES)]
        if results.swept == "array":
            axes.set_xticks(ticks, [plain_text(values[tick]) for tick in ticks], rotation=30, ha="right")
            axes.set_xlim(-0.5, len(values) - 0.5)
        else:
            axes.set_xticks(ticks, [f"{values[tick]:g}" for tick in ticks])
        return np.arange(len(values))
    if results.swept != "snr_db" and 0 < _MAX_LINEAR_RATIO * values[0] < values[-1]:
        axes.set_xscale("log")
    elif results.swept in ("num_sources", "num_snapshots"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.array(values, float)


class _Trial(NamedTuple):
    """One trial: the part of the study that holds it, its swept values, and each method's results in it."""

    part: StudyResults
    swept_values: dict[str, Any]
    by_method: dict[str, Trials]


def _read_trial(results: StudyResults, value: Any, trial: int) -> _Trial:
    """Return the trial with this number at the swept `value`, or for None at the last point that has results."""
    located = [row for row in results.summary if not math.isnan(row["rmse"])]
    if not located:
        raise InputError(f"{results.folder} holds no finished estimates to draw.")
    started = {results.point_of(row) for row in located}
    last = [point for point in product(*results.sweep.values()) if point in started][-1]
    part, swept_values = results.locate(last if value is None else value)
    point, by_method = tuple(swept_values.values()), {}
    for row in located:
        if results.point_of(row) == point:
            trials = Trials(**results.trials(row["method"], point, limit=trial + 1, kept=True))
            if trials.trial[-1:].tolist() == [trial]:
                by_method[row["method"]] = trials.select(-1)
    if not by_method:
        raise InputError(f"These results have no trial {trial} stored at {describe_point(swept_values)}.")
    return _Trial(part, swept_values, by_method)


def _directions(results: StudyResults, result: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Return the true sources and the estimates, in the scene's unit."""
    if result.true_angles_deg is not None:
        return result.true_angles_deg, wrap_deg(result.angles_deg)
    if not results.record["in_degrees"]:
        return result.true_frequencies, result.frequencies
    return to_angles_deg(result.true_frequencies, results.record["study"]["spacing"]), result.angles_deg


def _draw_stems(axes: Axes, truth: np.ndarray, x: np.ndarray, result: Trials, colour: str) -> np.ndarray:
    """Draw the true powers and the stems of the estimated ones, and return their heights."""
    axes.vlines(truth, 0, result.true_powers, color="0.75", linewidth=3)
    heights = np.where(np.isfinite(result.powers), result.powers, result.true_powers)
    axes.vlines(x, 0, heights, color=colour)
    return heights


def _draw_map(axes: Axes, truth: np.ndarray, x: np.ndarray, result: Trials, colour: str) -> np.ndarray:
    """Draw the true directions, join each to its estimate unless across the seam, and return the elevations."""
    ends = np.stack([result.true_elevations_deg, result.elevations_deg])
    axes.plot(truth, ends[0], "o", color="0.75", markersize=8, clip_on=False)
    axes.plot([truth, np.where(np.abs(x - truth) < 180, x, np.nan)], ends, color=colour, linewidth=0.6)
    return ends[1]


def _method_styles(results: StudyResults) -> dict[str, dict[str, Any]]:
    """Return each method's line style. A built-in method has the same in every figure, and others take the rest."""
    fixed = {key: number for number, key in enumerate(CATALOGUE) if key in results.methods}
    spare = (number for number in range(len(results.methods) + len(fixed)) if number not in fixed.values())
    return {key: line_style(fixed[key] if key in fixed else next(spare)) for key in results.methods}


def _method_title(results: StudyResults, key: str) -> str:
    """Return a method's name in a figure."""
    return plain_text(results.methods[key]["title"])


def _point_label(swept_values: dict[str, Any]) -> str:
    """Return the swept values in words."""
    return ", ".join(
        plain_text(value) if key == "array" else f"{_QUANTITIES[key][0]}: {value:g} {_QUANTITIES[key][1]}".strip()
        for key, value in swept_values.items()
    )


def _add_title_and_legend(figure: Figure, results: StudyResults, handles: list[Any]) -> None:
    """Add the study's title, and a legend below the axes, where it can hide no data."""
    labels, width = [handle.get_label() for handle in handles], figure.get_figwidth()
    columns = max(1, min(int(width / 1.5), int(14.4 * width) // (max(map(len, labels), default=0) + 6)))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3.2)
    if results.record["title"]:
        title = plain_text(textwrap.fill(results.record["title"], int(_TITLE_CHARACTERS_PER_INCH * width), max_lines=3))
        if figure.axes[0].get_title():
            figure.suptitle(title, fontsize=9)
        else:
            figure.axes[0].set_title(title)
