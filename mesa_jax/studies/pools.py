"""Where blocks run: threads over this machine's cores and devices, or the workers of a Dask cluster.

Each thread keeps to one device, and worker processes on one machine are each given accelerator cards of their own.
"""

import glob
import itertools
import os
import platform
import socket
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import mesa_jax
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import count_workers

# More threads than any one machine has cores.
MAX_WORKERS = 1024
# A scheduler that is up answers in well under a second.
_CONNECT_SECONDS = 10.0
# A client looks for new workers every second. If it has assigned no devices by this time, it has gone or has refused.
_ASSIGNMENT_SECONDS = 120.0

_thread_state, _thread_numbers = threading.local(), itertools.count()
# The indices in `jax.local_devices()` that a client has given to this process.
_assigned: list[int] = []
_is_assigned = threading.Event()


class Pool(NamedTuple):
    """Workers for a run: `submit` starts a call, and `num_workers()` gives how many can run at once at present."""

    submit: Callable[..., Future[Any]]
    machine: dict[str, Any]
    num_workers: Callable[[], int]


@contextmanager
def local_pool(num_workers: int | None) -> Iterator[Pool]:
    """Yield a pool of threads for every device, and on a CPU one for each core. XLA releases the GIL while it works."""
    count = int(num_workers or count_workers(jax.local_devices()))
    executor = ThreadPoolExecutor(count, thread_name_prefix="mesa-jax-study")
    try:
        yield Pool(executor.submit, describe_machine(), lambda: count)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster_pool(client: Any) -> Iterator[Pool]:
    """Yield a pool of the client's workers, once there is one. Dask gives a lost worker's blocks to the others."""
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    executor, ours = client.get_executor(pure=False), mesa_jax.__version__

    # This is sent by value, so that a worker of any release can run it, even one that joins in mid-run.
    def run_if_same_version(task: bytes) -> Any:
        import pickle

        from mesa_jax import __version__ as theirs

        if theirs != ours:
            raise InputError(f"A worker has mesa-jax {theirs}, not {ours}. Install one version on all of them.")
        return pickle.loads(task)()

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return executor.submit(run_if_same_version, dumps(partial(_on_own_devices, function, *arguments)))

    known_workers: set[str] = set()

    def num_workers() -> int:
        """Return the number of threads on all workers. A worker that has joined is first given its devices."""
        threads = client.nthreads()
        if threads.keys() - known_workers:
            reports = _run_on_workers(client, threads, run_if_same_version, dumps(report_devices))
            _assign_to_workers(client, threads, reports)
            known_workers.update(reports)
        return max(1, sum(threads.values()))

    try:
        while not known_workers:
            client.wait_for_workers(1)
            num_workers()
        machine = executor.submit(run_if_same_version, dumps(describe_machine)).result()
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


def connect(address: str, timeout: float = _CONNECT_SECONDS) -> Any:
    """Return a Dask client of the scheduler at this address."""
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


def describe_machine() -> dict[str, Any]:
    """Return the versions and devices of the calling process, as JSON values."""
    devices = jax.local_devices()
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"mesa-jax": mesa_jax.__version__, **versions, "python": platform.python_version()},
        "system": f"{platform.system()} {platform.machine()}",
        "instructions": np.show_config("dicts").get("SIMD Extensions", {}).get("found", []),
        "platform": devices[0].platform,
        "devices": [device.device_kind for device in devices],
        "cores": os.cpu_count(),
    }


def thread_device() -> Any:
    """Return the calling thread's device.

    Threads take the devices in turn and keep them, so none waits for a busy device while another is idle.
    """
    if not hasattr(_thread_state, "number"):
        _thread_state.number = next(_thread_numbers)
    devices = jax.local_devices()
    indices = getattr(_thread_state, "indices", range(len(devices)))
    return devices[indices[_thread_state.number % len(indices)]]


class DeviceReport(NamedTuple):
    """A worker process's devices, under names that are equal in two processes if the device is the same one."""

    host: str
    process: int
    names: tuple[Hashable, ...]
    are_accelerators: bool
    assigned: tuple[int, ...]


def report_devices() -> DeviceReport:
    """Return a report of this process's devices. Listing them reserves none of their memory."""
    devices, host = jax.local_devices(), socket.gethostname()
    # SLURM and containers hide cards and number the rest from 0, so a number has meaning only beside what is hidden.
    reachable = sorted(path for path in glob.glob("/dev/nvidia[0-9]*") if os.access(path, os.R_OK))
    masks = {name: value for name, value in os.environ.items() if "_VISIBLE_" in name}
    listed = dict(enumerate(masks.pop("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()))
    scope = host, devices[0].platform, *reachable, *sorted(masks.items())
    numbers = [device.local_hardware_id for device in devices]
    names = tuple((scope, listed.get(number, str(number))) for number in numbers)
    return DeviceReport(host, os.getpid(), names, devices[0].platform != "cpu", tuple(_assigned))


def allocate_devices(threads: Mapping[DeviceReport, int]) -> dict[DeviceReport, list[int]]:
    """Return, for each process, the indices of the devices that it is to use: at most one for each of its threads.

    A process keeps what it has, since JAX never gives a card's memory back. The others choose in turns, each the first
    that is free. That suits dask-cuda too, whose workers see every card, with their own listed first.
    """
    shares = {report: list(report.assigned) for report in threads}
    taken = {report.names[index] for report in threads for index in report.assigned}
    new = sorted((report for report in threads if not report.assigned), key=lambda report: len(report.names))
    for turn, report in itertools.product(range(max(threads.values(), default=0)), new):
        free = [index for index, name in enumerate(report.names) if name not in taken]
        if free and turn < threads[report]:
            shares[report].append(free[0])
            taken.add(report.names[free[0]])
        elif not shares[report] and report.are_accelerators:
            raise InputError(
                f"Dask workers on {report.host} would share a card, and each would reserve three quarters of its "
                "memory. Start one worker for each card, with --nworkers 1 and CUDA_VISIBLE_DEVICES set to that "
                "card's number. For workers on the processor's cores, set JAX_PLATFORMS=cpu."
            )
    return {report: indices or [0] for report, indices in shares.items()}


def _assign_to_workers(client: Any, threads: Mapping[str, int], reports: Mapping[str, DeviceReport]) -> None:
    """Allocate the devices among the workers at these addresses. Several workers may be one process."""
    threads_of_process: Counter[DeviceReport] = Counter()
    for address, report in reports.items():
        threads_of_process[report] += threads[address]
    shares = allocate_devices(threads_of_process)
    for address, report in reports.items():
        if not report.assigned:
            _run_on_workers(client, [address], _assign_devices, shares[report])


def _run_on_workers(
    client: Any, addresses: Iterable[str], function: Callable[..., Any], argument: Any
) -> dict[str, Any]:
    """Return what a function gives on each of these workers, less any that has just died."""
    replies = client.run(function, argument, workers=list(addresses), on_error="return")
    for reply in replies.values():
        if isinstance(reply, Exception) and not isinstance(reply, OSError):
            raise reply
    return {address: reply for address, reply in replies.items() if not isinstance(reply, OSError)}


def _assign_devices(indices: list[int]) -> None:
    """Record, on a worker, the devices that its process is to use."""
    _assigned[:] = indices
    _is_assigned.set()


def _on_own_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what the function does, on a worker. Dask cannot send a recursion's traceback, so that goes as text."""
    _await_devices()
    try:
        return function(*arguments)
    except RecursionError as error:
        message = f"{error}, on a worker:\n{''.join(traceback.format_tb(error.__traceback__))}"
    raise RecursionError(message)


def _await_devices() -> None:
    """Wait for the process's devices, and keep this thread to them. Dask may give work to a worker that just joined."""
    if not _is_assigned.wait(_ASSIGNMENT_SECONDS):
        raise TimeoutError("This worker was never given its devices.")
    _thread_state.indices = _assigned
