"""From a recording and a geometry to an `Observation`: the live channels' covariances, and the array that fits them.

Estimates, tracks and calibrations all `read` (or for frames, `match_geometry`), `observe` and `screen_geometry`.
"""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.analysis.geometry import MIN_RADIO_HZ, SPEED_OF_LIGHT, Geometry
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.coordinates import in_space
from mesa_jax.arrays.geometries import Placement
from mesa_jax.arrays.kinds import AnyArray, with_distance
from mesa_jax.frontend.messages import TOO_FEW_ALIVE, name_channels
from mesa_jax.frontend.recording import Recording, read_recording
from mesa_jax.frontend.source import ReadOptions, Source
from mesa_jax.frontend.spatial_faults import find_common_noise, find_reversed_phase
from mesa_jax.frontend.waves import plane_waves
from mesa_jax.frontend.wiring_faults import Miswiring
from mesa_jax.inference.calibration import Calibration
from mesa_jax.io.calibration import load_calibration

# Two descriptions of an array agree within this share of its radius, which moves an angle by about a degree.
_POSITION_TOLERANCE = 0.02
# On fewer sensors in one band, a source with an echo too often looks like one with a reversed channel.
_MIN_SENSORS_TO_UNDO = 5


class Corrections(NamedTuple):
    """What the caller knows of the channels: a calibration of all, and the complex gains of those that are read."""

    calibration: Calibration | None = None
    gains: np.ndarray | None = None

    @property
    def allows_bands(self) -> bool:
        """Whether the calibration, if there is one, holds at more than one frequency."""
        return self.calibration is None or np.ndim(self.calibration.wavelengths) > 0  # type: ignore[arg-type]

    def gains_of(self, channels: Sequence[int]) -> np.ndarray:
        """Return the gains of the channels that are read, which are 1 unless given."""
        if self.gains is not None and len(self.gains) != len(channels):
            raise InputError(f"`gains` needs one for each of the {len(channels)} channels used; got {len(self.gains)}.")
        return np.ones(len(channels)) if self.gains is None else self.gains


class Observation(NamedTuple):
    """A recording, with the covariances and the array of its live channels.

    Attributes:
        channels: The live channels, as the file counts them.
        sensors: Their indices in the geometry.
        covariance: Without the `receiver_gains`.
        wavelengths: In the array's unit.
    """

    recording: Recording
    geometry: Geometry
    channels: list[int]
    sensors: list[int]
    covariance: np.ndarray
    array: AnyArray
    wavelengths: Any
    corrections: Corrections

    @property
    def undoes_miswiring(self) -> bool:
        """Whether reversed and late channels are put right: only if the caller has said nothing of their gains."""
        return self.corrections.gains is None and self.array.gains is None and self.geometry.table is None

    def receiver_gains(self, recording: Recording, frequencies_hz: Any) -> np.ndarray:
        """Return `([frequencies,] channels)`: the given gains, or else those of the miswiring that was found.

        They are divided out of the data, and not given to the array, since they act on diffuse noise too.
        """
        if recording.miswiring is None or not self.undoes_miswiring:
            return self.corrections.gains_of(recording.channels)
        return recording.miswiring.gains(0.0 if frequencies_hz is None else frequencies_hz)

    def correct(self, recording: Recording) -> Recording:
        """Return a recording of the same channels without the `receiver_gains`, and with notes on what was undone."""
        miswiring, notes = recording.miswiring if self.undoes_miswiring else None, recording.notes
        if miswiring is None and self.corrections.gains is None:
            return recording
        if miswiring is not None:
            for fault, marks in (("reversed polarity", miswiring.signs < 0), ("delay", miswiring.delays_s != 0)):
                if named := np.compress(marks, recording.channels).tolist():
                    notes += (f"Undid the {fault} of {name_channels(named)}. With `gains`, nothing is undone.",)
        gains = self.receiver_gains(recording, _hertz(recording))
        covariance = recording.covariance / (gains[..., None] * gains[..., None, :].conj())
        return dataclasses.replace(recording, covariance=covariance, notes=notes)

    def with_notes(self, *notes: str) -> "Observation":
        """Return a copy whose recording has these notes too."""
        joined = tuple(dict.fromkeys((*self.recording.notes, *notes)))
        return self._replace(recording=dataclasses.replace(self.recording, notes=joined))


_NONE = Corrections()


def read(
    origin: Any, geometry: Geometry, options: ReadOptions, corrections: Corrections = _NONE, *, in_bands: bool
) -> Recording:
    """Read files or values whole, as the geometry needs them: in bands if that is allowed and it can serve them."""
    options = options_for(geometry, options, in_bands=in_bands)
    with naming_origin(geometry):
        recording = read_recording(origin, geometry.layout, options, partial(describe_source, geometry, corrections))
    return match_geometry(recording, geometry, options)


def describe_source(geometry: Geometry, corrections: Corrections, source: Source) -> Source:
    """Return the source with the responses and the polarities that its channels are known to have."""
    gains, sensors = corrections.gains_of(source.channels), list(source.sensors)

    @cache
    def waves(frequency_hz: float | None) -> np.ndarray:
        # `observe` refuses and warns, for the channels that are alive.
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            array = _array_at(geometry, frequency_hz, sensors, corrections.calibration)[0]
            return gains[:, None] * plane_waves(array, range(len(sensors)))
        return np.zeros((len(sensors), 0))

    own = getattr(corrections.calibration or geometry.given, "gains", None)
    known = gains * np.asarray(own)[sensors] if own is not None and len(own) > max(sensors) else gains
    return source._replace(waves=waves, signs=np.where(known.real < 0, -1, 1))


def adopt(recording: Recording, geometry: Geometry) -> Recording:
    """Return a recording that the caller read already, with each of its channels given a sensor of the geometry."""
    size, channels = geometry.layout.num_sensors, recording.channels
    if size == len(channels) and (size <= max(channels) or recording.sensors == tuple(range(size))):
        sensors = tuple(range(size))
    elif size <= max(channels):
        raise InputError(
            f"The array has {size} sensors, but the recording has channel {max(channels)} (counted from 0). "
            f"{geometry.origin} describes all of the file's channels, or just the recording's {len(channels)}."
        )
    else:
        sensors = channels
        if size > len(channels) == max(channels) + 1:
            warn(f"The array has {size} sensors and the recording {len(channels)} channels: its first are used.")
    return match_geometry(dataclasses.replace(recording, sensors=sensors), geometry, ReadOptions())


def options_for(geometry: Geometry, options: ReadOptions, *, in_bands: bool) -> ReadOptions:
    """Return the options with what the geometry implies: the sensors' positions, and whether to form bands.

    Bands are the default if they are allowed, the geometry has a wavelength for each, and no one frequency is given.
    """
    has_wavelengths = geometry.size.in_metres or geometry.has_own_bands
    if options.band_hz is None:
        if in_bands and has_wavelengths and options.frequency_hz is None:
            options = dataclasses.replace(options, band_hz="auto")
    elif not has_wavelengths:
        example = '`spacing="0.04m"`' if geometry.given is None else "metres with `speed`"
        raise InputError(f"`band_hz` needs the array in lengths, such as {example}: each band has a wavelength.")
    if geometry.size.in_metres and geometry.layout.pattern.any():
        return dataclasses.replace(
            options, positions_m=geometry.positions, speed_m_s=geometry.speed or options.speed_m_s
        )
    return options


def match_geometry(recording: Recording, geometry: Geometry, options: ReadOptions) -> Recording:
    """Return the recording without the automatic bands that a table lacks, and warn where the two disagree."""
    _warn_of_order(geometry, recording.sensors or recording.channels)
    _warn_of_contradiction(geometry, recording)
    table, bands = geometry.table, recording.frequencies_hz
    if not isinstance(options.band_hz, str) or table is None or table.frequencies_hz is None or bands is None:
        return recording
    kept = table.covers(bands)
    if kept.all() or not kept.any():
        return recording
    notes = (*recording.notes, f"Left out {np.sum(~kept)} of the {len(kept)} bands, which are outside the table.")
    covariance = recording.covariance[..., kept, :, :]
    return dataclasses.replace(recording, covariance=covariance, frequencies_hz=bands[kept], notes=notes)


def observe(recording: Recording, geometry: Geometry, corrections: Corrections = _NONE) -> Observation:
    """Return the live channels' covariances and their array, at the recording's wavelengths.

    Dead channels are left out: the model gives each sensor the same signal, so a silent one would bias every angle.
    """
    live = [index for index, channel in enumerate(recording.channels) if channel not in recording.dead_channels]
    if len(live) < 2:
        raise InputError(TOO_FEW_ALIVE)
    channels = [recording.channels[index] for index in live]
    sensors = [(recording.sensors or recording.channels)[index] for index in live]
    array, wavelengths, conversion = _array_at(geometry, _hertz(recording), sensors, corrections.calibration)
    notes = [f"Took the array from {geometry.origin}."] * (geometry.origin[0] != "`") + conversion
    notes += [] if corrections.allows_bands else ["The calibration holds at one frequency only."]
    notes += [f"Left out dead channel {channel}." for channel in recording.dead_channels]
    observation = Observation(
        recording, geometry, channels, sensors, recording.covariance, array, wavelengths, corrections
    )
    corrected = observation.correct(recording)
    return observation._replace(covariance=corrected.covariance[..., live, :][..., live]).with_notes(
        *corrected.notes, *notes
    )


def screen_geometry(observation: Observation) -> Observation:
    """Warn of the faults that show only against the sensors' positions, and add them to the recording's.

    A reversed channel is put right if the data single it out, and refused if each of several would give its own angle.
    """
    geometry, known, size = observation.geometry, observation.recording.faults, len(observation.sensors)
    if not geometry.layout.pattern.any() or {"out_of_step", "impulses"} & set(known):
        return observation
    positions = in_space(geometry.positions[observation.sensors], np) / np.reshape(observation.wavelengths, (-1, 1, 1))
    frames = np.nan_to_num(observation.covariance, posinf=0, neginf=0).reshape(-1, len(positions), size, size)
    covariance, faults = frames.mean(0), list(known)
    if warning := find_common_noise(covariance, positions):
        if geometry.elevation:
            return observation.with_notes("A source straight overhead may be noise that is common to all channels.")
        warn(warning)
        faults.append("common_noise")
    is_calibrated = observation.array.gains is not None
    recording = observation.recording
    if not (is_calibrated or known) and (found := find_reversed_phase(covariance, positions, observation.channels)):
        if len(found[1]) > 1 and observation.undoes_miswiring:
            raise InputError(found[0])
        warn(found[0])
        faults.append("reversed_polarity")
        if len(found[1]) == 1 and size >= _MIN_SENSORS_TO_UNDO:
            signs = np.where(np.isin(recording.channels, found[1]), -1, 1)
            signs = signs if recording.miswiring is None else signs * recording.miswiring.signs
            recording = dataclasses.replace(recording, miswiring=Miswiring(signs, np.zeros(len(signs))))
            observation = observe(recording, geometry, observation.corrections)
    return observation._replace(recording=dataclasses.replace(observation.recording, faults=tuple(faults)))


def as_corrections(calibration: Calibration | str | os.PathLike[str] | None, gains: Any) -> Corrections:
    """Return the calibration, loaded from its file if it is given as one, and the gains, which must be usable."""
    if not (calibration is None or isinstance(calibration, Calibration)):
        calibration = load_calibration(calibration)
    if gains is None:
        return Corrections(calibration)
    try:
        values = np.array([complex(gain) for gain in gains])
    except (TypeError, ValueError):
        values = np.zeros(1)
    if not np.all(np.isfinite(values) & (values != 0)):
        raise InputError(
            f"`gains` takes a finite number other than 0 for each channel, such as 1,-1,0.5j; got {gains}."
        )
    return Corrections(calibration, values)


@contextlib.contextmanager
def naming_origin(geometry: Geometry) -> Iterator[None]:
    """Let a refusal from inside the block name the sensors as the caller described them."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace("`array`", geometry.origin),)
        raise


def _hertz(recording: Recording) -> Any:
    """Return the frequencies of the bands, or else the one frequency, which may be None."""
    return recording.frequency_hz if recording.frequencies_hz is None else recording.frequencies_hz


@ambiguity_unchecked()  # `warn_of_array` checks it, within the sector.
def _array_at(
    geometry: Geometry, hertz: Any, sensors: list[int], calibration: Calibration | None
) -> tuple[AnyArray, Any, list[str]]:
    """Return the array of these sensors at one frequency or several, its wavelengths, and a note on those."""
    wavelengths, conversion = geometry.wavelengths(hertz)
    if calibration is None:
        array = geometry.array(wavelengths, sensors, hertz)
    elif geometry.table is not None:
        raise InputError("A measured response is a calibration already. Leave `calibration` out.")
    else:
        array = _calibrated_array(geometry, wavelengths, sensors, calibration)
    return with_distance(array, wavelengths) if geometry.distance else array, wavelengths, conversion


def _calibrated_array(geometry: Geometry, wavelengths: Any, sensors: list[int], calibration: Calibration) -> AnyArray:
    # A calibration for positions applies to positions, even if at one frequency these are a line's grid.
    if calibration.indices is None and geometry.is_grid:
        geometry = geometry._replace(layout=Placement(geometry.layout.pattern.astype(float)), given=None)
    return calibration.apply(geometry.array(wavelengths), channels=sensors)


def _warn_of_contradiction(geometry: Geometry, recording: Recording) -> None:
    """Warn if the described array is not the file's own, wherever its origin is; by shape if no length is known."""
    channels, positions_m, frequency_hz = recording.channels, recording.positions_m, recording.frequency_hz
    if positions_m is None or not geometry.layout.pattern.any():
        return
    given = in_space(geometry.positions[list(recording.sensors or channels)], np)
    given, stored = given - given.mean(0), positions_m - positions_m.mean(0)
    if not geometry.size.in_metres:
        if frequency_hz is not None and frequency_hz >= MIN_RADIO_HZ:
            given *= SPEED_OF_LIGHT / frequency_hz
        else:
            given *= np.linalg.norm(stored) / np.linalg.norm(given)
    gaps = np.linalg.norm(given - stored, axis=1)
    if gaps.max() > _POSITION_TOLERANCE * np.linalg.norm(stored, axis=1).max():
        warn(
            f"{geometry.origin} contradicts the file's element_geometry: measured from the array's centre, channel "
            f"{channels[gaps.argmax()]} is {gaps.max():.3g} m from its place there. Leave {geometry.origin} out to use "
            "the file's.",
        )


def _warn_of_order(geometry: Geometry, channels: Sequence[int]) -> None:
    """Warn if `channels` is out of order. That moves no channel, and was probably meant to mend a miswired file."""
    if list(channels) == sorted(channels) or geometry.table is not None:
        return
    pattern = geometry.layout.pattern.copy()
    pattern[list(channels)] = pattern[sorted(channels)]
    if geometry.is_grid:
        mended = f'`array="{",".join(map(str, pattern))}"`'
    else:
        rows = np.round(pattern.reshape(len(pattern), -1) * geometry.size.value, 9)
        points = (";" if pattern.ndim > 1 else ",").join(",".join(f"{x:z.5g}" for x in row) for row in rows)
        mended = f'`positions="{points}{"m" * geometry.size.in_metres}"`'
    warn(
        f"The order of `channels` changes nothing: each channel keeps its own place in {geometry.origin}. If that is "
        f"the order of the channels along the array, give {mended}.",
    )
