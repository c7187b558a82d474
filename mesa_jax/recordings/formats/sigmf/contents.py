"""Which recording or collection a path stands for."""

import contextlib
import functools
import posixpath
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mesa_jax.recordings.formats.sigmf import members, spatial
from mesa_jax.recordings.formats.sigmf.archive import open_archive
from mesa_jax.recordings.formats.sigmf.collection import find_stream, read_collection, stream_hashes
from mesa_jax.recordings.formats.sigmf.members import ARCHIVE, COLLECTION, DATA, META, Finder, Member
from mesa_jax.recordings.formats.sigmf.recording import read_recording
from mesa_jax.recordings.formats.stored import Stored, listed, require

SIGMF_SUFFIXES = (META, DATA, ARCHIVE, COLLECTION)


@contextlib.contextmanager
def open_sigmf(path: Path, variable: str | None) -> Iterator[list[Stored]]:
    """The samples as `(samples, channels)`. Either file of a pair may be named; `variable` picks from an archive."""
    require("sigmf", "a SigMF recording")
    if path.suffix.lower() in (META, DATA, COLLECTION):
        find = functools.partial(members.in_folder, path.parent)
        member = members.with_suffix(find, path.stem, META) if path.suffix.lower() == DATA else find(path.name)
        if member is None:
            raise ValueError(f"A SigMF recording is a pair of files, and {path.stem}{META} is missing.")
        yield [_read(member, find)]
        return
    with open_archive(path) as files:
        yield [_read(_chosen(files, variable), _finder(files)).changed(name=variable or "")]


def _is_collection(member: Member) -> bool:
    return member.name.lower().endswith(COLLECTION)


def _read(member: Member, find: Finder) -> Stored:
    return read_collection(member, find) if _is_collection(member) else spatial.placed(read_recording(member, find))


def _finder(files: dict[str, Member]) -> Finder:
    """Finds a file by its full name or, as archives differ in their folders, by a last part that is unique."""
    counts = Counter(map(posixpath.basename, files))
    unique = {last: member for name, member in files.items() if counts[last := posixpath.basename(name)] == 1}
    return (unique | files).get


def _chosen(files: dict[str, Member], variable: str | None) -> Member:
    """What `variable` names, or else the only collection or recording that is not a stream of a collection."""
    described = [member for name, member in files.items() if name.lower().endswith((META, COLLECTION))]
    if not described:
        raise ValueError(f"The archive holds no {META} file.")
    names = _short_names(described)
    if variable is not None:
        for name, member in names.items():
            if variable in (name, member.stem, member.name):
                return member
        raise ValueError(f"There is no recording {variable!r}. The archive holds {listed(list(names))}.")
    find = _finder(files)
    collections = filter(_is_collection, described)
    streams = {find_stream(one, name, find) for one in collections for name, _ in stream_hashes(one)}
    free = [name for name, member in names.items() if member not in streams]
    if len(free) > 1:
        raise ValueError(f"The archive holds several recordings: {listed(free)}. Choose one with `variable`.")
    return names[free[0]]


def _short_names(described: list[Member]) -> dict[str, Member]:
    """Each file under its bare name, its name with folders, or its whole name: the first that is unique."""
    spellings = [(posixpath.basename(member.stem), member.stem, member.name) for member in described]
    counts = Counter(name for names in spellings for name in set(names))
    shortest = [next((name for name in names if counts[name] == 1), names[-1]) for names in spellings]
    return dict(zip(shortest, described, strict=True))
