"""Lane code under `vmap`, and the schedules that regroup its trials."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mesa_jax._kernels import batching
from mesa_jax._kernels.batching import lanewise
from mesa_jax._kernels.lanes import for_cpu, targeting


@pytest.mark.parametrize("width", [4, 64])
def test_regrouped_loops_under_nested_vmap(width):
    def power(inputs):
        base, exponent = inputs
        state = batching.map_blocks(lambda block: (jnp.ones_like(block[0]), block[1]), (base, exponent), width)
        return batching.while_regrouped(lambda s: s[1] > 0, lambda b, s: (s[0] * b, s[1] - 1), base, state, width)[0]

    one = partial(lanewise, power, like=np.float64(0))
    bases, exponents = np.array([2.0, 3.0, 0.5]), np.array([5, 0, 9, 1, 2])
    table = jax.jit(jax.vmap(lambda base: jax.vmap(lambda exponent: one((base, exponent)))(exponents)))(bases)
    np.testing.assert_array_equal(table, bases[:, None] ** exponents)


@pytest.mark.parametrize(("count", "expected"), [(100, [100]), (1000, [1000, 250]), (20000, [6912, 1024])])
def test_wide_blocks_narrow_as_the_trials_run_out(count, expected):
    lengths, widths = np.random.default_rng(0).geometric(0.05, count), []

    def advance(length, state):
        widths.append(length.size)
        return state[0] - 1, state[1] + length, jnp.full_like(length, length.size)

    width = batching.block_width(count, 16, "accelerator")
    run = partial(batching.while_regrouped, lambda state: state[0] > 0, advance, width=width)
    _, squares, last_width = jax.jit(run)(lengths, (lengths, 0 * lengths, 0 * lengths))
    np.testing.assert_array_equal(squares, lengths**2)
    assert widths == expected == list(dict.fromkeys(np.asarray(last_width)[np.argsort(lengths)].tolist()))


def test_a_short_block_is_filled_with_all_its_lanes():
    def advance(number, state):
        return jnp.zeros_like(state[0]), jnp.full_like(number, (number == 0).sum())

    state = np.arange(20) < 4, np.zeros(20, int)
    _, copies_of_first = batching.while_regrouped(lambda state: state[0], advance, np.arange(20), state, 8)
    assert copies_of_first[0] == 2


def test_lane_code_is_traced_for_the_platform_that_it_is_compiled_for():
    seen = []

    def noting(values):
        seen.append((for_cpu(), batching.block_width(values.size, 16)))
        return values

    function = jax.jit(jax.vmap(lambda value: lanewise(noting, value, like=value)))
    for platform in ("cpu", "cuda"):
        jax.export.export(function, platforms=[platform])(np.ones(40))
    assert seen == [(True, 16), (False, 40)]


@pytest.mark.parametrize("cpu", [True, False])
def test_complex_leaves_are_regrouped_whole(cpu):
    values, counts = np.random.default_rng(0).standard_normal((2, 3, 20)).view(complex), np.arange(10)
    run = partial(batching.while_regrouped, lambda state: state[0] > 0, lambda x, s: (s[0] - 1, s[1] + x), width=4)
    with targeting(cpu=cpu):
        np.testing.assert_allclose(jax.jit(run)(values, (counts, 0 * values))[1], counts * values)


def test_lanes_of_one_kind_share_blocks():
    kinds = np.random.default_rng(0).permutation(np.arange(24) % 3)

    def advance(kind, state):
        return jnp.zeros_like(state[0]), jnp.full_like(kind, kind.sum())

    run = partial(batching.while_regrouped, lambda state: state[0] > 0, advance, width=4, kind=lambda kind, _: kind)
    np.testing.assert_array_equal(jax.jit(run)(kinds, (np.ones(24), 0 * kinds))[1], 4 * kinds)


@pytest.mark.parametrize(("schedule", "width"), [("cpu", 1), ("accelerator", 5)])
def test_a_costly_update_runs_only_in_the_lanes_that_want_it(schedule, width):
    wanted, values, calls = np.arange(40) % 16 == 3, np.arange(40.0), []

    def update(value, state):
        jax.debug.callback(calls.append, value)
        return state + value

    result = jax.jit(partial(batching.update_where, wanted, update, schedule=schedule))(values, np.ones(40))
    np.testing.assert_array_equal(result, 1 + wanted * values)
    jax.effects_barrier()
    assert len(calls) == max(wanted.sum(), width)


def test_lane_code_is_traced_once_and_keeps_the_precision_it_was_called_in():
    widths = []

    def thirds(values):
        widths.append(values.shape[-1])
        return values / jnp.full_like(values, 3, jnp.float64)

    def in_double(value):
        with jax.enable_x64(True):
            return (lanewise(thirds, value.astype(jnp.float64), like=np.float64(0)) - 1 / 3).astype(jnp.float32)

    with jax.enable_x64(False):
        errors = jax.jit(jax.vmap(jax.vmap(in_double)))(np.ones((2, 3), np.float32))
    assert widths == [6]
    np.testing.assert_array_equal(errors, np.zeros((2, 3)))
