"""Where blocks run: threads over this machine's cores and devices, or the workers of a Dask cluster."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax

import mesa_jax
from mesa_jax.batching.devices import count_workers
from mesa_jax.montecarlo.running.placement import (
    DeviceReport,
    assign_devices,
    await_devices,
    describe_machine,
    report_devices,
    share_out,
)

# More threads than any one machine has cores.
MAX_WORKERS = 1024
# A scheduler that is up answers in well under a second.
_CONNECT_SECONDS = 10.0


class Pool(NamedTuple):
    """A way to start work, a description of the machine behind it, and how many blocks it can run at once just now."""

    submit: Callable[..., Future[Any]]
    machine: dict[str, Any]
    num_workers: Callable[[], int]


@contextmanager
def local_pool(num_workers: int | None) -> Iterator[Pool]:
    """Threads for every device, and on a CPU one for each core. XLA releases the interpreter while it works."""
    count = int(num_workers or count_workers(jax.local_devices()))
    executor = ThreadPoolExecutor(count, thread_name_prefix="mesa-jax-study")
    try:
        yield Pool(executor.submit, describe_machine(), lambda: count)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster_pool(client: Any) -> Iterator[Pool]:
    """The client's workers, once there is one. Dask gives a lost worker's blocks to the others."""
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    executor, ours = client.get_executor(pure=False), mesa_jax.__version__

    # This is sent by value, so that a worker of any release can run it, even one that joins in mid-run.
    def checked(task: bytes) -> Any:
        import pickle

        from mesa_jax import __version__ as theirs

        if theirs != ours:
            raise ValueError(f"A worker has mesa-jax {theirs}, not {ours}. Install one version on all of them.")
        return pickle.loads(task)()

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return executor.submit(checked, dumps(partial(_on_own_devices, function, *arguments)))

    placed: set[str] = set()

    def num_workers() -> int:
        """The threads of all workers. If one has joined, it is first given its devices."""
        threads = client.nthreads()
        if threads.keys() - placed:
            reports = _answers(client, threads, checked, dumps(report_devices))
            _place(client, threads, reports)
            placed.update(reports)
        return max(1, sum(threads.values()))

    try:
        while not placed:
            client.wait_for_workers(1)
            num_workers()
        machine = executor.submit(checked, dumps(describe_machine)).result()
        yield Pool(submit, machine | {"cluster": "dask"}, num_workers)
    except KilledWorker as error:
        raise OSError("Several workers died on one block. If they ran out of memory, lower the block size.") from error
    except (CancelledError, OSError) as error:
        if client.status == "running" and isinstance(error, OSError) and error.errno is not None:
            raise
        raise ConnectionError(
            "The connection to the Dask scheduler was lost. Finished blocks are saved; run the study again to resume."
        ) from error
    finally:
        if client.status == "running":
            executor.shutdown(wait=False)


def _on_own_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    await_devices()
    return function(*arguments)


def _place(client: Any, threads: Mapping[str, int], reports: Mapping[str, DeviceReport]) -> None:
    """Share the devices out among the workers at these addresses. Several may be one process."""
    threads_of_process: Counter[DeviceReport] = Counter()
    for address, report in reports.items():
        threads_of_process[report] += threads[address]
    shares = share_out(threads_of_process)
    for address, report in reports.items():
        if not report.assigned:
            _answers(client, [address], assign_devices, shares[report])


def _answers(client: Any, addresses: Iterable[str], function: Callable[..., Any], argument: Any) -> dict[str, Any]:
    """What a function returns on these workers, less any that has just died."""
    answers = client.run(function, argument, workers=list(addresses), on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}


def connect(address: str, timeout: float = _CONNECT_SECONDS) -> Any:
    """A Dask client of the scheduler at this address."""
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise ModuleNotFoundError("A scheduler needs Dask: python -m pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answered at {address}. Check that `dask scheduler` is running there, and give "
            "the address that it prints, such as tcp://127.0.0.1:8786."
        ) from error
