"""`load_recording`: any supported file to a covariance, with every assumption stated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from mesa_jax.recordings import layout, reduction
from mesa_jax.recordings.formats.choice import Paths, Request, listed_paths, open_recording
from mesa_jax.recordings.formats.memory import is_in_memory, open_memory
from mesa_jax.recordings.formats.pairs import POLAR, RECTANGULAR
from mesa_jax.recordings.formats.stored import naming
from mesa_jax.recordings.screening import screen_values
from mesa_jax.recordings.signals.choice import Tuning, reduce_samples
from mesa_jax.scalars import whole_number


class Sensors(Protocol):
    """Any kind of array. Reading a file needs only its size."""

    @property
    def num_sensors(self) -> int:
        """The number of channels."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A file reduced to what the estimators need.

    Attributes:
        covariance: `(sensors, sensors)`, or `(frames, sensors, sensors)` for a stack; complex128. With bands, their
            axis comes before the sensors.
        num_snapshots: The snapshots behind it: None if unknown, and one for each frame if they differ. With bands, the
            effective number in each band, which need not be whole.
        kind: What the file was taken to hold: "snapshots" or "covariance".
        channels: The file's channels that the covariance covers, in its order.
        dead_channels: Those of them that are silent or stuck. They are still in the covariance.
        num_dropped: The snapshots left out because they hold NaN or infinity.
        frequency_hz: The frequency analysed, or the carrier, if one is known. None with bands.
        notes: What was assumed, a sentence each.
        frequencies_hz: The centre of each band, ascending; None without bands.
        positions_m: `(sensors, 3)`, for `channels`, if the file gives its array's geometry.
    """

    covariance: np.ndarray
    num_snapshots: int | float | np.ndarray | None
    kind: str
    channels: tuple[int, ...]
    dead_channels: tuple[int, ...]
    num_dropped: int
    frequency_hz: float | None
    notes: tuple[str, ...]
    frequencies_hz: np.ndarray | None = None
    positions_m: np.ndarray | None = None


def load_recording(
    path: Paths | ArrayLike,
    array: Sensors | None = None,
    *,
    channels: Iterable[int] | None = None,
    variable: str | None = None,
    kind: str | None = None,
    sensor_axis: int | None = None,
    frame_axis: int | None = None,
    num_snapshots: int | None = None,
    columns: str | None = None,
    column_order: str | None = None,
    frequency_hz: float | None = None,
    sample_rate_hz: float | None = None,
    phase_sign: int = 1,
    band_hz: Sequence[float] | str | None = None,
    offset_hz: float | None = None,
    bandwidth_hz: float | None = None,
    remove_dc: bool = False,
) -> Recording:
    """Read `.npy`, `.npz`, `.mat`, SigMF, raw I/Q, WAV, CSV or TSV, and reduce it to `Y Y^H / L` in pieces.

    What is ambiguous raises `ValueError` and names the argument that settles it. Nothing is unpickled.

    Args:
        path: The file, or several whose channels follow each other in the order given. Or the values
            themselves, as a NumPy or JAX array.
        array: All of the file's channels. Its size finds the sensor axis. Without it, that is the shorter of two
            axes or the middle of three.
        channels: The channels to keep, counted from 0.
        variable: The variable in a `.npz` or `.mat` file, or the recording in a SigMF archive, if several fit.
        kind: "snapshots" or "covariance". By default a square Hermitian matrix is a covariance.
        sensor_axis: The axis of the sensors, if several fit.
        frame_axis: The axis of the frames in a stack. By default the first, or the last if the sensors are first.
        num_snapshots: The count behind a stored covariance, or the number of independent snapshots.
        columns: How real columns pair up: "real-imag" (in turn), "reals-imags" (all real parts first), or
            magnitude and phase in turn as "mag-deg", "mag-rad", "db-deg" or "db-rad".
        column_order: "file" or "name", for a text table whose numbered columns are out of order.
        frequency_hz: For a real signal, the frequency to analyse (by default the strongest). Otherwise the carrier.
        sample_rate_hz: The sample rate, where the file does not say. It declares real values to be signals.
        phase_sign: -1 for data whose steering vector is `exp(-2j pi indices f)`.
        band_hz: For a real signal, give a covariance for each useful band between `(low, high)`, or with "auto" for
            all of them. Other data ignore "auto".
        offset_hz: In complex samples, the carrier to keep, counted from the centre frequency. By default 0.
        bandwidth_hz: The width to keep around it. The sample rate must be known.
        remove_dc: Subtract each channel's mean from complex samples. A real signal never keeps its mean.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/iq.npy", np.exp(1j * np.arange(400.0)).reshape(100, 4))
        ...     recording = load_recording(f"{folder}/iq.npy")
        >>> recording.covariance.shape, recording.notes
        ((4, 4), ('Read 100 x 4 complex values as snapshots x sensors.',))
    """
    _check_choice("kind", kind, (None, "snapshots", "covariance"))
    _check_choice("columns", columns, (None, *RECTANGULAR, *POLAR))
    _check_choice("column_order", column_order, (None, "file", "name"))
    _check_choice("phase_sign", phase_sign, (1, -1))
    if num_snapshots is not None:
        whole_number("`num_snapshots`", num_snapshots, 1)
    tuning = Tuning(frequency_hz, sample_rate_hz, band_hz, offset_hz, bandwidth_hz, remove_dc)
    num_sensors, paths = _num_sensors(array), [] if is_in_memory(path) else listed_paths(cast(Paths, path))
    is_signal = sample_rate_hz is not None and bandwidth_hz is None
    request = Request(num_sensors, variable, sensor_axis, columns, column_order, is_signal)
    with naming(*paths), open_recording(paths, request) if paths else open_memory(path, columns) as stored:
        found = layout.find_layout(stored, num_sensors, kind, sensor_axis, frame_axis)
        frames = layout.arranged(stored, found)
        chosen = _checked_channels(channels, frames.shape[1])
        reduction.check_covariance_size(reduction.with_channels(frames, chosen))
        reduced, frequency_hz, frequencies_hz, steps = reduce_samples(frames, stored, found.kind, chosen, tuning)
        notes = [*stored.notes, layout.describe(stored, found), *steps]
        dead = screen_values(reduced, chosen)
    covariance = reduced.covariance[0] if found.frame_axis is None else reduced.covariance
    if phase_sign == -1:
        covariance = covariance.conj()
        notes.append("Conjugated the data, whose phase sign is -1.")
    count = num_snapshots or _common(reduced.counts)
    positions = None if stored.positions_m is None else stored.positions_m[list(chosen)]
    return Recording(
        covariance,
        count,
        found.kind,
        chosen,
        dead,
        reduced.dropped,
        frequency_hz,
        tuple(notes),
        frequencies_hz,
        positions,
    )


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        listed = ", ".join(str(choice) for choice in choices if choice is not None)
        raise ValueError(f"`{name}` must be one of {listed}; got {value!r}.")


def _num_sensors(array: Sensors | None) -> int | None:
    if array is not None and not hasattr(array, "num_sensors"):
        raise ValueError(
            f"array must be a LinearArray or a SensorArray, such as LinearArray([0, 1, 4]); got {type(array).__name__}."
        )
    return None if array is None else array.num_sensors


def _checked_channels(channels: Iterable[int] | None, count: int) -> tuple[int, ...]:
    chosen = tuple(range(count) if channels is None else (whole_number("Each of `channels`", c, 0) for c in channels))
    if len(chosen) < 2:
        raise ValueError(f"Finding a direction takes at least two channels; got {len(chosen)}.")
    if max(chosen) >= count:
        raise ValueError(f"There is no channel {max(chosen)}: `channels` counts the file's from 0 to {count - 1}.")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"`channels` lists a channel twice: {list(chosen)}.")
    return chosen


def _common(counts: np.ndarray | None) -> int | float | np.ndarray | None:
    return counts if counts is None or np.any(counts != counts[0]) else counts[0].item()
