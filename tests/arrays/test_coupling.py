"""Known coupling, against plain NumPy."""

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
ANGLES = np.array([-30.0, 4.0, 41.0])
FIRST_ROW = np.r_[1, 0.3 * np.exp(1j * (np.pi / 3 - np.arange(3) * np.pi / 8)) / np.arange(1, 4), 0, 0]
COUPLING = toeplitz(FIRST_ROW, FIRST_ROW)
GAINS = np.exp(np.linspace(-0.2, 0.3, 6) * (1 + 2j))
ARRAY = mj.ula(6).with_errors(gains=GAINS, coupling=COUPLING)


def plain_covariance(unknowns, ratios=1.0):
    vectors = COUPLING @ (GAINS[:, None] * np.exp(2j * np.pi * np.outer(np.arange(6), unknowns[:3])))
    return vectors * unknowns[3:6] @ vectors.conj().T + unknowns[6] * ratios * np.eye(6)


def test_the_covariance_and_the_bound_are_those_of_the_plain_formulas():
    ratios, truth = np.linspace(0.5, 2, 6), np.r_[np.sin(np.radians(ANGLES)) / 2, 1, 1, 1, 0.1]
    scene, covariance = mj.Scene.from_angles(ANGLES, 10, sensor_noise=ratios), plain_covariance(truth, ratios)
    np.testing.assert_allclose(scene.covariance(ARRAY), covariance, atol=1e-12)
    changes = [plain_covariance(truth + h, ratios) - plain_covariance(truth - h, ratios) for h in 1e-6 * np.eye(7)]
    slopes = np.linalg.solve(covariance, np.array(changes) / 2e-6)
    bound = np.linalg.inv(100 * np.einsum("iab,jba->ij", slopes, slopes).real)[:3, :3]
    np.testing.assert_allclose(mj.crb(scene, ARRAY, 100), bound, rtol=1e-5)


def test_each_band_may_have_its_own():
    plain, scene = mj.circular(6, 0.5, wavelengths=[1.0, 2.0]), mj.Scene.from_angles(ANGLES, 300)
    both = np.stack([COUPLING, COUPLING.conj()])
    expected = both @ np.asarray(scene.covariance(plain)) @ both.conj().swapaxes(1, 2)
    np.testing.assert_allclose(scene.covariance(plain.with_errors(coupling=both)), expected, atol=1e-12)


def test_mesa_is_exact_with_it():
    estimate = mj.mesa(mj.Scene.from_angles(ANGLES, 10).covariance(ARRAY), ARRAY, 3)
    np.testing.assert_allclose(estimate.angles_deg, ANGLES, atol=1e-6)
    np.testing.assert_allclose(estimate.powers, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("coupling", "cause"), [(np.ones((6, 6)), "singular"), (np.eye(5), "6 x 6"), (np.nan * COUPLING, "finite")]
)
def test_a_bad_matrix_is_refused(coupling, cause):
    with pytest.raises(ValueError, match=cause):
        mj.ula(6).with_errors(coupling=coupling)


def test_a_method_that_needs_the_grid_refuses_it():
    with pytest.raises(ValueError, match="cannot allow for coupling"):
        mj.ss_esprit(jax.numpy.eye(6), ARRAY, 2)
