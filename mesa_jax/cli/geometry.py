"""From --array, --spacing, --speed and --calibration to the array that the chosen channels make."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mesa_jax.model.array import LinearArray
from mesa_jax.model.checks import check_positive
from mesa_jax.model.geometries import parse_layout

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# In air at 20 degrees Celsius, and in a vacuum.
_SOUND, _LIGHT = 343.0, 299_792_458.0
# Arrays that listen to sound work below the first frequency, and those above the second are for radio.
_HIGHEST_SOUND_HZ, _LOWEST_RADIO_HZ = 1e5, 2e7


class Spacing(NamedTuple):
    """--spacing as it was given."""

    value: float
    in_metres: bool


def parse_spacing(text: str | None, speed: float | None) -> Spacing:
    """A bare number is in wavelengths, unless --speed is given, which has no use but to convert metres."""
    if speed is not None:
        check_positive("--speed", speed)
        if text is None:
            raise ValueError("--speed converts a spacing in metres; give that too, as in --spacing 0.04m.")
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(m|cm|mm)?\s*", (text or "0.5").lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(f"--spacing takes wavelengths, such as 0.5, or a length, such as 0.04m or 40mm; got {text!r}.")
    return Spacing(float(match[1]) * _METRES[match[2] or "m"], bool(match[2]) or speed is not None)


def in_wavelengths(spacing: Spacing, speed: float | None, frequency_hz: float | None) -> tuple[float, list[str]]:
    """The spacing in wavelengths, and a note on how it was converted."""
    if not spacing.in_metres:
        if frequency_hz is not None and frequency_hz < _HIGHEST_SOUND_HZ:
            warnings.warn(
                f"The spacing is taken as {spacing.value:g} wavelengths. For a length, write --spacing 0.04m.",
                stacklevel=1,
            )
        return spacing.value, []
    if frequency_hz is None:
        raise ValueError("A spacing in metres needs --frequency, in hertz, because the file does not give one.")
    assumed = ""
    if speed is None:
        if _HIGHEST_SOUND_HZ <= frequency_hz < _LOWEST_RADIO_HZ:
            raise ValueError(f"{frequency_hz:g} Hz could be sound or radio. Give --speed, in metres a second.")
        speed, medium = (_SOUND, "sound in air") if frequency_hz < _HIGHEST_SOUND_HZ else (_LIGHT, "light")
        assumed = f" ({medium}; --speed changes this)"
    value = spacing.value * frequency_hz / speed
    return value, [
        f"{spacing.value:g} m is {value:.4g} wavelengths at {frequency_hz:.5g} Hz and {speed:g} m/s{assumed}."
    ]


def whole_array(text: str, spacing: float = 0.5) -> LinearArray:
    """All of the file's channels. Warnings of ambiguity wait for the channels that are used."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return LinearArray(parse_layout(text).pattern, spacing)


def warn_of_order(whole: LinearArray, channels: Sequence[int]) -> None:
    """--channels picks channels and moves none. Out of order, it was probably meant to mend a miswired file."""
    if list(channels) == sorted(channels):
        return
    indices = list(whole.indices)
    for channel, place in zip(channels, sorted(channels), strict=True):
        indices[channel] = whole.indices[place]
    warnings.warn(
        "The order of --channels changes nothing: each channel keeps its own place in --array. If that is the order "
        f"of the channels along the array, give --array {','.join(map(str, indices))}.",
        stacklevel=1,
    )


def used_array(whole: LinearArray, channels: Sequence[int], calibration: Path | None) -> LinearArray:
    """The sensors on these channels, with their calibration if there is one."""
    if calibration is None:
        return LinearArray([whole.indices[channel] for channel in channels], whole.spacing)
    from mesa_jax.recordings.calibration_file import load_calibration

    return load_calibration(calibration).apply(whole, channels=channels)
