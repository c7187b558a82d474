"""Faults that show in the samples: each is named with its channels, and clean recordings get no warning."""

import io

import numpy as np
import pytest
import soundfile

import mesa_jax as mj
from mesa_jax.analysis.geometry import describe_sensors
from mesa_jax.analysis.observation import as_corrections, observe, read, screen_geometry
from mesa_jax.frontend.source import ReadOptions

RATE = 16000
RING = np.asarray(mj.circular(4, 0.046).positions)[:, :2]
SOUND = {"sample_rate_hz": RATE, "positions_m": RING, "band_hz": "auto"}


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def sound(*azimuths, seconds=1, band=(0, 8000), positions=RING, seed=0):
    """White sources, 20 dB above the noise."""
    hertz = np.fft.rfftfreq(seconds * RATE, 1 / RATE)
    leads = positions @ np.array([np.cos(np.deg2rad(azimuths)), np.sin(np.deg2rad(azimuths))]) / 343
    spectra = gaussian(len(azimuths), len(hertz), seed=seed) * (band[0] <= hertz) * (hertz <= band[1])
    received = np.fft.irfft(np.sum(spectra * np.exp(2j * np.pi * leads[..., None] * hertz), axis=1))
    return received / received.std() + 0.14 * gaussian(*received.shape, seed=seed + 99).real


def radio(*frequencies, count=600, seed=0):
    steering = np.exp(2j * np.pi * np.outer(np.arange(4), frequencies))
    return 3 * steering @ gaussian(len(frequencies), count, seed=seed) + gaussian(4, count, seed=seed + 99)


def delayed(samples, *lags):
    return np.stack([np.roll(row, lag) for row, lag in zip(samples, lags, strict=True)])


def with_impulses(snapshots):
    return snapshots + 30 * gaussian(*snapshots.shape, seed=7) * (np.arange(snapshots.shape[1]) % 50 == 3)


def observation(samples, array, elevation=False, gains=None, **how):
    geometry, corrections = describe_sensors(array, elevation=elevation), as_corrections(None, gains)
    recording = read(samples, geometry, ReadOptions(**how), corrections, in_bands=True)
    return screen_geometry(observe(recording, geometry, corrections))


def observed(*arguments, **how):
    return observation(*arguments, **how).recording


SIGNS = np.array([[1], [1], [-1], [1]])
FAULTY = {
    "radios": (delayed(radio(0.3), 0, 37, 74, 111), {}, "out_of_step", "channel 1 is 37 samples late, channel 2 is 74"),
    "one radio": (delayed(radio(0.3, 0.1), -2, 0, 0, 0), {}, "out_of_step", "channel 0 is 2 samples early"),
    "recorders": (delayed(sound(40), 0, 0, 900, 900), SOUND, "out_of_step", r"out of step.*channel 2 is 90\d"),
    "late": (delayed(sound(-110), 0, 3, 0, 0), SOUND, "late_channel", "Channel 1 .* 3.0 samples late.* delay"),
    "reversed": (sound(40, band=(300, 4000)) * SIGNS, {"sample_rate_hz": RATE}, "reversed_polarity", "of channel 2 "),
    "clipped": (np.minimum(sound(40), [[9], [1.5], [9], [9]]), SOUND, "clipping", "Clipping in channel 1 "),
    "clipped I/Q": (np.clip(radio(0.3).view(float), -3, 3).view(complex), {}, "clipping", "channels 0, 1, 2, 3"),
    "impulses": (with_impulses(radio(0.3)), {"robust": False}, "impulses", "impulses.*`robust`"),
    "a new sound": (np.hstack([sound(40), sound(-60, seconds=2)]), SOUND, "changing_scene", "1.0 s.*mesa-jax track"),
    "a new radio": (np.hstack([radio(0.3), radio(0.1)]), {}, "changing_scene", "0% to 49%.*mesa-jax track"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_is_named(name):
    samples, how, fault, words = FAULTY[name]
    with pytest.warns(UserWarning, match=words) as caught:
        assert mj.load_recording(samples, **how).faults == (fault,)
    assert caught[0].filename == __file__


def piped(samples):
    """Return the samples as a stream, and the keywords that describe it."""
    is_complex = np.iscomplexobj(samples)
    stream = io.BytesIO(samples.T.astype("<c8" if is_complex else "<f4").tobytes())
    return stream, {"format": "cf32" if is_complex else "f32le", "num_channels": len(samples)}


IN_FRAMES = {name: (samples, how, words) for name, (samples, how, _, words) in FAULTY.items() if "new" not in name} | {
    "reversed": (sound(40, band=(300, 4000)) * SIGNS, SOUND, "polarity of channel 2 "),
    "copied": (radio(0.3)[[0, 1, 2, 1]], {}, "Channel 1 has a copy in channel 3"),
    "offset": (radio(0.3) + 5 * SIGNS, {"remove_dc": False}, "DC offset"),
}


@pytest.mark.parametrize("is_stream", [False, True])
@pytest.mark.parametrize("name", IN_FRAMES)
def test_frames_draw_the_same_warning_once(frames_of, name, is_stream):
    samples, how, words = IN_FRAMES[name]
    origin, raw = piped(samples) if is_stream else (samples, {})
    with pytest.warns(UserWarning, match=words) as caught:
        list(frames_of(origin, frame=samples.shape[1] // 5, **how, **raw))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "dead", [0, 0.5, np.nan, 1e-3 * gaussian(RATE).real], ids=["zero", "stuck", "missing", "faint"]
)
@pytest.mark.parametrize("how", [SOUND, {"sample_rate_hz": RATE, "frequency_hz": 2000}])
def test_a_channel_that_dies_midway_is_dead_until_it_recovers(frames_of, dead, how):
    samples = sound(40, seconds=3)
    samples[2, RATE : 2 * RATE] = dead
    stream, raw = piped(samples)
    with pytest.warns(UserWarning, match=r"Dead channel 2 .* 1.125 s") as caught:
        frames = [frame for _, frame in frames_of(stream, **how, **raw)]
    assert [frame.dead_channels for frame in frames] == [()] * 4 + [(2,)] * 4 + [()] * 4 and len(caught) == 1
    assert all(np.isfinite(frame.covariance).all() for frame in frames)


def test_a_channel_near_the_threshold_does_not_come_and_go(frames_of):
    stack = np.stack(
        [np.diag([1, 1, level, 1]) + 1e-5j * (np.eye(4, k=1) - np.eye(4, k=-1)) for level in (1e-4, 1e-2, 1)]
    )
    with pytest.warns(UserWarning, match=r"Dead channel 2 .* frame 0"):
        assert [frame.dead_channels for _, frame in frames_of(stack, mj.ula(4))] == [(2,), (2,), ()]


def test_a_fault_that_begins_late_in_a_stream_is_found(frames_of):
    samples = radio(0.3, count=40_000)
    samples[3, 30_000:] = samples[1, 30_000:]
    stream, raw = piped(samples)
    with pytest.warns(UserWarning, match="copy in channel 3"):
        list(frames_of(stream, frame=20, **raw))


def test_channels_are_named_as_the_file_counts_them(frames_of):
    samples = np.vstack([np.zeros((1, RATE)), sound(40) * SIGNS])
    with pytest.warns(UserWarning, match="polarity of channel 3 "):
        mj.load_recording(samples, mj.ula(4), channels=range(1, 5), **SOUND)
    with pytest.warns(UserWarning, match="Dead channel 0|of channel 3 ") as caught:
        assert {frame.dead_channels for _, frame in frames_of(samples, sample_rate_hz=RATE)} == {(0,)}
    assert len(caught) == 2


@pytest.mark.parametrize("seed", range(6))
def test_clean_recordings_have_no_fault(frames_of, seed):
    random = np.random.default_rng(seed)
    azimuths, band = random.uniform(-180, 180, 1 + seed % 3), [(0, 8000), (1000, 2000)][seed % 2]
    pausing = sound(*azimuths, seconds=3, band=band, seed=seed) * np.repeat([0, 1, 0.2], RATE)
    pausing += 0.1 * random.normal(size=pausing.shape)
    assert not observed(pausing, "circular:4,46mm", sample_rate_hz=RATE).faults
    assert not any(frame.faults for _, frame in frames_of(pausing, **SOUND))
    steering = np.exp(2j * np.pi * np.outer(np.arange(4), random.uniform(-0.5, 0.5, 3)))
    tones = np.exp(2j * np.pi * np.outer(random.uniform(-0.5, 0.5, 3), np.arange(600)))
    for signals in (tones, gaussian(3, 600, seed=seed), np.sign(gaussian(3, 600, seed=seed).real)):
        assert not observed(5 * steering @ signals + gaussian(4, 600, seed=seed + 50), "ula:4").faults


def test_faults_that_show_against_the_geometry():
    common = sound(40) + 0.5 * gaussian(1, RATE, seed=5).real
    with pytest.warns(UserWarning, match="common"):
        assert observed(common, "circular:4,46mm", sample_rate_hz=RATE).faults == ("common_noise",)
    assert "common" in observed(common, "circular:4,46mm", True, sample_rate_hz=RATE).notes[-1]
    with pytest.raises(mj.InputError, match=r"polarity of channel 0 or channel 2.*`gains`"):
        observed(radio(0.3) * SIGNS, "ula:4")
    with pytest.warns(UserWarning, match="polarity of channel 0 or channel 2"):
        assert observed(radio(0.3) * SIGNS, "ula:4", gains=[1] * 4).faults == ("reversed_polarity",)


def test_the_geometry_bounds_the_measured_delay():
    """An echo that reaches only some channels is a peak at a long lag."""
    direct = sound(40)
    echoed = direct + 0.9 * np.roll(direct, 372, axis=1) * [[1], [0], [1], [0]]
    with pytest.warns(UserWarning, match=r"37\d samples that sound takes to cross"):
        mj.load_recording(echoed, sample_rate_hz=RATE, band_hz="auto")
    assert not observed(echoed, "circular:4,46mm", sample_rate_hz=RATE).faults


def test_robust_reading_in_pieces_is_the_librarys_estimate(monkeypatch):
    snapshots = with_impulses(radio(0.3))
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 300)
    recording = mj.load_recording(snapshots, robust=True)
    np.testing.assert_allclose(recording.covariance, mj.robust_covariance(snapshots), atol=0.02)
    assert 570 < recording.num_snapshots <= 600
    with pytest.raises(mj.InputError, match=r"`robust`.*covariance"):
        mj.load_recording(recording.covariance, robust=True)


def test_an_impulse_that_the_excerpts_miss_is_found(monkeypatch):
    snapshots = radio(0.3, count=20_000)
    snapshots[:, 3000] += 300 * gaussian(4)
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 2**13)
    assert np.linalg.eigvalsh(mj.load_recording(snapshots).covariance)[:3] == pytest.approx(1, abs=0.1)


def during(values, every, first=0):
    return values * (np.arange(600) % every == first)


def pulses(frequency, every=50, first=0):
    return during(
        np.exp(2j * np.pi * frequency * np.arange(4))[:, None] * 20 * gaussian(1, 600, seed=first + 1), every, first
    )


@pytest.mark.parametrize(
    ("wanted", "noise"),
    [
        (0, during(30 * gaussian(4, 600, seed=3), 50)),
        (0, during(30 * gaussian(4, 600, seed=3), 50) + 2 * SIGNS),
        (0, during(30 * gaussian(4, 600, seed=3), 50) * (SIGNS < 0)),
        (pulses(-0.2), during(30 * gaussian(4, 600, seed=3), 50, 7)),
        (pulses(-0.2), 0),
        (pulses(-0.2) * SIGNS, 0),
        (pulses(-0.2, every=600), 0),
        (pulses(-0.2) + pulses(0.1, first=9), 0),
        (during(10 * radio(-0.2, 0.1, seed=4) - 10 * gaussian(4, 600, seed=103), 20), 0),
    ],
    ids=["impulses", "offset", "clicks", "both", "pulses", "uncalibrated", "one pulse", "two pulsed", "burst"],
)
def test_impulses_go_and_the_pulses_of_a_source_stay(wanted, noise):
    clean = radio(0.3) + wanted
    recording = mj.load_recording(
        np.stack([clean + noise, radio(0.3)]), mj.ula(4), remove_dc=bool(np.any(noise)) or None
    )
    expected = np.linalg.eigvalsh(clean @ clean.conj().T / 600)
    assert np.linalg.eigvalsh(recording.covariance[0]) == pytest.approx(expected, rel=0.3 if np.any(noise) else 1e-9)
    assert ("impulses" in recording.notes[-1]) == np.any(noise)


@pytest.mark.parametrize("spoil", [lambda x: x * SIGNS, lambda x: delayed(x, 0, 3, 0, 0)], ids=["reversed", "late"])
def test_miswiring_of_sound_is_undone_from_the_first_loud_frame(frames_of, spoil):
    clean = np.hstack([0.14 * gaussian(4, 20_000, seed=4).real, sound(-110)])
    with pytest.warns(UserWarning, match="unless it is undone"):
        found = observation(spoil(clean), "circular:4,46mm", sample_rate_hz=RATE)
        frames = [frame for _, frame in frames_of(spoil(clean), **SOUND)]
    patterns = np.exp(2j * np.pi * np.outer(found.recording.frequencies_hz, RING @ [-0.342, -0.94]) / 343)
    along = np.einsum("bm,bmn,bn->", patterns.conj(), found.covariance, patterns).real / 4
    assert along > 0.93 * np.einsum("bmm->", found.covariance).real and "Undid" in str(found.recording.notes)
    assert [frame.miswiring is not None for frame in frames] == [False] * 5 + [True] * 4


def test_known_gains_are_taken_out_and_draw_no_warning():
    gains = np.array([1, -1j, 0.5, -2])
    found, expected = observation(radio(0.3) * gains[:, None], "ula:4", gains=gains), observation(radio(0.3), "ula:4")
    np.testing.assert_allclose(found.covariance, expected.covariance)
    assert not observed(sound(40) * SIGNS, "circular:4,46mm", gains=SIGNS[:, 0], sample_rate_hz=RATE).faults


@pytest.mark.parametrize("how", [SOUND, {"sample_rate_hz": RATE, "frequency_hz": 2000}])
def test_robust_weights_take_a_click_out_of_sound(how):
    clean = sound(40, seconds=8)
    clicked = clean + 3000 * (np.arange(clean.shape[1]) == 70_000) * [[1], [0], [0], [0]]
    expected, found = (mj.load_recording(one, robust=True, **how).covariance for one in (clean, clicked))
    smallest = [np.median(np.linalg.eigvalsh(one).reshape(-1, 4)[:, 2]) for one in (expected, found)]
    assert smallest[1] < 3 * smallest[0]
    plain = mj.load_recording(clean, **how).covariance
    assert np.linalg.norm(expected) == pytest.approx(np.linalg.norm(plain), rel=0.1)


def test_robust_weights_keep_a_steady_tone():
    tone = 5 * np.exp(2j * np.pi * (0.01 * np.arange(40_000) + 0.3 * np.arange(4)[:, None]))
    clean, tuning = tone + gaussian(4, 40_000), {"sample_rate_hz": 1e6, "bandwidth_hz": 1e5}
    for samples, spoilt, robust, how in (
        (clean, with_impulses(clean), None, tuning),
        (clean, with_impulses(clean), True, tuning),
        (clean.real, clean.real, True, SOUND | {"positions_m": None}),
    ):
        found, plain = mj.load_recording(spoilt, robust=robust, **how), mj.load_recording(samples, **how)
        np.testing.assert_allclose(
            np.linalg.eigvalsh(found.covariance), np.linalg.eigvalsh(plain.covariance), rtol=0.25
        )


def test_joined_talkers_change_and_each_take_is_steady(data_folder):
    square = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    for take in "ab":
        parts = [soundfile.read(data_folder / f"recordings/talkers/{n}_{take}.wav")[0] for n in ("one", "two", "three")]
        assert not any(mj.load_recording(part, **SOUND | {"positions_m": square}).faults for part in parts)
        with pytest.warns(UserWarning, match="scene"):
            mj.load_recording(np.vstack(parts), **SOUND | {"positions_m": square})
