"""Coupling that is known or calibrated, against plain NumPy."""

import json

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz

import mesa_jax as mj
from mesa_jax.model.normalisation import manifold_for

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


def test_each_band_may_have_its_own_coupling():
    plain, scene = mj.circular(6, 0.5, wavelengths=[1.0, 2.0]), mj.Scene.from_angles(ANGLES, 300)
    both = np.stack([COUPLING, COUPLING.conj()])
    expected = both @ np.asarray(scene.covariance(plain)) @ both.conj().swapaxes(1, 2)
    np.testing.assert_allclose(scene.covariance(plain.with_errors(coupling=both)), expected, atol=1e-12)


def test_mesa_is_exact_with_known_coupling():
    estimate = mj.mesa(mj.Scene.from_angles(ANGLES, 10).covariance(ARRAY), ARRAY, 3)
    np.testing.assert_allclose(estimate.angles_deg, ANGLES, atol=1e-6)
    np.testing.assert_allclose(estimate.powers, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("coupling", "cause"), [(np.ones((6, 6)), "singular"), (np.eye(5), "6 x 6"), (np.nan * COUPLING, "finite")]
)
def test_a_bad_matrix_is_refused(coupling, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.ula(6).with_errors(coupling=coupling)


def test_a_method_that_needs_the_grid_refuses_coupling():
    with pytest.raises(mj.InputError, match="coupling"):
        mj.ss_esprit(jax.numpy.eye(6), ARRAY, 2)


@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_the_automatic_model_seeks_coupling_only_where_distances_repeat():
    irregular = mj.SensorArray([[0, 0], [0.3, 0], [0, 0.7], [1.1, 0.9]])
    assert not manifold_for(irregular, mj.Model.auto(), float).neighbours.any()
    assert manifold_for(irregular, mj.Model(coupling=True), float).neighbours.any()
    assert manifold_for(mj.circular(7, 1), mj.Model.auto(), float).neighbours[0, :, 0].tolist() == [0, 1, 2, 3, 3, 2, 1]


@pytest.mark.parametrize("angles", [[-40, -40, -40, 5, 5, 5, 30, 30, 30], np.linspace(-70, 70, 9)], ids=["few", "many"])
def test_a_calibration_finds_coupling_and_its_file_keeps_it(angles, tmp_path):
    """From many angles it is any matrix: here the gains come after the coupling."""
    mixing = COUPLING * (GAINS[None] if len(set(angles)) < 9 else GAINS[:, None])
    vectors = (mixing @ np.asarray(mj.ula(6).steering(np.sin(np.radians(angles)) / 2))).T
    data = vectors[:, :, None] * vectors[:, None].conj() + 0.1 * np.eye(6)[None]
    mj.save_calibration(tmp_path / "c.json", mj.calibrate(data, mj.ula(6), list(angles), coupling=True))
    assert json.loads((tmp_path / "c.json").read_text())["version"] == 3
    calibration = mj.load_calibration(tmp_path / "c.json")
    found = np.asarray(calibration.apply(mj.ula(6)).coupling) * np.asarray(calibration.gains)[None]
    np.testing.assert_allclose(found / found[0, 0], mixing / mixing[0, 0], atol=1e-3)
    with pytest.warns(UserWarning, match="left out.*dB"):
        assert calibration.apply(mj.ula(6), channels=[0, 1, 3]).coupling.shape == (3, 3)
