"""The cache of compiled programs: each is compiled once for a machine, and loaded once for a process.

JAX's persistent cache finds a program by its lowered form, so every new process would trace and lower it again.
This one finds it by a description of the call, and traces nothing. Measured with JAX 0.10.2 on one core, a repeated
`mesa-jax estimate` of a covariance of six sensors takes 2.3 times as long with JAX's cache (8.4 s, not 3.7).

A file holds a checksum and a pickled executable. That is code, so the folder must be private to its user.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

import mesa_jax
from mesa_jax import _progress
from mesa_jax._checks import warn
from mesa_jax._files import write_atomically
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._settings import double_precision, jax_settings, reference_counted

# A loaded program takes hundreds of memory maps, and Linux allows a process 65,530. One answer needs up to five.
_MAX_LOADED = 16
# Room in the folder for a hundred programs or more.
_MAX_BYTES = 500 * 10**6
# Only files with these names are ever deleted: our programs, whole or left unfinished, and JAX's entries.
_PROGRAM_NAME = re.compile(r"\.?[0-9a-f]{64}\.program(\.\d+\.unfinished)?")
_JAX_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-cache")
_URL = re.compile(r"[a-zA-Z][\w+.-]+://")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The settings that change what the same source is traced or compiled to.
_KEYED_SETTINGS = (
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
# Taken on import: after an upgrade, the files are no longer the code that this process runs.
_SOURCE_DIGEST = hashlib.sha256(
    b"\0".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")) if path.is_file())
).hexdigest()

# The programs in memory by folder and file name, the least recently used first.
_loaded: dict[tuple[Path | None, str], Compiled] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Program:
    """A compiled function of trees like its examples. It returns NumPy leaves, and any thread may call it."""

    name: str
    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    compiled: Compiled

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if structure != self.structure or list(map(np.shape, leaves)) != [like.shape for like in self.shapes]:
            raise TypeError(f"The program {self.name} was compiled for {self.structure} of {self.shapes}.")
        typed = [
            np.asarray(leaf).astype(like.dtype, casting="same_kind", copy=False)
            for leaf, like in zip(leaves, self.shapes, strict=True)
        ]
        with double_precision():
            return jax.tree.map(np.asarray, self.compiled(*jax.device_put(typed, jax.local_devices()[0])))


def program(function: Callable[..., Any], name: str, *examples: Any, brief: bool = False, **static: Any) -> Program:
    """Return `function(*arguments, **static)`, compiled for arguments like the examples. Threads may ask at once.

    Args:
        function: Pure JAX. Its arguments and results may be any trees whose classes can be imported.
        name: With the `repr` of `static`, it must tell the function from every other, whatever that closes over.
        examples: Trees of arrays, numbers or `jax.ShapeDtypeStruct`. Only their structure, shapes and types count.
        brief: Whether it runs so briefly that it is best left unoptimised, which compiles three times as fast.
        static: Values that are compiled in.
    """
    leaves, structure = jax.tree.flatten(examples)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def of_leaves(*values: Any) -> Any:
        return function(*jax.tree.unflatten(structure, values), **static)

    with double_precision(), in_use() as folder:
        file_name = _file_name(name, brief, sorted(static.items()), structure, shapes)
        key, path = (folder, file_name), folder and folder / file_name
        compiled = _loaded.get(key) or (path and _load(path)) or compile_and_keep(of_leaves, shapes, path, brief)
    with _lock:
        _loaded.pop(key, None)
        _loaded[key] = compiled
        if len(_loaded) > _MAX_LOADED:
            del _loaded[next(iter(_loaded))]
    return Program(name, structure, shapes, compiled)


def _file_name(*description: Any) -> str:
    """Return a program's file name, which changes with the package, with JAX and its settings, and with the machine."""
    device = jax.local_devices()[0]
    software = _SOURCE_DIGEST, mesa_jax.__version__, jax.__version__, jaxlib.__version__, device.client.platform_version
    settings = [getattr(jax.config, name, None) for name in _KEYED_SETTINGS], os.environ.get("XLA_FLAGS")
    key = repr((description, software, settings, device.device_kind, _processor()))
    return f"{hashlib.sha256(key.encode()).hexdigest()}.program"


@functools.cache
def _processor() -> str:
    """Return the processor's instruction sets, or else the host's name: unlike machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _load(path: Path) -> Compiled | None:
    """Return the program in a file, or None if it is missing, damaged or cannot be loaded for any other reason."""
    with contextlib.suppress(Exception), _progress.meanwhile("loading a compiled program"):
        stored, device = path.read_bytes(), jax.local_devices()[0]
        checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(contents).digest() != checksum:
            return None
        with contextlib.suppress(OSError):  # `_trim` goes by the last use, and some disks do not record reads.
            os.utime(path)
        calls_lapack, (executable, in_tree, out_tree) = pickle.loads(contents)
        if calls_lapack:  # JAX sets LAPACK up when it first lowers a call to it.
            jax.jit(eigh).lower(np.eye(2))
        return serialize_executable.deserialize_and_load(executable, in_tree, out_tree, device.client, [device])
    return None


def compile_and_keep(
    function: Callable[..., Any], shapes: list[jax.ShapeDtypeStruct], path: Path | None, brief: bool
) -> Compiled:
    """Compile a function of arrays, and write it to `path` if that can be done."""
    device, options = jax.local_devices()[0], compiler_options()
    if brief and device.platform == "cpu":
        options["xla_backend_optimization_level"] = 0
    with _progress.meanwhile("compiling for these sizes" + ("" if path is None else ", which later runs reuse")):
        with _compile_settings(), jax.default_device(device):
            lowered = jax.jit(function, keep_unused=True).lower(*shapes)
            compiled = lowered.compile(options)
        if path is not None:
            with contextlib.suppress(Exception):  # A full disk, for one, costs only another compilation.
                contents = pickle.dumps(("@lapack_" in lowered.as_text(), serialize_executable.serialize(compiled)))
                write_atomically(path, hashlib.sha256(contents).digest() + contents)
    return compiled


@reference_counted
def _compile_settings() -> Iterator[None]:
    """Embed large constants, or the program could not be serialised; and keep no second copy in JAX's own cache."""
    with jax_settings({"jax_embedded_constants_max_bytes": 2**30, "jax_persistent_cache_min_compile_time_secs": 1e9}):
        yield


@reference_counted
def in_use() -> Iterator[Path | None]:
    """Yield the cache's folder, if there is one, and trim it when its last user ends."""
    folder = _private_folder()
    try:
        yield folder
    finally:
        if folder is not None:
            _trim(folder)


def _private_folder() -> Path | None:
    """Return the cache's folder, created if need be, or None if it is turned off or cannot be used."""
    chosen = os.environ.get("MESA_JAX_CACHE_DIR") or _jax_folder()
    if chosen.lower() == "off" or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if _URL.match(chosen):
        warn(f"MESA_JAX_CACHE_DIR must be a local folder, not {chosen}, so nothing is cached.")
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("mesa-jax", appauthor=False, opinion=False)).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        if chosen:
            warn(f"The cache folder {chosen} cannot be created, so nothing is cached.")
        return None
    # Windows keeps permissions in access lists, and those of a user's profile are private.
    if os.name != "nt" and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        warn(
            f"The cache folder {folder} is not used: it holds code, and other users can write to it. "
            "Set MESA_JAX_CACHE_DIR to a folder of your own, or to 'off'."
        )
        return None
    return folder


def _jax_folder() -> str:
    """Return the folder of JAX's own cache, or "" if there is none or it is a URL such as gs://bucket."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    return "" if _URL.match(chosen) else chosen


def _trim(folder: Path) -> None:
    """Delete the least recently used programs, until the rest are within `_MAX_BYTES`."""
    # JAX's own folder holds the entries of the user's other work too, and JAX has a setting to cap it.
    is_jax_folder = not os.environ.get("MESA_JAX_CACHE_DIR") and _jax_folder()
    entries = []
    for path in folder.glob("*"):
        if _PROGRAM_NAME.fullmatch(path.name) or (_JAX_ENTRY_NAME.fullmatch(path.name) and not is_jax_folder):
            with contextlib.suppress(OSError):  # Another command may be trimming too.
                entries.append((_last_use(path), path.stat().st_size, path))
    total_bytes = 0
    for _, size, path in sorted(entries, reverse=True):
        total_bytes += size
        if total_bytes > _MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _last_use(path: Path) -> int:
    """Return the time at which a file was last read or written, in nanoseconds."""
    status = path.stat()
    if status.st_atime_ns > status.st_mtime_ns:  # Linux records a read only if it is the first since a change.
        os.utime(path, ns=(status.st_atime_ns, status.st_atime_ns))
    return max(status.st_atime_ns, status.st_mtime_ns)
