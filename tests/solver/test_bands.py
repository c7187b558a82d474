"""Many bands with shared directions. The simulated scenes have one shape, so that each function compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from bench.draws import sample_covariances

# Steps of 4 cm alias above 4.3 kHz.
METRES, HERTZ = 0.04 * np.array([0, 1, 4, 6]), np.linspace(500, 7500, 16)
ARRAY = mj.SensorArray(METRES, wavelengths=343 / HERTZ)
ANGLES = np.array([-50.0, -22, 3, 27, 55])
POWERS = 10 ** (np.random.default_rng(0).normal(0, 5, (16, 5)) / 10)
DIFFUSE = np.sinc(2 * (METRES[:, None] - METRES) * HERTZ[:, None, None] / 343)
MODEL, TRIALS, SNAPSHOTS, NOISE = mj.Model(diffuse_noise=True), 32, 100, 0.1
# It runs only twice, and under a jit of the tests' own it is compiled unoptimised.
standard_errors = jax.jit(mj.standard_errors)


def steering(angles_deg):
    return np.exp(2j * np.pi * HERTZ[:, None, None] / 343 * np.outer(METRES, np.sin(np.deg2rad(angles_deg))))


def exact(powers, diffuse=0.0):
    vectors = steering(ANGLES[: powers.shape[1]])
    return (vectors * powers[:, None]) @ vectors.conj().swapaxes(1, 2) + NOISE * np.eye(4) + diffuse * DIFFUSE


def drawn(covariance):
    return sample_covariances(np.random.default_rng(1), np.broadcast_to(covariance, (TRIALS, 16, 4, 4)), SNAPSHOTS)


def fit(covariances):
    return mj.mesa(covariances, ARRAY, 5, num_snapshots=SNAPSHOTS, model=MODEL)


def counts(covariances):
    return np.asarray(mj.count_sources(covariances, ARRAY, SNAPSHOTS, model=MODEL).num_sources)


def coverage(estimate, covariances):
    errors = standard_errors(estimate, covariances, ARRAY, SNAPSHOTS).angles_deg
    return np.mean(np.abs(np.asarray(estimate.angles_deg) - ANGLES[None]) < 1.96 * errors)


def in_rooms(talkers):
    """Each talker has a dozen reflections, together 3 dB below it, with a phase of their own in each band."""
    rng, covariances = np.random.default_rng(2), np.zeros((TRIALS, 16, 4, 4), complex)
    for trial in range(TRIALS):
        for talker in talkers:
            reflections = steering(rng.uniform(-90, 90, 12)) * np.exp(2j * np.pi * rng.random((16, 1, 12))) / 24**0.5
            direct = steering(ANGLES[[talker]]) + reflections.sum(2, keepdims=True) / 2
            spread = direct @ direct.conj().swapaxes(1, 2) + 0.75 * reflections @ reflections.conj().swapaxes(1, 2)
            covariances[trial] += POWERS[:, talker, None, None] * spread
    return drawn(covariances + NOISE * np.eye(4))


def test_five_sources_on_four_microphones_reach_the_bound():
    covariances = drawn(exact(POWERS))
    estimate = fit(covariances)
    bound = np.diag(mj.crb(mj.Scene.from_angles(ANGLES, 10, powers=POWERS), ARRAY, SNAPSHOTS)).mean()
    assert 0.8 < np.sqrt(np.mean((np.asarray(estimate.angles_deg) - ANGLES) ** 2) / bound) < 1.2
    assert 0.9 <= coverage(estimate, covariances) <= 0.98
    assert not estimate.doubtful.any()


def test_a_source_may_be_absent_from_most_bands():
    powers = POWERS.copy()
    powers[:12, 1] = powers[4:, 3] = 0
    estimate = fit(np.stack([exact(powers)] * TRIALS))
    np.testing.assert_allclose(estimate.angles_deg[0], ANGLES, atol=1e-3)
    np.testing.assert_allclose(estimate.band_powers[0], powers, atol=1e-3)
    assert (estimate.status == mj.Status.CONVERGED).all()


def test_the_descent_converges_with_many_powers_at_their_floors():
    powers = 100 * POWERS * (np.arange(16)[:, None] % 5 == np.arange(5))
    estimate = fit(drawn(exact(powers)))
    assert (estimate.status == mj.Status.CONVERGED).all() and np.max(estimate.info.newton_decrement) < 1e-9


def test_diffuse_noise_is_measured_and_bends_no_angle():
    estimate = fit(np.stack([exact(POWERS, diffuse=1.0)] * TRIALS))
    np.testing.assert_allclose(estimate.angles_deg[0], ANGLES, atol=1e-2)
    np.testing.assert_allclose(estimate.diffuse_power[0, :4], 1, atol=0.02)  # higher up it is nearly white


@pytest.mark.parametrize(
    "powers, diffuse",
    [
        (POWERS, 0),
        (POWERS[:, :0], 0),
        (POWERS[:, :0], 1),
        (POWERS[:, :2], 1),
        (np.tile([1, 0.03], (16, 1)), 0),
        (np.column_stack([np.ones(16), np.arange(16) == 7]), 0),
    ],
    ids=["five", "noise", "diffuse noise", "two in diffuse noise", "one 15 dB below another", "a tone"],
)
def test_the_count_is_right_where_the_model_holds(powers, diffuse):
    assert np.mean(counts(drawn(exact(powers, diffuse))) == powers.shape[1]) > 0.9


@pytest.mark.parametrize("talkers", [[0], [0, 3]])
def test_reflections_are_not_counted(talkers):
    assert np.mean(counts(in_rooms(talkers)) == len(talkers)) > 0.8


def test_intervals_allow_for_reflections():
    covariances = in_rooms(range(5))
    assert coverage(fit(covariances), covariances) > 0.85


def test_sources_too_many_are_doubtful():
    covariances = np.stack([exact(POWERS)] * TRIALS)  # these end at once
    covariances[:4], covariances[4:8] = drawn(exact(POWERS[:, :2]))[:4], in_rooms([0, 3])[:4]
    assert np.sum(fit(covariances).doubtful[:8].sum(1) == 3) >= 7


def test_derivatives_match_finite_differences():
    first, second = drawn(exact(POWERS[:, :2], diffuse=0.5))[:2]

    def angles(step):
        array = mj.SensorArray(METRES + step * np.array([0, 0.01, 0, 0]), wavelengths=343 / HERTZ * (1 + 0.1 * step))
        return mj.mesa(first + step * (second - first), array, 2).angles_deg

    with_slope = jax.jit(lambda step: jax.jvp(angles, (step,), (jnp.ones(()),)))
    (below, _), (_, slope), (above, _) = (with_slope(step) for step in (-1e-3, 0.0, 1e-3))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-3)


def test_a_bad_band_spoils_its_own_trial_alone():
    covariances = np.stack([exact(POWERS)] * TRIALS)
    covariances[0, 3, 1, 2], covariances[1, 5] = np.nan, 0
    for band in covariances[2, :2]:  # slightly indefinite, which is repaired
        band -= (np.linalg.eigvalsh(band)[0] + 0.01 * band[0, 0]) * np.eye(len(band))
    estimate = fit(covariances)
    assert (estimate.status[:2] == mj.Status.INVALID_INPUT).all() and np.isnan(estimate.angles_deg[:2]).all()
    np.testing.assert_allclose(estimate.angles_deg[2], ANGLES, atol=1e-3)


@pytest.mark.parametrize("covariance", [np.eye(4), exact(POWERS)[:15]], ids=["no bands", "too few"])
def test_the_bands_must_be_the_arrays(covariance):
    with pytest.raises(mj.InputError, match="band"):
        mj.mesa(covariance, ARRAY, 2)
