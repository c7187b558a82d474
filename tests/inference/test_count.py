"""Counting sources."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.scenes import draw

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_counts_from_none_to_more_than_the_sensors_in_one_compilation():
    array, counts = mj.mra(4), [0, 1, 2, 3, 5]
    covariances = [draw(array, np.linspace(-0.4, 0.35, count), 10, 2000, 1).covariances[0] for count in counts]
    covariances = 1e6 * np.stack([*covariances, np.full((4, 4), np.nan)])
    result = mj.count_sources(covariances, array, 2000)
    assert result.num_sources.tolist() == [*counts, -1]
    assert result.scores.shape == (6, 7)
    assert np.argmin(result.scores[:5], axis=1).tolist() == counts
    assert np.isnan(result.scores[5]).all()
    noise_alone = 4 * np.log(np.trace(covariances[0]).real / 4) + 4
    assert result.scores[0, 0] == pytest.approx(2000 * noise_alone)
    with jax.no_tracing():
        cautious = mj.count_sources(covariances, array, 1)
    assert cautious.num_sources[4] < 5


def test_a_limit_beyond_the_arrays_is_refused():
    with pytest.raises(mj.InputError, match="max_sources is 7"):
        mj.count_sources(np.eye(4), mj.mra(4), 100, max_sources=7)
