"""Measured recordings, counted with no other help."""

import functools

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.measured import MEASURED
from bench.rooms import unit_vectors

pytestmark = [pytest.mark.usefixtures("data_folder", "command"), pytest.mark.filterwarnings("ignore::UserWarning")]
# Their searches are short, so they are compiled unoptimised. Searches over bands repay optimising.
ONE_BAND = ("hall at 1 kHz", "radar")


@functools.cache
def analysed(name, **more):
    pytest.importorskip("soundfile")
    return mj.analyse(MEASURED[name].paths, **MEASURED[name].keywords | more)


@pytest.mark.parametrize("name", [name for name, case in MEASURED.items() if case.emitters and name not in ONE_BAND])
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


def test_a_tone_on_uncalibrated_microphones_is_found_within_its_interval():
    analysis = analysed("tone")
    strongest = analysis.estimate.powers.argmax()
    assert abs(analysis.estimate.angles_deg[strongest] - 20) < min(5, 1.96 * analysis.errors.angles_deg[strongest])


def test_a_changing_scene_is_named_and_a_split_talker_is_marked():
    read = pytest.importorskip("soundfile").read
    samples = np.concatenate([read(MEASURED[f"{name}_a"].paths[0])[0] for name in ("one", "two", "three")])
    keywords = MEASURED["one_a"].keywords | {"sample_rate_hz": 16000, "band_hz": (300, 7000), "num_sources": 3}
    analysis = mj.analyse(samples, **keywords)
    at_180 = np.abs(analysis.estimate.angles_deg) > 170
    assert "scene" in analysis.warnings[0]
    assert at_180.sum() == 1 or np.all(np.array(analysis.to_dict()["unresolved"])[at_180])
    assert analysed("three_a", band_hz=(300, 7000)).emitters.num_emitters == 3


@pytest.mark.usefixtures("unoptimised")
class TestOneBand:
    """These come last, since the fixture lasts to the end of the file."""

    @pytest.mark.parametrize("name", ONE_BAND)
    def test_the_emitters_are_counted(self, name):
        assert analysed(name).emitters.num_emitters == MEASURED[name].emitters

    def test_the_radar_has_minor_sources_unless_the_range_is_wide(self):
        analysis = analysed("radar")
        labels, rows = analysis.emitters.labels, str(analysis).split("\n\n")[1].splitlines()[1:]
        assert analysis.estimate.angles_deg[labels >= 0] == pytest.approx([0, 7], abs=0.1)
        assert [row.split()[-1] for row in rows] == ["1", "2", *["minor"] * (len(labels) - 2)]
        assert analysed("radar", dynamic_range_db=40).emitters.num_emitters == len(labels) > 2

    def test_the_strongest_sources_in_the_sky_come_first(self):
        analysis = analysed("lofar")
        first = [np.flatnonzero(analysis.emitters.labels == label)[0] for label in range(3)]
        found = unit_vectors(analysis.estimate.angles_deg[first], analysis.estimate.elevations_deg[first])
        known = unit_vectors(np.array([150.02, 154.0, -7.63]), np.array([68.94, 32.65, 35.16]))
        assert np.all(np.sum(found * known, axis=1) > np.cos(np.deg2rad(1)))
