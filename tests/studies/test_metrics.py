"""Pairing and metrics against brute force and hand calculation."""

import math

import numpy as np
import pytest

from mesa_jax.studies.errors import FrequencyMetric
from mesa_jax.studies.metrics import Accumulator
from mesa_jax.studies.records import Trials


def metrics_of(*blocks):
    sums = Accumulator(FrequencyMetric(aperture=10, spacing=0.5), num_points=1)
    for errors in map(np.array, blocks):
        trials = Trials(
            errors=errors,
            errors_deg=100 * errors,
            true_frequencies=np.broadcast_to([-0.49, 0.47], errors.shape),
            crb=np.broadcast_to([1e-4, 7e-4], errors.shape),
            status=np.where(np.isnan(errors).any(axis=1), 3, 0),
            seconds_per_trial=np.array(0.25),
            compile_seconds=np.array(0.0),
        )
        sums.add(np.zeros(len(errors), int), trials)
    return sums.columns(0)


def test_metrics_by_hand():
    # The sources are 0.04 apart around the circle, and half a beamwidth is 0.05.
    metrics = metrics_of([[0.01, -0.01], [0.03, 0.03]], [[-0.01, 0.07]])
    expected = {
        "trials": 3,
        "rmse": np.sqrt(35e-4 / 3),
        "rmse_deg": np.sqrt(35 / 3),
        "mean_root_error": 0.03,
        "bias": np.sqrt(5e-4),
        "bound": 0.02,
        "resolution_probability": 1 / 3,
        "outlier_rate": 1 / 3,
        "converged": 3,
        "trials_per_second": 4,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)


def test_a_failed_trial_is_counted_and_costs_the_most():
    metrics = metrics_of([[0, 0], [0, 0], [0, 0], [np.nan, 0]])
    assert [metrics[name] for name in ("trials", "failed", "invalid_input")] == [4, 1, 1]
    assert [metrics[name] for name in ("rmse", "outlier_rate", "resolution_probability")] == [0.25, 0.25, 0.75]


def test_the_interval_covers_the_true_rmse():
    runs = [metrics_of(errors) for errors in np.random.default_rng(0).normal(0, 1e-3, (600, 100, 2))]
    assert 0.92 < np.mean([run["rmse_low"] < 1e-3 < run["rmse_high"] for run in runs]) < 0.98


def test_sums_are_correctly_rounded_however_the_trials_are_divided():
    random = np.random.default_rng(0)
    errors = random.normal(size=(3000, 2)) * 10.0 ** random.uniform(-9, -1, (3000, 1))
    whole = metrics_of(errors)
    assert whole["rmse"] == (math.fsum(np.mean(errors**2, axis=1)) / 3000) ** 0.5
    assert metrics_of(*np.split(errors, [1, 700, 707])[::-1]) == whole


@pytest.mark.parametrize(("error", "interval"), [(0, (0, 1 - 0.025**0.1)), (0.1, (0.025**0.1, 1))])
def test_the_interval_of_no_outliers_and_of_nothing_else(error, interval):
    metrics = metrics_of(np.full((10, 2), error))
    assert (metrics["outlier_rate_low"], metrics["outlier_rate_high"]) == pytest.approx(interval)
