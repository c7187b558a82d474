"""The folder in which compiled programs are kept between runs."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import mesa_jax
from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._settings import double_precision, jax_settings, shared

# Room for some hundreds of programs.
_MAX_BYTES = 500 * 10**6
# Only files with these names are ever deleted: our programs, whole or left unfinished, and JAX's entries.
_PROGRAM = re.compile(r"\.?[0-9a-f]{64}\.program(\.\d+\.unfinished)?")
_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ADDRESS = re.compile(r"[a-zA-Z][\w+.-]+://")


def cache_folder() -> Path | None:
    """The cache folder, created if need be, or None if it is turned off or cannot be used."""
    chosen = os.environ.get("MESA_JAX_CACHE_DIR") or _jax_folder()
    if (chosen or "").lower() == "off" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if chosen and _ADDRESS.match(chosen):
        warnings.warn(f"MESA_JAX_CACHE_DIR must be a local folder, not {chosen}, so nothing is cached.", stacklevel=1)
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else _user_caches() / "mesa-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = _is_private(folder.stat())
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        if chosen:
            warnings.warn(f"The cache folder {chosen} cannot be created, so nothing is cached.", stacklevel=1)
        return None
    if not private:
        warnings.warn(
            f"The cache folder {folder} is not used: it holds code, and other users can write to it. "
            "Set MESA_JAX_CACHE_DIR to a folder of your own, or to 'off'.",
            stacklevel=1,
        )
    return folder if private else None


def _jax_folder() -> str | None:
    """JAX's own cache, unless it is at an address such as gs://bucket."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return None if chosen and _ADDRESS.match(chosen) else chosen


def _user_caches() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    if os.name == "nt":  # Windows keeps permissions in access lists, and the profile's are private.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@shared
def in_use() -> Iterator[Path | None]:
    """The cache folder, if there is one. It is trimmed when its last user ends."""
    folder = cache_folder()
    try:
        yield folder
    finally:
        if folder is not None:
            _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the programs used longest ago, until the rest are within the cap."""
    # JAX's own folder holds the entries of the user's other work too, and JAX has a setting to cap it.
    borrowed = not os.environ.get("MESA_JAX_CACHE_DIR") and _jax_folder()
    entries = []
    for path in folder.glob("*"):
        if _PROGRAM.fullmatch(path.name) or (_JAX_ENTRY.fullmatch(path.name) and not borrowed):
            with contextlib.suppress(OSError):  # another command may be trimming too
                entries.append((_last_use(path), path.stat().st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > _MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _last_use(path: Path) -> int:
    """When a file was last read or written, in nanoseconds."""
    status = path.stat()
    if status.st_atime_ns > status.st_mtime_ns:  # Linux notes a read only if it is the first since a change.
        os.utime(path, ns=(status.st_atime_ns, status.st_atime_ns))
    return max(status.st_atime_ns, status.st_mtime_ns)


# ~ Compiled programs as files, found by a description of the job.
# ~
# ~ JAX's own cache finds a program by its lowered form, which takes longer to make than the program takes to load.
# ~ A file holds a checksum and a pickle of the results' tree and XLA's executable. Both are code, so the folder is
# ~ private.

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
        raise InputError(f"{path} is damaged.")
    with contextlib.suppress(OSError):  # The cache drops what was used longest ago, and some disks do not note reads.
        os.utime(path)
    results, calls_lapack, code = pickle.loads(contents)
    if calls_lapack:  # JAX sets LAPACK up when it first lowers a call to it.
        jax.jit(eigh).lower(np.eye(2))
    execute = device.client.deserialize_executable(code, [device]).execute
    return lambda leaves: jax.tree.unflatten(results, execute(jax.device_put(leaves, device)))


# ~ A function as a compiled program, which is compiled once for each machine and loaded once for each process.

# Loading takes a second or two, so a process holds on to the programs that it used last.
_MAX_HELD = 16
_held: dict[tuple[Path | None, str], Executable] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Program:
    """Takes trees like its examples, and returns the function's tree with NumPy leaves. Any thread may call it."""

    name: str
    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    executable: Executable

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if structure != self.structure or list(map(np.shape, leaves)) != [like.shape for like in self.shapes]:
            raise TypeError(f"The program {self.name} was compiled for {self.structure} of {self.shapes}.")
        typed = [
            np.asarray(leaf).astype(like.dtype, casting="same_kind", copy=False)
            for leaf, like in zip(leaves, self.shapes, strict=True)
        ]
        with double_precision():
            return jax.tree.map(np.asarray, self.executable(typed))


def program(function: Callable[..., Any], name: str, *examples: Any, brief: bool = False, **static: Any) -> Program:
    """`function(*arguments, **static)` for arguments like these. Threads may ask for several side by side.

    Args:
        function: Pure JAX. Its results may be any tree whose classes can be imported.
        name: With the `repr` of `static`, it must tell the function from every other, whatever that closes over.
        examples: Trees of arrays, numbers or `jax.ShapeDtypeStruct`. Only their structure, shapes and types count.
        brief: Whether it does so little that it is best left unoptimised, which compiles three times as fast.
        static: Values that are compiled in.
    """
    leaves, structure = jax.tree.flatten(examples)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]

    def flat(*values: Any) -> Any:
        return function(*jax.tree.unflatten(structure, values), **static)

    with double_precision(), in_use() as folder:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        key = folder, file_name(name, brief, sorted(static.items()), structure, shapes)
        executable = _held.get(key) or _load_or_compile(flat, shapes, folder and folder / key[1], brief)
    with _lock:
        _held.pop(key, None)
        _held[key] = executable
        if len(_held) > _MAX_HELD:
            del _held[next(iter(_held))]
    return Program(name, structure, shapes, executable)


def _load_or_compile(function: Callable[..., Any], shapes: list[Any], path: Path | None, brief: bool) -> Executable:
    if path is not None:
        # Whatever goes wrong in the cache, the program is compiled, and raises again if the fault is its own.
        with contextlib.suppress(Exception), _progress.meanwhile("loading a compiled program"):
            return load(path)
    with _progress.meanwhile("compiling for these sizes" + ", which later runs reuse" * (path is not None)):
        return compile_and_keep(function, shapes, path, brief)
