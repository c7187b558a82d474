"""The files of a SigMF recording, in a folder or in an archive, and the JSON metadata in them.

A plain tar archive is read in place. A compressed one is unpacked into a temporary folder, since seeking backwards in
it would start the decompression again.
"""

import contextlib
import hashlib
import json
import posixpath
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from mesa_jax._checks import InputError
from mesa_jax._files import decode_text
from mesa_jax.io.stored import check_size, library_errors

META_SUFFIX, DATA_SUFFIX = ".sigmf-meta", ".sigmf-data"
COLLECTION_SUFFIX, ARCHIVE_SUFFIX = ".sigmf-collection", ".sigmf"
METADATA_FORMAT = "SigMF metadata"
_ARCHIVE_FORMAT = "a SigMF archive"
# Room for about half a million annotations.
_MAX_METADATA_BYTES = 10**8
# Besides `spatial`, the extensions that only describe a recording, and do not change how its samples are read.
_KNOWN_EXTENSIONS = ("core", "spatial", "antenna", "capture_details", "signal", "traceability")
# Room for the largest collection, with a folder for each stream and macOS's `._` files.
_MAX_ENTRIES = 10_000
# tarfile reads a long name or an extended header whole.
_MAX_HEADER_BYTES = 2**20
_SIZE_ADVICE = "Unpack it first: a plain archive has no limit."


class Member(NamedTuple):
    """A file in a folder or an archive. Its name includes any folders inside the archive, separated by slashes."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]

    @property
    def stem(self) -> str:
        """Return the name without its extension."""
        return posixpath.splitext(self.name)[0]

    def sibling_name(self, name: str) -> str:
        """Return the full name of another file in the same folder."""
        return posixpath.normpath(posixpath.join(posixpath.dirname(self.name), name))

    def has_checksum(self, sha512: object) -> bool:
        """Return whether the content has this SHA-512, in digits of either case."""
        with self.open() as file:
            return hashlib.file_digest(cast(Any, file), "sha512").hexdigest() == str(sha512).strip().lower()


class Capture(NamedTuple):
    """The samples of a dataset that one entry of the metadata's `captures` describes, and that entry."""

    span: range
    fields: dict[str, Any]


Finder = Callable[[str], Member | None]


def find_in_folder(folder: Path, name: str) -> Member | None:
    """Return the file of this name in a folder, if there is one."""
    path = folder / name
    return Member(name, path.stat().st_size, lambda: path.open("rb")) if path.is_file() else None


def find_with_suffix(find: Finder, stem: str, suffix: str) -> Member | None:
    """Return the file with this stem and this extension in either case, if there is one."""
    return find(stem + suffix) or find(stem + suffix.upper())


def read_metadata(member: Member, section: str) -> dict[str, Any]:
    """Return a metadata file's JSON, unless its `section` requires an extension that this reader does not know."""
    check_size(f"Reading {member.name}", member.size, "Save it with fewer annotations.", _MAX_METADATA_BYTES)
    with member.open() as file, library_errors(METADATA_FORMAT):
        metadata = json.loads(decode_text(file.read()))
        required = _required_extensions(metadata[section].get("core:extensions") or [])
    if unknown := [name for name in required if name not in _KNOWN_EXTENSIONS]:
        raise InputError(
            f"It requires the SigMF extension {', '.join(map(repr, unknown))}, which this reader does not know. If "
            'that does not change what the samples mean, set its "optional" to true in core:extensions.'
        )
    return metadata


def _required_extensions(extensions: Any) -> list[str]:
    if isinstance(extensions, dict):  # Before version 1, each name had the word "optional" or a version.
        return [name for name, version in extensions.items() if version != "optional"]
    return [one["name"] for one in extensions if isinstance(one, dict) and not one.get("optional", True)]


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[dict[str, Member]]:
    """Yield an archive's files by name, without the `._` files in which macOS keeps attributes."""
    with contextlib.ExitStack() as stack:
        with library_errors(_ARCHIVE_FORMAT):
            entries, is_compressed = _open_entries(path, stack)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) if is_compressed else None
        members, total = {}, 0
        for number in range(_MAX_ENTRIES + 1):
            with library_errors(_ARCHIVE_FORMAT):
                entry = next(entries, None)
            if entry is None:
                break
            name, size, opener = entry
            if folder is not None:
                total += size
                check_size("Unpacking the archive", total, _SIZE_ADVICE)
                opener = _unpack(opener, folder / str(number)) if name else opener
            if name and not posixpath.basename(name).startswith("._"):
                members[posixpath.normpath(name)] = Member(posixpath.normpath(name), size, opener)
        else:
            raise InputError(f"The archive has more than {_MAX_ENTRIES:,} entries.")
        yield members


def _open_entries(path: Path, stack: contextlib.ExitStack) -> tuple[Iterator[Member], bool]:
    """Return the entries of a zip or tar archive, and whether it is compressed. Only files have a name."""
    file = stack.enter_context(path.open("rb"))
    is_zip = file.read(4) == b"PK\3\4"
    file.seek(0)
    if is_zip:
        zipped = stack.enter_context(zipfile.ZipFile(file))
        return (_zip_member(zipped, entry) for entry in zipped.infolist()), True
    tar = stack.enter_context(tarfile.TarFile.open(fileobj=file, tarinfo=_BoundedTarInfo))
    return (_tar_member(tar, entry) for entry in tar), tar.fileobj is not file


def _zip_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Member:
    return Member("" if entry.is_dir() else entry.filename, entry.file_size, lambda: archive.open(entry))


def _tar_member(archive: tarfile.TarFile, entry: tarfile.TarInfo) -> Member:
    return Member(entry.name if entry.isfile() else "", entry.size, lambda: cast(IO[bytes], archive.extractfile(entry)))


class _BoundedTarInfo(tarfile.TarInfo):
    """A tar header that is refused before tarfile reads a huge extension of it into memory."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if not self.isfile() and self.size > _MAX_HEADER_BYTES:
            raise InputError(f"a header of {self.size:,} bytes")
        return super()._proc_member(archive)  # type: ignore[misc]


def _unpack(opener: Callable[[], IO[bytes]], target: Path) -> Callable[[], IO[bytes]]:
    """Copy an archive's entry to `target`, and return a function that opens the copy."""
    with target.open("wb") as copy, library_errors(_ARCHIVE_FORMAT), opener() as source:
        shutil.copyfileobj(source, copy)
    return lambda: target.open("rb")
