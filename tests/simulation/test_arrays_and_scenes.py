"""Arrays, scenes, simulation and the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.geometries import parse_array
from mesa_jax.model.likelihood import Parameters, nll

COHERENT = np.array([[1, 1j, 0], [-1j, 1, 0], [0, 0, 1]])


def test_the_papers_arrays():
    assert np.array_equal(mj.mra(6).indices, np.array([1, 2, 7, 10, 12, 14]) - 1)
    assert np.array_equal(mj.nested(4, 4).indices, np.array([1, 2, 3, 4, 5, 10, 15, 20]) - 1)
    assert mj.ula(10).indices == tuple(range(10))


@pytest.mark.parametrize(("sensors", "span"), list(enumerate([1, 3, 6, 9, 13, 17, 23, 29, 36, 43, 50, 58, 68, 79], 2)))
def test_minimum_redundancy_arrays_have_the_known_span_and_no_hole(sensors, span):
    array = mj.mra(sensors)
    assert (array.num_sensors, array.coarray) == (sensors, tuple(range(span + 1)))


def test_a_coprime_coarray_has_holes():
    assert mj.coprime(3, 5).coarray == (0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 12)
    assert mj.coprime(5, 3, extended=True).coarray[:18] == tuple(range(18))


@pytest.mark.parametrize(
    ("text", "indices"),
    [("3, -1,0", (3, -1, 0)), ("ULA:3", (0, 1, 2)), ("nested:1,2", (0, 1, 3)), ("mra:4", (0, 1, 4, 6))],
)
def test_arrays_by_name(text, indices):
    assert parse_array(text).indices == indices


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mj.LinearArray([0, 1, 1, 4]), "repeated"),
        (lambda: mj.LinearArray([0]), "at least two"),
        (lambda: mj.LinearArray(6), "at least two"),
        (lambda: mj.LinearArray([0, 0.5, 2]), "whole numbers"),
        (lambda: mj.LinearArray([0, 1], spacing=0), "positive"),
        (lambda: mj.LinearArray([0, 1], gains=[1, 0]), "gain is zero"),
        (lambda: mj.LinearArray([0, 1], position_offsets=[0.0]), "each of the 2"),
        (lambda: mj.coprime(4, 6), "share no factor"),
        (lambda: parse_array("nested:4"), "nested:4,4"),
        (lambda: mj.Scene([0.1], powers=[-3.0]), "not in dB"),
        (lambda: mj.Scene([0.1, 0.2], powers=[1, 2, 3]), "each of 2"),
        (lambda: mj.Scene([-20.0, 30.0]), "from_angles"),
        (lambda: mj.Scene([0.1], noise_power=-1), "noise_power"),
        (lambda: mj.Scene([0.1, 0.2], correlation=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: mj.Scene([0.1, 0.2], correlation=[[1, 0.5j], [0.5j, 1]]), "Hermitian"),
        (lambda: mj.Scene.from_angles([120], 10).covariance(mj.ula(3)), "within 90"),
        (lambda: mj.sample_covariance(np.ones(6)), "as a column"),
        (lambda: mj.Prior(sector_deg=(60, -60)), "low < high"),
        (lambda: mj.Prior(power_spread_db=0), "positive"),
        (lambda: mj.MesaOptions(effort=-1), "effort"),
    ],
)
def test_mistakes_are_refused_with_their_cause(build, message):
    with pytest.raises(mj.InputError, match=message):
        build()


def test_ambiguous_arrays_draw_a_warning():
    with pytest.warns(UserWarning, match="share the factor 2"):
        mj.LinearArray([1, 3, 9])
    with pytest.warns(UserWarning, match="aliasing"):
        mj.ula(4, spacing=0.7)


def test_steering_follows_the_conventions():
    offsets, gains = np.array([0.01, 0, -0.02]), np.array([1, 2j, 0.5])
    array = mj.LinearArray([4, -1, 0], 0.4, position_offsets=offsets, gains=gains)
    wavelengths = 0.4 * np.array([4, -1, 0]) + offsets
    expected = gains * np.exp(2j * np.pi * wavelengths * np.sin(np.deg2rad(25)))
    np.testing.assert_allclose(array.steering(array.to_frequencies(25.0))[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(array.to_angles_deg(np.array([0.2, -0.4])), [30, -90])


def test_simulated_snapshots_have_the_scenes_covariance():
    array, scene = mj.mra(4), mj.Scene([-0.2, 0.1, 0.3], [1, 4, 0.25], 0.5, COHERENT)
    mixing = np.exp(2j * np.pi * np.outer(array.indices, [-0.2, 0.1, 0.3])) * [1, 2, 0.5]
    expected = mixing @ COHERENT @ mixing.conj().T + 0.5 * np.eye(4)
    np.testing.assert_allclose(scene.covariance(array), expected, atol=1e-12)
    snapshots = mj.simulate(jax.random.key(0), scene, array, 50_000)
    np.testing.assert_allclose(mj.sample_covariance(snapshots), expected, atol=5 * np.abs(expected).max() / 50_000**0.5)


def test_precision_follows_the_input():
    scene = mj.Scene(np.float32([0.1]))
    shape = jax.eval_shape(lambda key: mj.simulate(key, scene, mj.mra(4), 8, num_trials=3), jax.random.key(0))
    assert (shape.shape, shape.dtype) == ((3, 4, 8), jnp.complex64)


def test_the_likelihood_is_the_gaussian_one():
    array, scene = mj.mra(4), mj.Scene([-0.2, 0.1], [1, 4], 0.5)
    model, data = np.asarray(scene.covariance(array)), np.asarray(mj.Scene([0.3]).covariance(array))
    expected = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, data)).real
    assert nll(Parameters(scene.frequencies, scene.powers, scene.noise_power), data, array) == pytest.approx(expected)
