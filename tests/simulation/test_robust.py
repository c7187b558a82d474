"""The M-estimate of a covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


@pytest.mark.parametrize("sensors", [2, 6])
def test_gaussian_data_keep_their_scale(sensors):
    snapshots = gaussian(sensors, sensors, seed=1) @ gaussian(sensors, 20_000)
    plain = mj.sample_covariance(snapshots)
    np.testing.assert_allclose(mj.robust_covariance(snapshots), plain, atol=0.01 * np.abs(plain).max())


def test_impulses_cost_little_and_intervals_still_cover(unoptimised, each_trial):
    array, scene, trials = mj.mra(6), mj.Scene.from_angles([-20.0, 10.0, 35.0], snr_db=10), 300
    clean = mj.simulate(jax.random.key(0), scene, array, 200, num_trials=trials)
    is_impulse = np.random.default_rng(1).random((trials, 1, 200)) < 0.02
    spoilt = clean + is_impulse * np.sqrt(1000 * scene.noise_power) * gaussian(trials, 6, 200)
    bound = np.sqrt(np.trace(mj.crb(scene, array, 200)) / 3)
    for snapshots, limit in ((clean, 1.1), (spoilt, 1.15)):
        covariance = mj.robust_covariance(snapshots)
        estimate = each_trial(lambda one: mj.mesa(one, array, 3), covariance)
        misses = np.abs(estimate.frequencies - np.asarray(scene.frequencies))
        assert np.sqrt(np.mean(misses**2)) < limit * bound
        errors = each_trial(lambda *trial: mj.standard_errors(*trial, array, 200), estimate, covariance)
        assert np.mean(misses < 1.96 * errors.frequencies) > 0.925


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_odd_trials_stay_apart_and_finite(dtype):
    trials = np.repeat(gaussian(1, 4, 200), 7, axis=0)
    trials[1] = 0
    trials[2, 1] = 0
    trials[3] = trials[3, :1]
    trials[4, :, 50:] = 0
    trials[5, :, 0] = 1e8
    trials[6, 0, 0] = np.nan
    found = mj.robust_covariance(trials.astype(dtype))
    assert found.dtype == dtype and np.isnan(found[6]).any()
    np.testing.assert_allclose(found[:5], mj.sample_covariance(trials[:5]), atol=0.1)
    np.testing.assert_allclose(found[5], found[0], atol=0.1)


def test_too_few_snapshots_give_the_sample_covariance():
    np.testing.assert_array_equal(mj.robust_covariance(gaussian(4, 3)), mj.sample_covariance(gaussian(4, 3)))


def test_the_gradient_matches_a_finite_difference():
    snapshots, change = gaussian(3, 40) * np.r_[30, np.ones(39)], gaussian(3, 40, seed=1)

    def loss(step):
        return jnp.sum(jnp.abs(mj.robust_covariance(snapshots + step * change)) ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.array([0, 1e-6, -1e-6]))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-6, rtol=1e-5)
