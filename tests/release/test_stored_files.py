"""Files written by releases 0.1.0 to 0.3.0 open whole, and their studies resume and extend."""

import csv
import dataclasses
import json
import runpy
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised", "without_predictions")
DATA = Path(__file__).parent / "data"
SECTOR = "MESA in a sector"
ARRAYS = "trial frequencies powers noise_power nll status errors errors_deg true_frequencies true_powers"
ARRAYS += " true_noise_power true_nll crb sample_powers"


def assert_summary(results, path, *, compared):
    with open(path, newline="") as file:
        for old, new in zip(csv.DictReader(file), results.summary, strict=True):
            assert list(new)[: len(old)] == list(old) and new["method"] == old["method"]
            assert new.get("array") == old.pop("array", None)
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

    def depends_on_the_data_alone(method, name):
        return name in ("trials", "bound") or (method == "ss_esprit" and name in ("rmse", "bias"))

    assert_summary(
        mj.run_study(study, folder, block_size=8), DATA / "finished_summary.csv", compared=depends_on_the_data_alone
    )
    longer = mj.run_study(dataclasses.replace(study, num_trials=16), folder, block_size=8)
    assert [row["trials"] for row in longer.summary] == [16] * 4
    # Each method had stored trials that the other has drawn only now.
    np.testing.assert_allclose(*(longer.trials(key, 10)["true_nll"] for key in longer.methods), rtol=1e-10)
    assert longer.column(SECTOR, "rmse")[1] < 1.5 * longer.column(SECTOR, "bound")[1]
    assert len(stored) == 4 and all(path.read_bytes() == content for path, content in stored.items())


@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_the_calibration_of_positions():
    ring = mj.circular(4, 0.4)
    array = mj.load_calibration(DATA / "0.2.0/calibration.json").apply(ring)
    np.testing.assert_allclose(array.gains, np.array([1, 1.1, 0.9, 1.05]) * np.exp([0, 0.2j, -0.3j, 0.1j]))
    offsets = [[0, 0.02], [-0.01, 0], [0.01, -0.01], [0, -0.01]]
    np.testing.assert_allclose(array.positions - ring.positions, offsets, atol=1e-12)


@pytest.mark.parametrize("kind", ["line", "sphere", "bands"])
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_a_study_of_each_kind_opens_whole_and_a_new_method_gets_its_data(kind, tmp_path):
    folder = shutil.copytree(DATA / "0.2.0" / kind, tmp_path / kind)
    study = mj.load_study(DATA / f"0.2.0/{kind}.toml")
    assert_summary(mj.run_study(study, folder), DATA / "0.2.0" / kind / "summary.csv", compared=lambda *_: True)

    def constant(covariance, array, num_sources):
        return jnp.zeros((2, 2) if kind == "sphere" else 2)

    mj.run_study(dataclasses.replace(study, methods=constant, num_trials=6), folder, block_size=8)
    results = mj.load_results(folder)
    stored, drawn = (results.trials(key, results.values[1]) for key in results.methods)
    for name in (name for name in stored if name.startswith(("true_", "crb", "sample_"))):
        np.testing.assert_allclose(drawn[name][:4], stored[name], rtol=1e-3 if kind == "bands" else 1e-8)


def test_methods_that_are_functions_resume_unless_they_were_changed(tmp_path):
    make = runpy.run_path(str(DATA / "own_methods.py"))["study"]
    (ours, theirs), changed = make().methods, make(scale=2e-3).with_methods(["theirs"])
    # MESA is slow to compile, and the unfinished study has its stored trials rechecked.
    same = dataclasses.replace(make(), methods=[dataclasses.replace(ours, recheck=False), theirs])
    for release, digest in [(".", "code"), ("0.2.0", "code"), ("0.2.0", "source")]:  # the last is as 0.3.0 stored it
        folder = shutil.copytree(DATA / release / "own", tmp_path / f"{release}-{digest}")
        for path in folder.glob("trials/*/method.json"):
            path.write_text(path.read_text().replace('"code"', f'"{digest}"'))
        for reason in ("other answers", "bound_values"):
            with pytest.raises(mj.InputError, match=f"method .*'theirs'.*{reason}"):
                mj.run_study(changed, folder, block_size=8)
            assert [row["trials"] for row in mj.run_study(same, folder, block_size=8).summary] == [8, 8]
        with pytest.raises(mj.InputError, match=r"method .*'ours'"):
            mj.run_study(make(effort=3), folder)


@pytest.mark.parametrize("flags", [4, 5], ids=["0.2.0", "0.3.0"])
def test_a_study_with_an_earlier_auto_opens_and_is_not_extended(flags, tmp_path):
    folder, study = shutil.copytree(DATA / "0.3.0/auto", tmp_path / "auto"), mj.load_study(DATA / "0.3.0/auto.toml")
    record = json.loads((path := folder / "trials/mesa/method.json").read_text())
    del record["definition"]["model"][flags:]
    path.write_text(json.dumps(record))
    for _ in ("as that release left it", "as today's does"):
        with pytest.raises(mj.InputError, match=r"revision 1 .* revision 2.*trials.mesa"):
            mj.run_study(dataclasses.replace(study, num_trials=8), folder)
        assert_summary(mj.run_study(study, folder), DATA / "0.3.0/auto/summary.csv", compared=lambda *_: True)
        assert json.loads(path.read_text()) == record | {"revision": 1}


def test_the_calibration_with_coupling():
    array = mj.load_calibration(DATA / "0.3.0/calibration.json").apply(mj.mra(4))
    np.testing.assert_allclose(array.gains, np.array([1, 1.1, 0.9, 1.05]) * np.exp([0, 0.2j, -0.3j, 0.1j]))
    np.testing.assert_allclose(array.coupling, np.eye(4) + 0.1j * np.eye(4, k=1) + 0.05 * np.eye(4, k=-1))


@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_the_table_of_responses():
    angles_deg = np.arange(0.0, 360, 15)
    found, true = (a.steering(angles_deg) for a in (mj.load_response(DATA / "0.3.0/response.npz"), mj.circular(4, 0.4)))
    np.testing.assert_allclose(found / found[:1], true / true[:1], atol=1e-6)


def test_a_study_in_parts_opens_whole_and_extends_with_the_same_data(tmp_path):
    folder = shutil.copytree(DATA / "0.3.0/arrays", tmp_path / "arrays")
    study = mj.load_study(DATA / "0.3.0/arrays.toml")
    assert_summary(mj.run_study(study, folder), DATA / "0.3.0/arrays/summary.csv", compared=lambda *_: True)

    def constant(covariance, array, num_sources):
        return jnp.zeros(2)

    mj.run_study(dataclasses.replace(study, methods=constant, num_trials=6), folder, block_size=8)
    parts = mj.load_results(folder).parts
    assert list(parts) == ["ula:4", "mra:4"]
    for part in parts.values():
        stored, drawn = (part.trials(key, 10) for key in part.methods)
        np.testing.assert_allclose(drawn["true_nll"][:4], stored["true_nll"], rtol=1e-8)
