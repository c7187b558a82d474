"""The implicit derivative against central differences of the whole solver.

Compiling the solver is slow, so one program gives a case's value and all its derivatives, at a point and at that
point's neighbours. Each coordinate of the point moves the problem along one random direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax._kernels.compiling import quick_jit

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.mra(6)
THREE = np.array([-0.2, -0.1, 0.2])
SEVEN = np.array([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42])
DIRECTIONS = ["real covariance", "imaginary covariance", "real snapshots", "imaginary snapshots"]
DIRECTIONS += ["offsets", "real gains", "imaginary gains"]
STEP = 1e-5
POINTS = STEP * np.concatenate([np.zeros((1, 7)), np.eye(7), -np.eye(7)])
NOTHING = np.zeros((6, 6))
_random = np.random.default_rng(0)
SQUARE, WIDE, PER_SENSOR = (0.1 * _random.normal(size=shape) for shape in [(6, 6), (6, 100), (3, 6)])
HERMITIAN = np.stack([SQUARE + SQUARE.T, 1j * (SQUARE - SQUARE.T)])


def steering(frequencies):
    return np.exp(2j * np.pi * np.outer(ARRAY.indices, frequencies))


def draw(frequencies, noise_power=0.1, mixing=None, seed=1):
    signals = steering(frequencies) if mixing is None else steering(frequencies) @ mixing
    real, imaginary = np.random.default_rng(seed).normal(size=(2, signals.shape[1] + 6, 100)) / np.sqrt(2)
    return np.hstack([signals, np.sqrt(noise_power) * np.eye(6)]) @ (real + 1j * imaginary)


def moved_data(point, snapshots, added):
    covariance = mj.sample_covariance(snapshots + (point[2] + 1j * point[3]) * WIDE)
    return covariance + added + point[0] * HERMITIAN[0] + point[1] * HERMITIAN[1]


def moved_array(point):
    gains = 1 + 0.1 * PER_SENSOR[0] + (point[5] + 1j * point[6]) * PER_SENSOR[1]
    return ARRAY.with_errors(position_offsets=(0.05 + point[4]) * PER_SENSOR[2], gains=gains)


def outputs(estimate):
    return [estimate.frequencies, estimate.angles_deg, estimate.powers, estimate.noise_power, estimate.nll]


class Derivatives(NamedTuple):
    """At each of POINTS. The outputs lie along one axis, and the directions along those after it."""

    estimate: mj.Estimate
    value: np.ndarray
    forward: np.ndarray
    reverse: np.ndarray
    second: np.ndarray


@pytest.fixture(scope="module")
def three():
    def solve(point, snapshots, added, prior):
        data, array = moved_data(point, snapshots, added), moved_array(point)
        estimate = mj.mesa(data, array, 3, prior=prior, num_snapshots=100)
        return jnp.hstack(outputs(estimate)), estimate

    def first(point, *data):
        value, linear, estimate = jax.linearize(lambda x: solve(x, *data), point, has_aux=True)
        (reverse,) = jax.vmap(jax.linear_transpose(linear, point))(jnp.eye(value.size))
        return reverse, (estimate, value, jax.vmap(linear, out_axes=1)(jnp.eye(7)), reverse)

    def both(*arguments):
        second, rest = jax.jacfwd(first, has_aux=True)(*arguments)
        return Derivatives(*rest, second)

    program = quick_jit(jax.vmap(both, (0, None, None, None)))
    return lambda snapshots, added=NOTHING, prior=None: jax.device_get(program(POINTS, snapshots, added + 0j, prior))


def differences(values):
    return np.moveaxis(values[1:8] - values[8:], 0, -1) / (2 * STEP)


def assert_close(actual, expected, tolerance):
    """The relative error of each of the five outputs along each direction."""
    count = (len(actual) - 2) // 3
    for name, rows in zip("fapsn", np.split(np.arange(len(actual)), [count, 2 * count, -2, -1]), strict=True):
        error, size = (np.linalg.norm(x[rows].reshape(-1, 7), axis=0) for x in (actual - expected, expected))
        assert (error <= tolerance * size).all(), (name, dict(zip(DIRECTIONS, error / size, strict=True)))


def assert_right(result, second_order=True):
    assert (result.estimate.status == mj.Status.CONVERGED).all()
    assert_close(result.forward[0], differences(result.value), 1e-4)
    assert_close(result.reverse[0], result.forward[0], 1e-8)
    if second_order:
        assert_close(result.second[0], differences(result.reverse), 1e-4)


@pytest.mark.parametrize(
    "snapshots",
    [draw(THREE), draw([-0.2, 0.1, 0.11]), draw(THREE, mixing=np.array([[1, 0], [np.exp(1j), 0], [0, 1]]))],
    ids=["uncorrelated", "close", "coherent"],
)
def test_fewer_sources_than_sensors(three, snapshots):
    assert_right(three(snapshots))


def test_noise_free_data_have_finite_derivatives(three):
    vectors = np.asarray(moved_array(POINTS[0]).steering(THREE))
    result = three(np.zeros((6, 100), complex), vectors @ vectors.conj().T)
    assert np.isfinite(result.second[0]).all()
    assert not result.forward[0, -2].any()


def test_a_vanished_source_leaves_the_others_their_derivatives(three):
    array = moved_array(POINTS[0])
    truth = np.array([-0.2, 0.2, 1.0, 2.0, 0.1])

    def model(x):
        positions = np.array(array.indices) + 2 * np.asarray(array.position_offsets)
        vectors = np.asarray(array.gains)[:, None] * np.exp(2j * np.pi * np.outer(positions, x[:2]))
        return (vectors * x[2:4]) @ vectors.conj().T + x[4] * np.eye(6)

    result = three(np.zeros((6, 100), complex), model(truth))
    assert result.estimate.status[0] == mj.Status.DEGENERATE
    assert np.isfinite(result.second[0]).all()
    # At an exact covariance, the two true sources move by weighted least squares.
    slopes = [(model(truth + h) - model(truth - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    whitened = np.linalg.inv(model(truth)) @ np.concatenate([slopes, HERMITIAN])
    products = np.einsum("imn,jnm->ij", whitened[:5], whitened).real
    expected = np.linalg.solve(products[:, :5], products[:, 5:])
    present = np.sort(np.argsort(result.estimate.powers[0])[1:])
    np.testing.assert_allclose(result.forward[0][[*present, *(6 + present), 9], :2], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "angles_deg, active",
    [([-30, 5, 35], "none"), ([-30, 5, 41], "edge"), ([-30, 20, 22], "separation"), ([-30, 39, 41], "both")],
)
def test_with_a_prior(three, angles_deg, active):
    prior = mj.Prior(sector_deg=(-40, 40), power_spread_db=1.0, min_separation_deg=3.0)
    result = three(draw(np.sin(np.deg2rad(angles_deg)) / 2, mixing=np.diag([2, 1, 1])), prior=prior)
    angles = result.estimate.angles_deg[0]
    assert np.isclose(angles[2], 40) == (active in ("edge", "both"))
    assert np.isclose(angles[2] - angles[1], 3) == (active in ("separation", "both"))
    assert_right(result)


@pytest.mark.parametrize("seed", [3, 5])
def test_a_pair_that_presses_hard_on_its_least_separation(three, seed):
    prior = mj.Prior(sector_deg=(-40, 40), power_spread_db=1.0, min_separation_deg=3.0)
    snapshots = draw(np.sin(np.deg2rad([-30, 20, 22])) / 2, mixing=np.diag([2, 1, 1]), seed=seed)
    assert_right(three(snapshots, prior=prior))


@pytest.fixture(scope="module")
def seven():
    """The other order: derivatives of `vmap(jit(mesa))`, summed over the trials that converged."""
    solve = jax.vmap(jax.jit(lambda covariance, array: mj.mesa(covariance, array, 7)), (0, None))

    def masked_sum(point, snapshots, added):
        estimate = solve(jax.vmap(moved_data, (None, 0, 0))(point, snapshots, added), moved_array(point))
        good = estimate.status == mj.Status.CONVERGED
        return jnp.where(good[:, None], jnp.column_stack(outputs(estimate)), 0).sum(0), estimate

    @quick_jit
    def first(point, *data):
        value, linear, estimate = jax.linearize(lambda x: masked_sum(x, *data), point, has_aux=True)
        (reverse,) = jax.vmap(jax.linear_transpose(linear, point))(jnp.eye(value.size))
        return Derivatives(estimate, value, jax.vmap(linear, out_axes=1)(jnp.eye(7)), reverse, None)

    def run(snapshots):
        """One trial beside three invalid ones: NaN, infinite, and indefinite."""
        added = np.array([NOTHING, NOTHING + np.nan, NOTHING + np.inf, -np.diag([9, 0, 0, 0, 0, 0])], complex)
        results = [first(point, np.stack([snapshots, *[0 * snapshots] * 3]), added) for point in POINTS]
        result = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        assert (result.estimate.status[:, 1:] == mj.Status.INVALID_INPUT).all()
        return result._replace(estimate=jax.tree.map(lambda leaf: leaf[:, 0], result.estimate))

    return run


def test_more_sources_than_sensors_beside_invalid_trials(seven):
    assert_right(seven(draw(SEVEN, noise_power=1.0)), second_order=False)


def test_a_noise_power_of_zero_is_held(seven):
    vectors = np.asarray(moved_array(POINTS[0]).steering(SEVEN))
    signal = vectors @ vectors.conj().T
    below_zero = signal - 0.5 * np.linalg.eigvalsh(signal)[0] * np.eye(6)
    result = seven(np.pad(10 * np.linalg.cholesky(below_zero), ((0, 0), (0, 94))))
    assert result.estimate.noise_power.max() < 1e-8
    assert not result.forward[0, -2].any(), result.estimate.noise_power
    result.value[:, -2] = 0  # its floor follows the covariance's scale
    assert_right(result, second_order=False)


def test_a_masked_degenerate_trial_adds_nothing(seven):
    result = seven(np.pad(10 * np.eye(6, dtype=complex), ((0, 0), (0, 94))))
    assert result.estimate.status[0] == mj.Status.DEGENERATE
    assert not result.reverse[0].any()
    assert not result.forward[0].any()


def test_simulate_is_differentiable_in_the_scene_and_the_array():
    def snapshots(point):
        coefficient = 0.5j + point[3] * (1 + 1j)
        correlation = jnp.array([[1, coefficient], [coefficient.conj(), 1]])
        scene = mj.Scene(THREE[:2] + point[0], np.array([1, 2]) + point[1], 0.1 + point[2], correlation)
        return mj.simulate(jax.random.key(0), scene, moved_array(point), 4)

    values, slopes = quick_jit(jax.vmap(lambda x: (snapshots(x), jax.jacfwd(snapshots)(x))))(POINTS)
    np.testing.assert_allclose(slopes[0], differences(np.asarray(values)), rtol=1e-5, atol=1e-8)
