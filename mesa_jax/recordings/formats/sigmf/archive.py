"""The files in an archive: a tar file, read in place, or a compressed one, unpacked into a temporary folder."""

import contextlib
import functools
import importlib
import posixpath
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

from mesa_jax.recordings.formats.sigmf.members import Member
from mesa_jax.recordings.formats.stored import MAX_LOADED_BYTES, check_size, library_errors

_FORMAT = "a SigMF archive"
_COMPRESSORS = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ": "lzma", b"BZh": "bz2"}
# Room for the largest collection, with a folder for each stream and macOS's companions.
_MOST_ENTRIES = 10_000
# tarfile reads a long name or an extended header whole.
_LONGEST_HEADER = 2**20
_UNPACK = "Unpack it first: a plain archive has no limit."

_Entry = tuple[str, int, Callable[[], IO[bytes]]]


class _Header(tarfile.TarInfo):
    """One that is refused before tarfile reads a huge extension of it."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if not self.isfile() and self.size > _LONGEST_HEADER:
            raise ValueError(f"a header of {self.size:,} bytes")
        return super()._proc_member(archive)  # type: ignore[misc]


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[dict[str, Member]]:
    """The files by name, less the `._` companions in which macOS keeps attributes."""
    with path.open("rb") as file:
        start = file.read(8)
    compressor = next((name for signature, name in _COMPRESSORS.items() if start.startswith(signature)), None)
    is_zip = start.startswith(b"PK\3\4")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) if compressor or is_zip else None
        entries = _in_zip(path, stack) if is_zip else _in_tar(path, compressor, stack)
        members, total = {}, 0
        for number in range(_MOST_ENTRIES + 1):
            with library_errors(_FORMAT):
                entry = next(entries, None)
            if entry is None:
                break
            name, size, opener = entry
            if folder is not None:  # Going back in a compressed stream would start it again.
                check_size("Unpacking the archive", total := total + size, _UNPACK, MAX_LOADED_BYTES)
                opener = _unpacked(opener, folder / str(number)) if name else opener
            if name and not posixpath.basename(name).startswith("._"):
                members[posixpath.normpath(name)] = Member(posixpath.normpath(name), size, opener)
        else:
            raise ValueError(f"The archive has more than {_MOST_ENTRIES:,} entries.")
        yield members


def _in_tar(path: Path, compressor: str | None, stack: contextlib.ExitStack) -> Iterator[_Entry]:
    """An entry that is not a file has no name."""
    file = stack.enter_context((importlib.import_module(compressor).open if compressor else open)(path, "rb"))
    archive = stack.enter_context(tarfile.TarFile(fileobj=file, tarinfo=_Header))
    for entry in archive:
        yield entry.name * entry.isfile(), entry.size, cast(Any, functools.partial(archive.extractfile, entry))


def _in_zip(path: Path, stack: contextlib.ExitStack) -> Iterator[_Entry]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    for entry in archive.infolist():
        yield entry.filename * (not entry.is_dir()), entry.file_size, functools.partial(archive.open, entry)


def _unpacked(opener: Callable[[], IO[bytes]], target: Path) -> Callable[[], IO[bytes]]:
    with target.open("wb") as copy, library_errors(_FORMAT), opener() as source:
        shutil.copyfileobj(source, copy)
    return lambda: target.open("rb")
