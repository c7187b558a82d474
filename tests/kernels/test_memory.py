"""Blocks that do not fit in a device's memory are run in pieces, and lose nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax._kernels import devices

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("without_predictions")]
MATRICES = np.random.default_rng(0).standard_normal((103, 3, 3))
SCENE = {"array": "mra:4", "frequencies": [-0.2, 0.1], "num_snapshots": 20, "sweep": {"snr_db": [0, 10, 20]}}
WORKSPACE = "RESOURCE_EXHAUSTED: Unable to allocate workspace for syevd"


def watched(widths, most=np.inf, failure=None):
    """The identity, which notes how many trials it is compiled for, and fails for more than `most`."""
    identity = jax.custom_batching.custom_vmap(lambda value: value)

    @identity.def_vmap
    def _(size, batched, values):
        widths.append(size)
        if size > most:
            raise failure
        return values, True

    return identity


def memory_intensive(value):
    """Return the value, by way of a megabyte."""
    return value + 0 * jnp.fft.fft(value.sum() * jnp.arange(2.0**15) + 0j)[5].real


def with_room_for(megabytes, monkeypatch):
    at_once = devices.count_workers(jax.local_devices()[:1])
    monkeypatch.setattr(devices, "free_bytes", lambda device: megabytes * 2**20 * at_once)


@pytest.mark.parametrize("failure", [jax.errors.JaxRuntimeError(WORKSPACE), ValueError(WORKSPACE), MemoryError()])
def test_map_trials_halves_a_block_that_runs_out(failure):
    widths = []
    result = mj.map_trials(watched(widths, 10, failure), MATRICES, block_size=50, devices=jax.local_devices()[:1])
    np.testing.assert_array_equal(result, MATRICES)
    assert sorted(set(widths)) == [7, 13, 25, 50]


def test_a_failure_in_mid_block_repeats_and_drops_no_trial():
    calls = []

    def solve(start, size, check):
        calls.append((start, size))
        if len(calls) in (1, 3):
            raise MemoryError
        return np.arange(start, start + size)

    splitter = devices.Splitter(11)
    assert splitter.run(solve).tolist() == list(range(11))
    assert calls == [(0, 11), (0, 6), (5, 6), (6, 3), (8, 3)]
    assert splitter.run(solve, 4).tolist() == [0, 1, 2, 3] and calls[5:] == [(0, 3), (3, 3)]


def test_other_errors_and_a_trial_that_never_fits_are_raised():
    widths = []
    with pytest.raises(ValueError, match="a mistake"):
        mj.map_trials(watched(widths, 1, ValueError("a mistake")), MATRICES, block_size=103)
    assert widths == [103]
    with pytest.raises(MemoryError):
        mj.map_trials(watched(widths, 0, MemoryError()), MATRICES, block_size=103)
    assert widths[-1] == 1


def test_map_trials_goes_straight_to_a_size_that_the_plan_allows(monkeypatch):
    with_room_for(20, monkeypatch)
    widths = []
    identity = watched(widths)
    result = mj.map_trials(lambda matrix: memory_intensive(identity(matrix)), MATRICES[:64], block_size=64)
    np.testing.assert_array_equal(result, MATRICES[:64])
    assert len(widths) == 2 and widths[0] == 64 and 2 <= widths[1] <= 16


def test_a_study_in_pieces_has_the_same_trials_and_files(monkeypatch):
    def run(between):
        method = mj.Method(lambda covariance, array, count: between(covariance[1, :2].real / 99), label="own")
        results = mj.run_study(mj.Study(**SCENE, methods=method, num_trials=40), block_size=50, num_workers=1)
        return results.trials("own", 10), sorted(path.name for path in results.folder.glob("trials/own/*.npz"))

    whole, failing, planned = run(lambda value: value), [], []
    jax.tree.map(np.testing.assert_array_equal, run(watched(failing, 20, ValueError(WORKSPACE))), whole)
    assert failing == [50, 25, 13]
    with_room_for(20, monkeypatch)
    identity = watched(planned)
    jax.tree.map(np.testing.assert_array_equal, run(lambda value: memory_intensive(identity(value))), whole)
    assert len(planned) == 2 and planned[1] <= 16
