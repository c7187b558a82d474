"""Reading a study from a TOML file."""

import contextlib
import dataclasses
import locale
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mesa_jax._checks import InputError
from mesa_jax._files import marked_encoding
from mesa_jax.studies import settings as values
from mesa_jax.studies.study import Study

_FILE_VERSION = 1
# A study is some tens of lines. Anything this long is a recording given by mistake.
_MAX_BYTES = 2**20
_KEYS = tuple(field.name for field in dataclasses.fields(Study))


def load_study(path: str | os.PathLike[str]) -> Study:
    """The `Study` that a TOML file describes. Its keys are `Study`'s arguments.

    The file may be UTF-8, UTF-16 or in a legacy code page, with any line ends. A mistake raises `InputError`, naming
    the file and the key.
    """
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES + 1)
    try:
        return _as_study(_parse(_decode(content)))
    except InputError as error:
        raise InputError(f"{Path(path)}: {error}") from None


def _decode(content: bytes) -> str:
    if len(content) > _MAX_BYTES:
        raise InputError("This is too long for a study file, which is a few lines of TOML text.")
    encoding = marked_encoding(content) or "utf-8"
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        lines = content.splitlines(keepends=True)
        text = "".join(map(_decode_line, lines)) if encoding == "utf-8" else content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"Byte {error.start} is not {encoding.upper()} text. Save the file as UTF-8.") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a").replace("\u00a0", " "))


def _decode_line(line: bytes) -> str:
    """UTF-8, or else this machine's code page, or else Western Europe's. A wrong guess can change no number."""
    # In East Asia's pages a character's second byte can be that of a backslash, which TOML would take for an escape.
    two_byte = ("cp932", "cp936", "cp950") if re.search(rb"[\x81-\xfe]\\", line) else ()
    for encoding in ("utf-8", locale.getencoding(), *two_byte):
        with contextlib.suppress(UnicodeDecodeError, LookupError):
            text = line.decode(encoding)
            if encoding == "utf-8" or not re.search(r"[^\0-\x7f]\\", text):
                return text
    return line.decode("cp1252", errors="replace")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("This is not a study file: its brackets nest too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        odd = re.search(r"[\u2010-\u2015\u2018-\u201f\u2212]", line)
        hint = f" Retype the {odd[0]!r} as a plain quote or minus." if odd else ""
        raise InputError(f"This is not valid TOML: {error}: {line.strip()[:80]!r}.{hint}") from None
    except ValueError:
        raise InputError("This is not a study file: one of its numbers has thousands of digits.") from None


def _as_study(settings: dict[str, Any]) -> Study:
    version = values.whole("format_version", settings.pop("format_version", _FILE_VERSION))
    if version > _FILE_VERSION:
        raise InputError(f"format_version is {version}, and this mesa-jax reads {_FILE_VERSION}. Upgrade mesa-jax.")
    _check_not_under_a_table(settings)
    values.table("", settings, _KEYS)
    return Study(**settings)


def _check_not_under_a_table(settings: dict[str, Any]) -> None:
    """TOML puts every line after a `[table]` into that table, which surprises most people once."""
    for name in ("sweep", "random", "prior", "coupling", "impulses"):
        inner = settings.get(name)
        if not isinstance(inner, dict):
            continue
        for key, value in inner.items():
            swept = (
                name == "sweep" and (len(inner) == 1 or isinstance(value, list) or key == "array") and key != "methods"
            )
            if key in _KEYS and not swept:
                raise InputError(f"{key} is under [{name}], where it does not belong. Move it above the first table.")
    for name, inner in settings.items():
        if name not in _KEYS and isinstance(inner, dict) and inner and inner.keys() <= set(_KEYS) and len(inner) > 1:
            raise InputError(f"There is no table [{name}]. Put its keys at the top of the file, under no table.")
