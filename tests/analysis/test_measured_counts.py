"""Measured recordings, counted with no other help. `python -m bench.measured` checks those of other shapes."""

import functools

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.measured import MEASURED, finds_talkers

pytestmark = [pytest.mark.usefixtures("data_folder", "command"), pytest.mark.filterwarnings("ignore::UserWarning")]
TALKERS = [f"{name}_{take}" for name in ("one", "two", "three") for take in "ab"]


@functools.cache
def analysed(name, **more):
    pytest.importorskip("soundfile")
    return mj.analyse(MEASURED[name].paths, **MEASURED[name].keywords | more)


@pytest.mark.parametrize("name", ["hall", "kinect", *TALKERS])
def test_the_emitters_are_counted(name):
    assert analysed(name).emitters.num_emitters == MEASURED[name].emitters


@pytest.mark.parametrize("part", [{"start": "2s"}, {"duration": "2.5s"}])
def test_a_loud_tone_is_not_outvoted_by_the_other_bands(part):
    assert analysed("hall", **part).emitters.num_emitters == 1


def test_other_talkers_and_bands_compile_nothing(caplog):
    analysed("two_a")
    with jax.log_compiles():
        assert analysed("one_b", band_hz=(400, 5000)).emitters.num_emitters == 1
    assert "Compiling" not in caplog.text


def test_a_changing_scene_is_named_and_a_split_talker_is_marked():
    read = pytest.importorskip("soundfile").read
    samples = np.concatenate([read(MEASURED[f"{name}_a"].paths[0])[0] for name in ("one", "two", "three")])
    keywords = MEASURED["one_a"].keywords | {"sample_rate_hz": 16000, "band_hz": (300, 7000), "num_sources": 3}
    analysis = mj.analyse(samples, **keywords)
    at_180 = np.abs(analysis.estimate.angles_deg) > 170
    assert "scene" in analysis.warnings[0]
    assert at_180.sum() == 1 or np.all(np.array(analysis.to_dict()["unresolved"])[at_180])
    assert analysed("three_a", band_hz=(300, 7000)).emitters.num_emitters == 3


@pytest.mark.parametrize("name", ["one_a", "two_a", "three_a"])
def test_of_three_sources_the_talkers_are_found_and_the_rest_are_doubtful(name):
    assert finds_talkers(analysed(name, num_sources=3).estimate, MEASURED[name].emitters)


@pytest.mark.usefixtures("unoptimised")
def test_the_radar_has_two_emitters_and_minor_sources_unless_the_range_is_wide():
    """A search in one band is too short to repay optimising. It is last, as the fixture lasts to the file's end."""
    analysis = analysed("radar")
    labels, rows = analysis.emitters.labels, str(analysis).split("\n\n")[1].splitlines()[1:]
    assert analysis.emitters.num_emitters == 2
    assert analysis.estimate.angles_deg[labels >= 0] == pytest.approx([0, 7], abs=0.1)
    assert [row.split()[-1] for row in rows] == ["1", "2", *["minor"] * (len(labels) - 2)]
    assert analysed("radar", dynamic_range_db=40).emitters.num_emitters == len(labels) > 2
