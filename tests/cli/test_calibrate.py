"""`calibrate`, and its file in `estimate`. Each circle has five live channels and two angles, to share a program."""

import json
from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis import search

pytestmark = pytest.mark.usefixtures("unoptimised")
PHASES = [0, 70, -130, 160, 25]
CALIBRATE = "calibrate --array circular:5,0.42 --angles=-30,140 --out c.json"


def draw(angles, seed=0):
    draws = np.random.default_rng(seed).normal(size=(len(angles) + 5, 500, 2)) @ np.array([1, 1j])
    array = mj.circular(5, 0.42, gains=np.linspace(0.8, 1.2, 5) * np.exp(1j * np.deg2rad(PHASES)))
    return np.asarray(array.steering(np.array(angles, float))) @ draws[5:] + 0.1 * draws[:5]


@pytest.fixture
def files(command):
    stack = np.stack([draw([-30]), draw([140], 1)])
    for name, values in {"a": stack[0], "b": stack[1], "stack": stack, "scene": draw([-100, 20], 2)}.items():
        np.save(name, values)
    for number, samples in enumerate(stack.reshape(10, -1)):
        samples.astype(np.complex64).tofile(f"{number}.cf32")


@pytest.mark.parametrize("names", ["a.npy b.npy", "stack.npy", " ".join(f"{n}.cf32" for n in range(10))])
def test_a_calibrated_circle_points_at_its_sources(command, files, names, monkeypatch):
    status, out, _ = command(f"{CALIBRATE} {names}")
    assert status == 0 and [float(row.split()[2]) for row in out.splitlines()[1:]] == pytest.approx(PHASES, abs=1)
    jobs = []

    def stop(job):
        """Spare a compilation: `test_estimate.py` solves with a calibration."""
        jobs.append(job)
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "solve", stop)
    command("estimate scene.npy --array circular:5,0.42 --sources 2 --calibration c.json")
    angles, noise_subspace = np.arange(-180, 180, 0.1), np.linalg.eigh(jobs[0].covariance)[1][:, :3]
    nulls = np.linalg.norm(noise_subspace.conj().T @ np.asarray(jobs[0].array.steering(angles)), axis=0)
    found = [angles[side][nulls[side].argmin()] for side in (angles < -40, angles >= -40)]
    assert found == pytest.approx([-100, 20], abs=0.5)


def test_a_line_gets_a_file_that_the_first_release_reads(command):
    gains = np.exp(1j * np.deg2rad(PHASES[:3]))
    signal, *noise = np.random.default_rng(0).normal(size=(4, 500, 2)) @ np.array([1, 1j])
    np.save("a.npy", np.outer(gains * np.exp(0.5j * np.pi * np.array([0, 1, 3])), signal) + 0.1 * np.array(noise))
    assert command("calibrate a.npy --array 0,1,3 --angles 30 --out c.json").status == 0
    stored = json.loads(Path("c.json").read_text())
    assert (stored["version"], stored["indices"], stored["spacing"]) == (1, [0, 1, 3], 0.5)
    assert stored["phases_deg"] == pytest.approx(PHASES[:3], abs=1)


def test_a_dead_channel_keeps_its_place(command, files):
    np.save("stack.npy", np.insert(np.load("stack.npy"), 1, 0, axis=1))
    points = np.insert(np.asarray(mj.circular(5, 0.42).positions), 1, 0, axis=0)
    np.savetxt("p.csv", points, delimiter=",", header="x,y", comments="")
    assert (
        "Not calibrated: channel 1"
        in command("calibrate stack.npy --positions p.csv --angles=-30,140 --out c.json").err
    )
    assert np.asarray(mj.load_calibration("c.json").phases_deg) == pytest.approx(np.insert(PHASES, 1, 0), abs=1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("a.npy b.npy scene.npy", "3 files and 2 --angles"),
        ("a.npy", "1 frame."),
        ("stack.npy --elevations 1,2,3", "--elevations"),
        ("stack.npy --out c.txt", "extension"),
        ("stack.npy --out mine.json", "--overwrite"),
        ("stack.npy --angles=140,-30", "not explained"),
    ],
)
def test_bad_input_writes_nothing(command, files, flags, cause):
    Path("mine.json").write_text("mine")
    status, _, err = command(f"{CALIBRATE} {flags}")
    assert status == 2 and cause in err
    assert Path("mine.json").read_text() == "mine" and not Path("c.json").exists()
