"""Rare outliers: counting them, stopping at so many, and keeping only those, against a full study."""

import dataclasses
import json
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binomtest

import mesa_jax as mj
from mesa_jax.cli.study_table import format_results
from mesa_jax.plots.study import plot_outliers, plot_sources
from mesa_jax.studies import storage

SNRS, CAP = [0, 10, 20], 500


def jumping(sign):
    """A method with an outlier where the first sensor's power is 1, 2 or 3 deviations out, at 0, 10 or 20 dB."""

    def method(covariance, array, num_sources, noise_power):
        deviations = 10 * (covariance[0, 0].real / (2 + noise_power) - 1)
        jump = 0.2 * (sign * deviations > 1 - jnp.log10(noise_power))
        return jnp.array([-0.2, 0.1 + jump]) + 1e-3 * covariance[1, :2].real

    return method


HIGH, LOW = mj.Method(jumping(1), label="high"), mj.Method(jumping(-1), label="low")


@pytest.fixture(scope="module")
def study(make_study):
    return lambda **changes: make_study(**{"methods": [HIGH, LOW], "num_trials": CAP} | changes)


@pytest.fixture(scope="module")
def full(study):
    return mj.run_study(study())


@pytest.fixture(scope="module")
def outliers(full):
    """The numbers of each method's outliers at each SNR. Half a beamwidth is 1/28."""
    return {
        (key, snr): np.flatnonzero(np.abs(full.trials(key, snr)["errors"]).max(axis=1) > 1 / 28)
        for key in full.methods
        for snr in SNRS
    }


@pytest.fixture(scope="module")
def check(full, outliers, numbers):
    """The check that results are, to the last bit, those of the full study cut at each point's stop."""

    @cache
    def rows_up_to(stop):
        cut = mj.load_results(full.folder)
        for method in cut.methods.values():
            method["num_trials"] = stop
        return numbers(cut)

    def check(results, min_outliers=CAP, num_trials=CAP):
        for snr in SNRS:
            stops = [[*outliers[key, snr][min_outliers - 1 :], CAP][0] + 1 for key in results.methods]
            stop = min(max(stops), num_trials)
            expected = [row for row in rows_up_to(stop) if row["snr_db"] == snr and row["method"] in results.methods]
            assert [row for row in numbers(results) if row["snr_db"] == snr] == expected
            for key in results.methods:
                assert results.outliers(key, snr).tolist() == [trial for trial in outliers[key, snr] if trial < stop]

    return check


def blocks(folder):
    return {path: path.read_bytes() for path in folder.glob("**/trials/*/*.npz")}


def test_outliers_are_counted_listed_and_printed_with_a_binomial_interval(full, outliers):
    for row in full.summary:
        found = outliers[row["method"], row["snr_db"]]
        assert (row["outliers"], row["outlier_rate"]) == (len(found), len(found) / CAP)
        assert (row["outlier_rate_low"], row["outlier_rate_high"]) == pytest.approx(
            binomtest(len(found), CAP).proportion_ci()
        )
        assert full.outliers(row["method"], row["snr_db"]).tolist() == found.tolist()
    rare = mj.load_results(full.folder)
    rare.summary[0].update(outliers=143, outlier_rate=1.43e-4, outlier_rate_low=1.205e-4, outlier_rate_high=1.684e-4)
    rare.summary[0]["resolution_probability"] = 1 - 1.43e-4
    words = " ".join(format_results(rare).split())
    assert "143 0.0143% 0.0120% - 0.0168%" in words and "99.99%" in words and "search misses" not in words


def test_the_figure_has_a_log_scale_and_upper_limits_for_no_outliers(full):
    rate, high = (full.column("low", name) for name in ("outlier_rate", "outlier_rate_high"))
    figure = plot_outliers(full)
    heights = [np.asarray(line.get_ydata(), float) for line in figure.axes[0].lines]
    assert rate[2] == 0 < rate[1] and figure.axes[0].get_yscale() == "log"
    assert any(np.array_equal(line, [*rate[:2], np.nan], equal_nan=True) for line in heights)
    assert any(line.tolist() == [high[2]] for line in heights) and not any(0 in line for line in heights)
    assert "upper limit" in figure.legends[0].get_texts()[-1].get_text()


@pytest.mark.gpu
@pytest.mark.parametrize("keep", ["all", "outliers"])
@pytest.mark.parametrize("running", [{"num_workers": 1}, {"block_size": 100, "num_workers": 5}])
def test_a_point_stops_at_the_trial_that_gives_the_last_method_its_outliers(study, check, keep, running):
    results = mj.run_study(study(min_outliers=5, keep=keep), **running)
    check(results, 5)
    counts = np.array([results.column(key, "outliers") for key in results.methods]).min(axis=0)
    assert counts.tolist() == [5, 5, 0] and "Raise num_trials" in format_results(results)
    assert results.record["format_version"] == 3


def test_a_point_that_has_stopped_gets_no_more_work(study, tmp_path):
    results = mj.run_study(study(methods=HIGH, min_outliers=3, num_trials=10**9), tmp_path, num_workers=1)
    assert results.column("high", "outliers").tolist() == [3] * 3 and results.column("high", "trials")[2] > 512
    assert len(list(tmp_path.glob("trials/high/k2-p0-*"))) <= 2


@pytest.mark.parametrize("keep", ["all", "outliers"])
def test_a_stopped_study_follows_its_count_its_cap_and_its_methods_and_loses_nothing(study, check, tmp_path, keep):
    steps = [
        {"min_outliers": 4, "methods": HIGH},
        {"min_outliers": 4},
        {"min_outliers": 7, "num_trials": 150},
        {"min_outliers": 7},
        {"min_outliers": 2},
        {"min_outliers": 2, "methods": HIGH},
        {"num_trials": 400},
        {"min_outliers": 7},
    ]
    for step in steps:
        before = blocks(tmp_path)
        results = mj.run_study(study(keep=keep, **step), tmp_path)
        check(results, step.get("min_outliers", CAP), step.get("num_trials", CAP))
        assert before.items() <= blocks(tmp_path).items()
    assert blocks(tmp_path) == before and mj.load_results(tmp_path).summary == results.summary
    with pytest.raises(mj.InputError, match="different study: sweep"):
        mj.run_study(study(keep=keep, min_outliers=7, sweep={"snr_db": [0, 10, 20, 30]}), tmp_path)


def test_a_new_method_cuts_the_sums_of_a_finished_one(study, check, tmp_path):
    mj.run_study(study(keep="outliers", methods=HIGH), tmp_path)
    check(mj.run_study(study(keep="outliers", min_outliers=3), tmp_path), 3)


@pytest.mark.parametrize("keep", ["all", "outliers"])
@pytest.mark.usefixtures("cpu_blocks")
def test_interruptions_and_lost_blocks_do_not_move_a_stop(study, check, tmp_path, monkeypatch, keep):
    def write_four(*arguments, write=storage.write_block):
        written.append(write(*arguments))
        if len(written) % 4 == 0:
            raise KeyboardInterrupt

    stopping, written = study(min_outliers=5, keep=keep), []
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write_block", write_four)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                mj.run_study(stopping, tmp_path)
    check(mj.run_study(stopping, tmp_path), 5)
    for path in sorted(blocks(tmp_path))[::2]:
        path.unlink()
    check(mj.run_study(stopping, tmp_path, block_size=100), 5)


def test_only_outliers_and_the_first_trials_are_kept_and_nothing_passes_for_all(study, full, outliers, check):
    results = mj.run_study(study(keep="outliers"))
    check(results)
    kept, whole = results.trials("high", 10, kept=True), full.trials("high", 10)
    assert kept["trial"].tolist() == sorted({*range(32), *outliers["high", 10]}) and kept.keys() == whole.keys()
    for name, values in kept.items():
        np.testing.assert_array_equal(values, whole[name][kept["trial"]])
    with pytest.warns(UserWarning, match=f"{CAP - len(kept['trial'])} of these trials are absent"):
        results.trials("high", 10)
    assert results.trials("high", 10, limit=32)["trial"].tolist() == list(range(32))
    assert plot_sources(results, 10, trial=kept["trial"][-1]).axes[0].lines[0].get_xdata().max() > 0.29
    with pytest.raises(mj.InputError, match="no trial 33 stored"):
        plot_sources(results, 20, trial=33)


@pytest.mark.usefixtures("cpu_blocks")
def test_summed_blocks_grow_and_give_the_same_sums(study, check, tmp_path, monkeypatch):
    monkeypatch.setattr("mesa_jax.studies.blocks._SUMMED_GROWTH", 1)
    check(mj.run_study(study(methods=HIGH, keep="outliers"), tmp_path, num_workers=1))
    assert len(blocks(tmp_path)) == 3 * 3 and any(tmp_path.glob("trials/high/k2-p1-*256-*500-sums.npz"))


@pytest.mark.usefixtures("cpu_blocks")
def test_changing_what_is_kept_loses_nothing(study, full, check, tmp_path):
    for keep, num_trials in [("all", 100), ("outliers", 300), ("all", 350), ("outliers", CAP)]:
        before = blocks(tmp_path)
        results = mj.run_study(study(keep=keep, num_trials=num_trials), tmp_path)
        check(results, num_trials=num_trials)
        assert before.items() < blocks(tmp_path).items()
        assert results.record["format_version"] == (1 if num_trials == 100 else 3)
        whole = num_trials if keep == "all" else 100
        np.testing.assert_array_equal(*(each.trials("low", 0, limit=whole)["errors"] for each in (results, full)))


@pytest.mark.usefixtures("cpu_blocks")
def test_a_changed_method_is_caught_by_the_kept_trials(study, cheap, tmp_path):
    mj.run_study(study(keep="outliers", methods=HIGH, num_trials=200), tmp_path)
    path = tmp_path / "trials/high/method.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"definition": cheap.definition()}))
    with pytest.raises(mj.InputError, match=r"'high': 96 of 96 stored trials"):
        mj.run_study(study(keep="outliers", methods=dataclasses.replace(cheap, label="high")), tmp_path)


def test_a_counter_follows_the_stop_and_has_no_outliers_to_keep(study):
    counter = mj.Method(lambda covariance, array, num_sources: 2, count=True, label="two")
    results = mj.run_study(study(methods=[counter, HIGH], min_outliers=5, keep="outliers"))
    assert results.column("two", "trials").tolist() == results.column("high", "trials").tolist()
    assert results.column("two", "count_right").tolist() == [1] * 3 and "nan" not in format_results(results)
    assert len(results.trials("two", 20, kept=True)["count"]) == 32
    with pytest.raises(mj.InputError, match="only counts"):
        results.outliers("two", 20)
    with pytest.raises(mj.InputError, match=r"^min_outliers .*only count"):
        study(methods=counter, min_outliers=5)


def test_each_part_stops_by_itself(study, check):
    sweep = {"num_snapshots": [100, 25], "snr_db": SNRS}
    results = mj.run_study(study(num_snapshots=None, sweep=sweep, min_outliers=5, keep="outliers"))
    check(results.parts[100], 5)
    assert np.all(np.diff(results.column("high", "trials"), axis=0) > 0)
    assert [part.record["format_version"] for part in (results, *results.parts.values())] == [3] * 3
    assert len(plot_outliers(results).axes) == 2
