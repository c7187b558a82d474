"""The files in an archive: a tar file, read in place, or a compressed one, unpacked into a temporary folder."""

import contextlib
import functools
import importlib
import posixpath
import shutil
import tarfile
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io import sigmf_recording
from mesa_jax.io.channels import MAX_FILES, side_by_side
from mesa_jax.io.sigmf_recording import (
    ARCHIVE,
    COLLECTION,
    DATA,
    GEOMETRY,
    META,
    Finder,
    Member,
    Stream,
    read_metadata,
    read_recording,
    with_suffix,
)
from mesa_jax.io.stored import MAX_LOADED_BYTES, Stored, check_size, library_errors, listed, naming, require

_FORMAT = "a SigMF archive"
_COMPRESSORS = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ": "lzma", b"BZh": "bz2"}
# Room for the largest collection, with a folder for each stream and macOS's companions.
_MAX_ENTRIES = 10_000
# tarfile reads a long name or an extended header whole.
_LONGEST_HEADER = 2**20
_UNPACK = "Unpack it first: a plain archive has no limit."

_Entry = tuple[str, int, Callable[[], IO[bytes]]]


class _Header(tarfile.TarInfo):
    """One that is refused before tarfile reads a huge extension of it."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if not self.isfile() and self.size > _LONGEST_HEADER:
            raise InputError(f"a header of {self.size:,} bytes")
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
        for number in range(_MAX_ENTRIES + 1):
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
            raise InputError(f"The archive has more than {_MAX_ENTRIES:,} entries.")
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


# ~ A collection: recordings that are the channels of one array.


def stream_hashes(collection: Member) -> list[tuple[str, str | None]]:
    """The name of each stream, and the checksum of its metadata."""
    fields = read_metadata(collection, "collection")["collection"]
    with library_errors("a SigMF collection"):
        streams = [(one["name"], one.get("hash")) if isinstance(one, dict) else one for one in fields["core:streams"]]
        streams = [(one, None) if isinstance(one, str) else (*one, None) for one in streams]
        return [(name.removesuffix(META), sha512) for name, sha512, *_ in streams]


def find_stream(collection: Member, name: str, find: Finder) -> Member | None:
    """A stream's metadata lie beside the collection or, as an archive has them, in a folder of their own."""
    stems = (collection.beside(name), collection.beside(f"{name}/{posixpath.basename(name)}"), name)
    return next(filter(None, (with_suffix(find, stem, META) for stem in stems)), None)


def read_collection(collection: Member, find: Finder) -> Stored:
    """The streams side by side, in the order of `spatial:channel_index` or else in the collection's."""
    hashes = stream_hashes(collection)
    if not 1 <= len(hashes) <= MAX_FILES:
        raise InputError(f"A collection must list 1 to {MAX_FILES:,} streams; this one has {len(hashes):,}.")
    if len(dict(hashes)) < len(hashes):
        raise InputError("The collection lists a stream twice.")
    listing = {name: _stream(collection, name, sha512, find) for name, sha512 in hashes}
    streams = _in_order(listing)
    stated = read_metadata(collection, "collection")["collection"].get(GEOMETRY)
    joined = side_by_side(
        _placed(list(streams.values()), sigmf_recording.points(stated) if stated else None), list(streams)
    )
    if list(streams) != list(listing):
        joined = joined.noting("That order is spatial:channel_index's; the collection lists the streams in another.")
    size = max(stream.num_elements for stream in streams.values())
    if size > joined.shape[1]:
        joined = joined.noting(f"The streams hold only elements {listed(joined.elements or ())} of {size}.")
    return joined


def _stream(collection: Member, name: str, sha512: str | None, find: Finder) -> Stream:
    meta = find_stream(collection, name, find)
    if meta is None:
        raise InputError(f"The collection lists the stream {name}, and {name}{META} is missing.")
    with naming(name):
        stream = read_recording(meta, find)
    if sha512 and not meta.has_checksum(sha512):  # People add phase offsets later, and leave the collection as it is.
        return stream._replace(stored=stream.stored.noting("The metadata differ from the collection's hash of them."))
    return stream


def _in_order(streams: dict[str, Stream]) -> dict[str, Stream]:
    """Each stream with its elements, which for one that does not say are those of its place in the list."""
    holders: dict[int, str] = {}
    numbered = {}
    for name, stream in streams.items():
        elements = stream.stored.elements or tuple(range(len(holders), len(holders) + stream.stored.shape[1]))
        for element in elements:
            if holders.setdefault(element, name) != name:
                raise InputError(f"{holders[element]} and {name} are both element {element} (spatial:channel_index).")
        numbered[name] = stream._replace(stored=stream.stored.changed(elements=elements))
    return {name: numbered[name] for _, name in sorted(holders.items())}


def _placed(streams: list[Stream], nominal: np.ndarray | None) -> list[Stored]:
    """A stream's own geometry comes before the collection's, unless each merely puts itself at the origin."""
    stated = [stream.geometry for stream in streams if stream.geometry is not None]
    if nominal is None:
        channels = sum(stream.stored.shape[1] for stream in streams)
        nominal = next((geometry for geometry in stated if len(geometry) >= channels), None)
    elif not any(geometry.any() for geometry in stated):
        streams = [stream._replace(geometry=None) for stream in streams]
    return [sigmf_recording.placed(stream, nominal) for stream in streams]


# ~ Which recording or collection a path stands for.

SIGMF_SUFFIXES = (META, DATA, ARCHIVE, COLLECTION)


@contextlib.contextmanager
def open_sigmf(path: Path, variable: str | None) -> Iterator[list[Stored]]:
    """The samples as `(samples, channels)`. Either file of a pair may be named; `variable` picks from an archive."""
    require("sigmf", "a SigMF recording")
    if path.suffix.lower() in (META, DATA, COLLECTION):
        find = functools.partial(sigmf_recording.in_folder, path.parent)
        member = sigmf_recording.with_suffix(find, path.stem, META) if path.suffix.lower() == DATA else find(path.name)
        if member is None:
            raise InputError(f"A SigMF recording is a pair of files, and {path.stem}{META} is missing.")
        yield [_read(member, find)]
        return
    with open_archive(path) as files:
        yield [_read(_chosen(files, variable), _finder(files)).changed(name=variable or "")]


def _is_collection(member: Member) -> bool:
    return member.name.lower().endswith(COLLECTION)


def _read(member: Member, find: Finder) -> Stored:
    return (
        read_collection(member, find)
        if _is_collection(member)
        else sigmf_recording.placed(read_recording(member, find))
    )


def _finder(files: dict[str, Member]) -> Finder:
    """Finds a file by its full name or, as archives differ in their folders, by a last part that is unique."""
    counts = Counter(map(posixpath.basename, files))
    unique = {last: member for name, member in files.items() if counts[last := posixpath.basename(name)] == 1}
    return (unique | files).get


def _chosen(files: dict[str, Member], variable: str | None) -> Member:
    """What `variable` names, or else the only collection or recording that is not a stream of a collection."""
    described = [member for name, member in files.items() if name.lower().endswith((META, COLLECTION))]
    if not described:
        raise InputError(f"The archive holds no {META} file.")
    names = _short_names(described)
    if variable is not None:
        for name, member in names.items():
            if variable in (name, member.stem, member.name):
                return member
        raise InputError(f"There is no recording {variable!r}. The archive holds {listed(list(names))}.")
    find = _finder(files)
    collections = filter(_is_collection, described)
    streams = {find_stream(one, name, find) for one in collections for name, _ in stream_hashes(one)}
    free = [name for name, member in names.items() if member not in streams]
    if len(free) > 1:
        raise InputError(f"The archive holds several recordings: {listed(free)}. Choose one with `variable`.")
    return names[free[0]]


def _short_names(described: list[Member]) -> dict[str, Member]:
    """Each file under its bare name, its name with folders, or its whole name: the first that is unique."""
    spellings = [(posixpath.basename(member.stem), member.stem, member.name) for member in described]
    counts = Counter(name for names in spellings for name in set(names))
    shortest = [next((name for name in names if counts[name] == 1), names[-1]) for names in spellings]
    return dict(zip(shortest, described, strict=True))
