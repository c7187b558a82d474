"""The flags and warnings for recordings with faults. They share the program of `test_estimate.py`."""

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("unoptimised")
DRAWS = np.random.default_rng(0).normal(size=(13, 600, 2)) @ np.array([1, 1j])
CLEAN = (
    np.exp(1j * np.pi * np.array([0, 1, 6, 9, 11, 13])[:, None] * np.sin(np.deg2rad(40))) * DRAWS[:1] + 0.1 * DRAWS[1:7]
)
SIX = "--array mra:6 --sources 1"


def test_a_named_fault_is_not_put_down_to_the_count(command):
    np.save("a.npy", [np.roll(row, 37 * place) for place, row in enumerate(CLEAN)])
    outcome = command(f"estimate a.npy {SIX}")
    assert outcome.status == 0 and "out of step" in outcome.err and "--sources" not in outcome.err


def test_part_of_a_raw_file_with_impulses_and_a_spare_channel(command):
    spoilt = CLEAN + 10 * DRAWS[7:] * (np.arange(600) % 50 == 0)
    np.vstack([DRAWS[:1], spoilt]).T.astype("<c8").tofile("a.bin")
    line = f"estimate a.bin {SIX} --format cf32 --num-channels 7 --channels 1-6 --start 100 --duration 400 --json"
    plain, robust = command(line, "--no-robust"), command(line)
    assert plain.json["num_snapshots"] == 400 and "--robust" in plain.err
    assert robust.json["angles_deg"] == pytest.approx([40], abs=0.05) and "Warning" not in robust.err


def test_gains_and_an_offset_are_taken_out_of_the_angle_and_the_signal(command):
    np.save("a.npy", CLEAN * np.array([[1, -1, 1j, -1, 0.5, -1]]).T + 2)
    outcome = command(f"estimate a.npy {SIX} --gains=1,-1,1j,-1,0.5,-1 --json --separate out")
    assert outcome.json["angles_deg"] == pytest.approx([40], abs=0.05) and "--no-remove-dc" in outcome.err
    assert np.mean(np.abs(np.load("out/source1.npy") - DRAWS[0]) ** 2) < 0.02
    for gains in ("1,-1", "1,1,1,1,1,0", "1,1,1,1,1,x"):
        assert "Error: " in (err := command(f"estimate a.npy {SIX} --gains={gains}").err) and "--gains" in err
