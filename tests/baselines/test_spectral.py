"""MUSIC, Bartlett and MVDR return the highest true peaks of their textbook spectra."""

import jax
import numpy as np
import pytest
from scipy.signal import find_peaks

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
RING = mj.circular(5, 0.42)
TRIALS = 12


def steering_of(array, angles, elevations=0):
    turn, up = np.radians(angles), np.radians(elevations)
    units = np.stack(np.broadcast_arrays(np.cos(up) * np.cos(turn), np.cos(up) * np.sin(turn), np.sin(up)))
    return np.exp(2j * np.pi * np.asarray(array.positions) @ units[: array.positions.shape[1]])


def covariance_of(array, angles, elevations=0, powers=1.0, noise=0.1):
    steering = steering_of(array, angles, elevations)
    return (steering * powers) @ steering.conj().T + noise * np.eye(array.num_sensors)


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
    estimate, steering = jax.device_get(method(covariances, RING, 2)), steering_of(RING, grid)
    for covariance, angles in zip(covariances, estimate.angles_deg, strict=True):
        curve = textbook(method, covariance, steering)
        peaks = [peak for peak in find_peaks(curve)[0] if -180 < grid[peak] <= 180]
        np.testing.assert_allclose(angles, np.sort(grid[sorted(peaks, key=curve.__getitem__)[-2:]]), atol=0.006)


@pytest.mark.parametrize("method", [mj.music, mj.mvdr])
def test_singular_covariances_and_an_invalid_one(method):
    covariances = sampled(covariance_of(RING, [-100.0, 20.0], noise=0.001), 4)
    covariances[0], covariances[1] = covariance_of(RING, [20.0, 21.0], powers=[3, 1], noise=0), np.nan
    estimate = jax.device_get(method(covariances, RING, 2))
    np.testing.assert_allclose(estimate.angles_deg[0], [20, 21], atol=1e-4)
    np.testing.assert_allclose(estimate.powers[0], [3, 1], rtol=1e-3)
    assert np.isnan(estimate.angles_deg[1]).all()
    np.testing.assert_allclose(estimate.angles_deg[2:], [[-100, 20]] * (TRIALS - 2), atol=3)
    assert estimate.status.tolist() == [0, mj.Status.INVALID_INPUT] + [0] * (TRIALS - 2)


def test_music_is_degenerate_when_the_rank_is_below_the_number_of_sources():
    covariances = sampled(covariance_of(RING, [-100.0, 20.0]), 1)
    covariances[0], covariances[1] = np.eye(5), covariance_of(RING, [20.0])
    assert mj.music(covariances, RING, 2).status.tolist() == [mj.Status.DEGENERATE] * TRIALS


def test_forward_backward_on_a_traced_line_up_to_endfire_in_single_precision():
    """The cases: a close pair; a coherent one, through gains and coupling with no symmetry; a sensor out of place."""
    indices, gains = np.array([9, 3, 12, 4, 6, 11]), 2 * np.exp(1j * np.arange(6) ** 2) * np.linspace(1, [1, 4, 1], 6).T
    leakage = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [0.1, 0.1j]
    coupling, offsets = np.eye(6) + np.array([0, 1, 0])[:, None, None] * leakage, np.diag([0, 0, 0.01, 0, 0, 0])[:3]
    frequencies = np.array([[-0.3999, 0.1, 0.103], [-0.2, 0.1, 0.25], [-0.2, 0.1, 0.25]])
    mixing = np.stack([np.diag(np.sqrt([1, 2, 3])), [[1, 0, 0], [0, 1, 0], [1j, 0, 0]], np.eye(3)])
    waves = coupling @ (gains[..., None] * np.exp(2j * np.pi * indices[:, None] * frequencies[:, None])) @ mixing
    covariances = (waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(6)).astype(np.complex64)

    def solve(covariance, **errors):
        return mj.music(covariance, mj.LinearArray(indices, 0.4, **errors), 3, forward_backward=True)

    errors = {"gains": gains, "coupling": coupling, "position_offsets": offsets}
    estimate = jax.device_get(jax.jit(jax.vmap(solve))(covariances, **errors))
    assert estimate.frequencies.dtype == np.float32 and estimate.status.tolist() == [0, 0, mj.Status.INVALID_INPUT]
    np.testing.assert_allclose(estimate.frequencies[:2], frequencies[:2], atol=5e-5)
    np.testing.assert_allclose(estimate.powers[0], [1, 2, 3], rtol=0.01)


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


def test_it_exports_for_cuda():
    array, covariance = mj.circular(4, 0.3, wavelengths=[1, 2], elevation=True), np.ones((3, 2, 4, 4), np.complex64)
    solve = jax.jit(lambda r: mj.music(r, array, 2, forward_backward=True))
    assert jax.export.export(solve, platforms=["cuda"])(covariance).out_avals


def test_refusals():
    with pytest.raises(mj.InputError, match=r"MUSIC.*5 sources for 5 sensors"):
        mj.music(np.eye(5), RING, 5)
    with pytest.raises(mj.InputError, match="2 wavelengths"):
        mj.bartlett(np.eye(5), mj.circular(5, 0.42, wavelengths=[1, 2]), 1)
