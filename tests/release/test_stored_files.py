"""Files written by release 0.1.0 open whole, and its study resumes and extends."""

import csv
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj

DATA = Path(__file__).parent / "data"
SECTOR = "MESA in a sector"
ARRAYS = "trial frequencies powers noise_power nll status errors errors_deg true_frequencies true_powers"
ARRAYS += " true_noise_power true_nll crb sample_powers"


def assert_summary(results, path, *, compared):
    with open(path, newline="") as file:
        for old, new in zip(csv.DictReader(file), results.summary, strict=True):
            assert list(new)[: len(old)] == list(old) and new["method"] == old["method"]
            names = [name for name in list(old)[1:] if compared(new["method"], name)]
            assert {name: new[name] for name in names} == pytest.approx({name: float(old[name]) for name in names})


def test_the_calibration():
    calibration = mj.load_calibration(DATA / "calibration.json")
    gains, offsets = np.array([1, 1.1, 0.9, 1.05]) * np.exp([0, 0.2j, -0.3j, 0.1j]), np.array([0, 0.02, -0.01, 0.015])
    array = calibration.apply(mj.mra(4))
    np.testing.assert_allclose(array.gains / array.gains[0], gains)
    np.testing.assert_allclose(array.position_offsets, offsets - offsets.mean())


def test_the_study_file():
    study = mj.load_study(DATA / "study.toml")
    assert (study.title, study.num_trials, study.seed) == ("Two sources, one near endfire", 12, 5)
    assert (study.array.indices, study.angles_deg, study.sweep) == ((0, 1, 4, 6), (-20, 87), {"snr_db": (0, 10)})
    assert (study.methods[1].key, study.methods[1].effort, study.methods[1].prior.sector_deg) == (SECTOR, 2, (-60, 90))


def test_the_folder_opens_whole():
    results = mj.load_results(DATA / "unfinished")
    assert (results.swept, results.values, list(results.methods)) == ("snr_db", [0, 10], ["ss_esprit", SECTOR])
    assert results.trials("ss_esprit", 0)["trial"].tolist() == [0, 1, 2, 3, 8, 9, 10, 11]
    assert {*ARRAYS.split(), "iterations", "mm_steps"} <= results.trials(SECTOR, 10).keys()
    # SS-ESPRIT returned some angles at the wrong end, which that release left out of the errors in degrees.
    assert_summary(
        results,
        DATA / "unfinished/summary.csv",
        compared=lambda method, name: method == SECTOR or "rmse_deg" not in name,
    )


def test_the_study_resumes_and_extends_with_its_stored_trials_unchanged(tmp_path):
    folder = shutil.copytree(DATA / "unfinished", tmp_path / "results")
    stored = {path: path.read_bytes() for path in folder.glob("trials/*/*.npz")}
    study = mj.load_study(DATA / "study.toml")

    def is_of_the_data(method, name):
        return name in ("trials", "bound") or (method == "ss_esprit" and name in ("rmse", "bias"))

    assert_summary(mj.run_study(study, folder, block_size=8), DATA / "finished_summary.csv", compared=is_of_the_data)
    longer = mj.run_study(dataclasses.replace(study, num_trials=16), folder, block_size=8)
    assert [row["trials"] for row in longer.summary] == [16] * 4
    # Each method had stored trials that the other has drawn only now.
    np.testing.assert_allclose(*(longer.trials(key, 10)["true_nll"] for key in longer.methods), rtol=1e-10)
    assert longer.column(SECTOR, "rmse")[1] < 1.5 * longer.column(SECTOR, "bound")[1]
    assert len(stored) == 4 and all(path.read_bytes() == content for path, content in stored.items())
