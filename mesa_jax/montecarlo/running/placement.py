"""Which device a study's thread runs on. Worker processes on one machine are each given cards of their own."""

import glob
import itertools
import os
import platform
import socket
import threading
from collections.abc import Hashable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

import jax

import mesa_jax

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
            raise ValueError(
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
