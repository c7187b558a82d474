"""`mesa-jax bench`. No test here depends on how fast the machine is."""

import dataclasses

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies import throughput

pytestmark = pytest.mark.usefixtures("unoptimised", "without_predictions")
SCENE = "bench --array ula:4 --angles=-20,30 --snapshots 50 --quick"


@pytest.mark.gpu
def test_the_rows_have_a_studys_error_and_a_batch_that_cannot_fit_stops_no_other(command, tmp_path):
    report = command(SCENE, "--methods=esprit", "--batch=8,1e9", "--precision=double,single", "--json", "--plot=a.png")
    assert report.json["device"] and report.json["versions"]["jax"] == jax.__version__
    rows = report.json["rows"]
    assert [(row["precision"], row["batch"]) for row in rows] == [
        (p, b) for p in ("double", "single") for b in (8, 1e9)
    ]
    study = mj.Study(array="ula:4", angles_deg=[-20, 30], snr_db=10, num_snapshots=50, methods="esprit", num_trials=256)
    [summary] = mj.run_study(study).summary
    for row in rows[::2]:
        assert row["rmse_over_bound"] == pytest.approx(summary["rmse"] / summary["bound"], rel=1e-3)
        assert 0 < row["slowest_trials_per_second"] <= row["trials_per_second"] <= row["fastest_trials_per_second"]
        assert row["first_call_seconds"] > 0 and not row["differing_from_cpu"]
    assert [row["trials_per_second"] for row in rows[1::2]] == [None, None]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_device_that_gives_other_answers_is_caught_and_nothing_comes_from_the_cache(command, monkeypatch):
    def wrong_on_the_device(method, array, draw):
        assert not jax.config.jax_enable_compilation_cache
        estimate = apply_method(method, array, draw)
        on_device = jax.config.jax_default_device is None and array.num_sensors == 5
        return dataclasses.replace(estimate, angles_deg=estimate.angles_deg + on_device * np.array([0, 1.0]))

    apply_method = throughput.apply_method
    monkeypatch.setattr(throughput, "apply_method", wrong_on_the_device)
    monkeypatch.setattr(throughput, "_reference_device", lambda: jax.devices("cpu")[0])
    right = command(SCENE, "--methods=esprit", "--batch=8,1e9", "--precision=double")
    assert right.status == 0 and "differ" not in right.err and "does not fit" in right.out and "unlike CPU" in right.out
    wrong = command(SCENE, "--array=circular:5,0.42", "--methods=bartlett", "--batch=256", "--precision=single")
    assert "256 of 256 answers differ" in wrong.err


def test_ctrl_c_prints_the_rows_so_far_and_the_default_is_experiment_2(command, monkeypatch):
    def measure(study, method, precision, batch, repeats, reference):
        expected = [-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42]
        np.testing.assert_allclose(np.sin(np.radians(study.angles_deg)) / 2, expected)
        if (method.key, batch) == ("ss_music", 64):
            raise KeyboardInterrupt
        return throughput.Row(method.key, precision, batch)

    monkeypatch.setattr(throughput, "measure", measure)
    outcome = command("bench")
    assert outcome.status == 130 and outcome.out.count("does not fit") == 9


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--array ula:4", "--angles"),
        ("--batch 0", "--batch"),
        ("--batch 1.5", "--batch"),
        ("--precision half", "--precision"),
        ("--angles 10 --methods mdl", "mdl"),
        ("--methods music", "MUSIC"),
        ("--plot a.gif", "extension"),
    ],
)
def test_mistakes_are_refused_before_any_work(command, flags, cause):
    outcome = command(f"bench {flags}")
    assert outcome.status == 2 and cause in outcome.err and not outcome.out
