"""The recording or collection that a SigMF path stands for. A collection's streams are the channels of one array."""

import contextlib
import functools
import posixpath
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.channels import MAX_FILES, join_channels
from mesa_jax.io.sigmf.files import (
    ARCHIVE_SUFFIX,
    COLLECTION_SUFFIX,
    DATA_SUFFIX,
    META_SUFFIX,
    Finder,
    Member,
    find_in_folder,
    find_with_suffix,
    open_archive,
    read_metadata,
)
from mesa_jax.io.sigmf.recording import read_recording
from mesa_jax.io.sigmf.spatial import GEOMETRY_FIELD, Stream, parse_geometry, with_positions
from mesa_jax.io.stored import Stored, format_list, import_extra, library_errors, prefix_errors

SIGMF_SUFFIXES = (META_SUFFIX, DATA_SUFFIX, ARCHIVE_SUFFIX, COLLECTION_SUFFIX)


@contextlib.contextmanager
def open_sigmf(path: Path, variable: str | None) -> Iterator[list[Stored]]:
    """Yield `(samples, channels)`. Either file of a pair may be named, and `variable` picks from an archive."""
    import_extra("sigmf", "a SigMF recording")
    if path.suffix.lower() in (META_SUFFIX, DATA_SUFFIX, COLLECTION_SUFFIX):
        find = functools.partial(find_in_folder, path.parent)
        member = (
            find_with_suffix(find, path.stem, META_SUFFIX) if path.suffix.lower() == DATA_SUFFIX else find(path.name)
        )
        if member is None:
            raise InputError(f"A SigMF recording is a pair of files, and {path.stem}{META_SUFFIX} is missing.")
        yield [_read_member(member, find)]
        return
    with open_archive(path) as files:
        yield [_read_member(_choose_member(files, variable), _archive_finder(files)).replace(name=variable or "")]


def _read_member(member: Member, find: Finder) -> Stored:
    return _read_collection(member, find) if _is_collection(member) else with_positions(read_recording(member, find))


def _is_collection(member: Member) -> bool:
    return member.name.lower().endswith(COLLECTION_SUFFIX)


def _archive_finder(files: dict[str, Member]) -> Finder:
    """Return a function that finds a file by its full name or, as archives differ in folders, a unique base name."""
    counts = Counter(map(posixpath.basename, files))
    unique = {last: member for name, member in files.items() if counts[last := posixpath.basename(name)] == 1}
    return (unique | files).get


def _choose_member(files: dict[str, Member], variable: str | None) -> Member:
    """Return the file that `variable` names, or else the only one that is not a stream of a collection."""
    metadata_files = [
        member for name, member in files.items() if name.lower().endswith((META_SUFFIX, COLLECTION_SUFFIX))
    ]
    if not metadata_files:
        raise InputError(f"The archive holds no {META_SUFFIX} file.")
    names = _short_names(metadata_files)
    if variable is not None:
        for name, member in names.items():
            if variable in (name, member.stem, member.name):
                return member
        raise InputError(f"There is no recording {variable!r}. The archive holds {format_list(list(names))}.")
    find = _archive_finder(files)
    collections = filter(_is_collection, metadata_files)
    streams = {_find_stream(one, name, find) for one in collections for name, _ in _stream_hashes(one)}
    top_level = [name for name, member in names.items() if member not in streams]
    if len(top_level) > 1:
        raise InputError(f"The archive holds several recordings: {format_list(top_level)}. Choose one with `variable`.")
    return names[top_level[0]]


def _short_names(members: list[Member]) -> dict[str, Member]:
    """Key each file by the first that is unique of its bare name, its name with folders, and its whole name."""
    spellings = [(posixpath.basename(member.stem), member.stem, member.name) for member in members]
    counts = Counter(name for names in spellings for name in set(names))
    shortest = [next((name for name in names if counts[name] == 1), names[-1]) for names in spellings]
    return dict(zip(shortest, members, strict=True))


def _read_collection(collection: Member, find: Finder) -> Stored:
    """Return the streams as channels, in the order of `spatial:channel_index` or else in the collection's."""
    hashes = _stream_hashes(collection)
    if not 1 <= len(hashes) <= MAX_FILES:
        raise InputError(f"A collection must list 1 to {MAX_FILES:,} streams; this one has {len(hashes):,}.")
    if len(dict(hashes)) < len(hashes):
        raise InputError("The collection lists a stream twice.")
    listing = {name: _read_stream(collection, name, sha512, find) for name, sha512 in hashes}
    streams = _sort_by_element(listing)
    geometry = read_metadata(collection, "collection")["collection"].get(GEOMETRY_FIELD)
    nominal = parse_geometry(geometry) if geometry else None
    joined = join_channels(_with_all_positions(list(streams.values()), nominal), list(streams))
    if list(streams) != list(listing):
        joined = joined.with_notes(
            "That order is spatial:channel_index's; the collection lists the streams in another."
        )
    size = max(stream.num_elements for stream in streams.values())
    if size > joined.shape[1]:
        joined = joined.with_notes(f"The streams hold only elements {format_list(joined.elements or ())} of {size}.")
    return joined


def _stream_hashes(collection: Member) -> list[tuple[str, str | None]]:
    """Return the name of each stream, and the checksum of its metadata."""
    fields = read_metadata(collection, "collection")["collection"]
    with library_errors("a SigMF collection"):
        streams = [(one["name"], one.get("hash")) if isinstance(one, dict) else one for one in fields["core:streams"]]
        streams = [(one, None) if isinstance(one, str) else (*one, None) for one in streams]
        return [(name.removesuffix(META_SUFFIX), sha512) for name, sha512, *_ in streams]


def _find_stream(collection: Member, name: str, find: Finder) -> Member | None:
    """Return a stream's metadata file, which lies beside the collection or, in an archive, in its own folder."""
    stems = (collection.sibling_name(name), collection.sibling_name(f"{name}/{posixpath.basename(name)}"), name)
    return next(filter(None, (find_with_suffix(find, stem, META_SUFFIX) for stem in stems)), None)


def _read_stream(collection: Member, name: str, sha512: str | None, find: Finder) -> Stream:
    meta = _find_stream(collection, name, find)
    if meta is None:
        raise InputError(f"The collection lists the stream {name}, and {name}{META_SUFFIX} is missing.")
    with prefix_errors(name):
        stream = read_recording(meta, find)
    if sha512 and not meta.has_checksum(sha512):  # People add phase offsets later, and leave the collection as it is.
        return stream._replace(
            stored=stream.stored.with_notes("The metadata differ from the collection's hash of them.")
        )
    return stream


def _sort_by_element(streams: dict[str, Stream]) -> dict[str, Stream]:
    """Return the streams sorted by element. One with no `spatial:channel_index` takes its place in the list."""
    name_by_element: dict[int, str] = {}
    numbered = {}
    for name, stream in streams.items():
        elements = stream.stored.elements or tuple(
            range(len(name_by_element), len(name_by_element) + stream.stored.shape[1])
        )
        for element in elements:
            if name_by_element.setdefault(element, name) != name:
                raise InputError(
                    f"{name_by_element[element]} and {name} are both element {element} (spatial:channel_index)."
                )
        numbered[name] = stream._replace(stored=stream.stored.replace(elements=elements))
    return {name: numbered[name] for _, name in sorted(name_by_element.items())}


def _with_all_positions(streams: list[Stream], nominal: np.ndarray | None) -> list[Stored]:
    """Give each stream its positions. Its own come before the collection's, unless all are at the origin."""
    own = [stream.geometry for stream in streams if stream.geometry is not None]
    if nominal is None:
        channels = sum(stream.stored.shape[1] for stream in streams)
        nominal = next((geometry for geometry in own if len(geometry) >= channels), None)
    elif not any(geometry.any() for geometry in own):
        streams = [stream._replace(geometry=None) for stream in streams]
    return [with_positions(stream, nominal) for stream in streams]
