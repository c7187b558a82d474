"""`Model.auto()` where none of its structured terms is right, on small versions of `bench.misfit`'s scenes."""

import numpy as np
import pytest

import mesa_jax as mj
from bench.misfit import CASES, SPARSE, THREE, Case, draw, leakage, measure, misplaced, patterns, perfect, spread

TRIALS = 96


@pytest.mark.parametrize(
    "case",
    [
        Case("patterns", SPARSE, THREE, patterns(0.1), 20, 1000),
        Case("positions", SPARSE, THREE, misplaced(0.03), 25, 4096),
        Case("leakage", SPARSE, THREE, leakage(0.1), 15, 1000),
        Case("spread", SPARSE, THREE, spread(1), 15, 1000),
        Case("coloured noise", SPARSE, THREE, perfect, 5, 1000, 0.7),
        Case("three snapshots", SPARSE, THREE, perfect, 20, 3),
    ],
    ids=lambda case: case.name,
)
def test_it_is_no_worse_than_the_ideal_model_and_its_intervals_hold(case):
    covariances = draw(case, TRIALS)
    (ideal, _), (auto, coverage) = (measure(case, covariances, model) for model in (None, mj.Model.auto()))
    assert auto < 1.2 * ideal + 0.05 and coverage > 0.85


def test_errors_of_no_known_kind_are_not_searched_for_long():
    covariances = draw(Case("", SPARSE, THREE, leakage(0.1), 15, 1000), TRIALS)
    estimate = mj.mesa(covariances, SPARSE, 3, num_snapshots=1000.0, model=mj.Model.auto())
    assert estimate.info.exchanges.mean() < 3 and np.mean(estimate.doubtful) < 0.02


@pytest.mark.usefixtures("unoptimised")
def test_coupling_is_taken_on_where_it_is_the_cause_and_not_for_patterns():
    uneven = CASES[0]
    coupled = uneven._replace(cause=CASES[-1].cause)
    covariances = np.concatenate([draw(case, 8) for case in (uneven, coupled)])
    estimate = mj.mesa(covariances, uneven.array, 2, num_snapshots=4096.0, model=mj.Model.auto())
    neighbours = np.abs(estimate.coupling[:, 0, 1])
    assert (neighbours[:8] == 0).all() and neighbours[8:] == pytest.approx(0.2, abs=0.05)
    assert np.abs(estimate.angles_deg - np.array([uneven.angles_deg])).max() < 4
