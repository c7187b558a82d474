"""Option values that several commands read the same way."""

import math
import re
from typing import Annotated

import typer

# Far more than any file whose covariance fits in memory.
_MOST_CHANNELS = 100_000

ArrayOption = Annotated[
    str,
    typer.Option(
        metavar="INDICES|NAME",
        help="Grid positions in channel order (0,1,4,6), or ula:10, mra:6, nested:4,4 or coprime:3,5.",
    ),
]


def parse_numbers(flag: str, text: str, example: str) -> list[float]:
    """Finite numbers with commas or spaces between them."""
    try:
        numbers = [float(part) for part in text.strip("[]() ").replace("\N{MINUS SIGN}", "-").replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{flag} takes numbers with commas between them, such as {flag}={example}; got {text!r}.")
    return numbers


def parse_channels(text: str) -> list[int]:
    """Channel numbers, in which `2-5` stands for 2, 3, 4 and 5."""
    channels: list[int] = []
    for part in text.strip("[]() ").replace(",", " ").split() or [""]:
        match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise ValueError(f"--channels takes numbers counted from 0, such as 0,1,4 or 0-5,11; got {text!r}.")
        channels += range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(channels) > _MOST_CHANNELS:
            raise ValueError(f"--channels lists more than {_MOST_CHANNELS:,} channels.")
    return channels
