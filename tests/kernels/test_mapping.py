"""`map_trials`, with estimators cheap enough to compile many times."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax._kernels.devices import map_blocks_of_trials

pytestmark = pytest.mark.usefixtures("unoptimised")
MATRICES = np.random.default_rng(0).standard_normal((103, 3, 3))


@pytest.mark.parametrize("block_size", [None, 1, 10, 500])
def test_any_count_in_one_compilation(block_size):
    chex.clear_trace_counter()
    estimator = chex.assert_max_traces(lambda matrix: {"trace": jnp.trace(matrix), "row": matrix[0]}, 1)
    for _ in range(2):
        result = mj.map_trials(estimator, MATRICES, block_size=block_size)
    np.testing.assert_allclose(result["trace"], np.trace(MATRICES, axis1=1, axis2=2))
    np.testing.assert_array_equal(result["row"], MATRICES[:, 0])


def test_several_leading_axes_keys_and_trees():
    assert mj.map_trials(jnp.trace, MATRICES[:100].reshape(4, 25, 3, 3)).shape == (4, 25)
    keys = jax.random.split(jax.random.key(0), 7)
    result = mj.map_trials(lambda trial: jax.random.key_data(trial[0]) * trial[1], (keys, np.ones(7, np.uint32)))
    np.testing.assert_array_equal(result, jax.random.key_data(keys))


def test_a_local_precision_setting_reaches_the_threads():
    with jax.enable_x64(False):
        assert mj.map_trials(lambda matrix: jnp.ones(1) * matrix[0, 0], MATRICES).dtype == np.float32


def test_blocks_are_read_only_a_little_ahead():
    blocks = iter([MATRICES] * 10_000)
    next(map_blocks_of_trials(jnp.trace, blocks))
    assert len(list(blocks)) > 9_000


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (MATRICES[:0], r"axis.*\(0,\)"),
        ((MATRICES, MATRICES[:5]), r"\(5,\), \(103,\)"),
        (np.eye(3) + 0j, "one covariance"),
    ],
)
def test_mistakes_are_refused(inputs, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.map_trials(jnp.trace, inputs)
