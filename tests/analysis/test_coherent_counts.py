"""Coherent sources misfit the ideal model so much that a count first rises to many, and must find its way back."""

import numpy as np
import pytest

import mesa_jax as mj
from bench.imperfections import CASES, draw

pytestmark = pytest.mark.usefixtures("unoptimised", "command")


def test_the_count_falls_past_indefinite_starts_and_stalled_descents():
    case = CASES[3]
    covariances = draw(case, 120)[0][[31, 82]]  # which meet both on the way down
    found = mj.analyse(covariances, case.array, kind="covariance", frame_axis=0, num_snapshots=case.snapshots)
    scores = np.array(found.to_dict()["source_count"]["scores"], float)
    assert np.isfinite(scores).all() and scores.argmin(1).tolist() == [3, 3]
    assert found.emitters.num_emitters.tolist() == [2, 2]
    np.testing.assert_allclose(found.estimate.frequencies, [case.frequencies] * 2, atol=1e-3)
