"""Predicted errors against trials in NumPy, closed forms at the extremes, and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY, SNAPSHOTS = mj.mra(6), 20


def predicted(frequency, snr_db, power=1.0):
    return mj.predict_errors(mj.Scene([frequency], power, 10 ** (-snr_db / 10)), ARRAY, SNAPSHOTS)


@pytest.mark.parametrize("frequency, snr_db", [(0.13, -6), (0.13, -30), (0.498, 0)], ids=["threshold", "lost", "flips"])
def test_a_lone_source_matches_trials_of_the_beamformer(frequency, snr_db):
    """For one source, maximum likelihood is the beamformer's peak."""
    indices, grid = np.array(ARRAY.indices)[:, None], np.arange(-512, 512) / 1024
    draws = np.random.default_rng(0).normal(size=(3000, 7, SNAPSHOTS, 2)) @ np.array([1, 1j]) / 2**0.5
    snapshots = np.exp(2j * np.pi * indices * frequency) * draws[:, :1] + 10 ** (-snr_db / 20) * draws[:, 1:]
    covariances = (snapshots @ snapshots.conj().swapaxes(1, 2)).reshape(-1, 36)
    found = grid[(covariances @ np.exp(2j * np.pi * (indices.T - indices).reshape(36, 1) * grid)).real.argmax(1)]
    errors, errors_deg = (
        (found - frequency + 0.5) % 1 - 0.5,
        np.degrees(np.arcsin(2 * found) - np.arcsin(2 * frequency)),
    )

    result = predicted(frequency, snr_db)
    assert result.outlier_rate == pytest.approx(np.mean(np.abs(errors) > 0.5 / ARRAY.aperture), rel=0.7, abs=1e-3)
    assert result.rmse == pytest.approx(np.mean(errors**2) ** 0.5, rel=0.3)
    assert result.rmse_deg == pytest.approx(np.mean(errors_deg**2) ** 0.5, rel=0.3)


def test_a_strong_source_has_the_bound_for_its_sample_power():
    bound = float(mj.crb(mj.Scene([0.13], noise_power=1e-4), ARRAY, SNAPSHOTS - 1)[0, 0]) ** 0.5
    result = predicted(0.13, 40)
    assert 0 < result.outlier_rate < 1e-50
    assert result.rmse == pytest.approx(bound, rel=1e-3)
    assert result.rmse_deg == pytest.approx(np.degrees(bound / (0.25 - 0.13**2) ** 0.5), rel=1e-3)


def test_a_scene_with_no_bound_has_no_prediction():
    assert np.isnan(predicted(0.13, 0, power=0.0)).all()


@jax.jit
@jax.value_and_grad
def pair_in_two_bands(values):
    """Take four positions, two angles, the SNR, and the weights of the logarithms of the rate and the RMSE."""
    positions, angles, (snr_db,), weights = jnp.split(values, [4, 6, 7])
    scene = mj.Scene.from_angles(angles, snr_db)
    result = mj.predict_errors(scene, mj.SensorArray(positions, wavelengths=[1, 0.5]), 30)
    return weights @ jnp.log(jnp.stack([result.outlier_rate, result.rmse_deg]))


@pytest.mark.parametrize("angles", [(-25, 12), (10, 15)], ids=["apart", "close"])
def test_the_gradient_matches_central_differences(angles):
    values = np.array([0, 0.45, 1.7, 2.4, *angles, -6, 1, 1])
    steps = 1e-6 * np.eye(len(values))
    slopes = [(pair_in_two_bands(values + step)[0] - pair_in_two_bands(values - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(pair_in_two_bands(values)[1], slopes, rtol=1e-4, atol=1e-6)


def test_grating_lobes_are_taken_by_chance_and_mirror_images_never():
    """A grid of whole wavelengths gives each source one alias, which may then be paired with the other source."""
    sines = np.array([-0.2, 0.1])
    angles, aliases = np.degrees(np.arcsin(sines)), np.degrees(np.arcsin(sines - np.sign(sines)))
    squares = [
        np.sum((np.sort([alias, other]) - angles) ** 2) for alias, other in zip(aliases, angles[::-1], strict=True)
    ]
    for snr_db in (20, 80):
        gradient = pair_in_two_bands(np.array([0, 1, 4, 6, *angles, snr_db, 1, 1]))[1]
        assert np.isfinite(gradient).all()
        np.testing.assert_allclose(np.exp(gradient[-2:]), [3 / 4, (np.sum(squares) / 4) ** 0.5], rtol=1e-3)
    gradient = pair_in_two_bands(np.array([0, 0.5, 2, 3, -20, 20, 80, 1, 1]))[1]
    assert np.isfinite(gradient).all()
    assert np.exp(gradient[-2]) < 1e-100


def test_leading_axes_broadcast_in_the_precision_of_the_scene():
    scene = mj.Scene.from_angles(np.float32([20, 90]), 0, elevations_deg=40, correlation=[[1, 0.5j], [-0.5j, 1]])
    scenes = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), scene)
    ring = mj.circular(5, 0.4, elevation=True)
    with jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(lambda: mj.predict_errors(scenes, ring, [[10], [20], [40]]))
    assert result.rmse is None
    assert {(leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(result)} == {((3, 2), "float32")}
    with pytest.raises(mj.InputError, match="num_snapshots has"):
        mj.predict_errors(scenes, ring, [10, 20, 40])


@pytest.mark.parametrize(
    "scene, snapshots, message",
    [([0.1], 20, "must be a Scene"), (mj.Scene([0.1]), [20, 0], "positive"), (mj.Scene([]), 20, "at least one source")],
)
def test_bad_input_is_refused(scene, snapshots, message):
    with pytest.raises(mj.InputError, match=message):
        mj.predict_errors(scene, ARRAY, snapshots)
