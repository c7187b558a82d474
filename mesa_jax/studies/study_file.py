"""Reading a study from a TOML file."""

import dataclasses
import locale
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mesa_jax._checks import InputError
from mesa_jax._files import decode_text
from mesa_jax.studies import validators
from mesa_jax.studies.study import Study

_FILE_VERSION = 1
# A study is some tens of lines. Anything this long is a recording given by mistake.
_MAX_BYTES = 2**20
_KEYS = tuple(field.name for field in dataclasses.fields(Study))


def load_study(path: str | os.PathLike[str]) -> Study:
    """Return the `Study` that a TOML file describes. Its keys are `Study`'s arguments.

    The file may be UTF-8, UTF-16 or in this machine's code page, with any line ends. A mistake raises `InputError`,
    naming the file and the key.
    """
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES + 1)
    try:
        return _from_settings(_parse(_decode(content)))
    except InputError as error:
        raise InputError(f"{Path(path)}: {error}") from None


def as_study(given: Any) -> Study:
    """Return a `Study`, given as one or as the path of its file."""
    if isinstance(given, str | os.PathLike):
        return load_study(given)
    if not isinstance(given, Study):
        raise InputError(f"study must be a Study or the path of a study file; got {type(given).__name__}.")
    return given


def _decode(content: bytes) -> str:
    """Return the file's text with plain line ends and spaces, and without DOS's end-of-file mark."""
    if len(content) > _MAX_BYTES:
        raise InputError("This is too long for a study file, which is a few lines of TOML text.")
    text = decode_text(content, code_page=locale.getencoding())
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a").replace("\u00a0", " "))


def _parse(text: str) -> dict[str, Any]:
    """Return the TOML document's top-level table."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("This is not a study file: its brackets nest too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        match = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(match[1]) - 1] if match else text.rstrip().rpartition("\n")[2]
        raise InputError(f"This is not valid TOML: {error}: {line.strip()[:80]!r}.{_hint(line)}") from None
    except ValueError:
        raise InputError("This is not a study file: one of its numbers has thousands of digits.") from None


def _hint(line: str) -> str:
    """Return advice on a line of invalid TOML, if an editor's characters or encoding may be the cause."""
    # In East Asian code pages a character's second byte can be a backslash, which TOML takes for an escape.
    if re.search(r"[^\0-\x7f]\\", line):
        return " If the file is in another machine's code page, save it as UTF-8."
    typographic = re.search(r"[\u2010-\u2015\u2018-\u201f\u2212]", line)
    return f" Retype the {typographic[0]!r} as a plain quote or minus." if typographic else ""


def _from_settings(settings: dict[str, Any]) -> Study:
    version = validators.integer("format_version", settings.pop("format_version", _FILE_VERSION))
    if version > _FILE_VERSION:
        raise InputError(f"format_version is {version}, and this mesa-jax reads {_FILE_VERSION}. Upgrade mesa-jax.")
    _check_not_under_a_table(settings)
    validators.mapping("", settings, _KEYS)
    return Study(**settings)


def _check_not_under_a_table(settings: dict[str, Any]) -> None:
    """Refuse a top-level key inside a table. TOML puts every line after a `[table]` into it, which surprises people."""
    for name in ("sweep", "random", "prior", "coupling", "impulses"):
        inner = settings.get(name)
        if not isinstance(inner, dict):
            continue
        for key, value in inner.items():
            looks_swept = (len(inner) == 1 or isinstance(value, list) or key == "array") and key != "methods"
            if key in _KEYS and not (name == "sweep" and looks_swept):
                raise InputError(f"{key} is under [{name}], where it does not belong. Move it above the first table.")
    for name, inner in settings.items():
        if name not in _KEYS and isinstance(inner, dict) and inner and inner.keys() <= set(_KEYS) and len(inner) > 1:
            raise InputError(f"There is no table [{name}]. Put its keys at the top of the file, under no table.")
