"""A results folder survives interruption, grows on request, and is never mixed with anything else."""

import csv
import dataclasses
import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax import _files
from mesa_jax._files import locked, uninterrupted
from mesa_jax.studies import worker

FILE = """
array = "mra:6"
frequencies = [-0.2, 0.1]
num_snapshots = 100
methods = ["ss_esprit"]
num_trials = 1500
sweep = { snr_db = [0, 10, 20] }
"""


def contents(folder, pattern="**/*"):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.glob(pattern) if path.is_file()}


def blocks(folder):
    return contents(folder, "trials/*/*.npz")


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_ctrl_c_and_kill_lose_nothing_and_free_the_lock(tmp_path, numbers, child_environment, child_preamble):
    file, out = tmp_path / "study.toml", tmp_path / "out"
    file.write_text(FILE)
    script = child_preamble + "import runpy; runpy.run_module('mesa_jax', run_name='__main__')"
    command = [sys.executable, "-c", script, "study", file, "--out", out, "--trials=100000", "--block-size=512"]
    # A shell's background job inherits an ignored SIGINT.
    enable_sigint = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    for stop, status in [(signal.SIGINT, 130), (signal.SIGKILL, -9)]:
        before, handler = blocks(out), enable_sigint()
        with subprocess.Popen(command, env=os.environ | child_environment, stderr=subprocess.PIPE, text=True) as run:
            signal.signal(signal.SIGINT, handler)
            while run.poll() is None and len(list(out.glob("trials/*/*.npz"))) < len(before) + 2:
                time.sleep(0.01)
            run.send_signal(stop)
            message = run.communicate()[1]
        assert run.returncode == status and "Traceback" not in message, message
        assert ("resume" in message) == (stop == signal.SIGINT)
        assert before.items() < blocks(out).items()
    assert numbers(mj.run_study(file, out, block_size=512)) == numbers(mj.run_study(file, block_size=512))
    assert not list(out.glob("**/*.unfinished"))


@pytest.mark.parametrize("writes_that_fit", range(6))
def test_a_full_disk_at_any_write_can_be_resumed(make_study, tmp_path, numbers, monkeypatch, writes_that_fit):
    writes_left = iter(range(writes_that_fit))

    def fsync(descriptor):
        if next(writes_left, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        mj.run_study(make_study(), tmp_path, block_size=128)
    assert numbers(mj.run_study(make_study(), tmp_path)) == numbers(mj.run_study(make_study()))


@pytest.mark.gpu
def test_more_trials_extend_a_run_and_fewer_lose_none(make_study, tmp_path, numbers):
    short = numbers(mj.run_study(make_study(num_trials=50), tmp_path, block_size=128))
    first = blocks(tmp_path)
    assert numbers(mj.run_study(make_study(num_trials=300), tmp_path)) == numbers(
        mj.run_study(make_study(num_trials=300))
    )
    both = blocks(tmp_path)
    assert first.items() < both.items()
    assert numbers(mj.run_study(make_study(num_trials=50), tmp_path)) == short
    assert blocks(tmp_path) == both


@pytest.mark.gpu
def test_a_gap_is_filled_at_another_block_size(make_study, tmp_path):
    expected = mj.run_study(make_study(), tmp_path, block_size=128).trials("cheap", 0)
    sorted(blocks(tmp_path))[1].unlink()
    assert mj.load_results(tmp_path).column("cheap", "trials").sum() == 300 - 128
    filled = mj.run_study(make_study(), tmp_path, block_size=7).trials("cheap", 0)
    assert filled["trial"].tolist() == list(range(100))
    assert filled["frequencies"] == pytest.approx(expected["frequencies"], rel=1e-14)


def test_a_method_is_added_or_recomputed_alone(make_study, cheap, tmp_path):
    mj.run_study(make_study(), tmp_path)
    first = blocks(tmp_path)
    assert list(mj.run_study(make_study(methods="ss_esprit"), tmp_path).methods) == ["ss_esprit"]
    assert len((tmp_path / "summary.csv").read_text().splitlines()) == 1 + 2 * 3
    shutil.rmtree(tmp_path / "trials" / "ss_esprit")
    assert list(mj.load_results(tmp_path).methods) == ["cheap"]
    assert len(mj.run_study(make_study(methods=[cheap, "ss_esprit"]), tmp_path).summary) == 2 * 3
    assert first.items() < blocks(tmp_path).items()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "different study: seed .*0 .*1"),
        ({"sweep": {"snr_db": [0, 10]}}, "different study: sweep"),
        ({"array": mj.mra(6).with_errors(gains=[1, 1, 1, 1, 1, 1j])}, "different study: gains"),
        ({"methods": mj.Method("wls", label="cheap")}, "different method .*'cheap'"),
    ],
)
def test_a_different_study_is_refused_and_changes_nothing(make_study, tmp_path, changes, message):
    mj.run_study(make_study(), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(mj.InputError, match=message):
        mj.run_study(make_study(**changes), tmp_path)
    assert contents(tmp_path) == before


def test_a_hidden_coupling_is_recorded_beside_the_arrays_own(make_study):
    array = mj.mra(6).with_errors(coupling=np.eye(6) + 0.1 * np.eye(6, k=1))
    weak, strong = (make_study(array=array, coupling=size).data_record() for size in (0.1, 0.2))
    assert weak != strong and weak["coupling"] == strong["coupling"]


def test_an_estimator_with_another_bound_value_is_another_method():
    def closure(shift):
        return lambda covariance, array, num_sources: jnp.zeros(num_sources) + shift

    def definition(function):
        return mj.Method(function).definition()

    assert definition(closure(0.1)) == definition(closure(0.1)) != definition(closure(0.2))
    assert definition(partial(mj.ram, noise_power=1)) != definition(partial(mj.ram, noise_power=2))


def test_our_functions_count_by_name_and_settings():
    def definition(function, **settings):
        return mj.Method(partial(function, **settings), label="own").definition()["bound_values"]

    options = [mj.MesaOptions(), mj.MesaOptions(effort=2), mj.MesaOptions.paper(), mj.MesaOptions.paper(max_outer=1)]
    all_of = [definition(mj.mesa, options=each) for each in options]
    all_of += [definition(mj.mesa, model=mj.Model.auto()), definition(mj.mesa, model=mj.Model()), definition(mj.wls)]
    assert len(set(all_of)) == len(all_of)
    assert definition(jax.jit(mj.wls)) == hashlib.sha256(b"'wls'\0").hexdigest()[:16]


HELPERS = {}


def with_a_helper(covariance, array, num_sources):
    return np.array([-0.2, 0.1]) + HELPERS["error"](covariance[1, 0])


@pytest.fixture
def resume(make_study, tmp_path, monkeypatch):
    """Run one method, which is compiled once, in one folder, with this helper."""
    method = mj.Method(with_a_helper, jit=False)

    def run(helper, num_trials, **settings):
        monkeypatch.setitem(HELPERS, "error", helper)
        methods = dataclasses.replace(method, **settings) if settings else method
        return mj.run_study(make_study(methods=methods, num_trials=num_trials), tmp_path, num_workers=1)

    return run


@pytest.mark.cpu  # a card does not repeat its bits, so a change of a hundredth passes there
def test_a_mended_helper_is_refused_and_a_tidied_one_is_not(resume, tmp_path):
    def rarely_mended(lag):
        return 0.3 if lag == first_lags[5] else 1e-3 * lag.real

    first_lags = []
    resume(lambda lag: first_lags.append(lag) or 1e-3 * lag.real, 16)
    before = contents(tmp_path)
    for num_trials, helper in [(16, lambda lag: 1.01e-3 * lag.real), (32, lambda lag: np.nan), (32, rarely_mended)]:
        with pytest.raises(mj.InputError, match=r"'with_a_helper': \d+ of 32 .* delete .*trials.with_a_helper"):
            resume(helper, num_trials)
    assert contents(tmp_path) == before
    record = resume(lambda lag: (lag + lag.conjugate()).real / 2000 + 1e-15, 20).record

    record["runs"][0]["versions"]["jax"] = "0.9.0"
    (tmp_path / "study.json").write_text(json.dumps(record))
    with pytest.raises(mj.InputError, match="other answers"):
        resume(lambda lag: 2e-3 * lag.real, 32)
    assert resume(rarely_mended, 32).column("with_a_helper", "trials").tolist() == [32] * 3


def test_a_random_method_resumes_unless_it_was_mended(resume):
    random = np.random.default_rng(0)
    for num_trials in (16, 32):
        resume(lambda lag: random.normal(0.02, 1e-3), num_trials)
    with pytest.raises(mj.InputError, match=r"other answers.*recheck"):
        resume(lambda lag: random.normal(0, 1e-3), 48)
    assert resume(lambda lag: 0, 32, recheck=False).column("with_a_helper", "trials").tolist() == [32] * 3


@pytest.mark.usefixtures("cpu_blocks")
def test_a_built_in_method_is_rechecked_with_the_runs_own_program(make_study, tmp_path):
    def resume_with_other_answers(share, num_trials):
        arrays = dict(np.load(path := min(blocks(tmp_path))))
        arrays["errors"][: int(share * len(arrays["errors"]))] += 0.1
        np.savez(path, **arrays)
        return mj.run_study(make_study(methods="ss_esprit", num_trials=num_trials), tmp_path)

    mj.run_study(make_study(methods="ss_esprit"), tmp_path)
    num_compiled = worker._program.cache_info().misses
    resume_with_other_answers(0.1, 200)
    assert worker._program.cache_info().misses == num_compiled
    with pytest.raises(mj.InputError, match="'ss_esprit': 512 of 512"):
        resume_with_other_answers(1, 400)


def test_a_run_with_no_folder_keeps_its_work_at_ctrl_c_and_resumes(make_study, tmp_path, monkeypatch, capsys):
    calls = 0

    def counting(covariance, array, num_sources):
        nonlocal calls
        calls += 1
        if calls == 100:
            raise KeyboardInterrupt
        return [-0.2, 0.1]

    study = make_study(methods=mj.Method(counting, jit=False))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(mj.InputError, match="returned nothing"):
        mj.run_study(make_study(methods=lambda c, a, k: None))
    with pytest.raises(KeyboardInterrupt) as stop:
        mj.run_study(study, num_workers=1)
    [folder] = tmp_path.iterdir()
    assert f"run_study(study, out={str(folder)!r})" in stop.value.__notes__[0] in capsys.readouterr().err
    assert mj.load_results(folder).column("counting", "trials").sum() == 96
    assert mj.run_study(study, folder).column("counting", "trials").sum() == 300


@pytest.mark.parametrize("name", ["summary.csv", "study.json"])
def test_a_folder_of_other_files_is_left_alone(make_study, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(mj.InputError, match=name):
        mj.run_study(make_study(), tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def test_a_second_run_in_one_folder_or_in_a_part_of_it_is_refused(make_study, tmp_path):
    with locked(tmp_path), pytest.raises(mj.InputError, match="Another run"):
        mj.run_study(make_study(), tmp_path)
    mj.run_study(make_study(), tmp_path)
    with locked(tmp_path), pytest.raises(mj.InputError, match="Another run"):
        mj.run_study(make_study(), tmp_path / "parts/seed_0")


@pytest.mark.skipif(sys.platform == "win32", reason="replaces a POSIX call")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, None], ids=["ENOLCK", "ENOSYS", "a lock a machine"])
def test_without_locks_a_second_run_is_refused_and_a_dead_one_is_not_awaited(make_study, tmp_path, monkeypatch, code):
    def flock(*_):
        if code:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(_files, "_RENEWAL_SECONDS", 0.01)
    (of_another_run := tmp_path / ".study.json.1.unfinished").touch()
    with locked(tmp_path):
        marker = (tmp_path / ".lock.lease").read_text()
        with pytest.raises(mj.InputError, match="Another run"):
            mj.run_study(make_study(), tmp_path)
    assert of_another_run.exists() and not (tmp_path / "study.json").exists()

    monkeypatch.setattr(_files, "_LEASE_SECONDS", 0.1)
    (tmp_path / ".lock.lease").write_text(marker.replace("host=", "host=other-").replace("=30.0", "=0.1"))
    assert mj.run_study(make_study(), tmp_path).column("cheap", "trials").tolist() == [100] * 3
    assert [path.name for path in tmp_path.glob(".*")] == [".lock"]


def test_a_newer_format_and_a_damaged_block_are_named(make_study, tmp_path):
    record = mj.run_study(make_study(), tmp_path).record
    block = min(blocks(tmp_path))
    block.write_bytes(block.read_bytes()[:500])
    with pytest.raises(mj.InputError, match=f"{block.name} .*damaged"):
        mj.run_study(make_study(), tmp_path)
    (tmp_path / "study.json").write_text(json.dumps(record | {"format_version": 4}))
    with pytest.raises(mj.InputError, match="format version 4"):
        mj.load_results(tmp_path)


def test_any_label_stays_text_and_inside_the_folder(make_study, tmp_path):
    labels = ["=1+1", "../up", 'a,"b"', "Größe", "größe"]
    mj.run_study(make_study(methods=[mj.Method("ss_esprit", label=label) for label in labels]), tmp_path / "out")
    with open(tmp_path / "out" / "summary.csv", newline="", encoding="utf-8") as file:
        assert [row["method"] for row in csv.DictReader(file)][::3] == ["'=1+1", *labels[1:]]
    assert len({path.name.lower() for path in tmp_path.glob("out/trials/*")}) == len(labels)


def test_ctrl_c_waits_for_a_write_to_end():
    written, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        written.append(True)
    signal.signal(signal.SIGINT, handler)
    assert written
