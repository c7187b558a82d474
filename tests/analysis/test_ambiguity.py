"""What `analyse` makes of directions that look alike."""

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis.ambiguity import ambiguous_sources
from mesa_jax.analysis.solution import Solution


@pytest.mark.parametrize("array", [mj.SensorArray, mj.LinearArray])
def test_analyse_warns_once_and_heeds_a_sector(array):
    with pytest.warns(UserWarning, match="aliasing"):
        array = array([0, 1, 3, 7, 8], *[1.0] * (array is mj.LinearArray))

    def analyse(**keywords):
        with pytest.raises(StopIteration):  # before anything is compiled
            mj.analyse(snapshots, array, num_sources=1, on_read=lambda _: next(iter([])), **keywords)

    snapshots = np.random.default_rng(0).normal(size=(5, 100, 2)) @ np.array([1, 1j])
    with pytest.warns(UserWarning, match="aliasing") as caught:
        analyse()
    assert len(caught) == 1
    analyse(sector_deg=(-25, 25))


@pytest.mark.parametrize(("error", "expected"), [(0.01, []), (0.5, [150])])
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_a_near_alias_matters_only_in_poor_data(error, expected):
    array = mj.SensorArray([[0, 0], [0.01, 0.5], [0, 1], [0, 1.5]])
    estimate = mj.Estimate(None, np.array([30.0]), *[None] * 5)
    frame = Solution(estimate, mj.StandardErrors(None, np.array([error]), None), *[None] * 5)
    found = ambiguous_sources(frame, array, None)
    assert [pair.second[0] for pair in found.values()] == pytest.approx(expected, abs=1)
