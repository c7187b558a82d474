"""Everything that is not a result goes to standard error, as plain text."""

import contextlib
import io
import re
import sys
import traceback
from collections.abc import Iterator, Sequence

from mesa_jax import __version__
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import is_out_of_memory

# The library's messages name Python's arguments; a command's user knows them by these flags.
_FLAGS = {
    "frequency_hz": "--frequency",
    "band_hz": "--band",
    "offset_hz": "--offset",
    "bandwidth_hz": "--bandwidth",
    "sample_rate_hz": "--sample-rate",
    "num_snapshots": "--snapshots",
    "num_sources": "--sources",
    "max_sources": "--max-sources",
    "dynamic_range_db": "--dynamic-range",
    "sector_deg": "--sector",
    "power_spread_db": "--power-spread",
    "min_separation_deg": "--min-separation",
    "angles_deg": "--angles",
    "elevations_deg": "--elevations",
}
# JAX never replaces a damaged entry, so without this advice every later command would compile again.
_CACHE_FAULT = (
    "The compilation cache is damaged or cannot be written. That only costs time: delete its folder, or set "
    "MESA_JAX_CACHE_DIR to another."
)
_QUOTED_ARGUMENT = re.compile(r"`([a-z_]+)(?:=([^`]+))?`")
_BARE_ARGUMENT = re.compile(rf"(?<!\S)({'|'.join(_FLAGS)})(?=[.,;]?(?:\s|$))")


def say(message: str) -> None:
    """Print on standard error. Nothing in the text is read as markup."""
    print(message, file=sys.stderr, flush=True)


def say_notes(notes: Sequence[str]) -> None:
    """Print what was assumed in reading, with flags in place of Python's arguments."""
    if notes:
        say("\n".join(map(with_flags, notes)))


def show_warning(message: Warning | str, *_origin: object, **_details: object) -> None:
    """Stand in for `warnings.showwarning`: one line, without the source file and line."""
    text = " ".join(str(message).split())
    say(f"Warning: {_CACHE_FAULT if 'persistent compilation cache' in text else _QUOTED_ARGUMENT.sub(_flag, text)}")


@contextlib.contextmanager
def tolerant_console() -> Iterator[None]:
    """Print a character that the console's encoding lacks as an escape, where Python would raise."""
    with contextlib.ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                restore.callback(_set_errors, stream, stream.errors)
                _set_errors(stream, "backslashreplace")
        yield


def _set_errors(stream: io.TextIOWrapper, errors: str | None) -> None:
    with contextlib.suppress(OSError, ValueError):  # this flushes, and the reader of a pipe may have gone
        stream.reconfigure(errors=errors)


def describe_fault(error: Exception) -> str:
    """Return the traceback of an internal error, and a request to report it."""
    return (
        "".join(traceback.format_exception(error))
        + f"Internal error: this is a fault in mesa-jax {__version__}, not in your input. "
        "Please report it with the lines above."
    )


def describe(error: Exception) -> str:
    """Return the cause of a refusal, without Python's error numbers."""
    if is_out_of_memory(error):
        return "There is not enough memory for this job. Use fewer channels, bands, snapshots or trials."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Reword the library's refusals for the command line."""
    try:
        yield
    except InputError as error:
        raise InputError(with_flags(str(error))) from error


def with_flags(message: str) -> str:
    """Return the message with `sensor_axis=0` written as --sensor-axis 0, and likewise for every argument."""
    return _BARE_ARGUMENT.sub(lambda match: _FLAGS[match[1]], _QUOTED_ARGUMENT.sub(_flag, message))


def _flag(match: re.Match[str]) -> str:
    if match[1] == "calibrate":
        return "mesa-jax calibrate"
    name, value = _FLAGS.get(match[1], "--" + match[1].replace("_", "-")), (match[2] or "").strip('"')
    if value == "False":
        return f"--no-{name[2:]}"
    if ";" in value:  # which would end a shell's command
        return f'"{name}={value}"'
    return f"{name}{'=' if value[0] == '-' else ' '}{value}" if value else name
