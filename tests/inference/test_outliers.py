"""The outlier probability, against the sources that are in fact in the wrong lobe."""

import numpy as np
import pytest

import mesa_jax as mj
from bench.outliers import are_wrong, judged
from bench.scenes import draw, random_scenes

pytestmark = pytest.mark.usefixtures("unoptimised")
# The docs' shapes. A crowded scene needs programs of its own.
ARRAY, THREE, TRIALS = mj.mra(6), [-0.31, 0.04, 0.17], 512


def solve(covariance):
    return mj.mesa(covariance, ARRAY, 3)


def probability_of(estimate, covariance):
    return mj.outlier_probability(estimate, covariance, ARRAY, 50)


def assert_calibrated(wrong, probability):
    assert wrong.sum() > 20 and np.mean(probability[wrong] > 0.01) > 0.9
    assert 0.5 < probability.mean() / wrong.mean() < 2


def test_below_the_threshold_it_flags_the_wrong_sources_and_its_mean_is_their_rate(each_trial):
    trials = draw(ARRAY, THREE, -8, 50, TRIALS)
    estimate = each_trial(solve, trials.covariances)
    assert_calibrated(are_wrong(estimate, trials), each_trial(probability_of, estimate, trials.covariances))


def test_so_it_does_in_crowded_scenes():
    assert_calibrated(*judged(random_scenes(mj.mra(5), 5, TRIALS, snr_db=(10, 10), gap=0.2)))


def test_it_is_zero_in_a_clear_scene_but_for_a_misplaced_source_and_nan_for_an_invalid_trial(each_trial):
    covariances = draw(ARRAY, THREE, 10, 50, TRIALS).covariances
    covariances[0] = np.nan
    estimate = each_trial(solve, covariances)
    estimate.frequencies[1, 2] = 0.4
    probability = each_trial(probability_of, estimate, covariances)
    assert np.isnan(probability[0]).all() and probability[1, 2] > 0.99 and probability[2:].max() < 1e-3


@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_a_grating_lobe_halves_it_until_a_sector_rules_that_out():
    array = mj.SensorArray([0.0, 1, 2, 3.0001])
    covariance = mj.Scene.from_angles([30], 10).covariance(array)
    estimate = mj.Estimate(None, np.array([30.0]), np.ones(1), np.array(0.1), None, None, None)

    def probability(prior):
        return mj.outlier_probability(estimate, covariance, array, 100, prior=prior)

    assert probability(mj.Prior(sector_deg=(-80, 80))) == pytest.approx(0.5, abs=0.1)
    assert probability(mj.Prior(sector_deg=(0, 80))) < 1e-6
