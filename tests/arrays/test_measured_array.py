"""Tables of responses, against the formulas that made them."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.coordinates import as_directions, towards
from mesa_jax.arrays.manifold import free_response, manifold_of
from mesa_jax.inference.calibration import tabulate

pytestmark = pytest.mark.usefixtures("unoptimised")
POSITIONS = np.array([[0.4, 0, 0], [0, 0.5, 0.1], [-0.3, 0.1, -0.2], [0.1, -0.45, 0.3]])
ROUND = np.arange(0, 360, 4.0)


def cardioids(azimuths, elevations=None, rate=1.0):
    """Each sensor faces outwards, and has a null behind it."""
    units = towards(as_directions(np.asarray(azimuths, float), elevations)).T
    facing = POSITIONS * [1, 1, 0] / np.hypot(*POSITIONS.T[:2])[:, None]
    return 30 * (1 + facing @ units) * np.exp(2j * np.pi * rate * POSITIONS @ units)


def scrambled(responses):
    return responses * np.exp(2j * np.pi * np.random.default_rng(0).random(responses[..., :1, :].shape))


def mismatch(array, wanted, azimuths, elevations=None):
    """The greatest sine of the angle between the array's columns and these."""
    manifold = manifold_of(array, float)
    ours = free_response(manifold, towards(as_directions(azimuths, elevations))[:, : manifold.kind, None])[..., 0]
    cosines = np.abs((ours.conj() * wanted).sum(0)) / np.linalg.norm(ours, axis=0) / np.linalg.norm(wanted, axis=0)
    return np.sqrt(np.abs(1 - cosines**2)).max()


@pytest.mark.parametrize(
    "angles", [ROUND, ROUND[30:60], np.r_[ROUND[:20], ROUND[70:]], np.delete(ROUND, [44, 45])[::-1]]
)
def test_a_circle_or_a_sector_is_interpolated_whatever_the_phases(angles):
    between = np.delete(angles, [0, 19, -1]) + 1.3
    assert mismatch(mj.MeasuredArray(scrambled(cardioids(angles)), angles), cardioids(between), between) < 1e-4


@pytest.mark.parametrize("elevation", [True, False])
def test_an_irregular_grid_on_the_sphere_is_interpolated(elevation):
    rng = np.random.default_rng(1)
    up, around = (
        np.degrees(np.arcsin(np.linspace(-0.6, 0.999, 600))),
        np.arange(600) * 137.508 % 360 + rng.normal(size=600),
    )
    array = mj.MeasuredArray(scrambled(cardioids(around, up)), around % 360, up, elevation=elevation)
    azimuths, heights = rng.uniform(-180, 180, 200), rng.uniform(-30, 90, 200) * elevation
    assert mismatch(array, cardioids(azimuths, heights), azimuths, heights) < 0.01


def test_frequencies_are_interpolated_and_none_outside_is_given():
    hertz = np.arange(800, 1201, 40)
    responses = scrambled(np.stack([cardioids(ROUND, rate=value / 1000) for value in hertz]))
    array = mj.MeasuredArray(responses, ROUND, frequencies_hz=hertz)
    assert mismatch(array.at(1013), cardioids(ROUND, rate=1.013), ROUND) < 1e-4
    with pytest.raises(mj.InputError, match="1300 Hz"):
        array.at([1000, 1300])


def test_mesa_finds_angles_and_powers_and_stays_in_the_sector():
    array = mj.MeasuredArray(scrambled(cardioids(ROUND[25:66])), ROUND[25:66])
    vectors = np.stack([cardioids([131.3, 203.7]), cardioids([131.3, 270])])
    estimate = mj.mesa(vectors * [1, 2] @ vectors.conj().mT + 100 * np.eye(4), array, 2)
    np.testing.assert_allclose(estimate.angles_deg[0], [-156.3, 131.3], atol=1e-3)
    np.testing.assert_allclose(estimate.powers[0], [2, 1], rtol=1e-4)
    assert estimate.angles_deg[1, 0] == pytest.approx(-100)
    with pytest.raises(mj.InputError, match=r"azimuth 0.*table"):
        mj.Scene.from_angles([0], 10).covariance(array)


def test_a_coarse_table_brings_a_warning():
    with pytest.warns(UserWarning, match="coarse"):
        mj.MeasuredArray(cardioids(ROUND[::3], rate=6), ROUND[::3])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.where(ROUND == 8, np.nan, cardioids(ROUND)), ROUND), "8 degrees.*NaN"),
        ((cardioids(ROUND), np.r_[ROUND[:-1], 360]), "repeated.*0 and 360"),
        ((cardioids(ROUND).T, ROUND), "angles_deg.*4 directions"),
        ((cardioids(ROUND), ROUND, None, None, True), "one elevation"),
        ((cardioids(ROUND[ROUND % 180 < 60]), ROUND[ROUND % 180 < 60]), "azimuths from 56 to 180"),
        ((0 * cardioids(ROUND), ROUND), "zero"),
    ],
)
def test_a_bad_table_is_refused(arguments, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.MeasuredArray(*arguments)


def test_recordings_with_bands_of_their_own_make_one_table():
    hertz = [np.arange(900 + number % 7, 1100, 10.0) for number in range(len(ROUND))]
    vectors = [
        np.stack([cardioids([angle], rate=f / 1000) for f in own]) for angle, own in zip(ROUND, hertz, strict=True)
    ]
    table = tabulate([one @ one.conj().mT + np.eye(4) for one in vectors], ROUND, None, hertz)
    assert mismatch(mj.MeasuredArray(*table).at(1000), cardioids(ROUND + 2), ROUND + 2) < 1e-3
