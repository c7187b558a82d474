"""`track` and `estimate --separate`. The sound's programs are shared with each other, and with other files' tests."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import mesa_jax as mj
from mesa_jax.analysis import track_report
from mesa_jax.analysis.tracks import TrackedFrame

pytestmark = pytest.mark.usefixtures("unoptimised")
RATE, LINE = 16000, "--array ula:4 --spacing 0.04m"


def received(signal, angle_deg):
    """Return `(samples, 4)`, with the signal as it is at the first microphone."""
    leads = np.arange(4) * 0.04 * np.sin(np.deg2rad(angle_deg)) / 343
    turns = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(len(signal), 1 / RATE), leads))
    return np.fft.irfft(np.fft.rfft(signal)[:, None] * turns, len(signal), axis=0)


@pytest.fixture
def sound(command):
    """Two sources in a.wav, of which the second joins after a second."""
    rng = np.random.default_rng(0)
    signals = 0.05 * rng.normal(size=(2, 3 * RATE + 7))
    signals[1, :RATE] = 0
    samples = received(signals[0], -30) + received(signals[1], 40) + 0.002 * rng.normal(size=(signals.shape[1], 4))
    wavfile.write("a.wav", RATE, (samples * 2**15).astype(np.int16))
    return signals


def lines_of(outcome):
    return [json.loads(line) for line in outcome.out.splitlines()]


def piped(monkeypatch, stream):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    return f"track - {LINE} --format s16le --sample-rate {RATE}"


def test_a_file_and_a_pipe_give_the_same_tracks(command, sound, monkeypatch):
    outcome = command(f"track a.wav {LINE} --json --out t.csv --plot t.png")
    lines = lines_of(outcome)
    assert [line["ids"] for line in lines] == [[], *[[0]] * 4, *[[0, 1]] * 7] and lines[-1]["time_s"] == 2.875
    assert lines[-1]["angles_deg"] == pytest.approx([-30, 40], abs=0.5) and "2 tracks in 12 frames" in outcome.err
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert list(rows[0]) == ["time_s", "id", "angle_deg", "error_deg", "power"]
    assert [float(row["angle_deg"]) for row in rows] == [angle for line in lines for angle in line["angles_deg"]]
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")
    assert lines_of(command(piped(monkeypatch, io.BytesIO(wavfile.read("a.wav")[1].tobytes())))) == lines
    summary = command(f"track a.wav {LINE} --start 1s --bearings").out.splitlines()
    assert sorted(round(float(row.split()[6])) for row in summary[3:5]) == [30, 320] and " 1.375 " in summary[3]


def test_ctrl_c_keeps_what_was_found(command, sound, monkeypatch):
    class Interrupted(io.BytesIO):
        def read(self, size):
            if self.tell() >= 8 * RATE:
                raise KeyboardInterrupt
            return super().read(size)

    outcome = command(piped(monkeypatch, Interrupted(wavfile.read("a.wav")[1].tobytes())), "--out", "t.csv")
    assert outcome.status == 130 and len(lines_of(outcome)) == 4 and "1 track in 4 frames" in outcome.err
    assert len(Path("t.csv").read_text().splitlines()) == 4


def test_a_dead_microphone_is_named_and_left_out(command, sound, monkeypatch):
    expected = lines_of(command(f"track a.wav {LINE} --json"))
    samples = np.pad(wavfile.read("a.wav")[1], ((0, 0), (0, 1)))
    wavfile.write("b.wav", RATE, samples)
    for line in ("track b.wav --spacing 0.04m --json", piped(monkeypatch, io.BytesIO(samples.tobytes()))):
        outcome = command(line, "--array", "ula:5")
        assert outcome.err.count("Dead channel 4") == 1
        assert [line["ids"] for line in lines_of(outcome)] == [line["ids"] for line in expected]
        assert lines_of(outcome)[-1]["angles_deg"] == pytest.approx([-30, 40], abs=0.5)


def radio(count=2400):
    """Return `(6, count)` snapshots of one source at 40 degrees on `mra(6)`."""
    draws = np.random.default_rng(0).normal(size=(7, count, 2)) @ np.array([1, 1j])
    return (
        np.exp(1j * np.pi * np.array([[0, 1, 6, 9, 11, 13]]).T * np.sin(np.deg2rad(40))) * draws[:1] + 0.2 * draws[1:]
    )


@pytest.fixture(params=["file", "stream"])
def track_radio(request, command, monkeypatch):
    def run(samples, *flags):
        content = samples.T.astype("<c8").tobytes()
        Path("a.cf32").write_bytes(content)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return command(
            "track --array mra:6 --format cf32 --frame 200 --json", "a.cf32" if request.param == "file" else "-", *flags
        )

    return run


@pytest.mark.parametrize(
    "dead", [slice(None), slice(1000, None), slice(700, 1650)], ids=["always", "midway", "a while"]
)
def test_a_track_keeps_its_angle_and_id_when_a_channel_dies(track_radio, dead):
    samples = radio()
    samples[2, dead] = 0
    outcome = track_radio(samples)
    lines = lines_of(outcome)[1:]
    assert outcome.status == 0 and outcome.err.count("Warning") == 1 and "Dead channel 2" in outcome.err
    assert [line["ids"] for line in lines] == [[0]] * 11
    assert all(line["angles_deg"] == pytest.approx([40], abs=0.2) and line["errors_deg"][0] > 1e-3 for line in lines)


def test_frames_with_one_live_channel_are_skipped(track_radio):
    samples = radio()
    samples[1:, :400] = samples[1:, 1200:1600] = 0
    outcome = track_radio(samples)
    assert "two channels" in outcome.err
    assert [line["ids"] for line in lines_of(outcome)] == [[]] * 3 + [[0]] * 3 + [[]] * 2 + [[0]] * 4


def test_a_reversed_channel_that_may_be_either_of_two_is_refused(command, track_radio):
    """Channels 0 and 2 are the only two at even indices, so reversing either fits a plane wave."""
    outcome = track_radio(radio() * np.array([[1, 1, -1, 1, 1, 1]]).T)
    for status, out, err in (outcome, command("estimate a.cf32 --array mra:6 --sources 1")):
        assert (status, out) == (2, "") and "polarity of channel 0 or channel 2 " in err


@pytest.mark.parametrize(
    ("gains", "flags"), [([1, 1, 1, -1, 1, 1], []), ([1, 1j, -1, 1, 1, 1], ["--gains=1,1j,-1,1,1,1"])]
)
def test_every_frame_is_right_with_an_offset_impulses_and_a_reversed_channel(track_radio, gains, flags):
    samples = radio() * np.array([gains]).T + 1
    samples[:, 1003::50] += np.random.default_rng(1).normal(size=(6, 28, 2)) @ np.array([20, 20j])
    outcome = track_radio(samples, *flags)
    assert [line["angles_deg"] for line in lines_of(outcome)[1:]] == [pytest.approx([40], abs=0.2)] * 11
    assert outcome.err.count("DC offset") == outcome.err.count("Found impulses") == 1
    assert outcome.err.count("Warning") == outcome.err.count("Undid") == (not flags)


def test_a_long_history_keeps_its_totals_and_few_points(monkeypatch):
    monkeypatch.setattr(track_report, "_MAX_POINTS", 50)
    kept = track_report.History(False, "azimuth", False)
    for frame in range(1000):
        angles = np.array([[178.0, -176.0][frame % 2]])
        kept.add(TrackedFrame(frame, mj.Tracks(np.array([7]), angles, np.ones(1), np.ones(1))))
    assert 25 <= len(kept.points) <= 50 and kept.points[-1][0] > 950
    assert str(kept).splitlines()[3].split() == ["7", "0", "999", "1000", "178.0", "-176.0", "-179.0", "1"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"track a.wav {LINE} --out mine.csv", "--overwrite"),
        ("track mine.csv --array ula:4 --out mine.csv --overwrite", "is the recording"),
        (f"track a.wav {LINE} --frame 9s --out mine.csv --overwrite", "--frame"),
        (f"track a.wav - {LINE}", "from a pipe"),
        (f"track a.wav {LINE} --max-sources 99", "--max-sources"),
        (f"track a.wav {LINE} --model best", "--model"),
        ("track stack.npy --array ula:4", "--snapshots"),
        ("estimate stack.npy --array ula:4 --sources 1 --separate out", "--separate"),
        (f"estimate a.wav {LINE} --separate mine.csv", "folder"),
    ],
)
def test_bad_input(command, sound, line, cause):
    Path("mine.csv").write_text("mine")
    np.save("stack.npy", np.stack([np.eye(4) + 0j] * 3))
    outcome = command(line)
    assert outcome.status == 2 and cause in outcome.err and Path("mine.csv").read_text() == "mine"


def test_separated_sound_has_the_input_s_length_scale_and_spectrum(command, sound):
    soundfile = pytest.importorskip("soundfile")
    line = f"estimate a.wav {LINE} --sources 2 --band 500,3000 --separate out"
    assert command(line).status == 0
    for number, signal in enumerate(sound, 1):
        found, rate = soundfile.read(f"out/source{number}.wav")
        assert rate == RATE and found.shape == signal.shape and np.var(found - signal) < 0.1 * np.var(signal)
    assert "--overwrite" in command(line).err and command(line, "--overwrite").status == 0


def test_separated_snapshots_follow_the_phase_sign(command):
    command("simulate --array mra:6 --angles=-20,5,30 --snr 30 --snapshots 200 --out a.npy")
    assert command("estimate a.npy --array mra:6 --sources 3 --separate one").status == 0
    assert command("estimate a.npy --array mra:6 --sources 3 --separate other --phase-sign -1").status == 0
    one, other = (np.stack([np.load(f"{name}/source{n}.npy") for n in (1, 2, 3)]) for name in ("one", "other"))
    np.testing.assert_allclose(one, other[::-1], atol=1e-4)
    assert np.var(one.sum(0) - np.load("a.npy")[0]) < 0.01
