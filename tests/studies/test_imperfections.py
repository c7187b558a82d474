"""Sensor errors and unequal noise that are unknown to the methods, and the coverage of intervals."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results


def test_the_data_have_the_errors_that_are_stored_and_the_method_gets_the_nominal_array(make_study):
    received = []

    def spy(covariance, array, num_sources):
        received.append((covariance, array.gains))
        return [-0.2, 0.1]

    nominal = mj.mra(6).with_errors(gains=np.linspace(1, 2, 6))
    sizes = {"gain_error_db": 0.5, "phase_error_deg": 5, "noise_spread_db": 4}
    settings = {"sweep": None, "snr_db": 0, "num_snapshots": 10**12, "num_trials": 320}
    results = mj.run_study(
        make_study(array=nominal, methods=mj.Method(spy, jit=False), **sizes, **settings), num_workers=1
    )
    trials = results.trials("spy")
    gains, noise = trials["true_gains"], trials["true_noise_powers"]
    drawn = np.reshape([20 * np.log10(np.abs(gains)), np.angle(gains, deg=True), 10 * np.log10(noise)], (3, -1))
    np.testing.assert_allclose(drawn.std(axis=1), list(sizes.values()), rtol=0.06)
    np.testing.assert_allclose(np.corrcoef(drawn), np.eye(3), atol=0.08)

    steering = gains[7][:, None] * np.asarray(nominal.steering(np.array([-0.2, 0.1])))
    np.testing.assert_allclose(received[7][0], steering @ steering.conj().T + np.diag(noise[7]), atol=1e-4)
    np.testing.assert_array_equal(received[7][1], nominal.gains)


def test_intervals_cover_on_a_perfect_array_and_not_on_a_faulty_one(make_study, cheap):
    settings = {"snr_db": 10, "sweep": {"phase_error_deg": [0, 5]}, "coverage": True, "num_trials": 250}
    results = mj.run_study(make_study(methods=["ss_esprit+refine", cheap], **settings))
    perfect, faulty = results.column("ss_esprit+refine", "coverage")
    assert 0.92 < perfect < 0.98 and faulty < 0.5 and np.isnan(results.column("cheap", "coverage")).all()
    assert f"{perfect:.1%}" in format_results(results) and "perfect array" in format_results(results)


def test_coverage_needs_a_method_that_has_intervals(make_study):
    with pytest.raises(mj.InputError, match=r"^coverage .*among the methods"):
        make_study(methods="wls", coverage=True)
    with pytest.raises(mj.InputError, match=r"wls\+refine"):
        mj.Method("wls", coverage=True)
