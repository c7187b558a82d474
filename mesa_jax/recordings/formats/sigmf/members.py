"""The files of a recording, whether they lie in a folder or in an archive."""

import hashlib
import json
import posixpath
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from mesa_jax.recordings.formats.stored import check_size, library_errors

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
# Room for about half a million annotations.
_MAX_METADATA_BYTES = 10**8
# Besides `spatial`, the extensions that only describe a recording, and do not change how its samples are read.
_KNOWN_EXTENSIONS = ("core", "spatial", "antenna", "capture_details", "signal", "traceability")


class Member(NamedTuple):
    """One file. Its name has the folders inside an archive, separated by slashes."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]

    @property
    def stem(self) -> str:
        """The name without its extension."""
        return posixpath.splitext(self.name)[0]

    def beside(self, name: str) -> str:
        """The full name of another file in the same folder."""
        return posixpath.normpath(posixpath.join(posixpath.dirname(self.name), name))

    def has_checksum(self, sha512: object) -> bool:
        """Whether the content has this SHA-512, in digits of either case."""
        with self.open() as file:
            return hashlib.file_digest(cast(Any, file), "sha512").hexdigest() == str(sha512).strip().lower()


Finder = Callable[[str], Member | None]


def in_folder(folder: Path, name: str) -> Member | None:
    """The file of this name, if there is one."""
    path = folder / name
    return Member(name, path.stat().st_size, lambda: path.open("rb")) if path.is_file() else None


def with_suffix(find: Finder, stem: str, suffix: str) -> Member | None:
    """The file with this extension, in either case."""
    return find(stem + suffix) or find(stem + suffix.upper())


def read_metadata(member: Member, section: str) -> dict[str, Any]:
    """A JSON file, unless its `section` requires an extension that could change what the samples mean."""
    check_size(f"Reading {member.name}", member.size, "Save it with fewer annotations.", _MAX_METADATA_BYTES)
    with member.open() as file, library_errors("SigMF metadata"):
        content = file.read()
        # Only remarks can be in a legacy code page, and none is used.
        metadata = json.loads(content.decode(json.detect_encoding(content), errors="replace"))
        required = _required(metadata[section].get("core:extensions") or [])
    if unknown := [name for name in required if name not in _KNOWN_EXTENSIONS]:
        raise ValueError(
            f"It requires the SigMF extension {', '.join(map(repr, unknown))}, which this reader does not know. If "
            'that does not change what the samples mean, set its "optional" to true in core:extensions.'
        )
    return metadata


def _required(extensions: Any) -> list[str]:
    if isinstance(extensions, dict):  # Before version 1, each name had the word "optional" or a version.
        return [name for name, version in extensions.items() if version != "optional"]
    return [one["name"] for one in extensions if isinstance(one, dict) and not one.get("optional", True)]
