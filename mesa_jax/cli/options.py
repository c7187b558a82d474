"""Options that several commands share, and how their values are read."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mesa_jax._checks import InputError
from mesa_jax.frontend.source import ReadOptions

# Far more than any file whose covariance fits in memory.
_MAX_CHANNELS = 100_000
PLOT_FORMATS = (".png", ".pdf", ".svg")


def flag(metavar: str, text: str) -> Any:
    """Return an option that takes a value."""
    return Option(metavar=metavar, help=text)


def switch(name: str, text: str) -> Any:
    """Return an option that takes no value."""
    return Option(name, help=text)


Array = Annotated[
    str | None,
    flag(
        "INDICES|NAME",
        "Grid positions in channel order (0,1,4,6), or ula:10, mra:6, nested:4,4, coprime:3,5, rectangular:4,3, or "
        "with a radius circular:5,0.42 or circular:6,46mm.",
    ),
]
Positions = Annotated[
    str | None,
    flag("LIST|FILE", "In place of --array: along y as -113,36,76mm, or as 'X,Y;X,Y;...' or 'X,Y,Z;...', or a file."),
]
Spacing = Annotated[
    str | None, flag("STEP", "The grid step: wavelengths (default 0.5), or a length such as 0.04m or 40mm.")
]
Speed = Annotated[float | None, flag("M/S", "The propagation speed. With it, lengths with no unit are in metres.")]
Elevation = Annotated[bool, switch("--elevation", "Estimate elevations too. Otherwise they are 0.")]
Distance = Annotated[bool, switch("--distance", "Estimate distances too. Otherwise sources are far.")]
Response = Annotated[Path | None, flag("FILE", "In place of --array: measured responses, as .sofa, .npz, .mat or CSV.")]
Bearings = Annotated[bool, switch("--bearings", "Show compass bearings: clockwise from +x, or north for lat/lon.")]
Snapshots = Annotated[int | None, flag("L", "The number of snapshots behind a stored covariance.")]
Calibration = Annotated[Path | None, flag("FILE", "Apply a saved calibration of this array.")]
Gains = Annotated[str | None, flag("LIST", "The known gain of each channel used, as in --gains=1,-1,1j,0.5.")]
Sector = Annotated[str | None, flag("LOW,HIGH", "Prior: all azimuths lie here, as in --sector=-60,60.")]
Elevations = Annotated[str | None, flag("LIST", "Degrees above the xy plane: one for all, or one for each angle.")]
Channels = Annotated[str | None, flag("LIST", "Use only these channels, counted from 0: 0,1,4 or 0-5,11.")]
Variable = Annotated[str | None, flag("NAME", "Which variable or SigMF recording, if several fit.")]
Kind = Annotated[str | None, flag("snapshots|covariance", "What the file holds. Usually found.")]
SensorAxis = Annotated[int | None, flag("AXIS", "The axis of the sensors, from 0, if several fit.")]
FrameAxis = Annotated[int | None, flag("AXIS", "The axis of the frames in a stack.")]
Columns = Annotated[
    str | None, flag("FORM", "How real columns pair: real-imag, reals-imags, mag-deg, mag-rad, db-deg, db-rad.")
]
ColumnOrder = Annotated[str | None, flag("file|name", "For a table with numbered columns out of order.")]
PhaseSign = Annotated[int, flag("1|-1", "-1 for data of the opposite phase sign, which mirrors angles.")]
Frequency = Annotated[str | None, flag("HZ", "The carrier, such as 433MHz, or the one frequency of a real signal.")]
Band = Annotated[str | None, flag("LOW,HIGH", "Use only a real signal's bands between these, as in 300Hz,7kHz.")]
SampleRate = Annotated[str | None, flag("HZ", "For samples in a file that gives no rate: 16000, or 16kHz.")]
Offset = Annotated[str | None, flag("HZ", "The carrier to keep in I/Q data, from the centre frequency.")]
Bandwidth = Annotated[str | None, flag("HZ", "The width to keep around --offset.")]
RemoveDc = Annotated[
    bool | None,
    switch("--remove-dc/--no-remove-dc", "Subtract the mean from I/Q data. By default, unless it is a source."),
]
Robust = Annotated[
    bool | None,
    switch("--robust/--no-robust", "Give outlying snapshots less weight. By default, if they are impulses."),
]
Start = Annotated[str | None, flag("TIME", "Where to begin: 12s, or a number of samples, or of a stack's frames.")]
Duration = Annotated[str | None, flag("TIME", "How much to read from there: 3s, 250ms, or such a number.")]
Format = Annotated[str | None, flag("NAME", "The type of raw samples, such as s16le, S24_LE, f32le, cu8 or cf32.")]
NumChannels = Annotated[int | None, flag("N", "The channels in raw samples, if the array does not describe all.")]


def read_options(flags: dict[str, Any]) -> ReadOptions:
    """Return the options for reading a file, from all of a command's flags as Typer parsed them."""
    return ReadOptions(
        channels=None if flags["channels"] is None else _parse_channels(flags["channels"]),
        variable=flags["variable"],
        kind=flags["kind"],
        sensor_axis=flags["sensor_axis"],
        frame_axis=flags["frame_axis"],
        num_snapshots=flags.get("snapshots"),  # A calibration needs none.
        columns=flags["columns"],
        column_order=flags["column_order"],
        frequency_hz=flags["frequency"],
        sample_rate_hz=flags["sample_rate"],
        phase_sign=flags["phase_sign"],
        band_hz=None if flags["band"] is None else _split_list(flags["band"]),
        offset_hz=flags["offset"],
        bandwidth_hz=flags["bandwidth"],
        remove_dc=flags["remove_dc"],
        robust=flags["robust"],
        start=flags["start"],
        duration=flags["duration"],
        format=flags["format"],
        num_channels=flags["num_channels"],
    )


def parse_sector(text: str | None) -> list[float] | None:
    """Return the two edges that `--sector` gives."""
    return None if text is None else parse_numbers("--sector", text, "-60,60")


def parse_gains(text: str | None) -> list[str] | None:
    """Return the items of `--gains`, with the imaginary unit as Python writes it."""
    return None if text is None else [re.sub("i$", "j", item) for item in _split_list(text)]


def parse_numbers(flag: str, text: str, example: str) -> list[float]:
    """Return the finite numbers in a flag's text, which has commas or spaces between them."""
    try:
        numbers = [float(part) for part in _split_list(text)]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} takes numbers with commas between them, such as {flag}={example}; got {text!r}.")
    return numbers


def _split_list(text: str) -> list[str]:
    """Return the items between commas or spaces. A unit stays with the number before it."""
    return re.split(r"\s*,[\s,]*|\s+(?![\sa-zA-Z])", text.replace("\N{MINUS SIGN}", "-").strip("[](), "))


def _parse_channels(text: str) -> list[int]:
    """Return the channel numbers in the text, in which `2-5` stands for 2, 3, 4 and 5."""
    channels: list[int] = []
    for part in _split_list(text):
        match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise InputError(f"--channels takes numbers counted from 0, such as 0,1,4 or 0-5,11; got {text!r}.")
        channels += range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(channels) > _MAX_CHANNELS:
            raise InputError(f"--channels lists more than {_MAX_CHANNELS:,} channels.")
    return channels
