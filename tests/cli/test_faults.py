"""The flags and warnings for recordings with faults."""

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("unoptimised")
DRAWS = np.random.default_rng(0).normal(size=(9, 600, 2)) @ np.array([1, 1j])
CLEAN = np.exp(1j * np.pi * np.arange(4)[:, None] * np.sin(np.deg2rad(40))) * DRAWS[:1] + 0.1 * DRAWS[1:5]
FOUR = "--array ula:4 --sources 1"


def test_a_named_fault_is_not_put_down_to_the_count(command):
    np.save("a.npy", [np.roll(row, 37 * place) for place, row in enumerate(CLEAN)])
    outcome = command(f"estimate a.npy {FOUR}")
    assert outcome.status == 0 and "out of step" in outcome.err and "--sources" not in outcome.err


def test_part_of_a_raw_file_with_impulses_and_a_spare_channel(command):
    spoilt = CLEAN + 10 * DRAWS[5:] * (np.arange(600) % 50 == 0)
    np.vstack([DRAWS[:1], spoilt]).T.astype("<c8").tofile("a.bin")
    line = f"estimate a.bin {FOUR} --format cf32 --num-channels 5 --channels 1-4 --start 100 --duration 400 --json"
    plain, robust = command(line), command(line, "--robust")
    assert plain.json["num_snapshots"] == 400 and "give --robust" in plain.err
    assert robust.json["angles_deg"] == pytest.approx([40], abs=0.15) and "Warning" not in robust.err
