"""Measured recordings, and files of kinds that release 0.1.0 got wrong. They share programs where they can."""

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("unoptimised")
FOUR, FIVE = "--array ula:4 --sources 1 --model ideal", "--array ula:5 --channels 0-3 --sources 1 --model ideal"


@pytest.fixture
def estimate(command, data_folder):
    pytest.importorskip("soundfile")
    pytest.importorskip("sigmf")
    return lambda pattern, flags: command(f"estimate --json {flags}", *sorted(data_folder.glob(pattern)))


@pytest.mark.parametrize(
    ("name", "flags", "angles"),
    [
        ("circle.npy", "--array circular:5,0.42 --sources 2 --model ideal --sector=-180,180", [-140, -15]),
        ("repeated.npy", "--array 0,1,2,3,2,3,4,5 --channels 0-3 --sources 1 --model ideal", [40]),
        ("hum.wav", "--array ula:4 --spacing 0.04m --sources 1", [40]),
        ("dc_offset.npy", FIVE, [40]),
        ("two_carriers.npy", f"{FIVE} --sample-rate 1e6 --offset 200e3 --bandwidth 50e3", [40]),
        ("interleaved.cf32", FOUR, [40]),
        ("long.csv", FOUR, [40]),
        ("with_string.mat", FOUR, [40]),
        ("phased.sigmf-collection", FOUR, [40]),
        ("excerpt.sigmf-meta", FOUR, [40]),
    ],
)
def test_inputs(estimate, name, flags, angles):
    assert estimate(f"inputs/{name}", flags).json["angles_deg"] == pytest.approx(angles, abs=1)


def test_one_of_two_recordings(estimate):
    assert all(word in estimate("inputs/two_recordings.sigmf", FOUR).err for word in ("first, second", "--variable"))
    for name, angle in (("first", 40), ("second", -15)):
        result = estimate("inputs/two_recordings.sigmf", f"{FOUR} --variable {name}").json
        assert result["angles_deg"] == pytest.approx([angle], abs=1)


def test_uneven_channels_hold_two_sources(estimate):
    result = estimate("inputs/uneven_channels.npy", "--array mra:6 --sources 3").json
    assert np.compress(np.invert(result["doubtful"]), result["angles_deg"]) == pytest.approx([-15, 40], abs=0.3)


def test_kinect(estimate):
    result = estimate("recordings/kinect/mic?.wav", "--positions=-113,36,76,113mm --sources 1").json
    assert result["angles_deg"] == pytest.approx([15.2], abs=3) and "diffuse" in str(result["findings"])


def test_radar(estimate):
    result = estimate("recordings/radar_86.mat", "--array ula:86 --sources 2").json
    assert result["angles_deg"] == pytest.approx([0, 7], abs=0.2)
