"""Worker processes on one machine are given cards of their own, or refused with the setting to change."""

from types import SimpleNamespace

import jax
import pytest

import mesa_jax as mj
from mesa_jax.studies import pools


@pytest.fixture
def worker(monkeypatch):
    """The report of a new process that sees these cards, where the system lets it open those in `reachable`."""
    processes = iter(range(100))

    def report(visible, host="a", reachable="0123", platform="gpu", assigned=()):
        count = len(reachable if visible is None else visible.split(","))
        cards = [SimpleNamespace(platform=platform, local_hardware_id=number) for number in range(count)]
        with monkeypatch.context() as patch:
            patch.setattr(jax, "local_devices", lambda: cards)
            patch.setattr(pools.socket, "gethostname", lambda: host)
            patch.setattr(pools.glob, "glob", lambda pattern: [f"/dev/nvidia{number}" for number in "0123"])
            patch.setattr(pools.os, "access", lambda path, mode: path[-1] in reachable)
            patch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
            return pools.report_devices()._replace(process=next(processes), assigned=assigned)

    return report


def shares(*reports, threads=1):
    return list(pools.allocate_devices(dict.fromkeys(reports, threads)).values())


def test_workers_that_see_every_card_take_different_ones(worker):
    assert shares(worker(None), worker(None), worker(None)) == [[0], [1], [2]]
    assert shares(worker(None), worker(None), threads=8) == [[0, 2], [1, 3]]
    assert shares(worker(None), worker("0")) == [[1], [0]]


def test_the_usual_recipes_leave_each_worker_its_first_card(worker):
    assert shares(worker("0"), worker("1"), worker("0", host="b"), threads=2) == [[0]] * 3
    assert shares(worker("0,1,2"), worker("1,2,0"), worker("2,0,1"), threads=2) == [[0]] * 3  # dask-cuda
    assert shares(worker("0", reachable="2"), worker("0", reachable="3")) == [[0]] * 2  # SLURM


def test_a_worker_that_joins_takes_what_is_left(worker):
    assert shares(worker(None), worker(None, assigned=(0, 2)), threads=4) == [[1, 3], [0, 2]]


def test_a_card_is_never_shared_but_a_cpu_is(worker):
    with pytest.raises(mj.InputError, match="CUDA_VISIBLE_DEVICES"):
        shares(worker("1"), worker("1"))
    assert shares(worker("0", platform="cpu"), worker("0", platform="cpu"), worker("0")) == [[0]] * 3
