"""The methods that the paper compares MESA with, against exact covariances, NumPy and published errors.

Each method is compiled once, for one batch that holds all of its cases.
"""

from functools import cache

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench import reference

pytestmark = pytest.mark.usefixtures("unoptimised")
EXPERIMENT_2 = np.array([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42])
# The root of the mean Cramer-Rao bound in Experiment 2 at 10 dB.
EXPERIMENT_2_BOUND = 5.4e-4
SHUFFLED = mj.LinearArray([14, 5, 18, 6, 11, 16], gains=np.exp(1j * np.arange(6)))
NARROW = mj.LinearArray([0, 1, 4, 6], spacing=0.25)
SCENES = {
    "ss_music": (SHUFFLED, EXPERIMENT_2),
    "ss_esprit": (SHUFFLED, EXPERIMENT_2),
    "wls": (SHUFFLED, EXPERIMENT_2),
    "mnomp": (NARROW, np.array([-0.2, 0.1])),
    "ram": (NARROW, np.array([-0.2, 0.1])),
    "melt": (mj.ula(10), np.array([4, 6, 17]) / 19 - 0.5),
}
EXACT, NOISE_FREE, TINY, BROKEN, INVISIBLE, SAMPLED = 0, 1, 2, 3, 4, slice(5, None)


def steering(array, frequencies):
    gains = np.ones(array.num_sensors) if array.gains is None else np.asarray(array.gains)
    return gains[:, None] * np.exp(2j * np.pi * np.outer(array.indices, frequencies))


def call(name, covariance, array, count, noise_power=0.1):
    known = {"ram": {"noise_power": noise_power, "num_snapshots": 200}, "melt": {"noise_power": noise_power}}
    return getattr(mj, name)(covariance, array, count, **known.get(name, {}))


@cache
def solved(name):
    array, frequencies = SCENES[name]
    vectors, noise = steering(array, frequencies), 0.1 * np.eye(array.num_sensors)
    exact, stray = vectors @ vectors.conj().T + noise, steering(array, [0.4])
    trials = 10 if name == "ram" else 200
    draws = np.random.default_rng(0).normal(size=(trials, array.num_sensors, 200, 2)) @ [1, 1j]
    data = np.linalg.cholesky(exact) @ draws
    special = [exact, exact - noise, 1e-12 * exact, np.nan * exact, exact + 2 * stray @ stray.conj().T]
    covariances = np.concatenate([special, data @ data.conj().swapaxes(1, 2) / 400])
    noise_powers = np.array([0.1, 0, 1e-13, 0.1, 0.1] + [0.1] * trials)
    if name == "ram":
        covariances[BROKEN], noise_powers[BROKEN] = exact, -1
    return covariances, jax.tree.map(np.asarray, call(name, covariances, array, len(frequencies), noise_powers))


def rmse(name):
    return np.sqrt(np.mean((solved(name)[1].frequencies[SAMPLED] - SCENES[name][1]) ** 2))


@pytest.mark.parametrize("name", SCENES)
def test_exact_covariances_give_the_sources(name):
    estimate, frequencies = solved(name)[1], SCENES[name][1]
    # RAM may move Y by the noise's size, which biases it unless there is no noise.
    tolerance = 2e-3 if name == "ram" else 1e-8
    np.testing.assert_allclose(estimate.frequencies[EXACT], frequencies, atol=tolerance)
    np.testing.assert_allclose(estimate.frequencies[NOISE_FREE], frequencies, atol=1e-6)
    np.testing.assert_allclose(estimate.powers[EXACT], 1, rtol=1e-2 if name == "ram" else 1e-4)
    np.testing.assert_allclose(estimate.noise_power[EXACT], 0.1, rtol=1e-6)
    assert estimate.status[EXACT] == mj.Status.CONVERGED


@pytest.mark.parametrize("name", SCENES)
def test_scale_changes_nothing_and_a_bad_trial_is_flagged_alone(name):
    estimate = solved(name)[1]
    np.testing.assert_allclose(estimate.frequencies[TINY], estimate.frequencies[EXACT], atol=1e-8)
    np.testing.assert_allclose(estimate.powers[TINY], 1e-12 * estimate.powers[EXACT], rtol=1e-6)
    assert np.flatnonzero(estimate.status == mj.Status.INVALID_INPUT).tolist() == [BROKEN]
    assert np.flatnonzero(np.isnan(estimate.nll)).tolist() == [BROKEN]


@pytest.mark.parametrize("name", ["mnomp", "ram"])
def test_only_visible_directions_are_returned(name):
    assert (np.abs(solved(name)[1].frequencies[INVISIBLE]) <= NARROW.spacing).all()


def test_ss_music_matches_the_numpy_loop():
    covariances, estimate = solved("ss_music")
    gains = np.asarray(SHUFFLED.gains)
    for covariance, found in zip(covariances[SAMPLED], estimate.frequencies[SAMPLED], strict=True):
        expected = reference.coarray_root_music(covariance / np.outer(gains, gains.conj()), SHUFFLED.indices, 7)
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_error_levels_in_experiment_2():
    """doatools.py's coarray root-MUSIC gives 3.1 times the bound, and WLS is asymptotically efficient."""
    assert rmse("ss_music") / EXPERIMENT_2_BOUND == pytest.approx(3.1, rel=0.15)
    assert rmse("ss_esprit") / EXPERIMENT_2_BOUND < 3.1 * 1.15
    assert rmse("wls") / EXPERIMENT_2_BOUND < 1.15


def test_melt_finds_experiment_1s_grid_points():
    assert rmse("melt") < 1e-12


def test_mnomp_maximises_the_deterministic_likelihood():
    covariances, estimate = solved("mnomp")

    def captured(covariance, frequencies):
        basis = np.linalg.qr(steering(NARROW, frequencies))[0]
        return np.trace(basis.conj().T @ covariance @ basis).real

    for covariance, found in zip(covariances[SAMPLED], estimate.frequencies[SAMPLED], strict=True):
        neighbours = found + 1e-6 * np.vstack([np.eye(2), -np.eye(2)])
        assert all(captured(covariance, other) < captured(covariance, found) for other in neighbours)


def test_ram_has_the_bias_of_an_interior_point_solver_and_the_scatter_of_mnomp():
    """The outside value is from eight passes of the same programs in CVXPY 1.9 with Clarabel."""
    frequencies = solved("ram")[1].frequencies
    np.testing.assert_allclose(frequencies[EXACT], [-0.19897, 0.09897], atol=5e-5)
    assert np.sqrt(np.mean((frequencies[SAMPLED] - frequencies[EXACT]) ** 2)) < 1.5 * rmse("mnomp")


@pytest.mark.parametrize(
    ("name", "array", "count", "cause"),
    [
        ("ss_music", mj.LinearArray([0, 1, 5]), 2, "SS-MUSIC.*hole.*at most 1"),
        ("ss_esprit", mj.LinearArray([0, 2, 5]), 1, "SS-ESPRIT.* 0 positive lags"),
        ("wls", mj.coprime(3, 5), 2, "WLS.*hole"),
        ("mnomp", mj.mra(6), 6, "MNOMP.*6 sources for 6 sensors"),
        ("ram", mj.mra(6), 7, "RAM.*7 sources for 6 sensors"),
        ("melt", mj.mra(6), 2, "MELT.*uniform"),
        ("melt", mj.LinearArray(range(4), spacing=0.1), 3, "visible"),
        ("wls", mj.mra(6), 14, "num_sources is 14.*13"),
    ],
)
def test_what_a_method_cannot_do_is_refused_from_shapes_alone(name, array, count, cause):
    shape = jax.ShapeDtypeStruct((array.num_sensors,) * 2, complex)
    with pytest.raises(mj.InputError, match=cause):
        jax.eval_shape(lambda covariance: call(name, covariance, array, count), shape)


@pytest.mark.parametrize("name", ["ram", "melt"])
@pytest.mark.parametrize("noise_power", [-1.0, np.nan, 1j, None, np.ones(3)])
def test_a_bad_noise_power_is_refused(name, noise_power):
    with pytest.raises(mj.InputError, match="noise_power"):
        call(name, np.stack([np.eye(4)] * 2), mj.ula(4), 1, noise_power)
