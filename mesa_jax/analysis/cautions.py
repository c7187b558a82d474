"""Reasons not to take the answer at face value."""

import numpy as np

from mesa_jax.analysis import ambiguity
from mesa_jax.analysis.fields import Fields, one_frame, own_counts
from mesa_jax.analysis.findings import ambiguous, bearings_deg, correlated_groups, is_wild, on_table_edge
from mesa_jax.analysis.job import Job
from mesa_jax.analysis.nearness import seems_near
from mesa_jax.analysis.remarks import fits_poorly, listed
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, is_measured
from mesa_jax.model.estimate import IDEAL, Status

_ADVICE = {
    Status.MAX_ITERATIONS: "The solver reached its iteration limit; the result is its last iterate.",
    Status.DEGENERATE: "A source vanished or two merged, so there are probably fewer sources than were fitted.",
    Status.INVALID_INPUT: "The data are not finite, all zeros or not a covariance, so there is no result.",
}
_POOR_FIT = "The model does not explain the data, so angles may be off by more than their errors."
_DOUBTFUL = "Doubtful: the data are explained as well without {}."
_MOVABLE = "Doubtful: {} are correlated, and with so many unknowns they could fit in other places too."
_UNRESOLVED = "Unresolved: the data cannot tell {} from a close neighbour, so the two may be one."
_AMBIGUOUS = "Ambiguous: {} may be in the wrong lobe, which a standard error does not allow for."
_AT_LIMIT = "The count is {}, the largest tried. `max_sources` raises that."
_ON_EDGE = "`sector_deg` holds {} on its edge, so the true angle may lie outside it."
_ON_TABLE_EDGE = "The table ends at {}, so the true direction may lie outside what was measured."
_NEAR = "The strongest source's wave is curved, as if it were near, which bends the answer. Give `distance`."
_CURE = "If you know where the sources are not, give `sector_deg`."
# Looking for a source's twin scans every direction, so of a stack only about this many frames are examined.
_FRAMES_EXAMINED = 8
_UNCALIBRATED = "The channels' errors are too large to trust the count or the angles."
# In degrees. The solver may stop a source just short of a line's end.
_AT_ENDFIRE = 0.01


def of_array(job: Job, bearings: bool) -> list[str]:
    """A `LinearArray` warns of its own aliases when it is built."""
    array = job.array
    if has_grid(array) or not (pair := ambiguity.alike_directions(array, job.prior.sector_deg)):
        return []
    first, second = (_named(direction, array, bearings) for direction in pair)
    shape = "in a plane" if array.elevation else "on a line"
    cause = "" if is_measured(array) else f": the sensors are too far apart, or too nearly {shape}"
    return [
        f"Distinct directions look alike to this array, such as {first} and {second}, so one may be reported for the "
        f"other{cause}. {_CURE}"
    ]


def of_fit(fit: Fields, job: Job, is_grid: bool, is_explained: bool = False) -> list[str]:
    """Those of the fit as a whole, the likeliest cause first and with one next step; then those of single sources."""
    poor, wild = fits_poorly(fit, job), is_wild(fit, job.array)
    found = [(np.asarray(fit["status"] == status), advice) for status, advice in _ADVICE.items()]
    cautions = [_UNCALIBRATED] * wild + _of_sources(fit["doubtful"], _MOVABLE if _are_movable(fit) else _DOUBTFUL)
    cautions += [_where(poor) + _POOR_FIT] * bool(poor.any())
    if not is_explained and seems_near(fit, job):
        cautions.insert(0, _NEAR)
    elif cautions and not is_explained:
        cautions[0] += " " + _next_step(fit, job, wild, bool(poor.any()))
    elif _is_at_limit(fit, job):
        cautions += [_AT_LIMIT.format(fit["source_count"]["max_sources"])]
    if is_grid:
        at_endfire = np.any(np.abs(np.abs(fit["angles_deg"]) - 90) < _AT_ENDFIRE, axis=-1)
        found += [(at_endfire, "A source is at endfire. Is `spacing` too small?")]
    cautions += _of_ideal(fit) + [_where(affected) + advice for affected, advice in found if affected.any()]
    cautions += _of_sources(fit["unresolved"], _UNRESOLVED)
    cautions += _of_sources(ambiguous(fit) & (fit["emitters"] >= 0), _AMBIGUOUS)
    cautions += _of_sources(fit["on_sector_edge"], _ON_EDGE)
    if is_measured(job.array):
        cautions += _of_sources(on_table_edge(fit, job.array), _ON_TABLE_EDGE)
    if not has_grid(job.array):
        return cautions + _of_twins(fit, job, job.array)
    flips = ambiguity.fit_the_other_end(fit, job.array, job.prior.sector_deg)
    return cautions + _of_sources(flips, f"The other end of the line fits {{}} as well: the sign may be wrong. {_CURE}")


def _are_movable(fit: Fields) -> bool:
    """Whether one frame's doubt is of where a group of echoes is, and not of whether a source is there."""
    if np.ndim(fit["status"]) or fit["doubtful"] is None:
        return False
    return any(fit["doubtful"][group.sources].sum() > 2 for group in correlated_groups(fit))


def _next_step(fit: Fields, job: Job, wild: bool, is_poor: bool) -> str:
    has_surplus = (np.any(fit["doubtful"]) and not _are_movable(fit)) or np.any(fit["status"] == Status.DEGENERATE)
    if wild:
        return "Run `calibrate`."
    if fit.get("source_count") is None and has_surplus:
        return "Try a lower `num_sources`."
    if not is_poor:
        return "Only more snapshots or a prior, such as `sector_deg`, can settle it."
    if job.model == IDEAL:
        return 'Look for too few sources, echoes or channel errors: `model="auto"` allows for the last two.'
    if fit.get("source_count") is None:
        return "The likeliest cause is too few sources: leave `num_sources` out to count them."
    if _is_at_limit(fit, job):
        return _AT_LIMIT.format(fit["source_count"]["max_sources"])
    otherwise = "the room may be too live" if band_axis(job.array) else "it needs calibration"
    return f"Check the array's positions and channel order; if they are right, {otherwise}."


def _is_at_limit(fit: Fields, job: Job) -> bool:
    counted = fit.get("source_count")
    return counted is not None and np.median(counted["num_sources"]) == counted["max_sources"] < job.array.max_sources


def _of_ideal(fit: Fields) -> list[str]:
    if (ideal := fit.get("ideal")) is None:
        return []
    angles = bearings_deg(ideal["angles_deg"]) if "bearings_deg" in fit else ideal["angles_deg"]
    places = [f"{angle:z.1f}" for angle in angles]
    if ideal["elevations_deg"] is not None:
        places = [f"{place} (elevation {up:z.1f})" for place, up in zip(places, ideal["elevations_deg"], strict=True)]
    return [
        f"No model fits, and they disagree. With no imperfections the answer is {', '.join(places)} degrees, which "
        f"leaves {100 * ideal['unexplained']:.2g}% of the covariance unexplained."
    ]


def _where(affected: np.ndarray) -> str:
    return f"In {np.sum(affected)} of {affected.size} frames: " if np.ndim(affected) else ""


def _of_sources(affected: np.ndarray | None, text: str) -> list[str]:
    if affected is None or not affected.any():
        return []
    named = "a source" if affected.ndim > 1 else listed("source", np.flatnonzero(affected) + 1)
    return [_where(np.asarray(affected.any(-1))) + text.format(named)]


def _of_twins(fit: Fields, job: Job, array: AnyArray) -> list[str]:
    frames = {"": fit}
    if job.frames:
        heard = np.flatnonzero(own_counts(fit))
        examined = heard[:: max(1, -(-len(heard) // _FRAMES_EXAMINED))]
        frames = {f"In frame {number}, for one: ": one_frame(fit, number) for number in examined}
    for where, frame in frames.items():
        if rivals := ambiguity.rivals(frame, array, job.prior.sector_deg):
            twins = (
                f"Source {source + 1} fits as well at {_named(pair.second, array, 'bearings_deg' in fit)}"
                + ", at the other end of the array" * pair.is_opposite
                for source, pair in rivals.items()
            )
            return [f"{where}{'. '.join(twins)}. {_CURE}"]
    return []


def _named(direction: tuple[float, float], array: AnyArray, bearings: bool) -> str:
    azimuth, elevation = direction
    text = f"bearing {bearings_deg(round(azimuth))}" if bearings else f"azimuth {azimuth:z.0f}"
    return text + f" (elevation {elevation:z.0f})" * array.elevation
