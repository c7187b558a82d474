"""Calibration recovers planted errors, and says when it cannot."""

import jax
import numpy as np
import pytest

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.mra(6)
GAINS = 10 ** (np.array([3, -2, 0, 5, -7, 1]) / 20) * np.exp(1j * np.deg2rad([0, 170, -120, 75, -179, 40]))
OFFSETS = np.array([0.1, -0.08, 0.02, -0.15, 0.05, 0.06])
# Three recordings of up to seven sources, in every test, so that the fit compiles twice: with offsets and without.
SEVEN = [-60, -35, -20, -5, 12, 30, 55]
MIXED = [[-40], [10, 35], SEVEN]


def exact(angles_deg, offsets=0.0, gains=GAINS, noise_power=0.1):
    positions = np.array(ARRAY.indices) / 2 + offsets
    covariances = []
    for number, row in enumerate(angles_deg):
        steering = gains[:, None] * np.exp(2j * np.pi * np.outer(positions, np.sin(np.deg2rad(row))))
        signal = steering @ np.diag(np.geomspace(1, 10, len(row))) @ steering.conj().T
        covariances.append(100.0**number * (signal + noise_power * np.eye(6)))
    return np.array(covariances)


def sampled(covariances, num_snapshots):
    draws = np.random.default_rng(0).normal(size=(2, len(covariances), 6, num_snapshots))
    snapshots = np.linalg.cholesky(covariances / 2) @ (draws[0] + 1j * draws[1])
    return snapshots @ snapshots.conj().swapaxes(1, 2) / num_snapshots


@pytest.mark.parametrize("angles", [MIXED, [SEVEN, SEVEN[1:], SEVEN[:-1]]])
@pytest.mark.parametrize("noise_power", [0, 0.1, 10])
def test_exact_covariances_give_the_gains_in_the_stated_gauge(angles, noise_power):
    covariances = 1e-20 * exact(angles, gains=3j * GAINS, noise_power=noise_power)
    calibration = mj.calibrate(covariances, ARRAY, angles)
    np.testing.assert_allclose(calibration.gains, GAINS, atol=1e-4)
    assert calibration.position_offsets is None


def test_offsets_are_recovered_with_zero_mean():
    calibration = mj.calibrate(exact(MIXED, OFFSETS + 0.3), ARRAY, MIXED, position_offsets=True)
    np.testing.assert_allclose(calibration.position_offsets, OFFSETS, atol=1e-5)
    np.testing.assert_allclose(calibration.gains, GAINS, atol=1e-4)


def test_sampled_single_precision_data_work_without_x64():
    covariances = sampled(exact(MIXED), 1000).astype(np.complex64)
    with jax.enable_x64(False):
        calibration = mj.calibrate(covariances, ARRAY, MIXED)
    assert calibration.gains.dtype == np.complex64
    np.testing.assert_allclose(np.asarray(calibration.gains) / GAINS, 1, atol=0.03)


def test_one_direction_cannot_give_offsets():
    with pytest.raises(mj.InputError, match=r"One direction.*position offsets"):
        mj.calibrate(exact([[10]] * 3), ARRAY, [10, 10, 10], position_offsets=True)


def test_nearly_one_direction_cannot_give_offsets():
    angles = [[10.0], [10.01], list(np.linspace(10, 10.01, 7))]
    with pytest.raises(mj.InputError, match="position offset of channel"):
        mj.calibrate(sampled(exact(angles), 100), ARRAY, angles, position_offsets=True)


@pytest.mark.parametrize(
    "covariances",
    [np.tile(np.eye(6), (3, 1, 1)), sampled(exact(MIXED, gains=GAINS * [1, 1, 0, 1, 1, 1]), 100)],
    ids=["no sources", "dead channel"],
)
def test_sources_that_are_not_received_are_refused(covariances):
    with pytest.raises(mj.InputError, match="cannot determine the calibration"):
        mj.calibrate(covariances, ARRAY, MIXED)


def test_recordings_that_disagree_with_their_angles_are_named():
    with pytest.warns(UserWarning, match=r"recordings \[0\]"):
        mj.calibrate(sampled(exact(MIXED), 1000), ARRAY, [[-20], *MIXED[1:]])
    with pytest.raises(mj.InputError, match=r"calibration: recordings \[.*not explained"):
        mj.calibrate(sampled(exact(MIXED), 1000), ARRAY, [[40], [-10, 70], list(np.linspace(-21, -19, 7))])


def test_a_loose_result_comes_with_a_warning():
    angles = [[10.0], [25.0], list(np.linspace(10, 10.01, 7))]
    with pytest.warns(UserWarning, match="position offset of channel"):
        mj.calibrate(sampled(exact(angles), 100), ARRAY, angles, position_offsets=True)


def test_bad_input_is_named():
    covariances = exact(MIXED)
    with pytest.raises(mj.InputError, match=r"3 recordings.*2 entries in angles_deg"):
        mj.calibrate(covariances, ARRAY, [10, 20])
    with pytest.raises(mj.InputError, match=r"Recording 1 .*angles_deg.*120"):
        mj.calibrate(covariances, ARRAY, [10, 120, 20])
    with pytest.raises(mj.InputError, match="jit"):
        jax.jit(lambda data: mj.calibrate(data, ARRAY, MIXED))(covariances)
    covariances[1, 0, 0] = np.nan
    with pytest.raises(mj.InputError, match=r"Recordings \[1\]"):
        mj.calibrate(covariances, ARRAY, MIXED)


def test_apply_picks_channels_and_refuses_another_array():
    calibration = mj.Calibration(ARRAY.indices, 0.5, GAINS, OFFSETS)
    subset = calibration.apply(mj.LinearArray(np.add(ARRAY.indices, 1)), channels=[3, 0, 1])
    assert subset.indices == (10, 1, 2)
    np.testing.assert_array_equal(subset.gains, GAINS[[3, 0, 1]])
    np.testing.assert_array_equal(subset.position_offsets, OFFSETS[[3, 0, 1]])
    for other, cause in [(mj.ula(6), "sensors at"), (mj.mra(5), "sensors at"), (mj.mra(6, 0.4), "spacing")]:
        with pytest.raises(mj.InputError, match=cause):
            calibration.apply(other)
    with pytest.raises(mj.InputError, match=r"channels.*\[0, 6\]"):
        calibration.apply(ARRAY, channels=[0, 6])


def test_a_circle_gives_its_gains_and_offsets_and_keeps_them_in_a_file(tmp_path):
    array, offsets = mj.circular(6, 0.21, wavelengths=0.5), np.stack([OFFSETS, OFFSETS[::-1]], axis=1) / 4
    real, angles = array.with_errors(gains=GAINS, position_offsets=offsets), [-170, -60, 20, 100]
    covariances = [mj.Scene.from_angles([angle], 10).covariance(real) for angle in angles]
    mj.save_calibration(tmp_path / "c.json", mj.calibrate(covariances, array, angles, position_offsets=True))
    calibration = mj.load_calibration(tmp_path / "c.json")
    np.testing.assert_allclose(calibration.gains, GAINS, atol=1e-4)
    with pytest.warns(UserWarning, match="look alike"):  # to these three, though not to all six
        in_wavelengths = calibration.apply(mj.circular(6, 0.42), channels=[4, 1, 0])
    np.testing.assert_allclose(in_wavelengths.positions, 2 * np.asarray(real.positions)[[4, 1, 0]], atol=1e-5)
    for other, cause in [(mj.circular(6, 0.5), "other positions"), (ARRAY, "made for a SensorArray")]:
        with pytest.raises(mj.InputError, match=cause):
            calibration.apply(other)
    with pytest.raises(mj.InputError, match="other bands"):
        calibration.apply(mj.circular(6, 0.21, wavelengths=[0.5, 0.6]))


def test_recordings_may_have_bands_of_their_own_and_elevations():
    arrays = [mj.circular(6, 0.05, wavelengths=343 / np.array(hertz)) for hertz in ([500, 2000], [900, 3000, 6000])]
    scenes = [mj.Scene.from_angles([angle], 10, elevations_deg=height) for angle, height in [(30, 20), (-100, 50)]]
    covariances = [scene.covariance(one.with_errors(gains=GAINS)) for scene, one in zip(scenes, arrays, strict=True)]
    calibration = mj.calibrate(covariances, arrays, [30, -100], elevations_deg=[20, 50])
    np.testing.assert_allclose(calibration.apply(arrays[0]).gains, GAINS, atol=1e-4)
