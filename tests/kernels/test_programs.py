"""The bound on the package's compiled programs."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax._kernels import programs
from mesa_jax._kernels.compiling import bounded_jit, quick_jit


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    """Other tests keep their programs."""
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(programs, "_MAX_MEMORY_MAPS", np.inf)


def recording(sizes):
    """A function that notes the size of each argument that it is traced for."""

    def double(values):
        sizes.append(values.size)
        return 2 * values

    return double


def test_the_least_recently_used_programs_of_any_function_are_dropped(monkeypatch):
    monkeypatch.setattr(programs, "_MAX_PROGRAMS", 4)
    traced = []
    odd, even = quick_jit(recording(traced)), bounded_jit(recording(traced))
    for size in (1, 2, 3, 4, 1, 5, 1, 4, 2):
        np.testing.assert_array_equal((odd if size % 2 else even)(np.ones(size)), 2)
    assert traced == [1, 2, 3, 4, 5, 2]


def test_a_family_has_a_limit_of_its_own():
    for key in [(int, 0), (str, 0), (int, 1), (int, 0), (int, 2)]:
        programs.cached_program(key, object, max_in_family=2)
    assert list(programs._programs) == [(str, 0), (int, 0), (int, 2)]


def test_a_call_under_another_jit_shares_the_trace():
    traced = []
    function = quick_jit(recording(traced))
    function(np.ones(3))
    jax.jit(function)(np.ones(3))
    assert traced == [3]


@pytest.mark.cpu
@pytest.mark.skipif(not programs.count_memory_maps(), reason="this system does not list memory maps")
@pytest.mark.parametrize("by_blocks", [False, True], ids=["quick_jit", "map_trials"])
def test_a_process_that_is_short_of_memory_maps_gets_them_back(by_blocks, monkeypatch):
    def many_kernels(values):
        for power in range(2, 10):
            values = jnp.sort(values**power)
        return values

    compiled = quick_jit(many_kernels)

    def run(size):
        mj.map_trials(many_kernels, np.ones((1, size))) if by_blocks else compiled(np.ones(size)).block_until_ready()
        return programs.count_memory_maps()

    first = run(2)
    full = [run(size) for size in (3, 4, 5)][-1]
    monkeypatch.setattr(programs, "_MAX_MEMORY_MAPS", first)
    assert run(6) < full and len(programs._programs) == 3
