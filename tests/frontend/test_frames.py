"""Parts of a recording: one span of it, and frames from a file or a stream."""

import io
import tracemalloc

import numpy as np
import pytest
import soundfile

import mesa_jax as mj
from mesa_jax.frontend.frames import plan_frames
from mesa_jax.frontend.source import ReadOptions, open_source

SOUND = np.random.default_rng(0).integers(-3000, 3000, size=(9000, 4)).astype("<i2")
BANDS = {"sample_rate_hz": 8000, "band_hz": "auto"}


class Pipe(io.RawIOBase):
    """Gives a little at a time, and cannot go back."""

    def __init__(self, content):
        self.source = io.BytesIO(content)

    def read(self, size):
        return self.source.read(min(size, 1001))


@pytest.fixture
def all_frames(frames_of):
    """Return the first frame's `Recording`, and all the frames' times, covariances and snapshot counts."""

    def read(*source, **how):
        times, frames = zip(*frames_of(*source, **how), strict=True)
        covariances, counts = [frame.covariance for frame in frames], [frame.num_snapshots for frame in frames]
        return frames[0], np.array(times), np.array(covariances), np.array(counts)

    return read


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
        ({"start": 120}, "`start` .* 120 samples"),
        ({"start": "1s"}, "`sample_rate_hz`"),
        ({"start": 1.5}, "`start` .* 1.5"),
        ({"start": -1}, "`start` .* -1"),
        ({"duration": "1e999s"}, "`duration` .*1e999s"),
        ({"duration": 0}, "`duration` .* 0"),
    ],
)
def test_bad_spans_are_refused(snapshots, how, message):
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(snapshots, **how)


def test_snapshots_and_stacks_give_the_same_frames(snapshots, all_frames):
    stack = np.stack(np.split(snapshots[:, :100], 2, axis=1))
    for source, how in ((snapshots, {"frame": 50}), (stack, {}), (covariance_of(stack), {"num_snapshots": 50})):
        _, times, covariances, counts = all_frames(source, mj.ula(4), **how)
        np.testing.assert_allclose(covariances, covariance_of(stack))
        assert (list(times), list(counts)) == ([0, 1], [50, 50])
        with open_source(source, mj.ula(4), ReadOptions()) as opened:
            framing = plan_frames(opened, how.get("frame"))
        assert (framing.num_frames, framing.seconds) == (2, None)
    assert list(all_frames(stack, mj.ula(4), "2s")[1]) == [1, 3]
    assert list(all_frames(snapshots, frame="0.5s", sample_rate_hz=100, start="0.1s")[1]) == [0.35, 0.85]


def test_a_stream_gives_what_its_file_does_as_each_frame_ends(tmp_path, all_frames, frames_of):
    soundfile.write(tmp_path / "a.wav", SOUND, 8000)
    _, *expected = all_frames(tmp_path / "a.wav", band_hz="auto", start=500)
    assert list(expected[0]) == [0.1875, 0.4375, 0.6875, 0.9375]
    for content, how in ((SOUND.tobytes(), {"format": "s16le"}), ((tmp_path / "a.wav").read_bytes(), {})):
        for found, wanted in zip(
            all_frames(Pipe(content), mj.ula(4), start=500, **BANDS, **how)[1:], expected, strict=True
        ):
            np.testing.assert_allclose(found, wanted)
    pipe = Pipe(SOUND.tobytes())
    _, first = next(frames_of(pipe, mj.ula(2), format="s16le", num_channels=4, channels=[1, 2], **BANDS))
    assert first.covariance.shape == (64, 2, 2) and first.sensors == (0, 1)
    assert pipe.source.tell() == SOUND[:2000].nbytes


def test_a_frames_bands_have_the_stated_power_frequency_and_count(all_frames):
    noise = np.random.default_rng(1).normal(size=200_003)
    first, _, covariances, counts = all_frames(np.stack([noise[:-3], noise[3:]]), **BANDS)
    powers = covariances[..., 0, 0].real
    assert powers.mean() ** 2 / powers.var() == pytest.approx(counts[0], rel=0.05)
    assert powers.mean() == pytest.approx(np.diff(first.frequencies_hz).mean() / 4000, rel=0.05)
    turns = covariances[..., 1, 0].mean(axis=0) * np.exp(-2j * np.pi * 3 * first.frequencies_hz / 8000)
    np.testing.assert_allclose(np.angle(turns), 0, atol=0.01)


@pytest.mark.parametrize("how", [{"band_hz": "auto"}, {"frequency_hz": 1000, "robust": True}, {}])
def test_a_bad_frame_harms_no_other(all_frames, how):
    spoilt = SOUND.astype(float)
    spoilt[:2000], spoilt[2001:4000, 1] = 0, np.nan
    with pytest.warns(UserWarning, match=r"Dropped .* channel 1"):
        covariances = all_frames(spoilt, sample_rate_hz=8000, **how)[2]
    assert not covariances[0].any() and np.isnan(covariances[1]).any() and np.isfinite(covariances[2:]).all()


def test_memory_is_flat(frames_of, monkeypatch):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 2**13)  # which bounds a block, and its checks
    list(frames_of(SOUND, **BANDS))  # which imports what it needs
    frames = frames_of(Pipe(np.tile(SOUND, (100, 1)).tobytes()), mj.ula(4), format="s16le", **BANDS)
    tracemalloc.start()
    count, peak = sum(1 for _ in frames), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 450 and peak < 100 * SOUND.nbytes / 10


@pytest.mark.parametrize(
    ("source", "how", "message"),
    [
        (np.zeros((4, 99), complex), {"frame": 10}, "zero"),
        (bytes(3200), {"format": "cf32", "frame": 10}, "zero"),
        (b"", {"format": "cf32"}, "empty"),
        (bytes(99), {}, "`format`"),
        (bytes(99), {"format": "cf32", "frame": 50}, "first frame of 50"),
        (bytes(99), {"format": "s16le", "sample_rate_hz": 8000}, "`frequency_hz`"),
        (np.eye(4) + 0j, {}, "one covariance"),
        (np.ones((4, 99), complex), {}, "`frame=200`"),
        (np.ones((4, 99), complex), {"frame": 100}, "100 samples.* 99"),
        (SOUND, {"frame": 4, **BANDS}, "4 samples.*`frame`"),
    ],
)
def test_refusals(all_frames, source, how, message):
    with pytest.raises(mj.InputError, match=message):
        all_frames(Pipe(source) if isinstance(source, bytes) else source, mj.ula(4), **how)
