"""Every kind of array warns of directions that look alike, once, when it is built."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.ambiguities import BeamPattern
from mesa_jax.arrays.kinds import with_distance

RING = np.asarray(mj.circular(6, 0.45).positions)
SOUND = 343 / np.linspace(100, 7900, 128)
SPARSE, ANGLES = np.array([0, 1, 3, 7, 8]), np.arange(-60, 61)


def table(spacing):
    return mj.MeasuredArray(np.exp(2j * np.pi * spacing * np.outer(SPARSE, np.sin(np.radians(ANGLES)))), ANGLES)


@pytest.mark.parametrize(
    "build",
    [
        lambda: mj.circular(5, 0.42),
        lambda: mj.circular(5, 0.03),
        lambda: mj.rectangular(2, 2),
        lambda: mj.rectangular(4, 3, elevation=True),
        lambda: mj.SensorArray([0, 0.5]),
        lambda: mj.SensorArray([0, 0.5, 2, 3]),
        lambda: mj.SensorArray([0, 0.1, 0.2, 0.3], wavelengths=SOUND),
        lambda: table(0.5),
    ],
)
@pytest.mark.parametrize("double", [False, True])
def test_sound_arrays_draw_no_warning(build, double):
    with jax.enable_x64(double):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: mj.SensorArray(SPARSE),
        lambda: mj.SensorArray(0.51 * SPARSE),
        lambda: mj.circular(5, 3.0),
        lambda: mj.rectangular(4, 3, 0.6, elevation=True),
        lambda: mj.SensorArray(0.7 * np.arange(300)),
        lambda: mj.SensorArray([0, 0.1, 0.2, 0.3], wavelengths=SOUND[60]),
        lambda: mj.SensorArray([[0, 0], [0.01, 0.5], [0, 1], [0, 1.5]]),
        lambda: mj.SensorArray(np.column_stack([RING, 0.01 * (-1) ** np.arange(6)]), elevation=True),
    ],
)
def test_sparse_and_nearly_flat_arrays_are_ambiguous(build):
    with pytest.warns(UserWarning, match="look alike"):
        array = build()
    pair, positions = np.radians(BeamPattern(array).worst_pair()), np.asarray(array.positions / array.wavelengths)
    (azimuths, ups), positions = pair.T, positions if positions.ndim == 2 else np.outer(positions, [0, 1])
    units = np.stack([np.cos(ups) * np.cos(azimuths), np.cos(ups) * np.sin(azimuths), np.sin(ups)])
    first, second = np.exp(2j * np.pi * positions @ units[: positions.shape[1]]).T
    assert abs(np.vdot(first, second) / array.num_sensors) ** 2 > 0.9 and np.degrees(np.ptp(pair, axis=0)).max() > 10


@pytest.mark.parametrize(
    "build", [lambda: mj.LinearArray(SPARSE, 1.0), lambda: mj.SensorArray(SPARSE), lambda: table(1)]
)
def test_each_kind_warns_once_from_the_users_line(build):
    with pytest.warns(UserWarning, match="aliasing") as caught:
        array = build().with_errors(gains=np.ones(5))
        if not isinstance(array, mj.MeasuredArray):
            with_distance(array)
        if isinstance(array, mj.SensorArray):
            mj.Calibration(None, None, np.ones(5), positions=SPARSE).apply(array)
    assert [warning.filename for warning in caught] == [__file__]


def test_constant_positions_are_checked_under_jit_and_traced_ones_pass():
    with pytest.warns(UserWarning, match="aliasing"):
        jax.eval_shape(lambda gains: mj.SensorArray(SPARSE, gains=gains), np.ones(5))
    jax.eval_shape(mj.SensorArray, SPARSE)
