"""A described array, and the array that a recording's wavelengths make of it."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import in_space
from mesa_jax.arrays.coupling import coupling_among
from mesa_jax.arrays.geometries import Length, Placement
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.tables import Table
from mesa_jax.frontend.load import Recording

# In air at 20 degrees Celsius, and in a vacuum.
_SOUND, _LIGHT = 343.0, 299_792_458.0
# Arrays that listen to sound work below the first frequency, and those above the second are for radio.
_HIGHEST_SOUND_HZ, _LOWEST_RADIO_HZ = 1e5, 2e7
# Two descriptions of an array agree within this share of its radius, which moves an angle by about a degree.
_SAME_PLACE = 0.02


class Geometry(NamedTuple):
    """The described sensors, at `layout.pattern` times `size`.

    `origin` says in a message where they were described. `given` is the caller's own array, if they came as one.
    With a `table` of responses, the layout says only how many they are.
    """

    layout: Placement
    size: Length
    speed: float | None
    elevation: bool
    origin: str
    given: AnyArray | None = None
    table: Table | None = None
    distance: bool = False

    def array(self, wavelengths: Any, sensors: Sequence[int] | None = None, frequencies_hz: Any = None) -> AnyArray:
        """These sensors, or all, before any `distance`. The wavelengths are in the unit of `size`."""
        every, given = list(range(self.layout.num_sensors)), self.given
        kept = every if sensors is None else list(sensors)
        is_unchanged = kept == every and not self.size.in_metres and self.table is None
        if given is not None and is_unchanged and self.elevation == given.elevation and not has_grid(given):
            return given  # A line is built again, since that is when it warns.
        array: AnyArray
        if self.table is None:
            array = Placement(self.layout.pattern[kept]).build(self.size.value, wavelengths, self.elevation)
        else:
            table = _table_at(self.table, frequencies_hz)
            responses = table.responses[..., kept, :]  # at unit mean power, so that an SNR is that at the sensors
            levels = np.sqrt(np.mean(np.abs(responses) ** 2, axis=(-2, -1), keepdims=True))
            array = MeasuredArray(responses / np.where(levels > 0, levels, 1), *table[1:], self.elevation)
        errors = {name: getattr(given, name, None) for name in ("gains", "position_offsets")}
        errors = {name: np.asarray(values)[kept] for name, values in errors.items() if values is not None}
        errors |= {} if given is None or given.coupling is None else {"coupling": coupling_among(given.coupling, kept)}
        return array.with_errors(**errors) if errors else array

    @property
    def has_own_bands(self) -> bool:
        """Whether the caller's array, or the table, says what the response is in each band."""
        if self.table is not None:
            return self.table.responses[..., 0, 0].size > 1
        return self.given is not None and bool(band_axis(self.given))

    def wavelengths(self, frequencies_hz: Any) -> tuple[Any, list[str]]:
        """The wavelength of a frequency, or of each of several, in the unit of `size`; and a note on the conversion."""
        if self.table is not None:
            return np.ones(np.shape(frequencies_hz)), []
        if not self.size.in_metres:
            return self._own_wavelengths(frequencies_hz)
        if frequencies_hz is None:
            raise InputError("An array in metres needs `frequency_hz`, in hertz, because the file does not give one.")
        speed, assumed = self._speed_at(float(np.median(frequencies_hz)))
        if np.ndim(frequencies_hz):
            return speed / frequencies_hz, [f"The waves travel at {speed:g} m/s{assumed}."]
        wavelength, conditions = speed / frequencies_hz, f"at {frequencies_hz:.5g} Hz and {speed:g} m/s{assumed}"
        if self.origin != "`array`":
            return wavelength, [f"A wavelength is {wavelength:.4g} m {conditions}."]
        return wavelength, [f"{self.size.value:g} m is {self.size.value / wavelength:.4g} wavelengths {conditions}."]

    def _own_wavelengths(self, frequencies_hz: Any) -> tuple[Any, list[str]]:
        own = np.asarray(getattr(self.given, "wavelengths", 1.0))
        if own.shape != np.shape(frequencies_hz):
            bands = f"{np.size(frequencies_hz)} bands" if np.ndim(frequencies_hz) else "no bands"
            raise InputError(
                f"The recording has {bands}, and the array has {own.size} wavelength{'s' * (own.size > 1)}. Give the "
                'array in lengths, as in "circular:6,46mm", or in metres with `speed` and no wavelengths of its own.'
            )
        if own.ndim or frequencies_hz is None:
            return own if own.ndim else float(own), []
        if own != 1:
            return float(own), [f"Took the array's own wavelength, {own:.4g}, to be that of {frequencies_hz:.5g} Hz."]
        if frequencies_hz < _HIGHEST_SOUND_HZ:
            warnings.warn(self._no_unit(), stacklevel=1)
        return 1.0, []

    def _no_unit(self) -> str:
        if self.given is not None:
            return "The array's lengths are taken as wavelengths. If they are metres, give `speed`, such as 343."
        if self.layout.size is None:
            return f'The spacing is taken as {self.size.value:g} wavelengths. For a length, write `spacing="0.04m"`.'
        return f"The lengths in {self.origin} are taken as wavelengths. Add a unit, as in 46mm, or x_mm in a heading."

    def _speed_at(self, frequency_hz: float) -> tuple[float, str]:
        if self.speed is not None:
            return self.speed, ""
        if _HIGHEST_SOUND_HZ <= frequency_hz < _LOWEST_RADIO_HZ:
            raise InputError(f"{frequency_hz:g} Hz could be sound or radio. Give `speed`, in metres a second.")
        speed, medium = (_SOUND, "sound in air") if frequency_hz < _HIGHEST_SOUND_HZ else (_LIGHT, "light")
        return speed, f" ({medium}; `speed` changes this)"


def _table_at(table: Table, frequencies_hz: Any) -> Table:
    """At the recording's frequencies. Where either does not give them, the table is taken as it is if it fits."""
    if frequencies_hz is not None and table.frequencies_hz is not None:
        return table.at(frequencies_hz)
    if (bands := table.responses[..., 0, 0].size) != np.size(frequencies_hz):
        fix = "Give the table its frequencies" if table.frequencies_hz is None else "Give `frequency_hz`"
        raise InputError(f"The table has {bands} bands, and the recording {np.size(frequencies_hz)}. {fix}.")
    return table._replace(responses=table.responses.reshape(np.shape(frequencies_hz) + table.responses.shape[-2:]))


def warn_of_contradiction(geometry: Geometry, recording: Recording) -> None:
    """Compare the given array with the file's own, wherever its origin is, and in shape alone if no length is known."""
    channels, positions_m, frequency_hz = recording.channels, recording.positions_m, recording.frequency_hz
    if positions_m is None or not geometry.layout.pattern.any():
        return
    given = geometry.size.value * in_space(geometry.layout.pattern[list(recording.sensors or channels)], np)
    given, stored = given - given.mean(0), positions_m - positions_m.mean(0)
    if not geometry.size.in_metres:
        is_radio = frequency_hz is not None and frequency_hz >= _LOWEST_RADIO_HZ
        given *= _LIGHT / frequency_hz if is_radio else np.linalg.norm(stored) / np.linalg.norm(given)  # type: ignore[operator]
    gaps = np.linalg.norm(given - stored, axis=1)
    if gaps.max() > _SAME_PLACE * np.linalg.norm(stored, axis=1).max():
        warnings.warn(
            f"{geometry.origin} contradicts the file's element_geometry: measured from the array's centre, channel "
            f"{channels[gaps.argmax()]} is {gaps.max():.3g} m from its place there. Leave {geometry.origin} out to use "
            "the file's.",
            stacklevel=1,
        )


def warn_of_order(geometry: Geometry, channels: Sequence[int]) -> None:
    """`channels` picks channels and moves none. Out of order, it was probably meant to mend a miswired file."""
    if list(channels) == sorted(channels) or geometry.table is not None:
        return
    pattern = geometry.layout.pattern.copy()
    pattern[list(channels)] = pattern[sorted(channels)]
    if geometry.layout.indices is not None:
        mended = f'`array="{",".join(map(str, pattern))}"`'
    else:
        rows = np.round(pattern.reshape(len(pattern), -1) * geometry.size.value, 9)
        points = (";" if pattern.ndim > 1 else ",").join(",".join(f"{x:z.5g}" for x in row) for row in rows)
        mended = f'`positions="{points}{"m" * geometry.size.in_metres}"`'
    warnings.warn(
        f"The order of `channels` changes nothing: each channel keeps its own place in {geometry.origin}. If that is "
        f"the order of the channels along the array, give {mended}.",
        stacklevel=1,
    )
