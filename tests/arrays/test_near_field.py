"""Spherical waves, against the distances from a point to each sensor."""

import jax
import numpy as np
import pytest

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
POSITIONS = np.array([2, 2.5, 4, 5])
ARRAY = mj.SensorArray(POSITIONS, distance=True)


def plain_covariance(angle, inverse_distance, power=1.0, noise=0.1):
    point = np.exp(1j * np.radians(angle)) / inverse_distance
    lengths = np.abs(point - 1j * (POSITIONS - POSITIONS.mean()))
    vector = np.exp(-2j * np.pi * lengths) / (lengths * inverse_distance)
    return power * np.outer(vector, vector.conj()) + noise * np.eye(4)


@pytest.mark.parametrize(
    "array", [ARRAY, mj.SensorArray(POSITIONS), mj.LinearArray([4, 5, 8, 10])], ids=["near", "far", "line"]
)
def test_any_array_receives_a_near_source_as_a_spherical_wave(array):
    covariance = mj.Scene.from_angles([25], 10, distances=4).covariance(array)
    np.testing.assert_allclose(covariance, plain_covariance(25, 1 / 4), atol=1e-12)


def test_the_bound_is_on_the_angle_and_the_inverse_distance():
    truth = np.array([25, 1 / 4, 1, 0.1])
    changes = [plain_covariance(*(truth + step)) - plain_covariance(*(truth - step)) for step in 1e-6 * np.eye(4)]
    slopes = np.linalg.solve(plain_covariance(*truth), np.array(changes) / 2e-6)
    bound = np.linalg.inv(100 * np.einsum("iab,jba->ij", slopes, slopes).real)[:2, :2]
    np.testing.assert_allclose(mj.crb(mj.Scene.from_angles([25], 10, distances=4), ARRAY, 100), bound, rtol=1e-5)


def test_a_near_source_is_placed_and_a_far_one_keeps_its_angle():
    data = np.stack([plain_covariance(25, 1 / 4), mj.Scene.from_angles([-40], 10).covariance(ARRAY)])
    estimate = mj.mesa(data, ARRAY, 1)
    np.testing.assert_allclose(estimate.angles_deg[:, 0], [25, -40], atol=1e-6)
    np.testing.assert_allclose(1 / estimate.distances[:, 0], [1 / 4, 0], atol=1e-8)
    errors = mj.standard_errors(estimate, data, ARRAY, 100).distances[:, 0]
    bound = mj.crb(mj.Scene.from_angles([25], 10, distances=4), ARRAY, 100)[1, 1] ** 0.5
    np.testing.assert_allclose(errors, [4**2 * bound, np.inf], rtol=1e-4)


@pytest.mark.parametrize("distances", [0, -1, np.nan, [1, 2, 3]])
def test_bad_distances_are_refused(distances):
    with pytest.raises(mj.InputError, match="distances"):
        mj.Scene.from_angles([10, 40], 10, distances=distances)


def test_a_study_places_its_sources_at_their_distances():
    study = mj.Study(array=ARRAY, angles_deg=[25], distances=4, num_snapshots=100, sweep={"snr_db": [10]})
    scene = study.scenes.scene(jax.random.key(0), study.points[0], 1, False)
    np.testing.assert_allclose(scene.covariance(ARRAY), plain_covariance(25, 1 / 4), atol=1e-12)
