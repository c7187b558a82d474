"""The spectrum peaks at the sources, and its plot shows them."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.ndimage import maximum_filter
from scipy.signal import find_peaks

import mesa_jax as mj
from mesa_jax.inference.spectrum import sizes_for
from mesa_jax.model.estimate import Info
from mesa_jax.plots.spectrum import plot_spectrum

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.mra(6)
SEVEN = np.array([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42])


def covariance_of(frequencies, powers):
    steering = np.exp(2j * np.pi * np.outer(ARRAY.indices, frequencies))
    return (steering * powers) @ steering.conj().T + 0.1 * np.eye(6)


def highest_peaks(result, count):
    powers = np.asarray(result.powers)
    peaks = find_peaks(powers)[0]
    peaks = np.sort(peaks[np.argsort(powers[peaks])[-count:]])
    return np.asarray(result.frequencies)[peaks], powers[peaks]


def test_peaks_give_directions_and_powers_of_more_sources_than_sensors():
    powers = 1e-12 * np.linspace(1, 4, 7)
    frequencies, heights = highest_peaks(mj.spectrum(1e-12 * covariance_of(SEVEN, 1e12 * powers), ARRAY), 7)
    np.testing.assert_allclose(frequencies, SEVEN, atol=0.003)
    np.testing.assert_allclose(10 * np.log10(heights / powers), 0, atol=1.5)


def test_one_snapshot_is_enough():
    y = np.exp(2j * np.pi * np.outer(ARRAY.indices, [-0.1, 0.3])) @ [1, 0.7j]
    frequencies, _ = highest_peaks(mj.spectrum(np.outer(y, y.conj()), ARRAY), 2)
    np.testing.assert_allclose(frequencies, [-0.1, 0.3], atol=0.1 / ARRAY.aperture)  # the two are coherent


def test_gains_chosen_angles_and_invalid_trials():
    array = mj.mra(6, 0.25).with_errors(gains=3 * np.exp(1j * np.arange(6) ** 2))
    covariance = mj.Scene.from_angles([20], 10, spacing=0.25).covariance(array)
    result = mj.spectrum(np.stack([covariance, 0 * covariance]).astype(np.complex64), array, angles_deg=[-20, 20])
    assert result.powers.dtype == np.float32
    assert result.powers[0, 0] < 0.01 < 0.5 < result.powers[0, 1] < 1.1
    assert np.isnan(result.powers[1]).all()


def test_the_plot_has_a_band_for_each_finite_interval():
    result = mj.spectrum(covariance_of([-0.25, 0.25], 1), ARRAY)
    angles = np.array([-30.0, 5.0, 30.0])
    estimate = mj.Estimate(angles / 120, angles, np.array([1.0, 0.0, 1.0]), 0.1, 0.0, 2, Info())
    errors = mj.StandardErrors(angles * 0, np.array([1.0, np.inf, 2.0]), angles * 0)
    (axes,) = plot_spectrum(result, estimate, errors, title="$5 or $6").axes
    bands = [(band.get_x(), band.get_width()) for band in axes.patches]
    np.testing.assert_allclose(bands, [(-31.96, 3.92), (26.08, 7.84)])
    assert axes.get_xlim() == (-90, 90)
    with pytest.raises(mj.InputError, match="one trial"):
        plot_spectrum(dataclasses.replace(result, powers=result.powers[None]))


def sensor_covariance(array, angles, elevations=None, powers=1.0):
    steering = np.asarray(array.steering(angles, elevations))
    return (steering * powers) @ steering.conj().swapaxes(-1, -2) + 0.1 * np.eye(array.num_sensors)


def highest_maxima(result, count):
    """The azimuths, the elevations if any, and the heights of the highest peaks, in ascending azimuth."""
    powers = np.atleast_2d(result.powers)[:, 1:]  # -180 is 180
    rows, columns = np.nonzero(powers == maximum_filter(powers, 3, mode=("nearest", "wrap")))
    best = np.argsort(powers[rows, columns])[-count:]
    best = best[np.argsort(columns[best])]
    elevations = None if result.elevations_deg is None else np.asarray(result.elevations_deg)[rows[best]]
    return np.asarray(result.angles_deg)[1:][columns[best]], elevations, powers[rows[best], columns[best]]


def test_a_ring_shows_more_sources_than_sensors_all_the_way_round():
    array = mj.circular(5, 0.6).with_errors(gains=2 * np.exp(1j * np.arange(5)))
    angles, powers = [-130.0, -70.0, -10.0, 45.0, 100.0, 179.0], np.linspace(1, 3, 6)
    result = mj.spectrum(sensor_covariance(array, angles, powers=powers), array)
    assert result.frequencies is None and result.elevations_deg is None
    found, _, heights = highest_maxima(result, 6)
    np.testing.assert_allclose(found, angles, atol=1)
    np.testing.assert_allclose(10 * np.log10(heights / powers), 0, atol=2)


def test_bands_show_a_source_that_is_in_one_alone_and_its_mirror_image_on_request():
    array, powers = mj.circular(4, 0.5, wavelengths=1 / np.linspace(0.4, 2, 12), elevation=True), np.ones((12, 1, 2))
    powers[..., 1] = 6 * (np.arange(12) == 2)[:, None]  # a band with no aliases
    covariance = sensor_covariance(array, [-100.0, 60.0], [40.0, -60.0], powers).astype(np.complex64)
    result = mj.spectrum(np.stack([covariance, np.nan * covariance]), array)
    assert result.powers.dtype == np.float32 and np.isnan(result.powers[1]).all()
    assert (result.elevations_deg[0], result.elevations_deg[-1]) == (0, 90)
    azimuths, elevations, heights = highest_maxima(dataclasses.replace(result, powers=result.powers[0]), 2)
    np.testing.assert_allclose([azimuths, elevations], [[-100, 60], [40, 60]], atol=4)
    np.testing.assert_allclose(10 * np.log10(heights / [12, 6]), 0, atol=3)
    above, below = mj.spectrum(covariance, array, angles_deg=[60], elevations_deg=[60, -60]).powers
    assert above == pytest.approx(below) and above > 3


def test_a_traced_array_shows_its_half_space_or_nan_if_it_is_too_large():
    def spectrum_of(positions):
        array = mj.SensorArray(positions)
        return mj.spectrum(mj.Scene.from_angles([150], 10).covariance(array), array)

    result = jax.jit(jax.vmap(spectrum_of))(np.outer([1, 30], [0, 0.4, 1.1, 1.6]))
    angles, (powers, too_large) = result.angles_deg[0], result.powers
    assert angles[powers.argmax()] == pytest.approx(30, abs=0.3)
    assert not powers[abs(angles) > 91].any() and powers[abs(angles) < 90].all() and np.isnan(too_large).all()


def test_the_grid_follows_the_aperture_and_thins_the_bands_of_a_large_array():
    small, large = (sizes_for(mj.circular(16, radius, wavelengths=np.linspace(1, 9, 99))) for radius in (1, 200))
    assert small.bands == 99 and 8 <= large.bands < 99
    assert large.cells >= 8 * 2 * np.pi * 400
    with pytest.raises(mj.InputError, match="over 2 GB"):
        mj.spectrum(np.eye(400), mj.circular(400, 29, elevation=True))
    with pytest.raises(mj.InputError, match="elevation=True"):
        mj.spectrum(np.eye(6), ARRAY, elevations_deg=[0])


def test_talkers_in_a_room(data_folder):
    recording = mj.load_recording(data_folder / "recordings/talkers/three_b.wav", band_hz="auto")
    metres = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    array = mj.SensorArray(metres, wavelengths=343 / recording.frequencies_hz, elevation=True)
    azimuths = highest_maxima(mj.spectrum(recording.covariance, array), 3)[0]
    np.testing.assert_allclose(np.sort(azimuths % 360), [180, 225, 270], atol=8)
