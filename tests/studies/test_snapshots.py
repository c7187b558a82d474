"""Coupling, QPSK and impulses as the methods see them; methods that take snapshots, count, or return degrees."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_errors
from mesa_jax.studies.blocks import default_block_size

SCENE = {"array": "ula:4", "angles_deg": [-20], "snr_db": 10, "num_snapshots": 200, "num_trials": 32}


def run(**changes):
    settings = {name: value for name, value in (SCENE | changes).items() if name not in changes.get("sweep", ())}
    return mj.run_study(mj.Study(**settings), block_size=32, num_workers=1)


def received_data(**changes):
    """What a method of snapshots and a method of covariances are given, each sorted by its first power."""
    given = [], []

    def of_snapshots(snapshots, array, num_sources):
        given[0].append(snapshots)
        return 0.0

    def of_covariance(covariance, array, num_sources):
        given[1].append(covariance)
        return 0.0

    run(methods=[mj.Method(function, jit=False) for function in (of_snapshots, of_covariance)], **changes)
    snapshots = sorted(given[0], key=lambda y: np.mean(abs(y.reshape(-1, y.shape[-1])[0]) ** 2))
    covariances = np.array(sorted(given[1], key=lambda matrix: matrix.flat[0].real))
    np.testing.assert_allclose([y @ y.conj().swapaxes(-1, -2) / y.shape[-1] for y in snapshots], covariances, atol=1e-9)
    return snapshots, covariances


def test_gaussian_snapshots_have_the_covariance_that_the_other_methods_get():
    snapshots, _ = received_data(sweep={"num_snapshots": [2, 200]}, wavelengths=[1, 2])
    assert sorted(y.shape for y in snapshots) == [(2, 4, 2)] * 32 + [(2, 4, 200)] * 32
    values = np.concatenate([y[0, 0] for y in snapshots])
    assert [np.mean(abs(values) ** power) / 1.1 ** (power / 2) for power in (2, 4)] == pytest.approx([1, 2], rel=0.1)


def test_qpsk_sources_and_impulses():
    snapshots = np.concatenate(
        received_data(signals="qpsk", snr_db=60, impulses={"share": 0.1, "power_db": 40})[0], axis=1
    )
    noise = snapshots - np.exp(1j * np.pi * np.sin(np.radians(-20)) * np.arange(4))[:, None] * (
        symbols := (np.sign(snapshots[0].real) + 1j * np.sign(snapshots[0].imag)) / 2**0.5
    )
    powers = np.mean(abs(noise) ** 2, axis=0)
    is_impulse = powers > 1e-4
    assert [is_impulse.mean(), powers[is_impulse].mean(), powers[~is_impulse].mean()] == pytest.approx(
        [0.1, 1e-2, 1e-6], rel=0.1
    )
    assert abs(symbols.mean()) < 0.05 and abs(np.mean(symbols**2)) < 0.05


@pytest.mark.parametrize("signals", ["gaussian", "qpsk"])
def test_coupling_follows_the_distance_on_the_grid(signals):
    coupling = {"first": 0.3, "phase_deg": 60, "phase_step_deg": -22.5, "reach": 3}
    covariance = received_data(array=[4, 0, 1, 6], coupling=coupling, snr_db=float("inf"), signals=signals)[1][0]
    indices = np.array([4, 0, 1, 6])
    coefficients = np.r_[1, [0.3 * np.exp(1j * (np.pi / 3 - (k - 1) * np.pi / 8)) / k for k in (1, 2, 3)], 0, 0, 0]
    vector = coefficients[abs(indices[:, None] - indices)] @ np.exp(1j * np.pi * np.sin(np.radians(-20)) * indices)
    np.testing.assert_allclose(covariance[:, 0] / covariance[0, 0], vector / vector[0], atol=1e-9)


def test_the_robust_covariance_undoes_impulses():
    def own(snapshots, array, num_sources):
        return mj.esprit(mj.robust_covariance(snapshots), array, num_sources)

    methods = ["esprit", {"name": "esprit", "label": "robust", "robust": True}, own]
    plain, robust, theirs = run(methods=methods, impulses={"share": 0.02, "power_db": 30}).summary
    assert robust["rmse"] < 1.6 * robust["bound"] and plain["rmse"] > 4 * plain["bound"]
    assert theirs["rmse"] == pytest.approx(robust["rmse"])


def test_counts_are_reported_with_the_criteria_that_apply():
    def one_too_many(covariance, array, num_sources):
        return 2 if num_sources is None else 1

    methods = ["mesa", mj.Method(one_too_many, count=True)]
    results = run(array="ula:3", methods=methods, count=True, sweep={"snr_db": [-40, 10]})
    assert list(results.methods) == ["mesa", "one_too_many", "mdl", "aic"]
    for key in ("mesa", "mdl"):
        assert results.column(key, "count_low")[0] == 1 and results.column(key, "count_right")[1] > 0.9
    assert results.column("one_too_many", "count_high").tolist() == [1, 1]
    assert results.column("aic", "count_right")[1] == np.mean(results.trials("aic", 10)["count"] == 1)
    assert np.isnan(results.column("mdl", "rmse")).all() and np.isfinite(results.column("mesa", "rmse")).all()
    # One source on three sensors has no optimum that the search could miss.
    assert results.column("mesa", "outliers")[0] > 10 and results.column("mesa", "search_misses").tolist() == [0, 0]
    table, counts = format_results(results), plot_errors(results).axes[1]
    assert "too high" in table and "nan" not in table and counts.lines[1].get_ydata().tolist() == [0, 0]
    for changes in ({"angles_deg": [-50, -20, 10, 40], "array": "mra:4"}, {"num_snapshots": 3}):
        assert [method.key for method in mj.Study(**SCENE | changes, count=True).all_methods] == ["mesa"]


@pytest.mark.parametrize("jit", [True, False])
def test_degrees_are_not_taken_for_frequencies(jit):
    def in_degrees(covariance, array, num_sources):
        return [-19.88]

    def from_zero_to_one(covariance, array, num_sources):
        return [np.sin(np.radians(-19.88)) / 2 % 1]

    with pytest.raises(mj.InputError, match=r" 19\.88.*degrees=True"):
        run(methods=mj.Method(lambda c, a, k: [19.88], jit=jit))
    methods = [mj.Method(in_degrees, jit=jit, degrees=True), mj.Method(from_zero_to_one, jit=jit)]
    assert [row["rmse_deg"] for row in run(methods=methods).summary] == pytest.approx([0.12] * 2)


def test_a_method_in_radians_is_refused_before_any_trial_is_stored(tmp_path):
    def in_radians(covariance, array, num_sources):
        return np.arcsin(np.angle(np.trace(covariance, -1)) / np.pi)

    study = mj.Study(**SCENE, methods=mj.Method(in_radians, jit=False))
    with pytest.raises(mj.InputError, match=r"'in_radians' seems to return radians:"):
        mj.run_study(study, tmp_path, block_size=32)
    assert not mj.load_results(tmp_path).summary


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_extending_a_study_keeps_its_block_size(platform):
    short, long = (mj.Study(**SCENE | {"array": "mra:6", "num_trials": trials}) for trials in (10, 10**7))
    assert default_block_size(short, short.methods[0], platform) == default_block_size(long, long.methods[0], platform)
