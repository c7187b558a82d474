"""Sound built from its travel times, taken through the bands to a plain NumPy likelihood."""

import numpy as np
import pytest
from scipy import optimize, signal
from scipy.special import polygamma

import mesa_jax as mj
from bench.band_statistics import ANGLE_DEG, SPEED, Scene, record

RATE = 16000
POSITIONS = 0.04 * np.arange(4)


@pytest.fixture
def load(tmp_path):
    def run(samples, rate=RATE, **arguments):
        np.save(tmp_path / "a.npy", samples)
        return mj.load_recording(tmp_path / "a.npy", sample_rate_hz=rate, **{"band_hz": "auto"} | arguments)

    return run


def sound(**scene):
    return record(Scene(**scene), np.random.default_rng(0))


def noise(seconds=2.0):
    return sound(seconds=seconds, snr_db=-np.inf)


def tone(hertz, angle_deg, amplitude, seconds=2.0):
    leads = POSITIONS * np.sin(np.deg2rad(angle_deg)) / 343
    return amplitude * np.cos(2 * np.pi * hertz * np.add.outer(leads, np.arange(int(seconds * RATE)) / RATE))


def hum(mains, amplitudes, seconds=2.0):
    """The same in every channel, drifting by 0.1 Hz to each side."""
    times = np.arange(int(seconds * RATE)) / RATE
    phase = 2 * np.pi * np.cumsum(mains + 0.1 * np.sin(times)) / RATE
    return sum(amplitude * np.cos(order * phase + order**2) for order, amplitude in amplitudes.items())


def fit(recording, positions):
    """By a NumPy likelihood: the angle's error in standard errors, and the statistic's excess in deviations."""
    covariance, count, sensors = recording.covariance, recording.num_snapshots, len(positions)
    total = np.einsum("bmm->b", covariance).real

    def cost(angle):
        """With the power along the steering vector free of sign, so that the statistic has no boundary."""
        steering = np.exp(2j * np.pi * np.outer(recording.frequencies_hz, positions) * np.sin(angle) / SPEED)
        along = np.einsum("bm,bmn,bn->b", steering.conj(), covariance, steering).real / sensors
        return count * np.sum(np.log(along) + (sensors - 1) * np.log((total - along) / (sensors - 1)))

    truth, step = np.deg2rad(ANGLE_DEG), 1e-6
    best = optimize.minimize_scalar(cost, bracket=(truth - 1e-5, truth + 1e-5), tol=1e-11)
    curvature = (cost(best.x + step) - 2 * best.fun + cost(best.x - step)) / step**2
    statistic = 2 * (best.fun - count * np.linalg.slogdet(covariance)[1].sum()) + 1
    # The exact mean and variance for complex Wishart matrices: chi-squared is too rough when summed over bands.
    rest, shapes = sensors - 1, count - np.arange(sensors)
    mean = polygamma(0, count) + rest * (polygamma(0, rest * count) - np.log(rest)) - polygamma(0, shapes).sum()
    variance = polygamma(1, shapes).sum() - polygamma(1, count) - rest**2 * polygamma(1, rest * count)
    bands = len(covariance)
    return (best.x - truth) * np.sqrt(curvature), (statistic / (2 * count) - bands * mean) / np.sqrt(bands * variance)


def assert_is_the_one_source(recording, positions=POSITIONS):
    error, misfit = fit(recording, positions)
    assert abs(error) < 3.5 and abs(misfit) < 3.5


def loudest(recording):
    band = np.argmax(np.einsum("bmm->b", recording.covariance).real)
    return recording.frequencies_hz[band], recording.covariance[band]


def noted(recording, words):
    return any(words in note for note in recording.notes)


@pytest.mark.parametrize(
    "scene",
    [
        Scene(rate=8000, seconds=0.5),
        Scene(rate=8000, seconds=1, source_hz=(1000, 1300), noise_hz=(1000, 1300)),
        Scene(rate=8000, seconds=2, source_duty=0.3),
        Scene(rate=8000, seconds=2, source_duty=0.5, noise_duty=0.5),
    ],
)
def test_the_fit_passes_at_its_rate_and_intervals_cover(tmp_path, scene):
    rng, results = np.random.default_rng(0), []
    for _ in range(40):
        np.save(tmp_path / "trial.npy", record(scene, rng))
        recording = mj.load_recording(tmp_path / "trial.npy", sample_rate_hz=scene.rate, band_hz="auto")
        results.append(fit(recording, np.arange(scene.sensors) * scene.spacing_m))
    errors, misfits = np.transpose(results)
    assert abs(errors.mean()) < 0.5 and 0.7 < errors.std() < 1.3
    assert abs(misfits.mean()) < 0.6 and 0.7 < misfits.std() < 1.3


@pytest.mark.parametrize(
    "scene",
    [
        Scene(rate=48000, spacing_m=0.5, seconds=3),
        Scene(rate=4000, spacing_m=10, seconds=60, snr_db=0),
        Scene(rate=1000, spacing_m=400, seconds=400, snr_db=-5),
        Scene(rate=1_000_000, spacing_m=0.002, seconds=0.1),
        Scene(seconds=0.03, snr_db=0),
    ],
)
def test_any_rate_aperture_and_length(load, scene):
    recording = load(record(scene, np.random.default_rng(0)), scene.rate)
    assert len(recording.covariance) <= 256
    if scene.spacing_m < 100:
        assert_is_the_one_source(recording, scene.spacing_m * np.arange(4))
    else:  # The likelihood's peak is too narrow for `fit`, so compare the phases.
        turns = recording.frequencies_hz * scene.spacing_m * np.sin(np.deg2rad(40)) / 343
        coherence = recording.covariance[:, 3, 0] * np.exp(-6j * np.pi * turns)
        assert coherence.real.mean() > 0.22 * recording.covariance[:, 0, 0].real.mean()  # The source has 0.24.


@pytest.mark.parametrize("seconds", [1, 30])
def test_the_bands_add_up_to_the_power_at_any_length(load, seconds):
    samples = sound(rate=4000, spacing_m=1, seconds=seconds, snr_db=20)
    power = load(samples, 4000).covariance[:, 0, 0].real.sum()
    assert power == pytest.approx(samples[0].var(), rel=0.05)


def test_a_delay_longer_than_the_usual_window(load):
    recording = load(sound(rate=2000, spacing_m=2000, sensors=2, seconds=300), 2000)
    assert noted(recording, "windows of 150000 samples")
    assert np.mean(np.abs(recording.covariance[:, 0, 1]) / recording.covariance[:, 0, 0].real) > 0.8


def test_a_recording_too_short_for_its_array_warns(load):
    with pytest.warns(UserWarning, match=r"samples .* cross the array"):
        load(sound(spacing_m=4, seconds=1))


def test_limits_sign_and_shapes(load):
    recording = load(sound(), band_hz=(300, 3000), channels=[3, 0, 1])
    assert recording.covariance.shape == (len(recording.frequencies_hz), 3, 3) and recording.frequency_hz is None
    assert np.all(np.diff([300, *recording.frequencies_hz, 3000]) > 0) and noted(recording, "Used")
    assert_is_the_one_source(recording, POSITIONS[[3, 0, 1]])
    assert_is_the_one_source(load(sound(), phase_sign=-1), -POSITIONS)


@pytest.mark.parametrize("hertz", np.linspace(1000.3, 1062.3, 12))
def test_a_tone_has_its_own_frequency_wherever_it_falls(load, hertz):
    centre, covariance = loudest(load(noise() + tone(hertz, 40, 100)))
    assert centre == pytest.approx(hertz, abs=0.05)
    assert np.angle(covariance[1, 0]) == pytest.approx(2 * np.pi * hertz * 0.04 * np.sin(np.deg2rad(40)) / 343, 1e-3)


def test_faint_background_does_not_outvote_a_tone(load):
    samples = sound() + tone(3000, -20, 1000)
    recording = load(samples)
    assert noted(recording, "background") and recording.frequencies_hz == pytest.approx(3000, abs=1)
    assert_is_the_one_source(load(samples, band_hz=(100, 2500)))
    assert not noted(load(sound() + tone(3000, -20, 50)), "background")


def test_a_second_tone_is_not_background(load):
    recording = load(0.01 * noise() + tone(2000, 40, 30) + tone(900, -15, 2))
    assert recording.frequencies_hz == pytest.approx([900, 2000], abs=0.1)


@pytest.mark.parametrize("noise_level", [0, 1])
def test_the_period_of_a_note_is_not_taken_for_a_delay(load, noise_level):
    recording = load(noise_level * noise() + sum(tone(137 * order, 40, 10 / order) for order in range(1, 40)))
    assert loudest(recording)[0] == pytest.approx(137, abs=0.1)  # and no warning of a long delay


def test_a_short_sound_amid_silence_keeps_enough_snapshots(load):
    recording = load(np.pad(sound(seconds=0.05, snr_db=0), ((0, 0), (9000, 22000))))
    assert recording.num_snapshots > 12
    assert_is_the_one_source(recording)


def test_a_source_between_the_harmonics_of_a_buzz(load):
    recording = load(sound(seconds=1, source_hz=(200, 1500)) + hum(50, dict.fromkeys(range(1, 40), 1), 1))
    assert np.sum(recording.frequencies_hz < 1500) > 5
    assert_is_the_one_source(recording)


@pytest.mark.parametrize("snr_db", [0, 20])
def test_nothing_above_a_resamplers_cut_off(load, snr_db):
    recording = load(signal.resample_poly(sound(snr_db=snr_db), 3, 1, axis=1), 3 * RATE)
    assert 6500 < recording.frequencies_hz.max() < 8000 and noted(recording, "empty")


@pytest.mark.parametrize(
    ("mains", "amplitudes", "seconds"),
    [
        (50, {1: 100, 2: 30, 3: 50}, 2),
        (59.7, {order: 30 / order for order in range(1, 40, 2)}, 4),
        (50.2, {order: 3 / order for order in range(1, 30)}, 2),
        (60, {2: 20, 4: 10, 6: 5}, 2),
        (50, {3: 10, 5: 10, 7: 10}, 2),
        (60, {1: 100, 3: 30}, 0.3),
    ],
)
def test_hum_and_offsets_are_no_source_and_hide_none(load, mains, amplitudes, seconds):
    recording = load(sound(seconds=seconds) + hum(mains, amplitudes, seconds) + 40)
    assert noted(recording, f"hum at {round(mains)} Hz") and noted(recording, "offsets")
    assert_is_the_one_source(recording)


@pytest.mark.parametrize(("hertz", "angle_deg"), [(150, 0), (200, 0), (300, 0), (440, 0), (1000, 0), (120, 60)])
def test_a_tone_is_not_hum(load, hertz, angle_deg):
    recording = load(noise() + tone(hertz, angle_deg, 5) + tone(2 * hertz, angle_deg, 1) * (hertz != 150))
    assert not noted(recording, "hum") and loudest(recording)[0] == pytest.approx(hertz, abs=0.5)


@pytest.mark.parametrize("hertz", [440, 1000])
def test_a_tone_at_broadside_is_found_beside_hum(load, hertz):
    recording = load(noise() + tone(hertz, 0, 2) + hum(50, {1: 30, 2: 10, 3: 10}))
    assert noted(recording, "hum") and loudest(recording)[0] == pytest.approx(hertz, abs=0.5)


@pytest.mark.parametrize("diffuse", [0, 1])
def test_a_transformer_near_broadside_stays_unless_a_source_is_beside_it(load, diffuse):
    hertz = np.fft.rfftfreq(2 * RATE, 1 / RATE)
    coherence = np.sinc(2 * hertz[:, None, None] * np.subtract.outer(POSITIONS, POSITIONS)[None] / 343)
    mixing = np.linalg.cholesky(diffuse * coherence + 0.1 * np.eye(4)[None])
    room = np.fft.irfft(np.einsum("kmn,nk->mk", mixing, np.fft.rfft(noise())))
    transformer = sum(tone(hertz, 4, 5) for hertz in (100, 200, 300))
    alone = load(room + transformer, positions_m=POSITIONS)
    centre, covariance = loudest(alone)
    assert noted(alone, "may be mains hum")
    assert np.angle(covariance[3, 0]) == pytest.approx(2 * np.pi * centre * 0.12 * np.sin(np.deg2rad(4)) / 343, 0.2)
    for source in (0.1 * sound(snr_db=20), tone(2500, 0, 0.5)):
        assert noted(load(room + transformer + source, positions_m=POSITIONS), "left it out")


def test_pieces_do_not_change_the_result(load, monkeypatch):
    samples = sound(seconds=3, noise_duty=0.5)
    whole = load(samples)
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 70000)
    np.testing.assert_allclose(load(samples).covariance, whole.covariance, atol=1e-12)
    assert load(samples).num_snapshots == pytest.approx(whole.num_snapshots)


def test_frames_share_their_bands(load):
    recording = load(np.stack([sound(), 2 * sound()]))
    assert recording.covariance.shape == (2, len(recording.frequencies_hz), 4, 4)
    np.testing.assert_allclose(recording.covariance[1], 4 * recording.covariance[0])


def test_bad_channels_and_samples(load):
    samples = sound(seconds=3)
    samples[1, 5000] = np.nan
    with pytest.warns(UserWarning, match=r"Dropped .* in channel 1"):
        assert_is_the_one_source(load(samples))
    samples[1] = samples[3]
    with pytest.warns(UserWarning, match="Channel 1 has a copy in channel 3"):
        load(samples)
    samples[1] = 0.3
    with pytest.warns(UserWarning, match="Dead channel 1"):
        assert load(samples).num_snapshots > 100


@pytest.mark.parametrize(
    ("samples", "arguments", "message"),
    [
        (noise(0.1), {"band_hz": (3000, 300)}, "`band_hz` .*3000, 300"),
        (noise(0.1), {"band_hz": "all"}, "`band_hz` .*'all'"),
        (noise(0.1), {"band_hz": (0.3, 7)}, "`band_hz` holds none"),
        (noise(0.1), {"frequency_hz": 1000}, "`frequency_hz` .*`band_hz`"),
        (noise(0.1), {"bandwidth_hz": 100}, "`bandwidth_hz` .* real"),
        (noise(0.1) * 1j, {"band_hz": (300, 3000)}, "`band_hz` .* complex"),
        (noise(0.1)[:, :10], {}, "16 samples.* 10"),
        (np.ones((4, 5000)), {}, "silent"),
        (np.full((4, 5000), np.nan), {}, "NaN"),
    ],
)
def test_refusals(load, samples, arguments, message):
    with pytest.raises(mj.InputError, match=message):
        load(samples, **arguments)
