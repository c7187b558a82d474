"""`Geometry`: the sensors as the caller described them, from which a recording's wavelengths make an array."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax._checks import InputError, check_positive, checked_flag, warn
from mesa_jax.arrays.coupling import coupling_among
from mesa_jax.arrays.geometries import Length, Placement, parse_layout, parse_length, split_unit
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, is_array, is_measured
from mesa_jax.arrays.linear import check_sensor_count
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.tables import Table
from mesa_jax.frontend.recording import Recording
from mesa_jax.io.readers import stored_positions
from mesa_jax.io.responses import read_response
from mesa_jax.io.stored import is_in_memory

# In metres a second: sound in air at 20 degrees Celsius, and light in a vacuum.
_SPEED_OF_SOUND, SPEED_OF_LIGHT = 343.0, 299_792_458.0
# Arrays for sound work below the first frequency, and those for radio above the second.
_MAX_SOUND_HZ, MIN_RADIO_HZ = 1e5, 2e7
# Latitudes and longitudes become x east and y north.
_AZIMUTH_OF_Y = 90.0
_POSITIONS_FORM = (
    '`positions` takes a CSV file, or numbers along a line such as `positions="-113,36,76,113mm"`, or points such as '
    '`positions="0,0;40,0;0,40mm"`. One unit (m, cm or mm) may end the list'
)


class Geometry(NamedTuple):
    """The described sensors, at `layout.pattern` times `size`.

    Attributes:
        speed: The waves' speed in metres a second, if the caller gave it.
        elevation, distance: Whether those are to be estimated.
        origin: Where the sensors were described, for messages.
        given: The caller's own array, if they came as one.
        table: Measured responses. With them, the layout says only how many sensors there are.
        north_deg: The azimuth from which compass bearings run. It is +x, unless the sensors are places on the Earth.
    """

    layout: Placement
    size: Length
    speed: float | None
    elevation: bool
    origin: str
    given: AnyArray | None = None
    table: Table | None = None
    distance: bool = False
    north_deg: float = 0.0

    def array(self, wavelengths: Any, sensors: Sequence[int] | None = None, frequencies_hz: Any = None) -> AnyArray:
        """Return the array of these sensors or of all, without `distance`. Wavelengths are in the unit of `size`."""
        every, given = list(range(self.layout.num_sensors)), self.given
        kept = every if sensors is None else list(sensors)
        is_unchanged = kept == every and not self.size.in_metres and self.table is None
        if given is not None and is_unchanged and self.elevation == given.elevation:
            return given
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
    def positions(self) -> np.ndarray:
        """The positions of all the sensors, in the unit of `size`."""
        return self.size.value * self.layout.pattern

    @property
    def is_grid(self) -> bool:
        """Whether the sensors were described as points of a line's grid, even if bands make a `SensorArray` of them."""
        return self.layout.indices is not None

    @property
    def has_own_bands(self) -> bool:
        """Whether the caller's array, or the table, says what the response is in each band."""
        if self.table is not None:
            return self.table.responses[..., 0, 0].size > 1
        return self.given is not None and bool(band_axis(self.given))

    def wavelengths(self, frequencies_hz: Any) -> tuple[Any, list[str]]:
        """Return the wavelength of one frequency or of several, in the unit of `size`, and a note on the conversion."""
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
        """Return the same for sensors that are not in metres: the array's own wavelengths, or 1."""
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
        if frequencies_hz < _MAX_SOUND_HZ:
            warn(self._missing_unit_warning())
        return 1.0, []

    def _missing_unit_warning(self) -> str:
        if self.given is not None:
            return "The array's lengths are taken as wavelengths. If they are metres, give `speed`, such as 343."
        if self.layout.size is None:
            return f'The spacing is taken as {self.size.value:g} wavelengths. For a length, write `spacing="0.04m"`.'
        return f"The lengths in {self.origin} are taken as wavelengths. Add a unit, as in 46mm, or x_mm in a heading."

    def _speed_at(self, frequency_hz: float) -> tuple[float, str]:
        """Return the waves' speed, and words for the note if it is assumed from the frequency."""
        if self.speed is not None:
            return self.speed, ""
        if _MAX_SOUND_HZ <= frequency_hz < MIN_RADIO_HZ:
            raise InputError(f"{frequency_hz:g} Hz could be sound or radio. Give `speed`, in metres a second.")
        speed, medium = (_SPEED_OF_SOUND, "sound in air") if frequency_hz < _MAX_SOUND_HZ else (SPEED_OF_LIGHT, "light")
        return speed, f" ({medium}; `speed` changes this)"


def describe_sensors(
    array: AnyArray | str | None,
    positions: Any = None,
    spacing: float | str | None = None,
    speed: float | None = None,
    *,
    elevation: bool = False,
    distance: bool = False,
    response: Any = None,
    recording: Any = None,
    variable: str | None = None,
) -> Geometry:
    """Return the geometry from whichever of its descriptions is given. The arguments are those of `analyse`.

    A bare number is in wavelengths, unless `speed` is given, which has no use but to convert metres. With no
    description, the geometry is the one that the recording's file holds.
    """
    if response is not None or is_measured(array):
        others = {"positions": positions, "spacing": spacing, "speed": speed} | ({"array": array} if response else {})
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(f"A measured response describes the sensors in full. Leave `{given[0]}` out.")
        geometry = _of_table(response or array, elevation)
    else:
        if speed is not None:
            check_positive("`speed`", speed)
        if array is not None and positions is not None:
            raise InputError("`array` and `positions` both describe the sensors. Give one of them.")
        if array is None or isinstance(array, str):
            layout, origin, is_geographic = _find_layout(array, positions, recording, variable)
            geometry = _of_layout(layout, origin, spacing, speed, elevation)
            geometry = geometry._replace(north_deg=_AZIMUTH_OF_Y * is_geographic)
        else:
            geometry = _of_object(array, spacing, speed, elevation)
    return geometry._replace(distance=geometry.distance or checked_flag("`distance`", distance))


def _find_layout(
    array: str | None, positions: Any, recording: Any, variable: str | None
) -> tuple[Placement, str, bool]:
    """Return the layout from the first description that is given, its name, and whether it is geographic."""
    if array is not None:
        return parse_layout(array), "`array`", False
    if isinstance(positions, str | os.PathLike):
        layout, is_geographic = _parse_positions(os.fspath(positions))
        return layout, "`positions`", is_geographic
    if positions is not None:
        return _layout_at(positions), "`positions`", False
    return _stored_layout(recording, variable), "the file's element_geometry", False


def _of_layout(
    layout: Placement, origin: str, spacing: float | str | None, speed: float | None, elevation: bool
) -> Geometry:
    if layout.size is not None and spacing is not None:
        raise InputError(
            f"`spacing` is the step of a grid, but {origin} already gives the lengths. Leave `spacing` out."
        )
    if layout.size is None and spacing is None and speed is not None:
        raise InputError('`speed` converts a spacing in metres; give that too, as in `spacing="0.04m"`.')
    size = layout.size or parse_length("0.5" if spacing is None else str(spacing))
    if size is None:
        raise InputError(
            f"`spacing` takes wavelengths, such as 0.5, or a length, such as 0.04m or 40mm; got {spacing!r}."
        )
    return Geometry(layout, Length(size.value, size.in_metres or speed is not None), speed, elevation, origin)


def _of_table(response: Any, elevation: bool) -> Geometry:
    """Return the geometry of a measured response, which is a `MeasuredArray` or its file."""
    given = jax.device_get(response) if is_measured(response) else None
    table, size = read_response(response) if given is None else given.table, Length(1.0, False)
    layout, origin = Placement(np.zeros(table.responses.shape[-2]), size), "`response`" if given is None else "`array`"
    return Geometry(layout, size, None, elevation or (given is not None and given.elevation), origin, given, table)


def _of_object(array: Any, spacing: Any, speed: float | None, elevation: bool) -> Geometry:
    """Return the geometry of a `LinearArray` or a `SensorArray`, in double precision."""
    if not is_array(array):
        raise InputError(
            f'`array` must be an array such as mj.ula(4), or text such as "0,1,4"; got {type(array).__name__}. '
            "Coordinates go in `positions`."
        )
    if spacing is not None:
        raise InputError("`spacing` is for a grid that is given as text. This array has its own lengths.")
    array = jax.tree.map(
        lambda leaf: np.asarray(leaf) * np.float64(1) if np.asarray(leaf).dtype.kind in "fc" else leaf, array
    )
    own = np.asarray(getattr(array, "wavelengths", 1))
    if speed is not None and (own.ndim or own != 1):
        raise InputError("`speed` gives the wavelengths, and this array has its own. Leave one of them out.")
    if getattr(array, "position_offsets", None) is not None and speed is not None:
        raise InputError("A line's offsets are in wavelengths. With `speed`, give a SensorArray in metres.")
    if has_grid(array):
        size, layout = Length(array.spacing, speed is not None), Placement(np.array(array.indices))
    else:
        size = Length(1.0, speed is not None)
        layout = Placement(np.asarray(array.positions, float), size)
    return Geometry(layout, size, speed, elevation or array.elevation, "`array`", array, distance=array.distance)


def _layout_at(positions: Any) -> Placement:
    values = np.asarray(positions)
    if values.dtype.kind not in "iuf" or values.ndim == 0 or values.shape[1:] not in ((), (2,), (3,)):
        raise InputError(f"`positions` must be real numbers of shape (M,), (M, 2) or (M, 3); got {values.shape}.")
    return Placement(values.astype(float), Length(1.0, False))


def _parse_positions(text: str) -> tuple[Placement, bool]:
    """Return the positions in a file, or in text such as "-113,36,76mm", and whether they are geographic."""
    is_geographic = False
    if os.path.isfile(text) or re.search(r"[/\\]|\.[a-zA-Z]{3,}$", text):
        from mesa_jax.io.positions import read_positions

        values, unit_m, is_geographic = read_positions(text)
    else:
        listed, unit_m = split_unit(text.replace("\N{MINUS SIGN}", "-").rstrip("; "))
        rows = [row.strip("[]() ").replace(",", " ").split() for row in listed.split(";")]
        try:
            values = np.array([[float(number) for number in row] for row in rows])
        except ValueError:
            values = np.zeros((0, 0))
        values = values.ravel() if 1 in values.shape else values
        if values.shape[1:] not in ((), (2,), (3,)) or len(values) < 2:
            raise InputError(f"{_POSITIONS_FORM}; got {text[:200]!r}.")
    check_sensor_count(len(values))
    if not np.isfinite(values).all():
        raise InputError("`positions` must be finite.")
    return Placement(np.asarray(values, float), Length(unit_m or 1.0, unit_m is not None)), is_geographic


def _stored_layout(recording: Any, variable: str | None) -> Placement:
    """Return the positions that a `Recording` or its file gives."""
    positions = None
    if isinstance(recording, Recording):
        if recording.positions_m is not None:  # The channels that were not read are never used.
            sensors = list(recording.sensors or recording.channels)
            positions = np.zeros((max(sensors) + 1, 3))
            positions[sensors] = recording.positions_m
    elif recording is not None and not is_in_memory(recording):
        positions = stored_positions(recording, variable)
    if positions is None:
        raise InputError(
            'Describe the sensors with `array`, such as `array="ula:4"` or `array="circular:5,0.42"`, or with '
            "`positions`."
        )
    return Placement(positions, Length(1.0, True))


def _table_at(table: Table, frequencies_hz: Any) -> Table:
    """Return the table at the recording's frequencies. If either lacks them, it is taken as it is where it fits."""
    if frequencies_hz is not None and table.frequencies_hz is not None:
        return table.at(frequencies_hz)
    if (bands := table.responses[..., 0, 0].size) != np.size(frequencies_hz):
        fix = "Give the table its frequencies" if table.frequencies_hz is None else "Give `frequency_hz`"
        raise InputError(f"The table has {bands} bands, and the recording {np.size(frequencies_hz)}. {fix}.")
    return table._replace(responses=table.responses.reshape(np.shape(frequencies_hz) + table.responses.shape[-2:]))
