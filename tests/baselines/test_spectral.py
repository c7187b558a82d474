"""MUSIC, Bartlett and MVDR return the highest true peaks of their textbook spectra."""

import jax
import numpy as np
import pytest
from scipy.signal import find_peaks

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
RING = mj.circular(5, 0.42)
TRIALS = 12


def covariance_of(array, angles, elevations=None, powers=1.0, noise=0.1):
    steering = np.asarray(array.steering(angles, elevations))
    return (steering * powers) @ steering.conj().swapaxes(-1, -2) + noise * np.eye(array.num_sensors)


def sampled(covariance, snapshots):
    white = np.random.default_rng(0).normal(size=(TRIALS, len(covariance), snapshots, 2)) @ [1, 1j]
    data = np.linalg.cholesky(covariance) @ white
    return data @ data.conj().swapaxes(1, 2) / (2 * snapshots)


def textbook(method, covariance, steering):
    noise = np.linalg.eigh(covariance)[1][:, :-2]
    form = {mj.music: -noise @ noise.conj().T, mj.bartlett: covariance, mj.mvdr: -np.linalg.inv(covariance)}[method]
    return np.sum(steering.conj() * (form @ steering), axis=0).real


@pytest.mark.parametrize("method", [mj.music, mj.bartlett, mj.mvdr])
def test_the_peaks_are_those_of_a_fine_grid_in_numpy(method):
    covariances, grid = sampled(covariance_of(RING, [179.0, -130.0], noise=0.3), 30), np.arange(-181, 181, 0.01)
    estimate, steering = method(covariances, RING, 2), np.asarray(RING.steering(grid))
    for covariance, angles in zip(covariances, estimate.angles_deg, strict=True):
        curve = textbook(method, covariance, steering)
        peaks = [peak for peak in find_peaks(curve)[0] if -180 < grid[peak] <= 180]
        np.testing.assert_allclose(angles, np.sort(grid[sorted(peaks, key=curve.__getitem__)[-2:]]), atol=0.006)


@pytest.mark.parametrize("method", [mj.music, mj.mvdr])
def test_singular_covariances_and_an_invalid_one(method):
    covariances = sampled(covariance_of(RING, [-100.0, 20.0], noise=0.001), 4)
    covariances[0], covariances[1] = covariance_of(RING, [20.0, 21.0], powers=[3, 1], noise=0), np.nan
    estimate = method(covariances, RING, 2)
    np.testing.assert_allclose(estimate.angles_deg[0], [20, 21], atol=1e-4)
    np.testing.assert_allclose(estimate.powers[0], [3, 1], rtol=1e-3)
    assert np.isnan(estimate.angles_deg[1]).all()
    np.testing.assert_allclose(estimate.angles_deg[2:], [[-100, 20]] * (TRIALS - 2), atol=3)
    assert estimate.status.tolist() == [0, mj.Status.INVALID_INPUT] + [0] * (TRIALS - 2)


def test_music_is_degenerate_when_the_rank_is_below_the_number_of_sources():
    covariances = sampled(covariance_of(RING, [-100.0, 20.0]), 1)
    covariances[0], covariances[1] = np.eye(5), covariance_of(RING, [20.0])
    assert (mj.music(covariances, RING, 2).status == mj.Status.DEGENERATE).all()


def test_a_line_gives_frequencies_up_to_endfire_in_single_precision():
    array = mj.mra(5, 0.4).with_errors(gains=2 * np.exp(1j * np.arange(5) ** 2))
    scene = mj.Scene([-0.3999, 0.1, 0.103], powers=[1, 2, 3], noise_power=0.1)
    estimate = mj.music(np.asarray(scene.covariance(array), np.complex64), array, 3)
    assert estimate.frequencies.dtype == np.float32
    np.testing.assert_allclose(estimate.frequencies, scene.frequencies, atol=5e-5)
    np.testing.assert_allclose(estimate.powers, scene.powers, rtol=0.01)


def test_elevation_and_bands_with_traced_positions_of_any_size():
    def solve(positions):
        array = mj.SensorArray(positions, wavelengths=[1, 0.7, 0.45], elevation=True)
        scene = mj.Scene.from_angles([-170, 45, 60], 10, elevations_deg=[-30, 10, 88], powers=powers)
        return mj.music(scene.covariance(array), array, 3)

    powers, plane = np.array([[1, 2, 3], [2, 0, 1], [1, 1, 1]]), np.random.default_rng(1).uniform(size=(7, 2))
    estimate = jax.jit(jax.vmap(solve))(np.stack([plane, 5 * plane]))
    np.testing.assert_allclose(estimate.angles_deg, [[-170, 45, 60]] * 2, atol=0.5)
    np.testing.assert_allclose(estimate.elevations_deg, [[30, 10, 88]] * 2, atol=0.5)  # the upper half space
    np.testing.assert_allclose(estimate.band_powers, [powers] * 2, atol=0.02)
    assert not estimate.status.any()


# With this many trials, optimising the program saves more time than it takes.
optimised_music = jax.jit(mj.music, static_argnums=2, compiler_options=mj.compiler_options())


@pytest.mark.parametrize("extent", [(0.6, 0.6, 0.6), (4, 0.3, 0.3)], ids=["solid", "long valleys"])
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_no_source_is_lost_on_the_sphere(extent):
    random = np.random.default_rng(2)
    array = mj.SensorArray(random.uniform(-1, 1, (8, 3)) * extent, elevation=True)
    # Three sources a trial, near corners of the cube over whose faces the grid is laid.
    angles, elevations = np.array([[[-135, -45, 45]], [[35.3, -35.3, 35.3]]]) + random.uniform(-4, 4, (2, 60, 3))
    covariances = np.stack([covariance_of(array, *scene) for scene in zip(angles, elevations, strict=True)])
    estimate = optimised_music(covariances, array, 3)
    np.testing.assert_allclose([estimate.angles_deg, estimate.elevations_deg], [angles, elevations], atol=1e-3)


def test_refine_takes_the_result_and_it_exports_for_cuda():
    array, covariance = mj.circular(5, 0.42, wavelengths=[1, 2], elevation=True), np.ones((3, 2, 5, 5), np.complex64)
    start = jax.eval_shape(lambda r: mj.music(r, array, 2), covariance)
    refined = jax.eval_shape(mj.refine, start, covariance, array)
    assert vars(refined) | {"info": start.info} == vars(start)
    assert jax.export.export(jax.jit(lambda r: mj.music(r, array, 2)), platforms=["cuda"])(covariance).out_avals


def test_refusals():
    with pytest.raises(mj.InputError, match=r"MUSIC.*5 sources for 5 sensors"):
        mj.music(np.eye(5), RING, 5)
    with pytest.raises(mj.InputError, match="2 wavelengths"):
        mj.bartlett(np.eye(5), mj.circular(5, 0.42, wavelengths=[1, 2]), 1)
