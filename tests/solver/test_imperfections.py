"""`Model.auto()` on small seeded versions of the benchmarks' scenes, most of which share one compilation."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench import misfit
from bench.draws import sample_covariances
from bench.imperfections import AUTO, MRA, THREE, Case, draw

TRIALS = 96
MULTIPATH = Case("", MRA, [-0.31, 0.04, 0.17], 10, 1000, (1, 2))


def solve(case, covariances=None):
    drawn, bound = draw(case, TRIALS)
    covariances, snapshots = drawn if covariances is None else covariances, float(case.snapshots)
    estimate = jax.device_get(mj.mesa(covariances, MRA, 3, num_snapshots=snapshots, model=AUTO))
    errors = np.abs(estimate.frequencies - np.array(case.frequencies))
    covered = errors < 1.96 * np.asarray(mj.standard_errors(estimate, covariances, MRA, snapshots).frequencies)
    return estimate, np.sqrt(np.mean(errors**2)) / bound, covered.mean()


def test_a_perfect_array_takes_on_nothing():
    estimate, ratio, coverage = solve(Case("", MRA, THREE, 10, 200))
    assert ratio < 1.15 and coverage > 0.9 and not estimate.doubtful.any()
    assert np.mean((estimate.gains == 1).all(1) & (np.ptp(estimate.noise_powers, axis=1) == 0)) > 0.9
    assert np.mean(estimate.correlation[:, ~np.eye(3, dtype=bool)] == 0) > 0.95


@pytest.mark.parametrize("snapshots", [100, 10_000])
def test_a_coherent_pair_reaches_its_bound(snapshots):
    estimate, ratio, coverage = solve(Case("", MRA, THREE, 0, snapshots, (0, 1), phase_deg=60))
    assert ratio < 1.2 and coverage > 0.9
    assert np.median(estimate.correlation[:, 0, 1]) == pytest.approx(np.exp(1j * np.pi / 3), abs=0.1)
    assert np.abs(estimate.correlation).max() <= 1 + 1e-12


def test_multipath_that_misleads_the_ideal_model_is_searched_again():
    case = MULTIPATH
    assert solve(case)[1] < 1.3
    estimate = solve(case._replace(group=(0, 1, 2), snr_db=20))[0]
    found = np.abs(estimate.frequencies - np.array(case.frequencies)).max(1) < 1e-3
    assert found.mean() > 0.8 and np.mean(~found & ~estimate.doubtful.any(1)) <= 0.02


def test_a_partly_correlated_pair_is_found_where_its_sum_looks_like_two_other_sources():
    array, correlation = mj.mra(5), [[1, 0.9], [0.9, 1]]
    exact = np.asarray(mj.Scene.from_angles([-20, 25], 7, correlation=correlation).covariance(array))
    covariances = sample_covariances(np.random.default_rng(0), np.tile(exact, (TRIALS, 1, 1)), 50)
    found = mj.mesa(covariances, array, 2, num_snapshots=50.0, model=AUTO).angles_deg
    assert np.mean(np.abs(found - np.array([[-20, 25]])).max(1) > 3) < 0.03


def test_coherent_paths_are_one_emitter_and_a_partly_correlated_pair_is_two():
    for case, emitters in ((MULTIPATH, 2), (MULTIPATH._replace(modulus=0.6), 3)):
        found = mj.emitters(solve(case)[0], draw(case, TRIALS)[0], MRA, 1000.0)
        assert np.mean(found.num_emitters == emitters) > 0.95
        assert np.mean(found.labels[:, 1] == found.labels[:, 2]) == pytest.approx(float(emitters == 2), abs=0.05)


def test_a_pair_tried_in_the_wrong_place_is_soon_given_up():
    estimate = solve(MULTIPATH)[0]
    assert np.mean(estimate.info.refinement_steps > 80) < 0.2


def test_the_intervals_allow_for_sensor_errors_and_the_fit_passes():
    case = Case("", MRA, THREE, 15, 1000, gain_db=0.5, phase_error_deg=5)
    estimate, _, coverage = solve(case)
    assert coverage > 0.85
    assert 0.3 < np.std(20 * np.log10(np.abs(estimate.gains))) < 0.6
    fit = mj.goodness_of_fit(estimate, draw(case, TRIALS)[0], MRA, 1000.0)
    assert np.mean(fit.p_value < 0.01) < 0.1 and np.median(fit.unexplained) < 1000**-0.5  # the sampling error


def test_a_noisy_channel_is_found_and_a_source_too_many_is_doubtful():
    scene = mj.Scene(THREE[::2], noise_power=0.5, sensor_noise=[1, 1, 6, 1, 1, 1])
    keys = jax.random.split(jax.random.key(0), TRIALS)
    covariances = np.array(jax.vmap(lambda key: mj.simulate_covariance(key, scene, MRA, 1000))(keys))
    covariances[0] = np.nan
    estimate = solve(Case("", MRA, THREE, 0, 1000), covariances)[0]
    assert estimate.status[0] == mj.Status.INVALID_INPUT and np.isnan(estimate.gains[0]).all()
    np.testing.assert_allclose(np.median(estimate.noise_powers[1:], axis=0), 0.5 * scene.sensor_noise, rtol=0.1)
    assert (estimate.doubtful[1:].sum(1) == 1).all()
    kept = estimate.frequencies[1:][~estimate.doubtful[1:]].reshape(-1, 2)
    np.testing.assert_allclose(kept, np.broadcast_to(THREE[::2], kept.shape), atol=0.02)


@pytest.mark.parametrize("channel", [0, 5])
def test_a_very_noisy_channel_misleads_no_trial(channel):
    scene = mj.Scene(THREE, noise_power=1.0, sensor_noise=np.where(np.arange(6) == channel, 40, 0.5))
    covariances = sample_covariances(np.random.default_rng(0), np.stack([scene.covariance(MRA)] * TRIALS), 500)
    estimate = solve(Case("", MRA, THREE, 0, 500), covariances)[0]
    assert np.abs(estimate.frequencies - np.array(THREE)).max() < 0.01


def test_refine_keeps_the_model_and_its_derivative_matches_finite_differences():
    case = Case("", MRA, THREE, 15, 1000, (0, 1), gain_db=0.5, phase_error_deg=5)
    covariances = draw(case, TRIALS)[0]
    start = jax.tree.map(lambda leaf: leaf[0], solve(case)[0])

    def outputs(step):
        estimate = mj.refine(start, covariances[0] + step * covariances[1], MRA, num_snapshots=1000)
        assert jax.tree.structure(estimate) == jax.tree.structure(start)
        return jax.numpy.hstack([estimate.frequencies, estimate.powers, estimate.gains, estimate.correlation[0]])

    both = jax.jit(lambda step: jax.jvp(outputs, (step,), (1.0,)))
    value, slope = both(0.0)
    np.testing.assert_allclose(value[:3], start.frequencies, atol=1e-8)
    np.testing.assert_allclose(slope, (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-3, atol=1e-5)


def test_mistakes_are_named():
    covariance = np.eye(6)
    for call, cause in [
        (lambda: mj.mesa(covariance, MRA, 1, model=AUTO), "num_snapshots"),
        (lambda: mj.mesa(covariance, MRA, 1, model="auto", num_snapshots=10), r"model.*Model"),
        (
            lambda: mj.mesa(covariance, MRA, 1, model=AUTO, num_snapshots=10, options=mj.MesaOptions.paper()),
            r"Paper mode.*model",
        ),
        (lambda: mj.Model(correlation=0.5), "correlation"),
    ]:
        with pytest.raises(mj.InputError, match=cause):
            call()


@jax.jit  # and so unoptimised
def ideal_angles(covariances, num_snapshots):
    return mj.mesa(covariances, MRA, 3, num_snapshots=num_snapshots).angles_deg


@pytest.mark.parametrize(
    "case",
    [
        misfit.Case("patterns", MRA, misfit.THREE, misfit.patterns(0.1), 20, 1000),
        misfit.Case("positions", MRA, misfit.THREE, misfit.misplaced(0.03), 25, 4096),
        misfit.Case("leakage", MRA, misfit.THREE, misfit.leakage(0.1), 15, 1000),
        misfit.Case("spread", MRA, misfit.THREE, misfit.spread(1), 15, 1000),
        misfit.Case("coloured noise", MRA, misfit.THREE, misfit.perfect, 5, 1000, 0.7),
        misfit.Case("three snapshots", MRA, misfit.THREE, misfit.perfect, 20, 3),
    ],
    ids=lambda case: case.name,
)
def test_with_errors_of_no_known_kind_it_is_no_worse_than_the_ideal_model_and_its_intervals_hold(case):
    covariances = misfit.draw(case, TRIALS)
    misses = np.asarray(ideal_angles(covariances, float(case.snapshots))) - case.angles_deg
    ideal, (auto, coverage) = np.sqrt(np.mean(misses**2)), misfit.measure(case, covariances, AUTO)
    assert auto < 1.2 * ideal + 0.05 and coverage > 0.85


def test_errors_of_no_known_kind_are_not_searched_for_long():
    covariances = misfit.draw(misfit.Case("", MRA, misfit.THREE, misfit.leakage(0.1), 15, 1000), TRIALS)
    estimate = mj.mesa(covariances, MRA, 3, num_snapshots=1000.0, model=mj.Model.auto())
    assert estimate.info.exchanges.mean() < 3 and np.mean(estimate.doubtful) < 0.02


@pytest.mark.usefixtures("unoptimised")
def test_the_count_is_not_raised_by_errors_that_the_model_allows():
    """It is last, as the fixture lasts to the file's end."""
    array = mj.circular(5, 0.42)
    real = array.with_errors(gains=np.exp(0.06 * np.array([1 + 1j, -1, 0.5 - 2j, 1j, -0.5 + 1j])))
    scenes = [mj.Scene.from_angles([-100, 20], 20, powers=powers) for powers in ([0, 0], [1, 0], [1, 1])]
    covariances = np.stack([mj.simulate_covariance(jax.random.key(1), scene, real, 1000) for scene in scenes])
    count = mj.count_sources(covariances, array, 1000, max_sources=4, model=mj.Model(sensor_errors=True))
    assert count.num_sources.tolist() == count.scores.argmin(1).tolist() == [0, 1, 2]
