"""The check that a user's method returns its directions in the unit that the study expects.

A bad method is far from the truth in every unit. One in the wrong unit is close to it in that unit, trial after trial.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import angles_between, as_directions, towards
from mesa_jax.studies.methods import Method
from mesa_jax.studies.records import Trials

# A search over frequencies in [0, 1) may step this far past the end.
_MAX_OVERSHOOT = 0.1
# An answer is close within this many deviations of the Cramer-Rao bound.
_DEVIATIONS = 3
# As shares of the truth's size: a grid or a bias may cost the first, and beyond the second a trial cannot tell units.
_MIN_TOLERANCE, _MAX_TOLERANCE = 0.05, 0.25
# A unit must explain this share of the trials that can tell, and so many times more than the expected one does. A
# sidelobe can take a method to twice the true frequency, but not so much more often than the main lobe.
_MIN_SHARE, _MIN_RATIO = 1 / 3, 5
# The most chance that answers at random come so close. It is small, since many blocks are tested.
_MAX_CHANCE = 1e-7
# Other units are tried on this many trials at each point, since that takes longer than a fast method does.
_TESTED_TRIALS = 256
_DEGREES, _FREQUENCIES = "degrees", "frequencies in cycles per grid step"


def check_unit(method: Method, array: Any, values: np.ndarray, trials: Trials, first_trial: int = 0) -> None:
    """Refuse a block's directions, as a user's method returned them, if they are not in the expected unit.

    `values` are `(trials, K)`, or with elevations `(trials, 2, K)`.
    """
    on_grid = trials.true_frequencies is not None
    expected, spacing = _FREQUENCIES if on_grid and not method.degrees else _DEGREES, array.spacing if on_grid else 0.5
    advice = f"It must return {expected}"
    if expected == _FREQUENCIES:
        advice += ", spacing * sin(angle), or else degrees as Method(function, degrees=True)"
    with np.errstate(invalid="ignore", divide="ignore"):
        unit = (
            _explaining_unit(values.astype(float), trials, spacing, expected) if first_trial < _TESTED_TRIALS else None
        )
    if unit:
        raise InputError(f"The method {method.key!r} seems to return {unit}: read so, its answers are right. {advice}.")
    beyond = values[np.isfinite(values) & (np.abs(values) > max(spacing, 1) + _MAX_OVERSHOOT)]
    if expected == _FREQUENCIES and beyond.size:
        raise InputError(f"The method {method.key!r} returned {beyond[0]:.4g}, which cannot be a frequency. {advice}.")


def _explaining_unit(values: np.ndarray, trials: Trials, spacing: float, expected: str) -> str | None:
    """Return the unit in which the values are close to the truth where the expected one is not, if there is any."""
    from scipy.special import bdtrc

    readers, candidates = _readers(spacing, has_elevations=values.ndim == 3), {}
    expected_errors = _errors(readers.pop(expected)(values), trials, spacing)
    noise = _DEVIATIONS * np.sqrt(trials.crb.mean(axis=1))
    for unit, read in readers.items():
        errors, size = (_errors(read(each), trials, spacing) for each in (values, np.zeros_like(values)))
        tolerance, can_tell = np.maximum(noise, _MIN_TOLERANCE * size), noise < _MAX_TOLERANCE * size
        is_expected = can_tell & (expected_errors <= 2 * tolerance)
        is_explained = can_tell & (errors <= tolerance) & ~is_expected
        if (count := is_explained.sum()) > max(_MIN_SHARE * can_tell.sum(), _MIN_RATIO * is_expected.sum()):
            chance_per_trial = np.mean((tolerance / size)[can_tell] ** values.shape[-1])
            if bdtrc(count - 1, can_tell.sum(), chance_per_trial) < _MAX_CHANCE:
                candidates[unit] = np.median(np.nan_to_num(errors[can_tell], nan=np.inf)), -count
    return min(candidates, key=candidates.__getitem__, default=None)


def _readers(spacing: float, has_elevations: bool) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Return, for each usual unit, the function that turns values in it into degrees."""

    def of_sines(sines: np.ndarray) -> np.ndarray:
        return np.degrees(np.arcsin(sines))

    def of_frequencies(frequencies: np.ndarray) -> np.ndarray:
        return of_sines((frequencies - np.round(frequencies)) / spacing)

    def complement(scale: float, is_turned: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: np.where(is_turned, 90 - scale * values, scale * values)

    origins: dict[str, Any] = {"": False, " from the y axis, along which a line lies": True}
    if has_elevations:
        origins = {
            "": False,
            " with azimuths from the y axis": [[True], [False]],
            " with zenith angles": [[False], [True]],
        }
    return {
        name + origin: complement(scale, is_turned)
        for name, scale in ((_DEGREES, 1), ("radians", 180 / np.pi))
        for origin, is_turned in origins.items()
    } | {
        "sines of the angles": of_sines,
        _FREQUENCIES: of_frequencies,
        "phases in radians per grid step": lambda phases: of_frequencies(phases / (2 * np.pi)),
    }


def _errors(angles_deg: np.ndarray, trials: Trials, spacing: float) -> np.ndarray:
    """Return each trial's root mean square distance from a true source to the nearest angle, in the bound's unit."""
    if trials.true_frequencies is None:
        truth = as_directions(trials.true_angles_deg, trials.true_elevations_deg)
        directions = angles_deg.swapaxes(1, 2) if angles_deg.ndim == 3 else as_directions(angles_deg)
        distances = angles_between(towards(truth), towards(directions))
    else:
        differences = trials.true_frequencies[:, :, None] - spacing * np.sin(np.radians(angles_deg))[:, None]
        distances = np.abs(differences - np.round(differences))
    return np.sqrt(np.mean(distances.min(axis=2) ** 2, axis=1))
