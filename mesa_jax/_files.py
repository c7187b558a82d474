"""What all file handling shares: byte-order marks, and writes and a lock that a crash cannot spoil."""

import codecs
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mesa_jax._checks import InputError

LOCK_NAME = ".lock"
UNFINISHED_SUFFIX = ".unfinished"
# UTF-32's marks come first, because one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the content begins with its byte-order mark."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


# In order of preference. Statistics cannot rank them on a table whose only letter outside ASCII is a micro sign.
# Latin-1 accepts any bytes, and all code pages agree on digits and separators, so a wrong one only misspells a title.
_ENCODINGS = ["utf_32", "utf_16", "ascii", "utf_8", "cp1252", "latin_1"]
# UTF-16 without a byte-order mark comes last, in the byte order that the library finds more plausible.
_UNMARKED_UTF16 = ["utf_16_le", "utf_16_be"]
# A binary file has a NUL within this many characters. A later one is damage, which a parser reports with its line.
_BINARY_PROBE_LENGTH = 512


def decode_text(content: bytes) -> str:
    """Return the text in a file's bytes, without a byte-order mark. Binary content raises `InputError`."""
    import charset_normalizer

    # Both thresholds are off, since a table of numbers does not look like language. Declared encodings are often stale.
    matches = charset_normalizer.from_bytes(
        content,
        cp_isolation=_ENCODINGS + _UNMARKED_UTF16,
        threshold=math.inf,
        language_threshold=math.inf,
        preemptive_behaviour=False,
    )
    # The library groups matches by hash, so a code page can be filed under the UTF-16 reading of the same bytes.
    candidates = [candidate for match in matches for candidate in (match, *match.submatch)]
    rank = {encoding: place for place, encoding in enumerate(_ENCODINGS)}
    for text in map(str, sorted(candidates, key=lambda match: rank.get(match.encoding, len(rank)))):
        if "\0" not in text[:_BINARY_PROBE_LENGTH]:
            return text
    raise InputError("The file is not text, or is truncated or damaged: it holds NUL bytes.")


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` with `content`. After any failure the path holds its old content or the new, whole."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED_SUFFIX}")
    try:
        with open(scratch, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record atomically, as text that a person can read."""
    write_atomically(path, (json.dumps(record, indent=2) + "\n").encode())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The operating system frees the lock however the process ends."""
    with open(folder / LOCK_NAME, "ab") as file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another folder.") from None
        except OSError:
            pass  # Some cluster file systems have no locks. Each write is still atomic there.
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end. Inside `zipfile`, it would turn into an unrelated error during clean-up."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)
