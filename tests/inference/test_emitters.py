"""Emitters, from estimates that are put together by hand."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.draws import sample_covariances
from bench.scenes import SEVEN_SOURCES

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY, THREE, NOISE = mj.mra(6), [-0.3, 0.05, 0.25], 1e-3


def labels(powers, *, frequencies=THREE, true_array=ARRAY, correlation=None, snapshots=1000, **more):
    """Of the true sources as an ideal estimate, whatever made the data."""
    exact = np.asarray(mj.Scene(frequencies, powers, NOISE, correlation).covariance(true_array))
    estimate = mj.Estimate(np.array(frequencies), None, np.array(powers, float), np.array(NOISE), None, None, None)
    found = mj.emitters(estimate, exact, ARRAY, snapshots, **more)
    assert found.num_emitters == found.labels.max() + 1
    return found.labels.tolist()


def test_a_faint_source_counts_on_a_good_array_and_is_minor_on_a_poor_one():
    powers, bent = [10**-2.5, 0.5, 1], ARRAY.with_errors(position_offsets=0.02 * np.array([1, -1, 0, 1, -1, 0]))
    assert labels(powers) == [2, 1, 0]
    assert labels(powers, true_array=bent) == [-1, 1, 0]
    assert labels(powers, true_array=bent, dynamic_range_db=30) == [2, 1, 0]
    assert labels(powers, dynamic_range_db=20) == [-1, 1, 0]


def test_a_source_that_has_vanished_is_minor():
    assert labels([1, 1e-9, 0.5]) == [0, -1, 1]


def test_paths_are_joined_though_the_model_has_no_correlation():
    coherent = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    assert labels([1, 0.8, 0.5], correlation=coherent) == [0, 1, 0]
    assert labels([1, 0.8, 0.5], correlation=coherent, snapshots=3) == [0, 1, 2]


def test_in_one_snapshot_each_source_is_an_emitter_of_its_own():
    estimate = mj.Estimate(np.array(THREE), None, np.array([1, 0.8, 0.5]), np.array(NOISE), None, None, None)
    for phases in np.random.default_rng(0).uniform(0, 2 * np.pi, (8, 3)):
        snapshot = np.asarray(ARRAY.steering(np.array(THREE))) @ (estimate.powers**0.5 * np.exp(1j * phases))
        assert mj.emitters(estimate, np.outer(snapshot, snapshot.conj()), ARRAY, 1).labels.tolist() == [0, 1, 2]


def test_seven_on_six_sensors_are_seven_in_a_batch_under_jit():
    exact = np.asarray(mj.Scene(SEVEN_SOURCES, noise_power=0.1).covariance(ARRAY))
    covariances = sample_covariances(np.random.default_rng(0), np.stack([exact] * 8), 200)
    covariances[0] = np.nan
    one = mj.Estimate(np.array(SEVEN_SOURCES), None, np.ones(7), np.array(0.1), None, None, None)
    many = jax.tree.map(lambda leaf: np.stack([leaf] * 8), one)
    found = jax.jit(lambda *trials: mj.emitters(*trials, ARRAY, 200))(many, covariances)
    assert found.num_emitters.tolist() == [-1] + [7] * 7 and (found.labels[0] == -1).all()


def test_a_range_that_is_not_positive_is_refused():
    with pytest.raises(mj.InputError, match=r"dynamic_range_db.*-3"):
        labels([1, 1, 1], dynamic_range_db=-3)
