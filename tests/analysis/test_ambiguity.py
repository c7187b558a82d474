"""Directions that look alike, against the steering vectors themselves."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis.ambiguity import ambiguous_sources, array_ambiguity
from mesa_jax.analysis.solution import Solution

RING = np.asarray(mj.circular(6, 0.45).positions)
SOUND = 343 / np.linspace(100, 7900, 128)


@pytest.mark.parametrize(
    "array",
    [
        mj.circular(5, 0.42),
        mj.circular(5, 0.03),
        mj.rectangular(2, 2),
        mj.rectangular(4, 3, elevation=True),
        mj.SensorArray([0, 0.5, 2, 3]),
        mj.SensorArray([0, 0.1, 0.2, 0.3], wavelengths=SOUND),
    ],
)
def test_sound_arrays_have_no_ambiguity(array):
    assert array_ambiguity(array, None) is None


@pytest.mark.parametrize(
    "array",
    [
        mj.circular(5, 3.0),
        mj.rectangular(4, 3, 0.6, elevation=True),
        mj.SensorArray([0, 0.1, 0.2, 0.3], wavelengths=SOUND[60]),
        mj.SensorArray([[0, 0], [0.01, 0.5], [0, 1], [0, 1.5]]),
        mj.SensorArray(np.column_stack([RING, 0.01 * (-1) ** np.arange(6)]), elevation=True),
    ],
)
def test_sparse_and_nearly_flat_arrays_are_ambiguous(array):
    pair = np.array(array_ambiguity(array, None))
    first, second = np.asarray(array.steering(*pair.T)).T
    assert abs(np.vdot(first, second) / array.num_sensors) ** 2 > 0.9 and np.ptp(pair, axis=0).max() > 10


def test_a_sector_settles_it():
    assert array_ambiguity(mj.SensorArray([0.0, 1, 2, 3]), (-25, 25)) is None


@pytest.mark.parametrize(("error", "expected"), [(0.01, []), (0.5, [150])])
def test_a_near_alias_matters_only_in_poor_data(error, expected):
    array = mj.SensorArray([[0, 0], [0.01, 0.5], [0, 1], [0, 1.5]])
    estimate = mj.Estimate(None, np.array([30.0]), *[None] * 5)
    frame = Solution(estimate, mj.StandardErrors(None, np.array([error]), None), *[None] * 5)
    found = ambiguous_sources(frame, array, None)
    assert [pair.second[0] for pair in found.values()] == pytest.approx(expected, abs=1)
