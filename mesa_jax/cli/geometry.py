"""From --array or --positions, with --spacing and --speed, to the array that a recording's wavelengths make of them."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.arrays.geometries import Length, Placement, parse_layout, parse_length, split_unit
from mesa_jax.arrays.linear import check_sensor_count
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.arrays.space import in_space
from mesa_jax.scalars import check_positive

# In air at 20 degrees Celsius, and in a vacuum.
_SOUND, _LIGHT = 343.0, 299_792_458.0
# Arrays that listen to sound work below the first frequency, and those above the second are for radio.
_HIGHEST_SOUND_HZ, _LOWEST_RADIO_HZ = 1e5, 2e7
# Two descriptions of an array agree within this share of its radius, which moves an angle by about a degree.
_SAME_PLACE = 0.02
_POSITIONS_FORM = (
    "--positions takes a CSV file, or numbers along a line such as --positions=-113,36,76,113mm, or points such as "
    '"--positions=0,0;40,0;0,40mm" in quotes. One unit (m, cm or mm) may end the list'
)


class Geometry(NamedTuple):
    """All of a file's channels, at `layout.pattern` times `size`. `flag` is the option that describes them."""

    layout: Placement
    size: Length
    speed: float | None
    elevation: bool
    flag: str

    def array(self, wavelengths: Any, channels: Sequence[int] | None = None) -> AnyArray:
        """The sensors on these channels, or on all. The wavelengths are in the unit of `size`."""
        layout = self.layout if channels is None else Placement(self.layout.pattern[list(channels)])
        return layout.build(self.size.value, wavelengths, self.elevation)

    def wavelengths(self, frequencies_hz: Any) -> tuple[Any, list[str]]:
        """The wavelength of a frequency, or of each of several, in the unit of `size`; and a note on the conversion."""
        if not self.size.in_metres:
            if frequencies_hz is not None and frequencies_hz < _HIGHEST_SOUND_HZ:
                warnings.warn(self._no_unit(), stacklevel=1)
            return 1.0, []
        if frequencies_hz is None:
            raise ValueError("An array in metres needs --frequency, in hertz, because the file does not give one.")
        speed, assumed = self._speed_at(float(np.median(frequencies_hz)))
        if np.ndim(frequencies_hz):
            return speed / frequencies_hz, [f"The waves travel at {speed:g} m/s{assumed}."]
        wavelength, conditions = speed / frequencies_hz, f"at {frequencies_hz:.5g} Hz and {speed:g} m/s{assumed}"
        if self.flag != "--array":
            return wavelength, [f"A wavelength is {wavelength:.4g} m {conditions}."]
        return wavelength, [f"{self.size.value:g} m is {self.size.value / wavelength:.4g} wavelengths {conditions}."]

    def _no_unit(self) -> str:
        if self.layout.size is None:
            return f"The spacing is taken as {self.size.value:g} wavelengths. For a length, write --spacing 0.04m."
        return f"The lengths in {self.flag} are taken as wavelengths. Add a unit, as in 46mm, or x_mm in a heading."

    def _speed_at(self, frequency_hz: float) -> tuple[float, str]:
        if self.speed is not None:
            return self.speed, ""
        if _HIGHEST_SOUND_HZ <= frequency_hz < _LOWEST_RADIO_HZ:
            raise ValueError(f"{frequency_hz:g} Hz could be sound or radio. Give --speed, in metres a second.")
        speed, medium = (_SOUND, "sound in air") if frequency_hz < _HIGHEST_SOUND_HZ else (_LIGHT, "light")
        return speed, f" ({medium}; --speed changes this)"


def from_flags(
    array: str | None,
    positions: str | None,
    spacing: str | None,
    speed: float | None,
    elevation: bool,
    files: Sequence[os.PathLike[str]] = (),
    variable: str | None = None,
) -> Geometry:
    """A bare number is in wavelengths, unless --speed is given, which has no use but to convert metres."""
    if speed is not None:
        check_positive("--speed", speed)
    if array is not None and positions is not None:
        raise ValueError("--array and --positions both describe the sensors. Give one of them.")
    if array is not None:
        layout, flag = parse_layout(array), "--array"
    elif positions is not None:
        layout, flag = _parse_positions(positions), "--positions"
    else:
        layout, flag = _stored_layout(files, variable), "the file's element_geometry"
    if layout.size is not None and spacing is not None:
        raise ValueError(f"--spacing is the step of a grid, but {flag} already gives the lengths. Leave --spacing out.")
    if layout.size is None and spacing is None and speed is not None:
        raise ValueError("--speed converts a spacing in metres; give that too, as in --spacing 0.04m.")
    size = layout.size or parse_length(spacing or "0.5")
    if size is None:
        raise ValueError(
            f"--spacing takes wavelengths, such as 0.5, or a length, such as 0.04m or 40mm; got {spacing!r}."
        )
    return Geometry(layout, Length(size.value, size.in_metres or speed is not None), speed, elevation, flag)


def _parse_positions(text: str) -> Placement:
    if os.path.isfile(text) or re.search(r"[/\\]|\.[a-zA-Z]{3,}$", text):
        from mesa_jax.recordings.formats.positions import read_positions

        values, unit_m = read_positions(text)
    else:
        listed, unit_m = split_unit(text.replace("\N{MINUS SIGN}", "-").rstrip("; "))
        rows = [row.strip("[]() ").replace(",", " ").split() for row in listed.split(";")]
        try:
            values = np.array([[float(number) for number in row] for row in rows])
        except ValueError:
            values = np.zeros((0, 0))
        values = values.ravel() if 1 in values.shape else values
        if values.shape[1:] not in ((), (2,), (3,)) or len(values) < 2:
            raise ValueError(f"{_POSITIONS_FORM}; got {text[:200]!r}.")
    check_sensor_count(len(values))
    if not np.isfinite(values).all():
        raise ValueError("--positions must be finite.")
    return Placement(np.asarray(values, float), Length(unit_m or 1.0, unit_m is not None))


def _stored_layout(files: Sequence[os.PathLike[str]], variable: str | None) -> Placement:
    from mesa_jax.recordings.formats.choice import stored_positions

    positions = stored_positions(files, variable) if files else None
    if positions is None:
        raise ValueError(
            "Describe the sensors with --array, such as --array ula:4 or --array circular:5,0.42, or with --positions."
        )
    return Placement(positions, Length(1.0, True))


def warn_of_contradiction(
    geometry: Geometry, channels: Sequence[int], positions_m: np.ndarray | None, frequency_hz: float | None
) -> None:
    """Compare the given array with the file's own, wherever its origin is, and in shape alone if no length is known."""
    if positions_m is None:
        return
    given = geometry.size.value * in_space(geometry.layout.pattern[list(channels)], np)
    given, stored = given - given.mean(0), positions_m - positions_m.mean(0)
    if not geometry.size.in_metres:
        is_radio = frequency_hz is not None and frequency_hz >= _LOWEST_RADIO_HZ
        given *= _LIGHT / frequency_hz if is_radio else np.linalg.norm(stored) / np.linalg.norm(given)  # type: ignore[operator]
    gaps = np.linalg.norm(given - stored, axis=1)
    if gaps.max() > _SAME_PLACE * np.linalg.norm(stored, axis=1).max():
        warnings.warn(
            f"{geometry.flag} contradicts the file's element_geometry: measured from the array's centre, channel "
            f"{channels[gaps.argmax()]} is {gaps.max():.3g} m from its place there. Leave {geometry.flag} out to use "
            "the file's.",
            stacklevel=1,
        )


def warn_of_order(geometry: Geometry, channels: Sequence[int]) -> None:
    """--channels picks channels and moves none. Out of order, it was probably meant to mend a miswired file."""
    if list(channels) == sorted(channels):
        return
    pattern = geometry.layout.pattern.copy()
    pattern[list(channels)] = pattern[sorted(channels)]
    if geometry.layout.indices is not None:
        mended = f"--array {','.join(map(str, pattern))}"
    else:
        rows = np.round(pattern.reshape(len(pattern), -1) * geometry.size.value, 9)
        points = (";" if pattern.ndim > 1 else ",").join(",".join(f"{x:z.5g}" for x in row) for row in rows)
        mended = f'"--positions={points}{"m" * geometry.size.in_metres}"'
    warnings.warn(
        f"The order of --channels changes nothing: each channel keeps its own place in {geometry.flag}. If that is "
        f"the order of the channels along the array, give {mended}.",
        stacklevel=1,
    )
