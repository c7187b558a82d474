"""Near sources seen from above, each with its interval in distance."""

import numpy as np
from matplotlib.axes import Axes

from mesa_jax.estimates.estimate import Estimate
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.plots.sources import COLOUR, HALF_INTERVAL, Marked, mark, number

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
            ends = distance / np.maximum(1 + HALF_INTERVAL * spread / distance * np.array([1, -1]), distance / edge)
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
