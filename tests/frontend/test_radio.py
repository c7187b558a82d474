"""Complex samples as radios give them: with a DC offset, a copied channel, or several carriers."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.frontend.source import band_edges, parse_hertz

RATE = 1e6
OFFSETS = np.array([[0.5 + 0.2j], [-0.3], [1.5j], [0.1]])


@pytest.fixture
def load(tmp_path):
    def run(samples, **arguments):
        np.save(tmp_path / "a.npy", samples)
        return mj.load_recording(tmp_path / "a.npy", mj.ula(4), **arguments)

    return run


def white(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def carrier(offset_hz, frequency, power, count):
    """Noise 20 kHz wide, from one direction."""
    inside = np.abs(np.fft.fftfreq(count, 1 / RATE) - offset_hz) < 1e4
    wave = np.fft.ifft(white(count) * inside)
    return np.outer(np.exp(2j * np.pi * frequency * np.arange(4)), wave * np.sqrt(power / np.mean(np.abs(wave) ** 2)))


def test_a_dc_offset_is_named_and_removed(load, snapshots):
    with pytest.warns(UserWarning, match=r"DC offset.*remove_dc"):
        load(snapshots + OFFSETS, remove_dc=False)
    for offsets in (OFFSETS, 1):
        np.testing.assert_allclose(load(snapshots + offsets).covariance, np.cov(snapshots))
    recording = load(np.stack([snapshots + OFFSETS, snapshots - 1e6]), remove_dc=True)
    np.testing.assert_allclose(recording.covariance, [np.cov(snapshots)] * 2, atol=1e-8)
    assert recording.num_snapshots == 119 and "DC offset" in recording.notes[-1]


WAVE = np.exp(2j * np.arange(4))[:, None]


@pytest.mark.parametrize("how", [{}, {"sample_rate_hz": RATE, "bandwidth_hz": 2e5}])
@pytest.mark.parametrize(("mean", "other"), [(WAVE, 1), (WAVE, 0), (np.ones((4, 1)), 0), (OFFSETS, 0)])
def test_a_mean_that_is_a_wave_or_alone_is_a_source(load, mean, other, how):
    rest = carrier(0, -0.2, other, 2000) + 0.1 * white(4, 2000)
    recording, plain = load(rest + mean, **how), load(rest, **how)
    np.testing.assert_allclose(recording.covariance - plain.covariance, mean @ mean.conj().T, atol=0.02 + 0.4 * other)
    assert "Kept" in recording.notes[-1] and recording.dc_offsets is None


@pytest.mark.parametrize(("offsets", "first"), [(OFFSETS, 0), (1, 1)])
def test_an_offset_is_no_source_in_a_pause(frames_of, offsets, first):
    samples = WAVE * white(1, 800) * np.repeat([0, 1, 0, 0], 200) + 0.1 * white(4, 800)
    frames = [frame.covariance for _, frame in frames_of(samples + offsets, mj.ula(4), 200)]
    np.testing.assert_allclose(frames[first:], [np.cov(part) for part in np.split(samples, 4, axis=1)[first:]])


@pytest.mark.parametrize("gain", [1, -0.5j])
def test_a_copied_channel_is_named(load, snapshots, gain):
    snapshots[3] = gain * snapshots[1]
    with pytest.warns(UserWarning, match="Channel 1 has a copy in channel 3"):
        load(snapshots.astype(np.complex64))


@pytest.mark.parametrize(("offset", "frequency", "power"), [(2e5, 0.2, 1), (-1e5, -0.3, 1e4)])
def test_one_carrier_of_two(load, offset, frequency, power):
    samples = carrier(2e5, 0.2, 1, 50000) + carrier(-1e5, -0.3, 1e4, 50000) + 0.1 * white(4, 50000) + OFFSETS
    recording = load(samples, sample_rate_hz=RATE, offset_hz=offset, bandwidth_hz=3e4, frequency_hz=4e8)
    steering = np.exp(2j * np.pi * frequency * np.arange(4))
    np.testing.assert_allclose(recording.covariance, power * np.outer(steering, steering.conj()), rtol=0.05)
    assert recording.frequency_hz == 4e8 + offset


def test_frequencies_and_rates_take_units(load):
    hertz = {"433.92MHz": 433.92e6, "433 mhz": 433e6, "50mHz": 0.05, "2.4MS/s": 2.4e6, "48k": 48e3, "-1e2kHz": -1e5}
    assert {text: parse_hertz("rate", text) for text in hertz} == hertz
    for band, edges in ((("1", "5kHz"), (1e3, 5e3)), (("300", "7kHz"), (300, 7e3)), (("2Hz", "5kHz"), (2, 5e3))):
        assert band_edges(band) == edges
    tuning = {"frequency_hz": "1GHz", "sample_rate_hz": "1MHz", "offset_hz": "-200kHz", "bandwidth_hz": "50kHz"}
    assert load(white(4, 2000), **tuning).frequency_hz == 1e9 - 2e5


@pytest.mark.parametrize("bandwidth", [8e3, 1e5, 1e6])
def test_a_carriers_count_gives_the_scatter_of_its_covariance(load, bandwidth):
    recording = load(white(300, 4, 2000), sample_rate_hz=RATE, bandwidth_hz=bandwidth)
    power = np.einsum("fmm->fm", recording.covariance).real.mean()
    assert power == pytest.approx(bandwidth / RATE, rel=0.3)
    scatter = np.mean(np.abs(recording.covariance - power * np.eye(4)) ** 2) / power**2
    assert recording.num_snapshots == pytest.approx(1 / scatter, rel=0.08)


def test_a_carrier_at_the_centre_in_pieces(load, monkeypatch):
    samples, tuning = white(4, 40000), {"sample_rate_hz": RATE, "bandwidth_hz": 5e4}
    clean = load(samples, remove_dc=True, **tuning)
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 30000)
    np.testing.assert_allclose(load(samples + OFFSETS, remove_dc=True, **tuning).covariance, clean.covariance)
    faint = carrier(0, 0.2, 0.02, 40000)  # which shows only within the band
    assert "Removed the DC offset" in load(samples + faint + OFFSETS, **tuning).notes[-1]
    samples[2, 20000] = np.inf
    with pytest.warns(UserWarning, match=r"Dropped .* in channel 2"):
        assert 0.8 < load(samples, **tuning).num_snapshots / clean.num_snapshots < 0.95


@pytest.mark.parametrize(
    ("samples", "arguments", "message"),
    [
        (white(4, 100), {"offset_hz": 1e5}, "`offset_hz` .*`bandwidth_hz`"),
        (white(4, 100), {"bandwidth_hz": 1e5}, "`sample_rate_hz`"),
        (white(4, 100), {"bandwidth_hz": 1e5, "offset_hz": np.nan}, "`offset_hz` .* nan"),
        (white(4, 100), {"bandwidth_hz": -1.0}, "`bandwidth_hz` .* -1"),
        (white(4, 100), {"bandwidth_hz": 1e5, "offset_hz": 433e6, "sample_rate_hz": RATE}, r"`offset_hz` .* 4.33e\+08"),
        (white(4, 100), {"bandwidth_hz": 2e6, "sample_rate_hz": RATE}, r"`bandwidth_hz` .* 2e\+06"),
        (white(4, 100), {"bandwidth_hz": 1e-9, "sample_rate_hz": RATE}, "`bandwidth_hz` .* 4e.* 1e-09"),
        (white(4, 1), {"remove_dc": True}, "`remove_dc` .* snapshot"),
        (np.cov(white(4, 100)), {"remove_dc": True}, "`remove_dc`.* covariance"),
    ],
)
def test_refusals(load, samples, arguments, message):
    with pytest.raises(mj.InputError, match=message):
        load(samples, **arguments)
