"""Which device a study's thread runs on. Worker processes on one machine are each given cards of their own."""

import glob
import itertools
import os
import platform
import socket
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import jax

import mesa_jax
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import count_workers

# A client looks for new workers every second. One that has not come by this time has gone, or has refused the worker.
_ASSIGNMENT_SECONDS = 120.0

_threads, _thread_numbers = threading.local(), itertools.count()
# The places in `jax.local_devices()` that a client has given to this process.
_assigned: list[int] = []
_is_assigned = threading.Event()


class DeviceReport(NamedTuple):
    """A worker process's devices, under names that are equal in two processes if the device is the same one."""

    host: str
    process: int
    names: tuple[Hashable, ...]
    are_accelerators: bool
    assigned: tuple[int, ...]


def describe_machine() -> dict[str, Any]:
    """The versions and devices of the process that calls this."""
    devices = jax.local_devices()
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"mesa-jax": mesa_jax.__version__, **versions, "python": platform.python_version()},
        "system": f"{platform.system()} {platform.machine()}",
        "platform": devices[0].platform,
        "devices": [device.device_kind for device in devices],
        "cores": os.cpu_count(),
    }


def own_device() -> Any:
    """Threads take the devices in turn and keep them, so none waits for a busy device while another is idle."""
    if not hasattr(_threads, "number"):
        _threads.number = next(_thread_numbers)
    devices = jax.local_devices()
    places = getattr(_threads, "places", range(len(devices)))
    return devices[places[_threads.number % len(places)]]


def report_devices() -> DeviceReport:
    """This process's devices. Listing them reserves none of their memory."""
    devices, host = jax.local_devices(), socket.gethostname()
    # SLURM and containers hide cards and number the rest from 0, so a number has meaning only beside what is hidden.
    reachable = sorted(path for path in glob.glob("/dev/nvidia[0-9]*") if os.access(path, os.R_OK))
    masks = {name: value for name, value in os.environ.items() if "_VISIBLE_" in name}
    listed = dict(enumerate(masks.pop("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()))
    scope = host, devices[0].platform, *reachable, *sorted(masks.items())
    numbers = [device.local_hardware_id for device in devices]
    names = tuple((scope, listed.get(number, str(number))) for number in numbers)
    return DeviceReport(host, os.getpid(), names, devices[0].platform != "cpu", tuple(_assigned))


def share_out(threads: Mapping[DeviceReport, int]) -> dict[DeviceReport, list[int]]:
    """For each process, the places among its devices of those that it is to use: at most one for each thread.

    A process keeps what it has, since JAX never gives a card's memory back. The others choose in turns, each the
    first that is left. That suits dask-cuda too, whose workers see every card, with their own listed first.
    """
    shares = {report: list(report.assigned) for report in threads}
    taken = {report.names[place] for report in threads for place in report.assigned}
    new = sorted((report for report in threads if not report.assigned), key=lambda report: len(report.names))
    for turn, report in itertools.product(range(max(threads.values(), default=0)), new):
        left = [place for place, name in enumerate(report.names) if name not in taken]
        if left and turn < threads[report]:
            shares[report].append(left[0])
            taken.add(report.names[left[0]])
        elif not shares[report] and report.are_accelerators:
            raise InputError(
                f"Dask workers on {report.host} would share a card, and each would reserve three quarters of its "
                "memory. Start one worker for each card, with --nworkers 1 and CUDA_VISIBLE_DEVICES set to that "
                "card's number. For workers on the processor's cores, set JAX_PLATFORMS=cpu."
            )
    return {report: places or [0] for report, places in shares.items()}


def assign_devices(places: list[int]) -> None:
    """Note this process's share."""
    _assigned[:] = places
    _is_assigned.set()


def await_devices() -> None:
    """Wait for the process's share, and keep this thread to it: Dask may give work to a worker that has just joined."""
    if not _is_assigned.wait(_ASSIGNMENT_SECONDS):
        raise TimeoutError("This worker was never given its devices.")
    _threads.places = _assigned


# ~ Where blocks run: threads over this machine's cores and devices, or the workers of a Dask cluster.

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
            raise InputError(f"A worker has mesa-jax {theirs}, not {ours}. Install one version on all of them.")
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
