"""Compiled programs as files, found by a description of the job.

JAX's own cache finds a program by its lowered form, which takes longer to make than the program takes to load.
A file holds a checksum and a pickle of the results' tree and XLA's executable. Both are code, so the folder is private.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import mesa_jax
from mesa_jax.analysis.settings import jax_settings, shared
from mesa_jax.batching.compiling import compiler_options
from mesa_jax.files import write_atomically
from mesa_jax.linalg.dense import eigh

# From the leaves of the arguments to the tree of the results.
Executable = Callable[[list[np.ndarray]], Any]

_DIGEST_BYTES = hashlib.sha256().digest_size
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# The settings that change what the same source is traced or compiled to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_disable_jit",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_level",
    "jax_memory_fitting_effort",
    "jax_use_simplified_jaxpr_constants",
)


def _source_digest() -> str:
    sources = sorted(path for path in Path(__file__).parents[1].rglob("*.py") if path.is_file())
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()


# Taken on import: after an upgrade, the files are no longer the code that this process runs.
_SOURCE = _source_digest()


def file_name(*description: Any) -> str:
    """The name for a job's program. It changes with the package, JAX and its settings, and the machine."""
    device = jax.local_devices()[0]
    software = _SOURCE, mesa_jax.__version__, jax.__version__, jaxlib.__version__, device.client.platform_version
    settings = [getattr(jax.config, name, None) for name in _SETTINGS], os.environ.get("XLA_FLAGS")
    key = repr((description, software, settings, device.device_kind, _processor()))
    return f"{hashlib.sha256(key.encode()).hexdigest()}.program"


@functools.cache
def _processor() -> str:
    """The processor's instruction sets, or else the machine's name: unlike machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


@shared
def _compiling() -> Iterator[None]:
    # Newer versions of JAX pass large constants as further arguments, which a kept program would not be given.
    # And one copy is enough, so JAX's own cache keeps none.
    with jax_settings({"jax_embedded_constants_max_bytes": 2**30, "jax_persistent_cache_min_compile_time_secs": 1e9}):
        yield


def compile_and_keep(
    function: Callable[..., Any], shapes: list[jax.ShapeDtypeStruct], path: Path | None, brief: bool
) -> Executable:
    """Compile a function of arrays, and write it to `path` if that can be done."""
    device = jax.local_devices()[0]
    with _compiling(), jax.default_device(device):
        lowered = jax.jit(function, keep_unused=True).lower(*shapes)
        compiled = lowered.compile(compiler_options() | (_UNOPTIMISED if brief and device.platform == "cpu" else {}))
    if path is not None:
        with contextlib.suppress(Exception):
            code = device.client.serialize_executable(compiled.runtime_executable())
            contents = pickle.dumps((compiled.out_tree, "@lapack_" in lowered.as_text(), code))
            write_atomically(path, hashlib.sha256(contents).digest() + contents)
    return lambda leaves: compiled(*jax.device_put(leaves, device))


def load(path: Path) -> Executable:
    """A kept program. A missing or damaged file raises."""
    stored, device = path.read_bytes(), jax.local_devices()[0]
    checksum, contents = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(contents).digest() != checksum:
        raise ValueError(f"{path} is damaged.")
    with contextlib.suppress(OSError):  # The cache drops what was used longest ago, and some disks do not note reads.
        os.utime(path)
    results, calls_lapack, code = pickle.loads(contents)
    if calls_lapack:  # JAX sets LAPACK up when it first lowers a call to it.
        jax.jit(eigh).lower(np.eye(2))
    execute = device.client.deserialize_executable(code, [device]).execute
    return lambda leaves: jax.tree.unflatten(results, execute(jax.device_put(leaves, device)))
