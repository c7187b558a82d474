"""Running studies: the numbers, reproducibility, and the user's own estimators."""

import csv
import dataclasses
import gc
import json
import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies import worker
from mesa_jax.studies.methods import CATALOGUE


@pytest.mark.gpu
def test_a_refined_baseline_reaches_the_bound_on_the_same_data(make_study, tmp_path):
    study = make_study(methods=["ss_esprit", "ss_esprit+refine"])
    results = mj.run_study(study, tmp_path)
    plain, refined = (results.trials(key, 20) for key in results.methods)
    np.testing.assert_array_equal(plain["true_nll"], refined["true_nll"])
    assert np.all(refined["nll"] <= np.minimum(plain["nll"], refined["true_nll"]))

    rmse, bound = (results.column("ss_esprit+refine", name) for name in ("rmse", "bound"))
    assert rmse[2] == pytest.approx(np.sqrt(np.mean((refined["frequencies"] - [[-0.2, 0.1]]) ** 2)))
    exact = mj.crb(mj.Scene([-0.2, 0.1], noise_power=0.01), study.array, 100)
    assert bound[2] == pytest.approx(np.sqrt(np.trace(exact) / 2))
    assert np.all(np.abs(rmse / bound - 1) < 0.2)
    assert results.column("ss_esprit", "rmse")[2] > 2 * rmse[2]

    with open(tmp_path / "summary.csv", newline="") as file:
        assert [float(row["rmse"]) for row in csv.DictReader(file)][3:] == rmse.tolist()
    [run] = json.loads((tmp_path / "study.json").read_text())["runs"]
    assert (run["versions"]["jax"], run["platform"]) == (jax.__version__, jax.default_backend())


def test_prior_effort_and_snapshots_reach_mesa_and_the_refinement(make_study, monkeypatch):
    """Stand-ins that report what they were given, since the real ones take long to compile."""

    def mesa(covariance, array, num_sources, *, options, prior, num_snapshots):
        return jnp.array([prior.sector_deg[0] / num_snapshots, options.effort / 10])

    def refine(estimate, covariance, array, *, prior, num_snapshots):
        return dataclasses.replace(estimate, frequencies=estimate.frequencies * prior.power_spread_db / num_snapshots)

    monkeypatch.setitem(CATALOGUE, "mesa", CATALOGUE["mesa"]._replace(function=mesa))
    monkeypatch.setattr("mesa_jax.studies.trial.refine", refine)
    own = mj.Method(lambda c, a, k: jnp.array([-0.2, 0.1]), refine=True, prior=mj.Prior(power_spread_db=50))
    results = mj.run_study(make_study(methods=["mesa", own], prior=mj.Prior(sector_deg=(-21, 30)), effort=1.25))
    np.testing.assert_allclose(results.trials("mesa", 20)["frequencies"][0], [-0.21, 0.125])
    np.testing.assert_allclose(results.trials("lambda+refine", 20)["frequencies"][0], [-0.1, 0.05])


@pytest.mark.gpu
def test_data_depend_on_the_seed_the_point_and_the_trial_alone(make_study):
    def data(study, **running):
        return mj.run_study(study, **running).trials("cheap", 10)["true_nll"]

    usual = data(make_study())
    assert len(set(usual)) == 100
    np.testing.assert_array_equal(data(make_study(), block_size=7, num_workers=3), usual)
    np.testing.assert_array_equal(data(make_study(num_trials=30), num_workers=1), usual[:30])
    np.testing.assert_allclose(data(make_study(sweep={"snr_db": [10, 11, 12]})), usual, rtol=1e-13)
    assert not set(data(make_study(seed=1))) & set(usual)


def test_a_snapshot_sweep_compiles_once_and_passes_the_arguments_that_the_estimator_names(make_study):
    traces = []

    def reports(covariance, array, num_sources, *, num_snapshots, noise_power):
        traces.append(num_sources)
        return jnp.stack([-1 / num_snapshots, noise_power])

    results = mj.run_study(
        make_study(methods=reports, snr_db=10, num_snapshots=None, sweep={"num_snapshots": [4, 100, 10**6]})
    )
    assert traces == [2]
    np.testing.assert_allclose(results.trials("reports", 10**6)["frequencies"][0], [-1e-6, 0.1])
    assert results.column("reports", "bound")[1:] @ [1, -100] == pytest.approx(0, abs=1e-15)


def test_a_numpy_estimator_runs_and_its_failures_are_counted(make_study, cheap):
    def fragile(covariance, array, num_sources):
        if covariance[0, 0].real > 3.3:
            raise np.linalg.LinAlgError
        if covariance[0, 0].real > 3:
            return [0.1]
        return np.array([0.1, -0.2]) + 1e-3 * np.array([covariance[1, 0].imag, covariance[1, 0].real])

    with pytest.raises(mj.InputError, match="jit=False"):
        mj.run_study(make_study(methods=fragile))
    results = mj.run_study(make_study(methods=[cheap, mj.Method(fragile, jit=False)]))
    np.testing.assert_allclose(results.trials("fragile", 20)["errors"], results.trials("cheap", 20)["errors"])
    failed = np.isnan(results.trials("fragile", 0)["frequencies"]).any(axis=1).sum()
    assert 30 < failed == results.column("fragile", "failed")[0] < 70
    assert results.column("fragile", "trials").tolist() == [100] * 3


def test_an_estimator_that_returns_the_wrong_shape_is_named(make_study):
    with pytest.raises(mj.InputError, match=r"'wrong' .* 2 real frequencies.*\(3,\)"):
        mj.run_study(make_study(methods=mj.Method(lambda c, a, k: jnp.zeros(3), label="wrong")))


def test_a_method_is_run_only_where_it_applies_and_single_precision_needs_no_setting():
    sweep = {"num_sources": [1, 3]}
    settings = {"evenly_spaced": (-0.3, 0.4), "snr_db": 10, "num_snapshots": 100, "precision": "single"}
    results = mj.run_study(mj.Study(array=[0, 1, 4], methods="ss_esprit", sweep=sweep, num_trials=20, **settings))
    assert [row["num_sources"] for row in results.summary] == [1]
    trials = results.trials("ss_esprit", 1)
    assert trials["frequencies"].dtype == np.float32 and np.abs(trials["errors"]).max() < 0.05


def test_without_a_folder_results_last_as_long_as_their_object(make_study):
    results = mj.run_study(make_study())
    folder = results.folder
    assert mj.load_results(folder).summary == results.summary
    del results
    assert not folder.exists()


@pytest.mark.cpu
def test_two_devices_share_an_uneven_count_and_give_the_same_result(
    make_study, tmp_path, numbers, child_environment, child_preamble
):
    script = child_preamble + (
        "import sys, mesa_jax as mj\n"
        "study = mj.Study(array='mra:6', frequencies=[-0.2, 0.1], num_snapshots=100, sweep={'snr_db': [0, 10, 20]},"
        " methods=lambda c, a, k: c[1, :2].real / 8, num_trials=701)\n"
        "mj.run_study(study, sys.argv[1], num_workers=2)"
    )
    environment = {**os.environ, **child_environment, "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, check=True)
    assert len({np.load(path)["device"].item() for path in tmp_path.glob("trials/*/*.npz")}) == 2
    here = mj.run_study(make_study(methods=lambda c, a, k: c[1, :2].real / 8, num_trials=701))
    assert numbers(mj.load_results(tmp_path)) == numbers(here)


@pytest.mark.cpu
def test_a_long_sweep_has_the_data_of_a_short_one_and_draws_each_point_once(make_study, monkeypatch):
    tabled, point_table = [], worker.point_table
    short = mj.run_study(make_study(num_trials=2)).trials("cheap", 10)
    monkeypatch.setattr(worker, "point_table", lambda seed, points: tabled.extend(points) or point_table(seed, points))
    results = mj.run_study(make_study(sweep={"snr_db": np.arange(2560) / 100}, num_trials=2))
    assert len(tabled) == 2 * 2560 and results.column("cheap", "trials").tolist() == [2] * 2560
    for name in ("true_nll", "crb"):
        np.testing.assert_allclose(results.trials("cheap", 10)[name], short[name], rtol=1e-12)


def test_mesa_is_given_the_snapshot_count_without_a_prior(make_study, monkeypatch):
    def mesa(covariance, array, num_sources, *, options, num_snapshots, prior=None):
        return jnp.array([-0.2, 10 / num_snapshots])

    monkeypatch.setitem(CATALOGUE, "mesa", CATALOGUE["mesa"]._replace(function=mesa))
    results = mj.run_study(make_study(methods="mesa", effort=1.75))
    assert results.column("mesa", "rmse").max() < 1e-15


@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_programs_that_are_dropped_from_the_caches_give_back_their_memory_maps(make_study, monkeypatch):
    def count_maps(block_sizes):
        for size in block_sizes:
            mj.run_study(make_study(num_trials=1, methods=method), block_size=size, num_workers=1)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    method, program = mj.Method(lambda c, a, k: c[1, :2].real / 8), worker._program
    own_programs = lru_cache(maxsize=1)(program.__wrapped__)
    # The program that draws the data stays in the real cache, so that it is not compiled again.
    monkeypatch.setattr(
        worker, "_program", lambda key: (own_programs if key[0] == method.program_key else program)(key)
    )
    monkeypatch.setattr(worker, "_slicer", lru_cache(maxsize=1)(worker._slicer.__wrapped__))
    gc.freeze()  # or each collection would walk all that earlier tests have traced
    try:
        before = count_maps([3, 4])
        assert count_maps([5, 6, 8, 9]) - before < 30
    finally:
        gc.unfreeze()
