"""What the figures of a study share: the names and looks of its methods and keys, its title and its legend."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text
from mesa_jax.studies.methods import CATALOGUE
from mesa_jax.studies.metrics import CONFIDENCE
from mesa_jax.studies.results import StudyResults

QUANTITIES = {
    "snr_db": ("SNR", "dB"),
    "num_snapshots": ("Snapshots", ""),
    "num_sources": ("Marked", ""),
    "separation": ("Separation", "cycles per grid step"),
    "separation_deg": ("Separation", "degrees"),
    "correlation": ("Modulus of the correlation", ""),
    "gain_error_db": ("Deviation of the sensors' gains", "dB"),
    "phase_error_deg": ("Deviation of the sensors' phases", "degrees"),
    "noise_spread_db": ("Deviation of the sensors' noise powers", "dB"),
    "coupling": ("Coupling of neighbours", ""),
    "array": ("Array", ""),
}
# The characters of a title that fit in an inch.
_TITLE_LETTERS = 12.2


def styles_of(results: StudyResults) -> dict[str, dict[str, Any]]:
    """A built-in method looks the same in every figure. Others take the looks that are left."""
    fixed = {key: number for number, key in enumerate(CATALOGUE) if key in results.methods}
    spare = (number for number in range(len(results.methods) + len(fixed)) if number not in fixed.values())
    return {key: line_style(fixed[key] if key in fixed else next(spare)) for key in results.methods}


def title_of(results: StudyResults, key: str) -> str:
    """A method's name in a figure."""
    return plain_text(results.methods[key]["title"])


def place_label(place: dict[str, Any]) -> str:
    """Swept values in words."""
    return ", ".join(
        plain_text(value) if key == "array" else f"{QUANTITIES[key][0]}: {value:g} {QUANTITIES[key][1]}".strip()
        for key, value in place.items()
    )


def finish(figure: Figure, results: StudyResults, handles: list[Any]) -> None:
    """The title, and a legend below the axes, where it can hide no data."""
    labels, width = [handle.get_label() for handle in handles], figure.get_figwidth()
    columns = max(1, min(int(width / 1.5), int(14.4 * width) // (max(map(len, labels), default=0) + 6)))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3.2)
    if results.record["title"]:
        title = plain_text(textwrap.fill(results.record["title"], int(_TITLE_LETTERS * width), max_lines=3))
        if figure.axes[0].get_title():
            figure.suptitle(title, fontsize=9)
        else:
            figure.axes[0].set_title(title)


# ~ A study's errors, coverage and counts against its swept keys.

_SHARES = {"coverage": "Coverage (%)", "count_right": "Count right (%)"}
_PANELS_ACROSS = 4
# Positive values that span more than this ratio go on a logarithmic axis.
_LOGARITHMIC_RATIO = 30
# The most notes or labelled ticks that fit along the axis.
_MAX_NOTES = 15


class _Curve(NamedTuple):
    """One method along the last swept key, at the place `row` of any first key."""

    method: str
    row: int
    label: str
    style: dict[str, Any]


def plot_errors(results: StudyResults, *, by_method: bool = False) -> Figure:
    """RMSE against the last swept key, with 95% intervals and the Cramer-Rao bound. Failures and flips are marked.

    The first of two swept keys gives a panel for each value; or, `by_method`, a curve in each method's panel.
    Coverage and the share of right counts, if they were measured, have panels below.
    """
    panels = _panels(results, by_method)
    measures = [
        name for name in ("rmse", *_SHARES) if any(np.isfinite(row.get(name, np.nan)) for row in results.summary)
    ]
    heights = [2 if name == "rmse" else 1 for name in measures or ["rmse"]]
    columns = math.ceil(len(panels) / (rows := math.ceil(len(panels) / _PANELS_ACROSS)))
    with paper_style():
        figure = new_figure(2.9 + 1.7 * columns, 1.7 + rows * (1.2 + len(heights)))
        grid = figure.subplots(rows * len(heights), columns, squeeze=False, height_ratios=heights * rows)
        stacks = grid.reshape(rows, len(heights), columns).swapaxes(1, 2).reshape(-1, len(heights))
        handles: dict[str, Any] = {}
        for number, ((title, curves), stack) in enumerate(zip(panels.items(), stacks, strict=False)):
            places = _sweep_axis(stack[-1], results, len(curves))
            stack[0].set_title(title)
            for name, axes, first in zip(measures, stack, stacks[0], strict=False):
                if axes is not stack[-1]:
                    _sweep_axis(axes, results, len(curves))
                    axes.set_xlabel("")
                    axes.tick_params(labelbottom=False)
                handles = (_draw_errors if name == "rmse" else _draw_shares)(
                    axes, places, results, curves, name
                ) | handles
                if number:
                    axes.sharey(first)
                    axes.autoscale(name == "rmse", "y")
                if number % columns:
                    axes.set_ylabel("")
                    axes.tick_params(which="both", labelleft=False)
        for axes in stacks[len(panels) :].flat:
            axes.remove()
        order = dict.fromkeys([*(curve.label for curves in panels.values() for curve in curves), *handles])
        finish(figure, results, [handles[label] for label in order if label in handles])
    return figure


def _panels(results: StudyResults, by_method: bool) -> dict[str, list[_Curve]]:
    """Each panel's title and curves."""
    styles, (key, values) = styles_of(results), next(iter(results.sweep.items()))
    rows = dict(enumerate([place_label({key: value}) for value in values] if len(results.sweep) == 2 else [""]))
    if by_method and len(results.sweep) == 2:
        return {
            title_of(results, method): [_Curve(method, row, label, line_style(row)) for row, label in rows.items()]
            for method in styles
        }
    return {
        label: [_Curve(method, row, title_of(results, method), style) for method, style in styles.items()]
        for row, label in rows.items()
    }


def _along(results: StudyResults, curve: _Curve, name: str) -> np.ndarray:
    return np.atleast_2d(results.column(curve.method, name))[curve.row].astype(float)


def _draw_errors(
    axes: Axes, places: np.ndarray, results: StudyResults, curves: list[_Curve], name: str
) -> dict[str, Any]:
    """Draw the curves and their bounds, and return the legend's handles by the curves' labels."""
    suffix, handles = "_deg" if results.record["in_degrees"] else "", {}
    bounds: dict[int, tuple[Any, ...]] = {}
    for number, curve in enumerate(curves):
        at, label = places if len(places) > 1 else places + number, curve.label
        rmse, low, high = (_along(results, curve, f"{name}{suffix}{end}") for end in ("", "_low", "_high"))
        if np.isnan(rmse).all():
            continue
        bars = np.nan_to_num([rmse - low, high - rmse])
        handles[label] = axes.errorbar(at, rmse, bars, elinewidth=0.6, **_joined(results, curve.style))[0]
        # A legend serves every panel, so with several, a flip or a failure is noted where it happened.
        failures = _mark(axes, at, rmse, _along(results, curve, "failed"), "failed", -10, results)
        flips = _mark(axes, at, rmse, _along(results, curve, "flips") * bool(suffix), "flipped", 5, results)
        handles[label].set_label(label + failures + flips)
        bound = bounds.get(curve.row, (np.nan,))[0]
        bounds[curve.row] = np.where(np.isnan(bound), _along(results, curve, "bound" + suffix), bound), curve.style
    for bound, style in bounds.values():
        handles[""] = _draw_bound(axes, places, results, bound, style["color"] if len(bounds) > 1 else None)
    axes.set(yscale="log", ylabel=f"RMSE ({'degrees' if suffix else 'cycles per grid step'})")
    return handles


def _draw_shares(
    axes: Axes, places: np.ndarray, results: StudyResults, curves: list[_Curve], name: str
) -> dict[str, Any]:
    """Likewise, for coverage or right counts."""
    handles, aim = {}, 100 * CONFIDENCE if name == "coverage" else 100
    for number, curve in enumerate(curves):
        if np.isfinite(shares := 100 * _along(results, curve, name)).any():
            at, style = places if len(places) > 1 else places + number, _joined(results, curve.style)
            [handles[curve.label]] = axes.plot(at, shares, clip_on=False, label=curve.label, **style)
    axes.axhline(aim, color="0.5", linewidth=0.6, zorder=1.5)
    axes.set(ylim=(0, 100), yticks=[0, 25, 50, 75, aim], ylabel=_SHARES[name])
    return handles


def _joined(results: StudyResults, style: dict[str, Any]) -> dict[str, Any]:
    """No line runs from one array to the next."""
    return style | {"linestyle": ""} if results.swept == "array" else style


def _sweep_axis(axes: Axes, results: StudyResults, num_curves: int) -> np.ndarray:
    """Label the horizontal axis, and return each point's place on it."""
    values, (name, unit) = results.values, QUANTITIES[results.swept]
    if len(values) == 1:
        axes.set(xlabel=place_label({results.swept: values[0]}), xticks=[], xlim=(-0.7, num_curves - 0.3))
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
    if results.swept != "snr_db" and 0 < _LOGARITHMIC_RATIO * values[0] < values[-1]:
        axes.set_xscale("log")
    elif results.swept in ("num_sources", "num_snapshots"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.array(values, float)


def _draw_bound(axes: Axes, places: np.ndarray, results: StudyResults, bound: np.ndarray, colour: str | None) -> Any:
    """A heavy black line or, where each curve has its own bound, a pale one in the curve's colour."""
    bound = np.where([value == math.inf for value in results.values] | ~np.isfinite(bound), math.nan, bound)
    label = "Bound for a perfect array" if results.has_imperfections else "Cramér-Rao bound"
    style: dict[str, Any] = {"color": "black", "linewidth": 1.4, "zorder": 1.5, "label": label}
    style |= {"color": colour, "linewidth": 2.5, "alpha": 0.3} if colour else {}
    if results.swept == "array":
        style |= {"linestyle": "", "marker": "_", "markersize": 16, "markeredgewidth": 1.4}
    line = axes.plot(places, bound, **style)[0] if len(places) > 1 else axes.axhline(bound[0], **style)
    return Line2D([], [], color="black", linewidth=2.5, alpha=0.3, label=label) if colour else line


def _mark(
    axes: Axes, places: np.ndarray, heights: np.ndarray, counts: np.ndarray, word: str, rise: int, results: StudyResults
) -> str:
    """Note how many trials failed or flipped at each point, or else return a note for the legend."""
    if len(results.sweep) == 1 and np.sum(counts > 0) > (_MAX_NOTES if word == "failed" else 0):
        return f" ({np.nansum(counts):.0f} {word})"
    for point in np.flatnonzero(counts > 0)[:_MAX_NOTES]:
        where = places[point], heights[point]
        axes.annotate(f"{counts[point]:.0f} {word}", where, (0, rise), textcoords="offset points", ha="center", size=6)
    return ""
