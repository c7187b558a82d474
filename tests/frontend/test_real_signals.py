"""Tones built from their travel times, so that sign, frequency and power are all known."""

import numpy as np
import pytest

import mesa_jax as mj

soundfile = pytest.importorskip("soundfile")

RATE = 16000
# A source at a positive angle reaches the sensors of higher index earlier.
LEADS = np.arange(4) * 0.04 * np.sin(np.deg2rad(25)) / 343


def tone(frequency, amplitude, samples=20000):
    return amplitude * np.cos(2 * np.pi * frequency * np.add.outer(np.arange(samples) / RATE, LEADS))


def assert_is_tone(recording, frequency, amplitude, rtol=2e-3):
    assert recording.frequency_hz == pytest.approx(frequency, rel=rtol)
    expected = amplitude**2 / 2 * np.exp(2j * np.pi * frequency * np.subtract.outer(LEADS, LEADS))
    np.testing.assert_allclose(recording.covariance, expected, rtol=rtol)


@pytest.mark.parametrize(("container", "subtype"), [("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("RF64", "FLOAT")])
def test_strongest_or_chosen_tone_beside_offsets(tmp_path, container, subtype):
    path, offsets = tmp_path / "a.WAV", np.array([[0.4, -0.3, 0.1, 0.0]])
    soundfile.write(path, tone(3001.3, 0.2) + tone(1234.5, 0.1) + offsets, RATE, subtype, format=container)
    assert_is_tone(mj.load_recording(path), 3001.3, 0.2)
    assert_is_tone(mj.load_recording(path, mj.ula(4), frequency_hz=1234.5), 1234.5, 0.1)
    path.write_bytes(path.read_bytes()[:-4800])
    with pytest.raises(mj.InputError, match="truncated"):
        mj.load_recording(path)


@pytest.mark.parametrize(("frequency", "samples"), [(41.0, 20000), (7900.0, 20000), (2000.0, 400)])
def test_low_high_and_short_tones(tmp_path, frequency, samples):
    np.save(tmp_path / "a.npy", tone(frequency, 1, samples).T)
    assert_is_tone(mj.load_recording(tmp_path / "a.npy", sample_rate_hz=RATE), frequency, 1, rtol=5e-3)


def test_text_with_a_time_column(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.column_stack([np.arange(4000) / RATE, tone(2000, 1, 4000)]), delimiter=",")
    assert_is_tone(mj.load_recording(tmp_path / "a.csv", sample_rate_hz=RATE), 2000, 1)


def test_pieces_do_not_change_the_result(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(-1, 1, (20000, 4)), RATE)
    whole = mj.load_recording(tmp_path / "a.wav")
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 9000)
    np.testing.assert_allclose(mj.load_recording(tmp_path / "a.wav").covariance, whole.covariance, atol=1e-12)


def test_streamed_wav_with_a_placeholder_length(tmp_path):
    soundfile.write(tmp_path / "a.wav", tone(2000, 0.5), RATE)
    contents = bytearray((tmp_path / "a.wav").read_bytes())
    contents[4:8] = contents[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(contents)
    assert_is_tone(mj.load_recording(tmp_path / "a.wav"), 2000, 0.5)


def test_microphone_stuck_at_an_offset_is_dead(tmp_path):
    signals = tone(2000, 0.5)
    signals[:, 1] = 0.3
    soundfile.write(tmp_path / "a.wav", signals, RATE)
    with pytest.warns(UserWarning, match="Dead channel 1"):
        mj.load_recording(tmp_path / "a.wav")


def test_iq_pairs_in_a_wav(tmp_path, snapshots, reads_as):
    soundfile.write(tmp_path / "a.wav", snapshots.T.copy().view(float), RATE, "DOUBLE")
    with pytest.raises(mj.InputError, match="columns=real-imag"):
        mj.load_recording(tmp_path / "a.wav", mj.ula(4))
    reads_as(tmp_path / "a.wav", snapshots, columns="real-imag")


@pytest.mark.parametrize(
    ("signals", "arguments", "message"),
    [
        (tone(2000, 0.5), {"frequency_hz": 8000}, "`frequency_hz` .* 8000 Hz"),
        (tone(2000, 0.5), {"frequency_hz": 0.25}, "0.25 Hz.*`frequency_hz`"),
        (tone(2000, 0.5)[:, :1], {}, "two channels"),
        (tone(2000, 0.5)[:0], {}, "empty"),
        (tone(2000, 0.5)[:10], {}, "16 samples.* 10"),
        (tone(2000, 0.0), {}, "silent"),
    ],
)
def test_refusals(tmp_path, signals, arguments, message):
    soundfile.write(tmp_path / "a.wav", signals, RATE)
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(tmp_path / "a.wav", **arguments)
