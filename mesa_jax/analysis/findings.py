"""What the fields of a fit say about the sources and the array, in NumPy. A stack is judged by its median frame."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.analysis.fields import Fields, own_counts, some_frames
from mesa_jax.arrays.coordinates import angles_between, as_directions, towards
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import manifold_of
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.inference.fit import REJECTED_BELOW
from mesa_jax.inference.outliers import AMBIGUOUS
from mesa_jax.model.estimate import Z_95

# Twice the usual noise power. Healthy channels of one make are closer than this.
_NOISY_DB = 3
# In degrees. The solver holds a source on a sector's edge to rounding, even in single precision.
_ON_EDGE = 0.02
# In dB or degrees: an error that is more than rounding.
_MIN_ERROR = 1e-3
# Phase errors or coupling this large can turn one source into several, so the data alone no longer settle them.
_WILD_DEGREES, _WILD_COUPLING_DB = 20, -7
# Unequal noise that leaves this much unexplained has only shut out the channels that disagree.
_WILD_UNEXPLAINED = 0.5
# In beamwidths: two answers agree within the first and disagree beyond the second, whatever their intervals.
_DISAGREEMENT = (0.02, 0.1)


class Group(NamedTuple):
    """Sources, counted from 0, that are correlated, and the mean modulus of their coefficients."""

    sources: list[int]
    correlation: float


def _typical(values: np.ndarray, axes: int) -> np.ndarray:
    """The median over the valid frames, for values with this many axes of their own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(values, axis=0) if np.ndim(values) > axes else np.asarray(values)


def frames_alike(fit: Fields) -> Fields:
    """Of a stack, the frames with the commonest count above one: among unlike counts, sources' numbers do not match."""
    counts = own_counts(fit)
    if not np.ndim(counts) or counts.max() < 2:
        return fit
    commonest = int(np.bincount(counts[counts > 1]).argmax())
    return some_frames(fit, counts == commonest, commonest)


def correlated_groups(fit: Fields) -> list[Group]:
    """Each set of sources that correlated pairs join."""
    if fit["correlation"] is None:
        return []
    moduli = np.triu(np.nan_to_num(_typical(np.abs(fit["correlation"]), 2)), 1)
    if not moduli.any():
        return []
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(moduli > 0, directed=False)
    groups = [(np.flatnonzero(labels == label), moduli[labels == label]) for label in range(count)]
    return [Group(sources.tolist(), float(rows[rows > 0].mean())) for sources, rows in groups if len(sources) > 1]


def noise_levels_db(fit: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's noise over the median sensor's, and which are noisy."""
    powers = np.ones(1) if fit["noise_powers"] is None else fit["noise_powers"]
    levels = _typical(10 * np.log10(powers / np.median(powers, axis=-1, keepdims=True)), 1)
    return levels, np.flatnonzero(levels >= _NOISY_DB)


def sensor_errors(fit: Fields, own_gains: Any) -> tuple[float, float]:
    """The standard deviations over the sensors, in dB and in degrees, of the gains found over the array's own."""
    heard = own_counts(fit) > 0  # Noise alone says nothing of the gains.
    if fit["gains"] is None or not heard.any():
        return 0.0, 0.0
    errors = fit["gains"][heard] / (1 if own_gains is None else np.asarray(own_gains))
    decibels, degrees = 20 * np.log10(np.abs(errors)), np.angle(errors, deg=True)
    return float(_typical(decibels.std(-1, ddof=1), 0)), float(_typical(degrees.std(-1, ddof=1), 0))


def is_misfit(fit: Fields) -> np.ndarray:
    """Whether the misfit is beyond chance."""
    return np.asarray(fit["goodness_of_fit"]["p_value"] < REJECTED_BELOW)


def is_wild(fit: Fields, array: AnyArray) -> bool:
    """Whether the channels' errors that were found are too large to trust."""
    is_lost = noise_levels_db(fit)[0].any() and _typical(fit["goodness_of_fit"]["unexplained"], 0) > _WILD_UNEXPLAINED
    is_coupled = coupling_db(fit, array.coupling) > _WILD_COUPLING_DB
    return bool(is_lost or is_coupled or sensor_errors(fit, array.gains)[1] > _WILD_DEGREES)


def has_moved_sources(fit: Fields, array: AnyArray) -> bool:
    """Whether the fit has an imperfection that can move a source: a pair, coupling, or errors of the sensors."""
    sizes = *sensor_errors(fit, array.gains), 10 ** (coupling_db(fit, array.coupling) / 20)
    return bool(correlated_groups(fit)) or any(size > _MIN_ERROR for size in sizes)


def in_order(frame: Fields) -> list[int]:
    """The sources of each emitter in turn, and then the minor ones; in each, the strongest first."""
    labels = frame["emitters"]
    return np.lexsort((-frame["powers"], np.where(labels < 0, len(labels), labels))).tolist()


def unresolved(fit: Fields) -> np.ndarray:
    """Which sources have another within the reach of their two 95% intervals, so that the two may be one."""
    if fit["standard_errors"] is None:
        return np.zeros(fit["powers"].shape, bool)
    units, reach = _directions(fit), np.nan_to_num(_reach(fit), posinf=0)
    is_near = angles_between(units, units) < np.hypot(reach[..., None], reach[..., None, :])
    return np.any(is_near & ~np.eye(reach.shape[-1], dtype=bool), axis=-1)


def ambiguous(fit: Fields) -> np.ndarray:
    """Which sources may well be in the wrong lobe."""
    chances = fit["outlier_probability"]
    return np.zeros(fit["powers"].shape, bool) if chances is None else chances > AMBIGUOUS


def _directions(fit: Fields) -> np.ndarray:
    return towards(as_directions(fit["angles_deg"], fit["elevations_deg"]))


def _reach(fit: Fields) -> np.ndarray:
    """The radius of each source's 95% interval, in degrees along the sphere."""
    errors, level = (
        fit["standard_errors"],
        1 if fit["elevations_deg"] is None else np.cos(np.radians(fit["elevations_deg"])),
    )
    return Z_95 * np.hypot(level * errors["angles_deg"], errors.get("elevations_deg", 0))


def disagrees(frame: Fields, other: Fields, array: AnyArray) -> bool:
    """Whether an emitter is further from all of the other fit's sources than its 95% interval reaches."""
    limits = np.degrees(manifold_of(array, np.float64).beamwidth[0]) * np.array(_DISAGREEMENT)
    is_apart = angles_between(_directions(frame), _directions(other)).min(1) > np.clip(_reach(frame), *limits)
    return bool(np.any(is_apart & strongest_paths(frame["emitters"], frame["powers"])))


def all_noise(fit: Fields) -> np.ndarray:
    """The noise power at a sensor, white and diffuse, over all bands."""
    diffuse = 0 if fit["diffuse_power"] is None else fit["diffuse_power"]
    return fit["noise_power"] + (np.sum(diffuse, axis=-1) if np.ndim(diffuse) > fit["noise_power"].ndim else diffuse)


def diffuse_share(fit: Fields) -> float:
    """The share of the noise that arrives from all directions; zero unless more bands have some than by chance."""
    if fit["band_powers"] is not None and fit["diffuse_power"] is not None:
        # White noise leaves it above zero in up to half of them, and at high frequencies the two look alike.
        bands = fit["diffuse_power"].shape[-1]
        if bands > 1 and _typical(np.sum(fit["diffuse_power"] > 0, axis=-1), 0) < bands / 2 + bands**0.5:
            return 0.0
    return float(_typical(1 - fit["noise_power"] / all_noise(fit), 0))


def snrs_db(fit: Fields) -> np.ndarray:
    """Each source's power over the noise."""
    with np.errstate(all="ignore"):
        return 10 * np.log10(fit["powers"] / all_noise(fit)[..., None])


def band_evidence(fit: Fields, num_sensors: int) -> np.ndarray:
    """`(..., bands, K)`: `s^2 / (1 + s)` for a source's SNR s in a beam, by which a band weighs a wrong direction."""
    noise = fit["band_noise_powers"] + (0 if fit["diffuse_power"] is None else fit["diffuse_power"])
    snrs = np.nan_to_num(num_sensors * fit["band_powers"] / noise[..., None])
    return snrs**2 / (1 + snrs)


def most_telling_band(fit: Fields, frequencies_hz: np.ndarray, num_sensors: int, aliased: np.ndarray) -> int:
    """The band with the most information on the directions. An aliased one is ambiguous alone, so it comes last."""
    evidence = np.moveaxis(band_evidence(fit, num_sensors), -2, 0).reshape(len(frequencies_hz), -1).sum(1)
    return int(np.lexsort((frequencies_hz, evidence * frequencies_hz**2, ~aliased))[-1])


def on_grid(fit: Fields, spacing: float) -> Fields:
    """The fit with the frequencies, and their errors, that its angles have on a line's grid of this step."""
    angles, errors = np.deg2rad(fit["angles_deg"]), fit["standard_errors"]
    slopes = np.deg2rad(spacing * np.abs(np.cos(angles)))
    errors = errors and errors | {"frequencies": slopes * errors["angles_deg"]}
    return fit | {"frequencies": (spacing * np.sin(angles) + 0.5) % 1 - 0.5, "standard_errors": errors}


def on_sector_edge(angles_deg: np.ndarray, sector_deg: tuple[float, float] | None) -> np.ndarray:
    """Which sources the sector holds back. One that goes all the way round has no edge."""
    if sector_deg is None or (sector_deg[1] - sector_deg[0]) % 360 == 0:
        return np.zeros(angles_deg.shape, bool)
    return np.any(np.abs((angles_deg[..., None] - sector_deg + 180) % 360 - 180) < _ON_EDGE, axis=-1)


def on_table_edge(fit: Fields, array: Any) -> np.ndarray:
    """Which sources are held at the last azimuth or elevation that a `MeasuredArray` has."""
    held = on_sector_edge(fit["angles_deg"], array.sector_deg)
    if array.spline.limits is None:
        return held
    return held | np.isclose(np.sin(np.radians(fit["elevations_deg"]))[..., None], array.spline.limits[:, 0]).any(-1)


def coupling_db(fit: Fields, own: Any) -> float:
    """The strongest coupling that was found on top of the array's own; minus infinity for none."""
    if fit["coupling"] is None:
        return -np.inf
    found = fit["coupling"] if own is None else np.linalg.inv(np.asarray(own)) @ fit["coupling"]
    return float(20 * np.log10(np.nan_to_num(_typical(np.abs(np.triu(found, 1)).max((-2, -1)), 0)) + 1e-30))


def bearings_deg(angles_deg: Any) -> np.ndarray:
    """Azimuths as compass bearings: clockwise from +x, in [0, 360)."""
    return (360 - np.asarray(angles_deg)) % 360
