"""`paired_errors` against SciPy's assignment, and `nll` and `refine` of a scene against NumPy and exact covariances."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import mesa_jax as mj
from mesa_jax.simulation.pairing import Bearings, pair_sources

pytestmark = pytest.mark.usefixtures("unoptimised")
LINE, RING, SKY = mj.mra(4), mj.circular(5, 0.42), mj.circular(5, 0.42, elevation=True)


def scenes(angles, elevations=None):
    return jax.jit(jax.vmap(lambda at, up: mj.Scene.from_angles(at, 10, elevations_deg=up)))(angles, elevations)


@pytest.mark.parametrize(
    "array, slots, count", [(LINE, 4, 4), (RING, 2, 3), (SKY, 7, 6)], ids=["line", "too few", "too many, on the sphere"]
)
def test_the_pairing_is_the_best_of_all_and_empty_slots_take_no_source(array, slots, count):
    rng, limit = np.random.default_rng(0), 90 if array is LINE else 180
    (found, up), (truth, true_up) = (rng.uniform(-1, 1, (2, 100, n)) * [[[limit]], [[90]]] for n in (slots, count))
    found[50:][rng.random((50, slots)) < 0.4] = found[-1] = np.nan
    errors = (found[:, None] - truth[..., None] + 180) % 360 - 180
    if array is SKY:
        turn, left, right = np.radians(errors), np.radians(up[:, None]), np.radians(true_up[..., None])
        errors = np.degrees(np.arccos(np.sin(left) * np.sin(right) + np.cos(left) * np.cos(right) * np.cos(turn)))
    sines, true_sines = np.sin(np.radians([found, truth])) if array is LINE else (None, None)
    distances = (sines[:, None] - true_sines[..., None] + 1) % 2 - 1 if array is LINE else errors
    expected = np.full(truth.shape, np.nan)
    for trial, present in enumerate(np.isfinite(found)):
        rows, columns = linear_sum_assignment(distances[trial][:, present] ** 2)
        expected[trial, rows] = errors[trial][:, present][rows, columns]

    up, true_up = (up, true_up) if array is SKY else (None, None)
    estimate = SimpleNamespace(angles_deg=found, elevations_deg=up)
    np.testing.assert_allclose(mj.paired_errors(estimate, scenes(truth, true_up), array), expected, atol=1e-7)
    if array is LINE:
        as_in_a_study = jax.jit(jax.vmap(lambda *sides: pair_sources(*sides, LINE, complete=True).errors_deg))
        sides = (Bearings(each[:50] / 2, None) for each in (sines, true_sines))
        np.testing.assert_allclose(as_in_a_study(*sides), expected[:50], atol=1e-7)


def test_the_errors_have_finite_derivatives_at_zero_at_the_poles_and_in_a_failed_trial():
    truth = np.array([[0.0, 10], [90, 20]])
    found = np.array([truth, [[50, 10], [87, 24]], [[0, -170], [-90, -20]], truth * np.nan])

    def loss(found, truth):
        scene = mj.Scene.from_angles(truth[0], 10, elevations_deg=truth[1])
        errors = mj.paired_errors(SimpleNamespace(angles_deg=found[:, 0], elevations_deg=found[:, 1]), scene, SKY)
        return jnp.sum(jnp.nan_to_num(errors, nan=180) ** 2)

    slopes, scene_slopes = jax.device_get(jax.jit(jax.grad(loss, (0, 1)))(found, truth))
    np.testing.assert_allclose(slopes[[0, 1, 3]], [0 * truth, [[0, 0], [-6, 8]], 0 * truth], atol=1e-9)
    assert np.isfinite(slopes).all() and np.isfinite(scene_slopes).all()


def test_the_likelihood_of_a_scene_and_its_derivative_in_the_scene_the_data_and_the_array():
    wavelengths, positions, powers = np.array([1, 1.7]), np.array([0, 0.4, 1.3]), np.array([[1, 2], [3e3, 1e2]])
    correlation, ratios, noise = np.array([[1, 0.6j], [-0.6j, 1]]), np.array([1, 2, 0.5]), np.array([0.1, 40])
    roots = np.random.default_rng(0).normal(size=(2, 4, 2, 3, 5, 2)) @ np.array([1, 1j])
    data, change = roots @ roots.conj().swapaxes(-1, -2) * np.array([1, 1e3])[:, None, None]

    def plain(step):
        sines = np.sin(np.radians([-20 + step, 35]))
        steering = np.exp(2j * np.pi * np.outer(positions * (1 + step), sines) / wavelengths[:, None, None])
        steering *= np.sqrt(powers)[:, None]
        model = steering @ correlation @ steering.conj().swapaxes(1, 2) + noise[:, None, None] * np.diag(ratios)
        misfit = np.trace(np.linalg.solve(model, data + step * change), axis1=-2, axis2=-1).real
        return np.sum(np.linalg.slogdet(model)[1] + misfit, axis=1)

    def ours(step):
        settings = {"powers": powers, "correlation": correlation, "sensor_noise": ratios}
        scene = mj.Scene.from_angles(jnp.array([-20 + step, 35]), -10 * np.log10(noise), **settings)
        spoilt = (data + step * change).at[0, 1, 0, 0].set(np.nan)
        return mj.nll(scene, spoilt, mj.SensorArray(positions * (1 + step), wavelengths=wavelengths))

    value, slope = jax.device_get(jax.jit(lambda step: jax.jvp(ours, (step,), (1.0,)))(0.0))
    assert np.isnan(value[0]) and slope[0] == 0
    np.testing.assert_allclose(value[1:], plain(0)[1:], rtol=1e-10)
    np.testing.assert_allclose(slope[1:], (plain(1e-6) - plain(-1e-6))[1:] / 2e-6, rtol=1e-5)


def test_one_scene_is_refined_on_a_batch_in_any_units_and_the_likelihood_is_the_estimates():
    scene, moved = (mj.Scene.from_angles(angles, 10) for angles in ([30, -20], [31, -22]))
    covariances = np.asarray(moved.covariance(LINE)) * np.array([1, 1, 1e-3, 1e3, np.nan])[:, None, None]
    estimate = mj.refine(scene, covariances, LINE)
    np.testing.assert_allclose(mj.paired_errors(estimate, scene, LINE), [[1, -2]] * 4 + [[np.nan] * 2], atol=1e-5)
    np.testing.assert_allclose(mj.nll(estimate, covariances, LINE), estimate.nll, rtol=1e-10)
    np.testing.assert_allclose(estimate.nll[:4], np.linalg.slogdet(covariances[:4])[1] + 4)


def test_mistakes_are_named():
    scene, stack, ones = mj.Scene([0.1, 0.2]), np.stack([np.eye(4)] * 3), np.ones((2, 2))
    estimate, bands = mj.Estimate(ones, ones, ones, ones[0], None, None, None), mj.circular(4, 0.3, wavelengths=[1, 2])
    for call, cause in [
        (lambda: mj.paired_errors(ones, scene, LINE), "angles_deg"),
        (lambda: mj.paired_errors(estimate, estimate, LINE), "must be a Scene"),
        (lambda: mj.paired_errors(estimate, scene, RING), "from_angles"),
        (lambda: mj.nll(ones, stack, LINE), "an Estimate or a Scene"),
        (lambda: mj.nll(estimate, stack, LINE), r"estimate has \(2,\) and the covariance has \(3,\)"),
        (lambda: mj.nll(estimate, stack[:2], bands), "band_powers"),
        (lambda: mj.nll(dataclasses.replace(estimate, elevations_deg=ones), stack[0], LINE), "elevation=True"),
        (lambda: mj.nll(dataclasses.replace(estimate, gains=np.ones(4)), stack[0], LINE), "gains but no model"),
        (lambda: mj.refine(jax.tree.map(lambda leaf: np.stack([leaf] * 2), scene), stack[0], LINE), "more scenes"),
    ]:
        with pytest.raises(mj.InputError, match=cause):
            call()
