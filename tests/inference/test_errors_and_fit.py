"""Standard errors and the test of fit, on optima that plain NumPy scoring finds."""

import jax
import numpy as np
import pytest
from scipy import stats

import mesa_jax as mj
from bench.draws import sample_covariances
from mesa_jax.model.estimate import Info

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.mra(6)
POSITIONS = np.array(ARRAY.indices)[:, None]
# Frequencies, powers, noise power.
TRUTH = np.array([-0.2, -0.1, 0.2, 1.0, 2.0, 1.5, 0.1])


def as_estimate(x):
    blank = np.zeros(x.shape[:-1])
    return mj.Estimate(x[..., :3], np.rad2deg(np.arcsin(2 * x[..., :3])), x[..., 3:6], x[..., 6], blank, blank, Info())


def steering(x):
    return np.exp(2j * np.pi * POSITIONS * x[..., None, :3])


def model(x):
    signal = (steering(x) * x[..., None, 3:6]) @ steering(x).conj().swapaxes(-1, -2)
    return signal + x[..., 6, None, None] * np.eye(6)


def derivatives(x):
    """`R^-1 dR/di` for each parameter."""
    vectors = steering(x).swapaxes(-1, -2)
    outer = vectors[..., None] * vectors[..., None, :].conj()
    turned = 2j * np.pi * (POSITIONS - POSITIONS.T) * outer * x[..., 3:6, None, None]
    slopes = np.concatenate([turned, outer, np.ones_like(outer[..., :1, :, :]) * np.eye(6)], axis=-3)
    return np.linalg.inv(model(x))[..., None, :, :] @ slopes


def gradient(x, covariance, slopes=None):
    slopes = derivatives(x) if slopes is None else slopes
    return np.einsum("...imn,...nm->...i", slopes, np.eye(6) - np.linalg.solve(model(x), covariance)).real


def traces(terms):
    rows = (*terms.shape[:-2], -1)
    return (terms.reshape(rows) @ terms.mT.reshape(rows).mT).real


def optimum(covariance):
    x = np.broadcast_to(TRUTH, (*covariance.shape[:-2], 7))
    for _ in range(40):
        slopes = derivatives(x)
        x = x - 0.5 * np.linalg.solve(traces(slopes), gradient(x, covariance, slopes)[..., None])[..., 0]
    return x


def sampled(num_snapshots, trials=(), mixing=None):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *trials, 9, num_snapshots)) / np.sqrt(2)
    signals = steering(TRUTH) * np.sqrt(TRUTH[3:6]) @ (np.eye(3) if mixing is None else mixing)
    snapshots = np.hstack([signals, np.sqrt(TRUTH[6]) * np.eye(6)]) @ (real + 1j * imaginary)
    return snapshots @ snapshots.conj().swapaxes(-1, -2) / num_snapshots


COHERENT = sampled(100, mixing=np.array([[1, 0, 0], [1j, 0, 0], [0, 0, 1]]))


def errors_at(x, covariance, num_snapshots=100):
    errors = mj.standard_errors(as_estimate(x), covariance, ARRAY, num_snapshots)
    return np.concatenate([errors.frequencies, errors.powers], axis=-1)


def test_errors_are_the_sandwich_of_a_numerical_hessian():
    x = optimum(COHERENT)
    hessian = np.array([gradient(x + h, COHERENT) - gradient(x - h, COHERENT) for h in 1e-7 * np.eye(7)]) / 2e-7
    meat = traces(derivatives(x) @ np.linalg.solve(model(x), COHERENT))
    expected = np.sqrt(np.diag(np.linalg.inv(hessian) @ meat @ np.linalg.inv(hessian)) / 100)
    np.testing.assert_allclose(errors_at(x, COHERENT), expected[:6], rtol=1e-5)
    angles = mj.standard_errors(as_estimate(x), COHERENT, ARRAY, 100).angles_deg
    np.testing.assert_allclose(angles, np.rad2deg(expected[:3] / np.sqrt(0.25 - x[:3] ** 2)), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_an_exact_covariance_gives_the_bound_in_single_precision_at_any_scale(scale):
    units = np.where(np.arange(7) < 3, 1, scale)
    expected = np.sqrt(np.diag(np.linalg.inv(100 * traces(derivatives(TRUTH))))) * units
    errors = errors_at(TRUTH * units, model(TRUTH * units).astype(np.complex64))
    assert errors.dtype == np.float32
    np.testing.assert_allclose(errors, expected[:6], rtol=1e-3)


@pytest.mark.parametrize("change, lost", [({4: 0.0}, [1]), ({1: -0.2}, [0, 1]), ({6: 0.0}, [])])
def test_only_a_vanished_or_merged_source_has_an_infinite_error(change, lost):
    x = np.array([change.get(i, value) for i, value in enumerate(TRUTH)])
    errors = errors_at(x, model(x)).reshape(2, 3)
    assert np.isposinf(errors[:, lost]).all()
    assert np.isfinite(np.delete(errors, lost, axis=1)).all()


def test_at_endfire_the_error_is_infinite_in_angle_but_finite_in_frequency():
    x = np.array([-0.5, *TRUTH[1:]])
    errors = mj.standard_errors(as_estimate(x), model(x), ARRAY, 100)
    assert np.isinf(errors.angles_deg).tolist() == [True, False, False]
    assert np.isfinite(errors.frequencies).all()


def fit_many(num_snapshots):
    exact = np.broadcast_to(model(TRUTH), (2, 500, 6, 6))
    covariances = sample_covariances(np.random.default_rng(0), exact, num_snapshots)
    return optimum(covariances), covariances


def test_intervals_cover_and_an_invalid_trial_stays_apart():
    x, covariances = fit_many(100)
    covariances[0, 0] = np.nan
    errors = errors_at(x, covariances).reshape(-1, 6)
    assert np.isnan(errors[0]).all()
    assert 0.93 < np.mean(np.abs(x - TRUTH).reshape(-1, 7)[1:, :6] < 1.96 * errors[1:]) < 0.97
    assert np.isnan(mj.goodness_of_fit(as_estimate(x), covariances, ARRAY, 100).p_value).sum() == 1


def test_one_snapshot_gives_errors_of_the_right_size():
    y = steering(TRUTH) @ np.sqrt(TRUTH[3:6])
    bound = np.sqrt(np.diag(np.linalg.inv(traces(derivatives(TRUTH)))))[:3]
    ratio = errors_at(TRUTH, np.outer(y, y.conj()), 1)[:3] / bound
    assert ((ratio > 0.5) & (ratio < 3)).all()


@pytest.mark.parametrize("num_snapshots", [10, 1000])
def test_p_values_are_uniform_when_the_model_is_right(num_snapshots):
    x, covariances = fit_many(num_snapshots)
    result = mj.goodness_of_fit(as_estimate(x), covariances, ARRAY, num_snapshots)
    assert (result.degrees_of_freedom == 29).all()
    assert stats.kstest(result.p_value.ravel(), "uniform").pvalue > 1e-3


def test_the_statistic_tends_to_the_plain_likelihood_ratio():
    covariance = sampled(100_000)
    x = optimum(covariance)
    values = np.linalg.eigvals(np.linalg.solve(model(x), covariance)).real
    ratio = 2e5 * np.sum(values - np.log(values) - 1)
    result = jax.jit(mj.goodness_of_fit)(as_estimate(x), covariance, ARRAY, 100_000)
    np.testing.assert_allclose([result.statistic, result.p_value], [ratio, stats.chi2.sf(ratio, 29)], rtol=1e-3)


def test_coherent_sources_and_a_dead_channel_fail_the_test():
    assert mj.goodness_of_fit(as_estimate(optimum(COHERENT)), COHERENT, ARRAY, 100).p_value < 1e-10
    dead = model(TRUTH) * np.outer(*[np.arange(6) != 2] * 2)
    assert mj.goodness_of_fit(as_estimate(TRUTH), dead, ARRAY, 100).p_value < 1e-10


def test_no_test_is_made_with_few_snapshots_or_no_noise():
    noise_free = TRUTH * (np.arange(7) < 6)
    assert np.isnan(mj.goodness_of_fit(as_estimate(TRUTH), sampled(5), ARRAY, 5).p_value)
    assert np.isnan(mj.goodness_of_fit(as_estimate(noise_free), model(noise_free), ARRAY, 100).p_value)


def test_mismatched_trials_are_refused():
    with pytest.raises(mj.InputError, match="trial axes"):
        mj.standard_errors(as_estimate(TRUTH), sampled(10, (2,)), ARRAY, 10)
