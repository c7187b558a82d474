"""What all file handling shares: decoding text, and writes and a lock that a crash cannot spoil."""

import json
import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from mesa_jax._checks import InputError

LOCK_NAME = ".lock"
UNFINISHED_SUFFIX = ".unfinished"
# A lease outlasts a file server's usual stalls. A second run waits for one renewal before it is refused.
_LEASE_SECONDS, _RENEWAL_SECONDS = 30.0, 1.0

# In order of preference. The library's own choice misreads a short table whose one letter outside ASCII is a unit.
# Latin-1 accepts any bytes, and all code pages agree on digits and separators, so a wrong one only misspells a title.
_UNICODE, _WESTERN = ["utf_32", "utf_16", "ascii", "utf_8"], ["cp1252", "latin_1"]
# UTF-16 without a byte-order mark comes last, in the byte order that the library finds more plausible.
_UNMARKED_UTF16 = ["utf_16_le", "utf_16_be"]
# A binary file has a NUL within this many characters. A later one is damage, which a parser reports with its line.
_BINARY_PROBE_LENGTH = 512


def decode_text(content: bytes, code_page: str = "cp1252") -> str:
    """Return the text in a file's bytes, without a byte-order mark. Binary content raises `InputError`.

    `code_page` is the first choice for text that is not Unicode.
    """
    import charset_normalizer.utils

    encodings = [*_UNICODE, charset_normalizer.utils.iana_name(code_page, strict=False), *_WESTERN]
    # Both thresholds are off, since a table of numbers does not look like language. Declared encodings are often stale.
    matches = charset_normalizer.from_bytes(
        content,
        cp_isolation=encodings + _UNMARKED_UTF16,
        threshold=math.inf,
        language_threshold=math.inf,
        preemptive_behaviour=False,
    )
    # The library groups matches by hash, so a code page can be filed under the UTF-16 reading of the same bytes.
    candidates = [candidate for match in matches for candidate in (match, *match.submatch)]
    rank = {encoding: place for place, encoding in enumerate(dict.fromkeys(encodings))}
    for text in map(str, sorted(candidates, key=lambda match: rank.get(match.encoding, len(rank)))):
        if "\0" not in text[:_BINARY_PROBE_LENGTH]:
            return text
    raise InputError("The file is not text, or is truncated or damaged: it holds NUL bytes.")


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` with `content`. After any failure the path holds its old content or the new, whole."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED_SUFFIX}")
    try:
        with open(unfinished, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        unfinished.unlink(missing_ok=True)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record atomically, as text that a person can read."""
    write_atomically(path, (json.dumps(record, indent=2) + "\n").encode())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, or refuse it if one is there.

    The operating system's lock is exact, but a cluster's file system may have none, or one for each machine. So a lease
    is held too: a marker file that is renewed while the run lives.
    """
    with open(folder / LOCK_NAME, "ab") as file:
        is_free = True
        with suppress(OSError):
            is_free = filelock.lock_descriptor(file.fileno(), blocking=False)
        if not is_free or (lease := _take_lease(folder / f"{LOCK_NAME}.lease")) is None:
            raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another folder.")
        try:
            yield
        finally:
            lease.release()


def _take_lease(marker: Path) -> filelock.BaseFileLock | None:
    """Return the lease, held, or None if its holder is alive. One that died on another machine is waited out."""

    def renewed_at() -> int:
        with suppress(FileNotFoundError):
            return marker.stat().st_mtime_ns
        return 0

    lease = filelock.SoftFileLease(marker, lease_duration=_LEASE_SECONDS, heartbeat_interval=_RENEWAL_SECONDS)
    first_seen = renewed_at()
    with suppress(filelock.Timeout):
        lease.acquire(_LEASE_SECONDS, cancel_check=lambda: renewed_at() > first_seen)
    if not lease.is_locked and renewed_at() == first_seen:
        lease.force_break()  # filelock takes over by swapping two names, which network file systems cannot do
        with suppress(filelock.Timeout):
            lease.acquire(blocking=False)
    return lease if lease.is_locked else None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C to the end of the block. Inside `zipfile`, it would turn into an unrelated error during clean-up."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    pending: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pending.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pending:
            signal.raise_signal(signal.SIGINT)
