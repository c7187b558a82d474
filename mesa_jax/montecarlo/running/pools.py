"""Where blocks run: threads over this machine's cores and devices, or the workers of a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax

import mesa_jax
from mesa_jax.batching.mapping import count_workers
from mesa_jax.montecarlo.running.worker import describe_machine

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
    def checked(task: bytes | None = None) -> Any:
        import pickle

        from mesa_jax import __version__ as theirs

        if theirs != ours:
            raise ValueError(f"A worker has mesa-jax {theirs}, not {ours}. Install one version on all of them.")
        return task and pickle.loads(task)()

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return executor.submit(checked, dumps(partial(function, *arguments)))

    try:
        client.run(checked)
        machine = submit(describe_machine).result()
        yield Pool(submit, machine | {"cluster": "dask"}, lambda: max(1, sum(client.nthreads().values())))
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
