"""A replayed trial is the one that the methods saw, and MESA's outliers are split by the likelihood."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.model.estimate import Info
from mesa_jax.studies.arrays import array_record, exact_values, recorded_array
from mesa_jax.studies.methods import CATALOGUE


def corner(covariance, array, num_sources):
    """Two of the covariance's own numbers as powers, which are stored to the last bit."""
    frequencies, one = jnp.array([0.4, 0.45]), jnp.array(1.0)
    return mj.Estimate(frequencies, frequencies, covariance[2, 1].real * jnp.ones(2), one, one, 0, Info())


CORNER = mj.Method(corner)


@pytest.mark.gpu
@pytest.mark.parametrize("keep", ["all", "outliers"])
def test_a_replayed_trial_has_the_bits_that_the_methods_saw(make_study, tmp_path, keep):
    mj.run_study(make_study(methods=CORNER, keep=keep, num_trials=150), tmp_path)
    results = mj.load_results(tmp_path)
    for snr_db, trial in [(0, 0), (10, 43), (20, 149)]:
        with jax.enable_x64(False):
            covariance, scene, array = results.replay(snr_db, trial)
        assert covariance[2, 1].real == results.trials("corner", snr_db)["powers"][trial, 0]
        assert (scene.frequencies.tolist(), array.indices) == ([-0.2, 0.1], mj.mra(6).indices)
        assert scene.noise_power == pytest.approx(10 ** (-snr_db / 10))
    for value, trial, message in [(5, 0, "values of snr_db"), (0, 150, "trial .*149"), (0, -1, "trial .*-1")]:
        with pytest.raises(mj.InputError, match=message):
            results.replay(value, trial)


def test_a_trial_that_was_not_kept_is_replayed_in_its_part(make_study):
    sweep = {"num_snapshots": [50, 100], "snr_db": [0, 10, np.inf]}
    whole = mj.run_study(make_study(methods=CORNER, num_snapshots=None, sweep=sweep))
    study = make_study(num_snapshots=None, sweep=sweep, keep="outliers")
    results = mj.run_study(study)
    assert 77 not in results.trials("cheap", (50, np.inf), kept=True)["trial"]
    for given in (None, study):
        covariance = results.replay((50, np.inf), 77, study=given)[0]
        assert covariance[2, 1].real == whole.trials("corner", (50, np.inf))["powers"][77, 0]
    with pytest.raises(mj.InputError, match="different study: seed"):
        results.replay((50, 0), 0, study=dataclasses.replace(study, seed=1))


def test_a_digest_of_the_array_needs_the_study(make_study):
    results = mj.run_study(make_study(methods=CORNER))
    results.record["study"] = make_study(array=mj.mra(6).with_errors(coupling=np.eye(6))).data_record()
    with pytest.raises(mj.InputError, match=r"digest .*study="):
        results.replay(0, 0)


@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_an_array_is_rebuilt_to_the_last_bit_in_its_own_precision():
    with jax.enable_x64(False):
        single = mj.mra(4).with_errors(gains=np.exp(0.3j * np.arange(4)), position_offsets=np.arange(4) / 70)
    ring = mj.circular(5, 0.42, wavelengths=[1, 4 / 3], elevation=True)
    for array in (single, ring, mj.SensorArray(ring.positions, distance=True, gains=np.arange(1, 6) / 7)):
        rebuilt = recorded_array(*json.loads(json.dumps([array_record(array), exact_values(array)])))
        assert array_record(rebuilt) == array_record(array)
        for ours, theirs in zip(jax.tree.leaves(rebuilt), jax.tree.leaves(array), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
    angles = np.arange(-60, 61, 5)
    assert recorded_array(array_record(mj.MeasuredArray(mj.circular(5, 0.42).steering(angles), angles)), {}) is None


def test_a_folder_of_the_first_release_is_replayed_and_has_no_search_misses():
    results = mj.load_results(Path(__file__).parents[1] / "release/data/unfinished")
    covariance, scene, array = results.replay(10, 9)
    steering = np.exp(2j * np.pi * np.outer(array.indices, scene.frequencies))
    model = steering @ steering.conj().T + 0.1 * np.eye(4)
    nll = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real
    trials = results.trials("ss_esprit", 10)
    assert [nll] == pytest.approx(trials["true_nll"][trials["trial"] == 9], rel=1e-12)
    assert "search_misses" not in results.summary[0] and results.summary[0]["outliers"] >= 0


def test_an_outlier_is_a_search_miss_if_the_optimum_nearest_the_truth_is_likelier(make_study, monkeypatch):
    """A real search has too few misses. This claims the truth's `nll`, which a descent lowers a little, or less."""

    def mesa(covariance, array, num_sources, **_):
        kind, one = (1000 * covariance[0, 0].real).astype(int) % 4, jnp.array(1.0)
        frequencies = jnp.array([-0.2, jnp.array([0.1, 0.3, 0.3, np.nan])[kind]])
        nll = mj.nll(mj.Scene([-0.2, 0.1], noise_power=0.1), covariance, array) - jnp.array([0, 0.3, 0, np.nan])[kind]
        return mj.Estimate(frequencies, frequencies, jnp.ones(2), one, nll, 0, Info())

    monkeypatch.setitem(CATALOGUE, "mesa", CATALOGUE["mesa"]._replace(function=mesa))
    others = [
        mj.Method("mesa", label="model", model="auto"),
        mj.Method("mesa", label="prior", prior={"power_spread_db": 1}),
    ]
    results = mj.run_study(make_study(methods=["mesa", *others], effort=0.125))
    trials, row = results.trials("mesa", 10), results.summary[1]
    is_outlier = trials["frequencies"].sum(axis=1).round(3) != -0.1
    assert trials["search_miss"].tolist() == (is_outlier & ~(trials["nll"] < trials["true_nll"] - 0.1)).tolist()
    assert row["failed"] < row["search_misses"] == trials["search_miss"].sum() < row["outliers"] == is_outlier.sum()
    assert np.isnan([results.column(key, "search_misses") for key in ("model", "prior")]).all()
    assert "search misses" in format_results(results)
    kept = mj.run_study(make_study(methods="mesa", effort=0.125, keep="outliers"))
    assert kept.column("mesa", "search_misses").tolist() == results.column("mesa", "search_misses").tolist()
