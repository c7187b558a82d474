"""A collection: recordings that are the channels of one array."""

import posixpath

import numpy as np

from mesa_jax.recordings.formats.channels import MAX_FILES, side_by_side
from mesa_jax.recordings.formats.sigmf import spatial
from mesa_jax.recordings.formats.sigmf.members import META, Finder, Member, read_metadata, with_suffix
from mesa_jax.recordings.formats.sigmf.recording import read_recording
from mesa_jax.recordings.formats.sigmf.spatial import GEOMETRY, Stream
from mesa_jax.recordings.formats.stored import Stored, library_errors, listed, naming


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
        raise ValueError(f"A collection must list 1 to {MAX_FILES:,} streams; this one has {len(hashes):,}.")
    if len(dict(hashes)) < len(hashes):
        raise ValueError("The collection lists a stream twice.")
    listing = {name: _stream(collection, name, sha512, find) for name, sha512 in hashes}
    streams = _in_order(listing)
    stated = read_metadata(collection, "collection")["collection"].get(GEOMETRY)
    joined = side_by_side(_placed(list(streams.values()), spatial.points(stated) if stated else None), list(streams))
    if list(streams) != list(listing):
        joined = joined.noting("That order is spatial:channel_index's; the collection lists the streams in another.")
    size = max(stream.num_elements for stream in streams.values())
    if size > joined.shape[1]:
        joined = joined.noting(f"The streams hold only elements {listed(joined.elements or ())} of {size}.")
    return joined


def _stream(collection: Member, name: str, sha512: str | None, find: Finder) -> Stream:
    meta = find_stream(collection, name, find)
    if meta is None:
        raise ValueError(f"The collection lists the stream {name}, and {name}{META} is missing.")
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
                raise ValueError(f"{holders[element]} and {name} are both element {element} (spatial:channel_index).")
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
    return [spatial.placed(stream, nominal) for stream in streams]
