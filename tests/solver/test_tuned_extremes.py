"""The tuned solver at the extremes of size, with priors, and with measured geometry. Each test is one compilation."""

import numpy as np
import pytest
import scipy.optimize

import mesa_jax as mj
from bench.scenes import draw, errors

pytestmark = pytest.mark.usefixtures("unoptimised")
PRIOR = mj.Prior(sector_deg=(-60, 60), power_spread_db=1.0, min_separation_deg=3.0)


@pytest.mark.parametrize(
    ("array", "count"),
    [(mj.ula(2), 1), (mj.mra(4), 6)],
    ids=["two sensors, one source", "K = N - 1"],
)
def test_exact_covariances_give_exact_sources(array, count):
    frequencies = (np.arange(count) + 0.5 + 0.2 * np.random.default_rng(0).uniform(-1, 1, count)) / count - 0.5
    estimate = mj.mesa(mj.Scene(frequencies, noise_power=0.1).covariance(array), array, count)
    assert estimate.status == mj.Status.CONVERGED
    np.testing.assert_allclose(estimate.frequencies, frequencies, atol=1e-7)


def test_a_coprime_array_is_exact_and_does_not_take_evenly_spaced_sources_for_their_gaps():
    """Only the missing lag 7 would place a comb of seven, and so the fit half a tooth away is nearly as good."""
    array, shifts = mj.coprime(3, 4), np.linspace(-3, 3, 600)[:, None]
    trials = draw(array, np.sin(np.deg2rad(np.linspace(-55, 58, 7) + shifts)) / 2, 10, 500, len(shifts))
    frequencies = (np.arange(7) + 0.5 + 0.2 * np.random.default_rng(0).uniform(-1, 1, 7)) / 7 - 0.5
    exact = np.asarray(mj.Scene(frequencies, noise_power=0.1).covariance(array))
    estimate = mj.mesa(np.concatenate([exact[None], trials.covariances]), array, 7, num_snapshots=500)
    assert estimate.status[0] == mj.Status.CONVERGED
    np.testing.assert_allclose(estimate.frequencies[0], frequencies, atol=1e-7)
    assert np.mean(np.abs(errors(estimate.frequencies[1:], trials.frequencies)).min(1) > 0.01) < 0.01


def test_one_snapshot():
    array = mj.nested(4, 4)
    amplitudes = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(12, 2, 1)))
    snapshots = np.exp(2j * np.pi * np.outer(array.indices, [-0.31, 0.22])) @ amplitudes
    estimate = mj.mesa(mj.sample_covariance(snapshots), array, 2)
    assert np.all(estimate.status == mj.Status.CONVERGED)
    np.testing.assert_allclose(estimate.frequencies, [[-0.31, 0.22]] * 12, atol=1e-7)
    np.testing.assert_allclose(estimate.powers, 1, rtol=1e-3)


def test_a_dense_imperfect_array_is_exact_and_sees_only_visible_directions():
    random = np.random.default_rng(0)
    gains = 3 * np.exp(0.2 * random.standard_normal(6) + 1j * random.uniform(-3, 3, 6))
    with pytest.warns(UserWarning, match="share the factor 2"):
        array = mj.LinearArray(2 * np.array(mj.mra(6).indices), 0.2, position_offsets=0.01 * gains.real, gains=gains)
    inside, outside = mj.Scene.from_angles([-50.0, 20.0], 20, spacing=0.2), mj.Scene([0.05, 0.205], noise_power=0.1)
    estimate = mj.mesa(np.stack([inside.covariance(array), outside.covariance(array)]), array, 2)
    np.testing.assert_allclose(estimate.angles_deg[0], [-50, 20], atol=1e-6)
    np.testing.assert_allclose(estimate.powers[0], 1, rtol=1e-6)
    assert estimate.angles_deg[1, 1] == pytest.approx(90, abs=1e-4)


def test_the_estimate_with_a_prior_is_the_posterior_mode():
    array = mj.mra(5)
    truths = np.array([[-20, 5, 11, 40], [-64, -10, 0, 30], [-30, 10, 11.5, 45], [-5, 20, 59, 60.5]] * 4, float)
    trials = draw(array, np.sin(np.deg2rad(truths)) / 2, 10, 50, len(truths))
    estimate = mj.mesa(trials.covariances, array, 4, prior=PRIOR, num_snapshots=50)
    assert np.all(estimate.status == mj.Status.CONVERGED)
    assert np.abs(estimate.angles_deg).max() == pytest.approx(60, abs=1e-9)
    assert np.diff(estimate.angles_deg).min() == pytest.approx(3, abs=1e-9)

    def objective(x, covariance, weight=1 / 50):
        steering = np.exp(1j * np.pi * np.outer(array.indices, np.sin(np.deg2rad(x[:4]))))
        model = (steering * 10 ** (x[4:8] / 10)) @ steering.conj().T + 10 ** (x[8] / 10) * np.eye(5)
        penalty = weight * np.sum((x[4:8] - x[4:8].mean()) ** 2) / 2
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real + penalty

    limits = {"type": "ineq", "fun": lambda x: np.hstack([np.diff(x[:4]) - 3, 60 - np.abs(x[:4])])}
    for trial, covariance in enumerate(trials.covariances):
        levels = 10 * np.log10(np.hstack([estimate.powers[trial], estimate.noise_power[trial]]))
        found, start = np.hstack([estimate.angles_deg[trial], levels]), np.hstack([truths[trial], 0, 0, 0, 0, -10])
        best = scipy.optimize.minimize(objective, start, args=covariance, constraints=limits, tol=1e-12)
        assert objective(found, covariance) <= best.fun + 1e-7
        assert estimate.nll[trial] == pytest.approx(objective(found, covariance, weight=0), abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prior": PRIOR}, "num_snapshots"),
        ({"prior": mj.Prior(sector_deg=(0, 5), min_separation_deg=3)}, "min_separation_deg"),
        ({"prior": mj.Prior(sector_deg=(0, 5)), "options": mj.MesaOptions.paper()}, r"Paper mode.*prior"),
    ],
)
def test_unusable_priors_are_refused(settings, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.mesa(np.eye(6), mj.mra(6), 3, **settings)
