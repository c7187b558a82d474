"""Hard scenes for the automatic model. One program serves every line of six sensors."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

import mesa_jax as mj
from bench import misfit
from bench.imperfections import CASES, draw

pytestmark = pytest.mark.usefixtures("unoptimised", "command")


def test_the_count_falls_past_indefinite_starts_and_stalled_descents():
    """Coherent sources misfit the ideal model so much that a count first rises to many, and must find its way back."""
    case = CASES[3]
    covariances = draw(case, 120)[0][[31, 82]]  # which meet both on the way down
    found = mj.analyse(covariances, case.array, kind="covariance", frame_axis=0, num_snapshots=case.snapshots)
    scores = np.array(found.to_dict()["source_count"]["scores"], float)
    assert np.isfinite(scores).all() and scores.argmin(1).tolist() == [3, 3]
    assert found.emitters.num_emitters.tolist() == [2, 2]
    np.testing.assert_allclose(found.estimate.frequencies, [case.frequencies] * 2, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_coupling_is_taken_on_where_it_is_the_cause_and_not_for_patterns():
    uneven = misfit.CASES[0]
    coupled = uneven._replace(cause=misfit.CASES[-1].cause)
    covariances = np.concatenate([misfit.draw(case, 8) for case in (uneven, coupled)])
    how = {"kind": "covariance", "frame_axis": 0, "num_snapshots": 4096, "num_sources": 2}
    estimate = mj.analyse(covariances, uneven.array, **how).estimate
    neighbours = np.abs(estimate.coupling[:, 0, 1])
    assert (neighbours[:8] == 0).all() and neighbours[8:] == pytest.approx(0.2, abs=0.05)
    assert np.abs(estimate.angles_deg - np.array([uneven.angles_deg])).max() < 4


def test_coupling_is_measured_and_none_is_found_on_a_perfect_array():
    first_row = np.r_[1, 0.3 * np.exp(1j * (np.pi / 3 - np.arange(3) * np.pi / 8)) / np.arange(1, 4), 0, 0]
    coupling, angles, plain = toeplitz(first_row, first_row), [-30.0, 4.0, 41.0], mj.ula(6)
    scene = mj.Scene.from_angles(angles, 10)
    data = np.stack([scene.covariance(plain.with_errors(coupling=coupling)), scene.covariance(plain)])
    estimate = mj.analyse(data, plain, kind="covariance", frame_axis=0, num_snapshots=100_000, num_sources=3).estimate
    np.testing.assert_allclose(estimate.angles_deg, [angles, angles], atol=0.01)
    np.testing.assert_allclose(estimate.coupling[0], coupling, atol=1e-3)
    np.testing.assert_array_equal(estimate.coupling[1], np.eye(6))
