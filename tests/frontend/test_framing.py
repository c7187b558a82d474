"""Parts of a recording: one span of it, and frames from a file or a stream."""

import io
import tracemalloc

import numpy as np
import pytest
import soundfile

import mesa_jax as mj
from mesa_jax.frontend.framing import open_frames

SOUND = np.random.default_rng(0).integers(-3000, 3000, size=(9000, 4)).astype("<i2")
BANDS = {"sample_rate_hz": 8000, "band_hz": "auto"}


class Pipe(io.RawIOBase):
    """Gives a little at a time, and cannot go back."""

    def __init__(self, content):
        self.source = io.BytesIO(content)

    def read(self, size):
        return self.source.read(min(size, 1001))


def all_frames(*source, **how):
    with open_frames(*source, **how) as framed:
        return framed, *map(np.array, zip(*framed, strict=True))


def covariance_of(snapshots):
    return snapshots @ snapshots.conj().mT / snapshots.shape[-1]


@pytest.mark.parametrize(("start", "duration"), [(20, 50), ("20", "0.5s"), ("200ms", 50), (" 0.2 S", "5e1")])
def test_a_span_is_samples_or_a_time(snapshots, reads_as, start, duration):
    recording = reads_as(snapshots, snapshots[:, 20:70], start=start, duration=duration, sample_rate_hz=100)
    assert "Used samples 20 to 69 (0.2 to 0.7 s)." in recording.notes


def test_a_span_stops_at_the_end_and_counts_a_stacks_frames(snapshots, reads_as):
    assert "where the recording ends" in reads_as(snapshots, snapshots[:, 100:], start=100, duration=99).notes[-1]
    stack = np.stack(np.split(snapshots, 6, axis=1))
    reads_as(stack, stack[1:3], start=1, duration=2)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"start": 120}, "past the end: the recording has 120 samples"),
        ({"start": "1s"}, "Give `sample_rate_hz`"),
        ({"start": 1.5}, "such as 12s"),
        ({"start": -1}, "such as 12s"),
        ({"duration": "1e999s"}, "such as 12s"),
        ({"duration": 0}, "at least one"),
    ],
)
def test_bad_spans_are_refused(snapshots, how, message):
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(snapshots, **how)


def test_snapshots_and_stacks_give_the_same_frames(snapshots):
    stack = np.stack(np.split(snapshots[:, :100], 2, axis=1))
    for source, how in ((snapshots, {"frame": 50}), (stack, {}), (covariance_of(stack), {"num_snapshots": 50})):
        framed, times, covariances, counts = all_frames(source, mj.ula(4), **how)
        np.testing.assert_allclose(covariances, covariance_of(stack))
        assert (list(times), list(counts), framed.num_frames, framed.frame_seconds) == ([0, 1], [50, 50], 2, None)
    assert list(all_frames(stack, mj.ula(4), "2s")[1]) == [1, 3]
    assert list(all_frames(snapshots, frame="0.5s", sample_rate_hz=100, start="0.1s")[1]) == [0.35, 0.85]


def test_a_stream_gives_what_its_file_does_as_each_frame_ends(tmp_path):
    soundfile.write(tmp_path / "a.wav", SOUND, 8000)
    _, *expected = all_frames(tmp_path / "a.wav", band_hz="auto", start=500)
    assert list(expected[0]) == [0.1875, 0.4375, 0.6875, 0.9375]
    for content, how in ((SOUND.tobytes(), {"format": "s16le"}), ((tmp_path / "a.wav").read_bytes(), {})):
        for found, wanted in zip(
            all_frames(Pipe(content), mj.ula(4), start=500, **BANDS, **how)[1:], expected, strict=True
        ):
            np.testing.assert_allclose(found, wanted)
    pipe = Pipe(SOUND.tobytes())
    with open_frames(pipe, mj.ula(2), format="s16le", num_channels=4, channels=[1, 2], **BANDS) as framed:
        assert next(iter(framed)).covariance.shape == (64, 2, 2)
        assert pipe.source.tell() == SOUND[:2000].nbytes and framed.sensors == (0, 1)


def test_a_frames_bands_have_the_stated_power_frequency_and_count():
    noise = np.random.default_rng(1).normal(size=200_003)
    framed, _, covariances, counts = all_frames(np.stack([noise[:-3], noise[3:]]), **BANDS)
    powers = covariances[..., 0, 0].real
    assert powers.mean() ** 2 / powers.var() == pytest.approx(counts[0], rel=0.05)
    assert powers.mean() == pytest.approx(np.diff(framed.frequencies_hz).mean() / 4000, rel=0.05)
    turns = covariances[..., 1, 0].mean(axis=0) * np.exp(-2j * np.pi * 3 * framed.frequencies_hz / 8000)
    np.testing.assert_allclose(np.angle(turns), 0, atol=0.01)


@pytest.mark.parametrize("how", [{"band_hz": "auto"}, {"frequency_hz": 1000, "robust": True}, {}])
def test_a_bad_frame_harms_no_other(how):
    spoilt = SOUND.astype(float)
    spoilt[:2000], spoilt[2000:4000, 1] = 0, np.nan
    covariances = all_frames(spoilt, sample_rate_hz=8000, **how)[2]
    assert not covariances[0].any() and np.isnan(covariances[1]).any() and np.isfinite(covariances[2:]).all()


def test_memory_is_flat():
    pipe = Pipe(np.tile(SOUND, (100, 1)).tobytes())
    with open_frames(pipe, mj.ula(4), format="s16le", **BANDS) as framed:
        tracemalloc.start()
        count, peak = sum(1 for _ in framed), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert count == 450 and peak < 100 * SOUND.nbytes / 10


@pytest.mark.parametrize(
    ("source", "how", "message"),
    [
        (b"", {"format": "cf32"}, "input is empty"),
        (bytes(99), {}, "need `format`"),
        (bytes(99), {"format": "cf32", "frame": 50}, "ended before its first frame"),
        (bytes(99), {"format": "s16le", "sample_rate_hz": 8000}, "`frequency_hz`"),
        (np.eye(4) + 0j, {}, "one covariance"),
        (np.ones((4, 99), complex), {}, "Give `frame`"),
        (np.ones((4, 99), complex), {"frame": 100}, "only 99"),
        (SOUND, {"frame": 4, **BANDS}, "longer `frame`"),
    ],
)
def test_refusals(source, how, message):
    with pytest.raises(mj.InputError, match=message):
        all_frames(Pipe(source) if isinstance(source, bytes) else source, mj.ula(4), **how)
