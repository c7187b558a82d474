"""A user's method in the wrong unit is refused with the unit's name, and one that is merely bad is not."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies.records import Trials
from mesa_jax.studies.units import check_unit

LINE, RING = mj.ula(6), mj.circular(5, 0.4)
UNITS = {
    "degrees": lambda angles: angles,
    "radians": np.radians,
    "sines of the angles": lambda angles: np.sin(np.radians(angles)),
    "frequencies in cycles per grid step": lambda angles: np.sin(np.radians(angles)) / 2 % 1,
    "phases in radians per grid step": lambda angles: np.pi * np.sin(np.radians(angles)),
    "degrees from the y axis, along which a line lies": lambda angles: 90 - angles,
    "radians from the y axis, along which a line lies": lambda angles: np.radians(90 - angles),
}


def check(values, angles_deg, array=LINE, degrees=False, deviation_deg=0.2, elevations_deg=None):
    truth = np.broadcast_to(angles_deg, (len(values), len(angles_deg))).astype(float)
    if array is LINE:
        deviations = np.cos(np.radians(truth)) * np.radians(deviation_deg) / 2
        trials = Trials(true_frequencies=np.sin(np.radians(truth)) / 2, crb=deviations**2)
    else:
        elevations = None if elevations_deg is None else 0 * truth + elevations_deg
        trials = Trials(true_angles_deg=truth, true_elevations_deg=elevations, crb=0 * truth + deviation_deg**2)
    check_unit(mj.Method(lambda c, a, k: None, degrees=degrees), array, values, trials)


@pytest.mark.parametrize("angles_deg", [[-30], [10, -20, 45]])
@pytest.mark.parametrize(("array", "degrees"), [(LINE, False), (LINE, True), (RING, False)])
@pytest.mark.parametrize("unit", UNITS)
def test_each_unit_is_named_though_a_quarter_of_the_trials_are_outliers(unit, array, degrees, angles_deg):
    random = np.random.default_rng(0)
    angles = random.normal(angles_deg[::-1], 0.3, (16, len(angles_deg)))
    angles[::4] = random.uniform(-90, 90, angles[::4].shape)
    if unit == ("frequencies in cycles per grid step" if array is LINE and not degrees else "degrees"):
        check(UNITS[unit](angles), angles_deg, array, degrees)
    else:
        with pytest.raises(mj.InputError, match=f"seems to return {unit}:"):
            check(UNITS[unit](angles), angles_deg, array, degrees)


def test_radians_and_zenith_angles_are_named_on_a_sphere():
    directions = np.random.default_rng(0).normal([[-140, 20], [25, 60]], 0.3, (16, 2, 2))
    check(directions, [-140, 20], RING, elevations_deg=[25, 60])
    with_zenith = np.stack([directions[:, 0], 90 - directions[:, 1]], axis=1)
    for unit, values in [("radians", np.radians(directions)), ("degrees with zenith angles", with_zenith)]:
        with pytest.raises(mj.InputError, match=f"{unit}:"):
            check(values, [-140, 20], RING, elevations_deg=[25, 60])


@pytest.mark.parametrize("angles_deg", [[0], [0.3], [12], [87], [-3, 3]])
@pytest.mark.parametrize("deviation_deg", [0, 0.05, 1, 10])
def test_a_method_that_is_merely_bad_is_scored(angles_deg, deviation_deg):
    random, truth = np.random.default_rng(0), np.sin(np.radians(angles_deg))[None] / 2
    for count in (1, 16, 128):
        ones = np.ones((count, len(angles_deg)))
        at_random, noisy = random.uniform(-0.5 * ones, 0.5), random.normal(truth * ones, 0.1)
        at_a_sidelobe = truth * random.choice([1, 2], (count, 1))
        for values in (at_random, noisy, at_a_sidelobe, 0 * ones, 1.3 * truth * ones, -truth * ones, np.nan * ones):
            check(values, angles_deg, deviation_deg=deviation_deg)
