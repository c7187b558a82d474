"""`analyse` gives the command's answer. The tests share the command's programs, since each new one is a compilation."""

import json
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis import search
from mesa_jax.analysis.solution import Solution
from mesa_jax.model.estimate import FittedModel, Info

pytestmark = pytest.mark.usefixtures("unoptimised", "command")
ANGLES, INDICES = [-20, 5, 30], [0, 1, 6, 9, 11, 13]
IDEAL = {"num_sources": 3, "model": "ideal"}


def draw(indices=INDICES):
    draws = np.random.default_rng(0).normal(size=(3 + len(indices), 200, 2)) @ np.array([1, 1j])
    return np.exp(1j * np.pi * np.outer(indices, np.sin(np.deg2rad(ANGLES)))) @ draws[:3] + 0.3 * draws[3:]


@pytest.mark.cpu  # a card does not repeat its last bits
def test_the_answer_is_the_commands(command):
    np.save("a.npy", draw())
    analysis, line = mj.analyse("a.npy", "mra:6", **IDEAL), "estimate a.npy --array mra:6 --sources 3 --model ideal"
    assert json.loads(json.dumps(analysis.to_dict())) == command(line, "--json").json
    assert f"{analysis}\n" == command(line).out and analysis.warnings == ()
    assert np.all(np.abs(analysis.estimate.angles_deg - ANGLES) < 4 * analysis.errors.angles_deg)
    assert analysis.fit.p_value > 0.01 and analysis.recording.num_snapshots == 200
    assert analysis.plot().axes[0].get_title() == "a.npy"
    with pytest.raises(mj.InputError, match=r"`frame` .* got 1"):
        analysis.plot(1)


@pytest.mark.parametrize("source", [np.asarray, jnp.asarray, np.transpose, mj.load_recording])
@pytest.mark.parametrize(
    "array",
    [
        {"array": mj.mra(6)},
        {"array": "mra:6", "spacing": 0.5, "prior": mj.Prior(), "options": mj.MesaOptions(effort=3), "effort": 1},
    ],
)
def test_any_source_and_any_array(source, array):
    assert mj.analyse(source(draw()), **array, **IDEAL).estimate.angles_deg == pytest.approx(ANGLES, abs=0.2)


def test_double_precision_with_the_settings_left_as_they_were():
    expected = mj.analyse(draw(), "mra:6", **IDEAL).estimate.angles_deg
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        before = dict(jax.config.values)
        angles = mj.analyse(draw(), mj.mra(6), **IDEAL).estimate.angles_deg
        assert dict(jax.config.values) == before
    assert angles.dtype == np.float64 and np.array_equal(angles, expected) and jax.config.jax_enable_x64


def test_warnings_name_arguments_and_come_from_the_callers_line():
    values = draw([*INDICES, 20]) * (np.arange(7) < 6)[:, None]
    with pytest.warns(UserWarning, match="Dead|order") as caught:
        analysis = mj.analyse(values, mj.LinearArray([*INDICES, 20]), channels=[6, *range(6)], **IDEAL)
    assert analysis.warnings == tuple(str(one.message) for one in caught) and caught[0].filename == __file__
    assert "`channels`" in analysis.warnings[1] and "--" not in str(analysis.warnings)
    assert analysis.array.indices == tuple(INDICES) and analysis.covariance.shape == (6, 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert len(mj.analyse(values, mj.LinearArray([*INDICES, 20]), **IDEAL).warnings) == 1


@pytest.mark.parametrize("channels", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [7, 2, 3, 4, 5, 6]])
def test_an_array_of_just_the_channels_that_are_read(channels):
    values = draw(range(8))
    values[channels] = draw()
    for source, how in (
        (values, {"channels": channels}),
        (mj.load_recording(values, mj.mra(6), channels=channels), {}),
    ):
        record = mj.analyse(source, "mra:6", **how, **IDEAL).to_dict()
        assert (record["channels"], record["indices"]) == (channels, INDICES)
        assert record["angles_deg"] == pytest.approx(ANGLES, abs=0.2)


class Read(Exception):
    """Carries the job, so that nothing is compiled."""


def job_of(monkeypatch, *arguments, **keywords):
    def stop(job):
        raise Read(job)

    monkeypatch.setattr(search, "solve", stop)
    with pytest.raises(Read) as caught:
        mj.analyse(*arguments, **keywords)
    return caught.value.args[0]


def test_an_array_object_keeps_its_gains_and_takes_bands_from_a_speed(monkeypatch):
    sound, gains = np.random.default_rng(0).normal(size=(16_000, 5)), np.arange(1, 6) + 0j
    circle = mj.circular(5, 0.04, gains=gains)
    job = job_of(monkeypatch, sound, circle, speed=343, sample_rate_hz=8000, channels=[0, 1, 2, 4])
    assert job.array.wavelengths.shape == job.covariance.shape[:1] and job.array.gains.tolist() == [1, 2, 3, 5]
    recording = mj.load_recording(sound, sample_rate_hz=8000, band_hz="auto")
    banded = mj.circular(5, 0.04, wavelengths=343 / recording.frequencies_hz)
    np.testing.assert_array_equal(job_of(monkeypatch, recording, banded).array.wavelengths, banded.wavelengths)
    with pytest.raises(mj.InputError, match=r"bands.* 1 wavelength"):
        mj.analyse(recording, circle)
    with pytest.warns(UserWarning, match=r"metres.*`speed`"):
        job_of(monkeypatch, sound, mj.circular(5, 0.4), sample_rate_hz=8000, frequency_hz=1000)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"array": None}, "`array`.*`positions`"),
        ({"array": INDICES}, "`array` .* got list"),
        ({"array": "mra:5"}, "5 sensors.* channel 5"),
        ({"array": mj.mra(6), "spacing": 0.4}, "`spacing`"),
        ({"array": None, "positions": np.ones((2, 6))}, r"`positions` .*\(2, 6\)"),
        ({"channels": [0, 1]}, "`channels` .* Recording"),
        ({"prior": (-60, 60)}, "`prior` .* tuple"),
        ({"num_sources": 2, "max_sources": 3}, "`max_sources` .*`num_sources`"),
    ],
)
def test_bad_arguments(keywords, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.analyse(mj.load_recording(draw()), **{"array": "mra:6"} | keywords)


def padded(job):
    """Return what `solve` gives for frames with 2, 0, 3 and 2 sources, and an invalid one."""
    counts = np.array([2, 0, 3, 2, -1])
    used, ones = np.arange(3)[None] < counts[:, None], np.where(counts < 0, np.nan, 1.0)
    angles, powers = np.where(used, np.array([ANGLES], float), np.nan), np.where(used, 1.0, np.nan)
    frequencies = np.sin(np.deg2rad(angles)) / 2 if isinstance(job.array, mj.LinearArray) else None
    correlation = np.where(used[:, None] & used[..., None], np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1j]]), np.nan)
    estimate = mj.Estimate(
        *(frequencies, angles, powers, 0.1 * ones, ones, np.where(counts < 0, 3, 0), Info()),
        correlation=correlation,
        gains=np.exp(0.1j * np.outer((counts == 2) | (counts == 3), [1, -1] * 3)),
        doubtful=used & (np.arange(3) == 2),
        model=FittedModel(pairs=None, cross=None, sensors=np.zeros((5, 3, 6, 1)), widths=None, diffuse_on=None),
    )
    return Solution(
        estimate=estimate,
        errors=mj.StandardErrors(frequencies, powers / 10, powers / 10),
        fit=mj.GoodnessOfFit(*[ones / 2] * 4),
        emitters=mj.Emitters(np.array([1, 0, 2, 1, -1]), np.where(used, np.array([[0, 0, 1]]), -1)),
        outliers=None,
        unresolved=used & False,
        source_count=mj.SourceCount(counts, np.zeros((5, 5))),
        on_sector_edge=used & False,
    )


@pytest.mark.parametrize("array", ["mra:6", "circular:6,0.4", mj.circular(6, 0.4)])
def test_each_frame_of_a_stack_shows_its_own_count(monkeypatch, array):
    monkeypatch.setattr(search, "solve", padded)
    with pytest.warns(UserWarning, match="1 of 5 frames.*(Doubtful|not finite)"):
        analysis = mj.analyse(np.stack([draw()] * 5), array)
    with jax.enable_x64(False):
        text, record = str(analysis), analysis.to_dict()
    rows = [line.split()[:2] for line in text.split("\n\n")[1].splitlines()[1:]]
    assert ["".join(row) for row in rows] == ["01", "02", "1-", "21", "22", "23", "31", "32", "4-"]
    assert text.startswith("0 to 3 sources") and re.search("2 sources.* 1 and 2 .*echoes", text)
    assert "6.3 degrees in phase" in text and "nan" not in text
    assert record["num_sources"] == 3 and record["source_count"]["num_sources"] == [2, 0, 3, 2, -1]
    assert record["angles_deg"][0] == [-20, 5, None] and record["correlation"]["imag"][0][2] == [None] * 3
    assert record["model"] == "auto" and analysis.estimate.model.sensors.shape == (5, 3, 6, 1)
    for frame, count in ((0, 2), (1, 0)):
        marks = [line for line in analysis.plot(frame).axes[0].lines if line.get_label() == "Emitters"]
        assert sum(len(line.get_xdata()) for line in marks) == count
