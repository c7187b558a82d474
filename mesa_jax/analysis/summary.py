"""A result in sentences: its data, the imperfections that were found, how well it fits, and its conventions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mesa_jax.analysis import diagnostics
from mesa_jax.analysis.observation import Observation
from mesa_jax.analysis.solution import Result
from mesa_jax.arrays.kinds import band_axis, has_grid
from mesa_jax.inference.emitters import MIN_PATH_COHERENCE
from mesa_jax.model.estimate import Status

# Noise powers within this of each other are as equal as those of real channels get.
_MAX_EQUAL_NOISE_DB = 1
# Errors of gain, of phase and of coupling that would print as zero are not worth a line.
_MIN_GAIN_DB, _MIN_PHASE_DEG, _MIN_COUPLING_DB = 0.005, 0.05, -80
# Nor is diffuse noise of less than a hundredth.
_MIN_DIFFUSE_SHARE = 0.01


def heading(result: Result) -> str:
    """Return the sentences that say how many sources and emitters were found, from how much data."""
    job, solution = result.job, result.solution
    is_valid = solution.estimate.status != Status.INVALID_INPUT
    sources = solution.num_slots if solution.source_count is None else solution.frame_counts[is_valid]
    data = "a covariance" if job.num_snapshots is None else _count_of(job.num_snapshots, "snapshot")
    data = "".join(f"{_count_of(bands, 'band')} of " for bands in band_axis(job.array)) + data
    frames = "".join(f" in each of {_count_of(count, 'frame')}" for count in job.frames)
    text = f"{_count_of(sources, 'source')} from {job.array.num_sensors} sensors and {data}{frames}."
    text += f" That is {_count_of(solution.emitters.num_emitters[is_valid], 'emitter')}."
    if solution.source_count is None:
        return text
    return f"{text}\nThe sources were counted, trying 0 to {solution.max_sources}, since `num_sources` was left out."


def imperfections(result: Result) -> list[str]:
    """Return a sentence for each departure from the ideal model that the data called for."""
    solution, array, lines = result.solution, result.job.array, []
    typical = diagnostics.frames_of_commonest_count(solution)
    for sources, correlation in diagnostics.correlated_groups(typical):
        relation = "echoes of each other" if correlation**2 > MIN_PATH_COHERENCE else "partly correlated"
        lines += [f"{name_numbers('source', np.add(sources, 1))} are {relation} (correlation {correlation:.2f})."]
    if np.any(solution.frame_counts[solution.estimate.status != Status.INVALID_INPUT] != typical.num_slots):
        lines = [f"if it has {typical.num_slots} sources, {line}" for line in lines]
    levels, noisy = diagnostics.noise_levels_db(solution)
    if noisy.size:
        subject = name_numbers("channel", np.take(result.observation.channels, noisy))
        excess = ", ".join(f"{level:.1f}" for level in levels[noisy])
        lines += [f"{subject} {'are' if noisy.size > 1 else 'is'} noisy: {excess} dB above the median channel."]
    elif np.ptp(levels) > _MAX_EQUAL_NOISE_DB:
        lines += [f"the channels' noise powers differ by up to {np.ptp(levels):.2g} dB."]
    decibels, degrees = diagnostics.sensor_errors(solution, array)
    sizes = [f"{decibels:.2g} dB in gain"] * (decibels > _MIN_GAIN_DB)
    sizes += [f"{round(degrees, 1):g} degrees in phase"] * (degrees > _MIN_PHASE_DEG)
    if sizes:
        cure = "Calibration" if array.gains is None else "A new calibration"
        lines += [f"the channels have errors of about {' and '.join(sizes)}. {cure} would remove them."]
    if (level := diagnostics.coupling_db(solution, array)) > _MIN_COUPLING_DB:
        lines += [f"neighbouring sensors couple by {level:.0f} dB, which was allowed for."]
    if (share := diagnostics.diffuse_share(solution)) > _MIN_DIFFUSE_SHARE:
        lines += [f"{share:.0%} of the noise is diffuse: it arrives from all directions, as in a room."]
    return [f"In a typical frame, {line}" if solution.is_stack else line[0].upper() + line[1:] for line in lines]


def verdict(result: Result) -> str:
    """Return the outcome of the test of fit."""
    solution = result.solution
    p_values, is_poor = np.asarray(solution.fit.p_value), diagnostics.fits_poorly(solution, result.job)
    if solution.errors is None:
        return "No standard errors or test of fit: give `num_snapshots`, the count behind the covariance."
    if np.isnan(p_values).all():
        return "No test of fit: it needs noise, and at least as many snapshots as sensors."
    if solution.is_stack:
        return f"Test of fit: failed in {np.sum(is_poor)} of {np.sum(~np.isnan(p_values))} frames."
    shown = "p < 1e-12" if p_values < 1e-12 else f"p = {p_values:.2g}"
    if not diagnostics.is_misfit(solution):
        return f"Test of fit: passed ({shown})."
    size = f"{shown}, with {100 * np.asarray(solution.fit.unexplained):.2g}% of the covariance unexplained"
    if is_poor:
        return f"Test of fit: failed ({size})."
    return f"Test of fit: close ({size}). A real array or room, or a faint source, leaves as much."


def convention(observation: Observation, bearings: bool, has_sector: bool) -> str:
    """Return the sentences that say from where angles are measured, and in which half space they lie."""
    array = observation.array
    if observation.geometry.is_grid or has_grid(array):
        return (
            "Angles are from broadside, positive towards the sensors of higher index. "
            + "Bearings run the other way, from 0 to 360. " * bearings
            + "A line of sensors cannot tell front from back."
        )
    x, y, north = ("east (+x)", "north (+y)", "north") if observation.geometry.north_deg else ("+x", "+y", "+x")
    text = f"Azimuths run from {x} towards {y}" + f", and bearings clockwise from {north}" * bearings
    text += "; elevations from the xy plane towards +z." if array.elevation else ". Elevations are taken as 0."
    if array.half_space is None:
        return text
    side = f"in `sector_deg`, and if both are, where {array.half_space}" if has_sector else f"where {array.half_space}"
    return f"{text}\nThis array cannot tell a direction from its mirror image, so sources are reported {side}."


def angle_name(observation: Observation, bearings: bool) -> str:
    """Return what a table or a figure calls a source's direction."""
    return "bearing" if bearings else "angle" if observation.geometry.is_grid else "azimuth"


def as_bearings(angles_deg: Any, north_deg: float | None) -> Any:
    """Return azimuths as compass bearings in [0, 360), clockwise from the azimuth `north_deg`, unless that is None."""
    return angles_deg if north_deg is None else (360 + north_deg - np.asarray(angles_deg)) % 360


def name_numbers(noun: str, numbers: Iterable[Any]) -> str:
    """Return text such as "source 1" or "sources 1, 2 and 4"."""
    *others, last = map(str, numbers)
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"


def _count_of(counts: Any, noun: str) -> str:
    """Return text such as "1 frame", or for counts that differ, "0 to 3 sources"."""
    low, high = round(np.min(counts)), round(np.max(counts))
    return f"{low if low == high else f'{low} to {high}'} {noun}{'s' * int(high != 1)}"
