"""Compiled programs as files, found by a description of the job.

JAX's own cache finds a program by its lowered form, which takes longer to make than the program takes to load.
A file holds a checksum, a line of JSON with the nested names of the results, and XLA's executable.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from mesa_jax.batching.compiling import compiler_options
from mesa_jax.cli.cache import jax_settings
from mesa_jax.files import write_atomically

_DIGEST_BYTES = hashlib.sha256().digest_size


def place(*description: Any) -> Path | None:
    """The file for a job, or None with no cache. Its name changes with the package's source and with the machine."""
    folder, device = jax.config.values["jax_compilation_cache_dir"], jax.local_devices()[0]
    if not folder:
        return None
    software = jax.__version__, jaxlib.__version__, device.client.platform_version, os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((description, software, device.device_kind, _processor())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return Path(folder) / f"{digest.hexdigest()}.program"


def _processor() -> str:
    """The processor's instruction sets, or else the machine's name: unlike machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def compile_and_keep(lowered: jax.stages.Lowered, path: Path | None) -> jax.stages.Compiled:
    """Compile a program whose results are dicts of arrays, and write it to `path` if that can be done."""
    options = compiler_options(jax.default_backend())
    # LAPACK is set up by lowering, so a program that calls it could not run straight from a file.
    if path is None or "@lapack_" in lowered.as_text():
        return lowered.compile(options)
    with jax_settings({"jax_persistent_cache_min_compile_time_secs": float("inf")}):  # one copy is enough
        compiled = lowered.compile(options)
    with contextlib.suppress(Exception):
        results, structure = jax.tree.flatten(compiled.out_info)
        names = json.dumps(jax.tree.unflatten(structure, range(len(results))))
        executable = jax.local_devices()[0].client.serialize_executable(compiled.runtime_executable())
        contents = names.encode() + b"\n" + executable
        write_atomically(path, hashlib.sha256(contents).digest() + contents)
    return compiled


def run(path: Path, arguments: list[np.ndarray]) -> Any:
    """The results of a kept program, as NumPy arrays. A missing or damaged file raises."""
    stored, device = path.read_bytes(), jax.local_devices()[0]
    checksum, contents = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(contents).digest() != checksum:
        raise ValueError(f"{path} is damaged.")
    with contextlib.suppress(OSError):  # The cache drops what was used longest ago, and some disks do not note reads.
        os.utime(path)
    names, _, executable = contents.partition(b"\n")
    results = _loaded(executable, device).execute(jax.device_put(arguments, device))
    return jax.tree.map(lambda number: np.asarray(results[number]), json.loads(names))


@functools.lru_cache(maxsize=4)
def _loaded(executable: bytes, device: Any) -> Any:
    """Loading takes a second or two, which a process that runs several commands need spend only once."""
    return device.client.deserialize_executable(executable, [device])
