"""What is said about a fit in words: its data and conventions, what it found, and how well it fits."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mesa_jax.analysis import findings
from mesa_jax.analysis.fields import Fields, own_counts
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.inference.emitters import COHERENT
from mesa_jax.inference.fit import REJECTED_BELOW
from mesa_jax.model.estimate import Status

# The share left unexplained. Coupling of -20 dB or sensors 0.03 wavelengths out of place leave 2 to 5%, and a missed
# source 10 dB below the rest 5 to 8%. With bands, a room leaves 9 to 13%, and a missed talker 14 to 25%.
_POOR_SHARE, _POOR_SHARE_WITH_BANDS = 0.05, 0.17
# Noise powers within this of each other are as equal as those of real channels get.
_UNEVEN_DB = 1
# Errors that would print as zero, and diffuse noise of less than a hundredth, are not worth a line.
_MIN_DB, _MIN_DEGREES, _MIN_SHARE, _MIN_COUPLING_DB = 0.005, 0.05, 0.01, -80


def heading(job: Job, fit: Fields) -> str:
    """How many sources, from how much data."""

    def several(count: Any, noun: str) -> str:
        low, high = round(np.min(count)), round(np.max(count))
        return f"{low if low == high else f'{low} to {high}'} {noun}{'s' * int(high != 1)}"

    counted, valid = fit.get("source_count"), fit["status"] != Status.INVALID_INPUT
    sources = fit["powers"].shape[-1] if counted is None else own_counts(fit)[valid]
    data = "a covariance" if job.num_snapshots is None else several(job.num_snapshots, "snapshot")
    data = "".join(f"{several(bands, 'band')} of " for bands in band_axis(job.array)) + data
    frames = "".join(f" in each of {several(count, 'frame')}" for count in job.frames)
    text = f"{several(sources, 'source')} from {job.array.num_sensors} sensors and {data}{frames}."
    text += f" That is {several(fit['num_emitters'][valid], 'emitter')}."
    if counted is None:
        return text
    return f"{text}\nThe sources were counted, trying 0 to {counted['max_sources']}, since `num_sources` was left out."


def convention(array: AnyArray, is_grid: bool, bearings: bool, has_sector: bool) -> str:
    """Where angles are measured from, and which half space they are in."""
    if is_grid or has_grid(array):
        return (
            "Angles are from broadside, positive towards the sensors of higher index. "
            + "Bearings run the other way, from 0 to 360. " * bearings
            + "A line of sensors cannot tell front from back."
        )
    text = "Azimuths run from +x towards +y" + ", and bearings clockwise from +x" * bearings
    text += "; elevations from the xy plane towards +z." if array.elevation else ". Elevations are taken as 0."
    if array.half_space is None:
        return text
    side = f"in `sector_deg`, and if both are, where {array.half_space}" if has_sector else f"where {array.half_space}"
    return f"{text}\nThis array cannot tell a direction from its mirror image, so sources are reported {side}."


def listed(noun: str, numbers: Iterable[Any]) -> str:
    """Such as "source 1" or "sources 1, 2 and 4"."""
    *others, last = map(str, numbers)
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"


def rival(frame: Fields, source: int) -> str:
    """A source's chance of being an outlier, and its likeliest other direction."""
    azimuth, up = frame["rival_angles_deg"][source], frame["rival_elevations_deg"]
    place = f"{findings.bearings_deg(azimuth) if 'bearings_deg' in frame else azimuth:z.1f}"
    place += "" if up is None else f", elevation {up[source]:z.1f}"
    return f"{frame['outlier_probability'][source]:.0%} elsewhere, as at {place}"


def imperfections(fit: Fields, array: AnyArray, channels: Sequence[int]) -> list[str]:
    """A line for each departure from the ideal model that the data asked for."""
    lines, alike = [], findings.frames_alike(fit)
    for sources, correlation in findings.correlated_groups(alike):
        relation = "echoes of each other" if correlation**2 > COHERENT else "partly correlated"
        lines += [f"{listed('source', np.add(sources, 1))} are {relation} (correlation {correlation:.2f})."]
    if np.any(own_counts(fit)[fit["status"] != Status.INVALID_INPUT] != alike["powers"].shape[-1]):
        lines = [f"if it has {alike['powers'].shape[-1]} sources, {line}" for line in lines]
    levels, noisy = findings.noise_levels_db(fit)
    if noisy.size:
        named = f"{listed('channel', np.take(channels, noisy))} {'are' if noisy.size > 1 else 'is'} noisy"
        lines += [f"{named}: {', '.join(f'{level:.1f}' for level in levels[noisy])} dB above the median channel."]
    elif np.ptp(levels) > _UNEVEN_DB:
        lines += [f"the channels' noise powers differ by up to {np.ptp(levels):.2g} dB."]
    decibels, degrees = findings.sensor_errors(fit, array.gains)
    sizes = [f"{decibels:.2g} dB in gain"] * (decibels > _MIN_DB)
    sizes += [f"{round(degrees, 1):g} degrees in phase"] * (degrees > _MIN_DEGREES)
    if sizes:
        cure = "Calibration" if array.gains is None else "A new calibration"
        lines += [f"the channels have errors of about {' and '.join(sizes)}. {cure} would remove them."]
    if (level := findings.coupling_db(fit, array.coupling)) > _MIN_COUPLING_DB:
        lines += [f"neighbouring sensors couple by {level:.0f} dB, which was allowed for."]
    if (share := findings.diffuse_share(fit)) > _MIN_SHARE:
        lines += [f"{share:.0%} of the noise is diffuse: it arrives from all directions, as in a room."]
    return [f"In a typical frame, {line}" if np.ndim(fit["status"]) else line[0].upper() + line[1:] for line in lines]


def fits_poorly(fit: Fields, job: Job) -> np.ndarray:
    """Whether the misfit is beyond chance and also large.

    Without the channels' errors in the model, one band's standard errors cannot allow for a misfit, so any counts.
    """
    test = fit["goodness_of_fit"]
    least = _POOR_SHARE_WITH_BANDS if band_axis(job.array) else _POOR_SHARE * job.model.sensor_errors
    return np.asarray((test["p_value"] < REJECTED_BELOW) & (test["unexplained"] >= least))


def verdict(fit: Fields, job: Job) -> str:
    """The result of the test of fit."""
    p_values, poor = np.asarray(fit["goodness_of_fit"]["p_value"]), fits_poorly(fit, job)
    if fit["standard_errors"] is None:
        return "No standard errors or test of fit: give `num_snapshots`, the count behind the covariance."
    if np.isnan(p_values).all():
        return "No test of fit: it needs noise, and at least as many snapshots as sensors."
    if p_values.ndim:
        return f"Test of fit: failed in {np.sum(poor)} of {np.sum(~np.isnan(p_values))} frames."
    shown = "p < 1e-12" if p_values < 1e-12 else f"p = {p_values:.2g}"
    if p_values >= REJECTED_BELOW:
        return f"Test of fit: passed ({shown})."
    left = f"{shown}, with {100 * fit['goodness_of_fit']['unexplained']:.2g}% of the covariance unexplained"
    if poor:
        return f"Test of fit: failed ({left})."
    return f"Test of fit: close ({left}). A real array or room, or a faint source, leaves as much."
