"""The folder in which compiled programs are kept between runs."""

import contextlib
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from mesa_jax.analysis.settings import shared

# Room for some hundreds of programs.
_MOST_BYTES = 500 * 10**6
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
        if kept > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _last_use(path: Path) -> int:
    """When a file was last read or written, in nanoseconds."""
    status = path.stat()
    if status.st_atime_ns > status.st_mtime_ns:  # Linux notes a read only if it is the first since a change.
        os.utime(path, ns=(status.st_atime_ns, status.st_atime_ns))
    return max(status.st_atime_ns, status.st_mtime_ns)
