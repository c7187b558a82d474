"""`load_recording`: any supported file to a covariance, with every assumption stated."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax.frontend import covariances
from mesa_jax.frontend import faults as find
from mesa_jax.frontend.opening import Selection, Sensors, opened
from mesa_jax.frontend.reduction import Tuning, reduce_samples
from mesa_jax.frontend.screening import screen_values
from mesa_jax.io.readers import Paths, Request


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
        sensors: The place in the array of each of `channels`. They are the same if it describes all of the file's.
        faults: Those of which a warning was given, in order: "out_of_step", "late_channel",
            "reversed_polarity", "clipping", "impulses" and "changing_scene". `analyse` may add "common_noise".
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
    sensors: tuple[int, ...] | None = None
    faults: tuple[str, ...] = ()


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
    robust: bool = False,
    start: int | str | None = None,
    duration: int | str | None = None,
    format: str | None = None,
    num_channels: int | None = None,
    positions_m: ArrayLike | None = None,
    speed_m_s: float = 343.0,
) -> Recording:
    """Read NumPy, MATLAB, HDF5, SigMF, WAV, FLAC, raw samples, CSV or TSV, and reduce it to `Y Y^H / L` in pieces.

    What is ambiguous raises `InputError` and names the argument that settles it. Nothing is unpickled.

    Args:
        path: The file, or several whose channels follow each other in the order given. Or the values
            themselves, as a NumPy or JAX array.
        array: All of the file's channels, or just those in `channels`. Its size finds the sensor axis. Without it,
            that is the shorter of two axes or the middle of three.
        channels: The channels to keep, counted from 0.
        variable: The variable in a `.npz`, `.mat` or HDF5 file, or the recording in a SigMF archive, if several fit.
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
        robust: Give less weight to snapshots that stand out, as `robust_covariance` does.
        start: Where to begin: a time such as "12s", or a number of samples. In a stack it counts frames.
        duration: How much to read from there, in the same way.
        format: The type of raw samples, such as "s16le" or "cf32", whatever the file's extension.
        num_channels: The channels that a raw file interleaves, if `array` does not describe them all.
        positions_m: Where the array's sensors are, in metres. For a real signal, this bounds the delay between
            them, and so shows channels that are late or out of step.
        speed_m_s: The speed of the waves, for `positions_m`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/iq.npy", np.exp(1j * np.arange(400.0)).reshape(100, 4))
        ...     recording = load_recording(f"{folder}/iq.npy")
        >>> recording.covariance.shape, recording.notes
        ((4, 4), ('Read 100 x 4 complex values as snapshots x sensors.',))
    """
    if hasattr(path, "read"):
        raise InputError("A recording is read several times, so give its path or its values, and not an open file.")
    tuning = Tuning(frequency_hz, sample_rate_hz, band_hz, offset_hz, bandwidth_hz, remove_dc, robust)
    request = Request(None, variable, sensor_axis, columns, column_order, format, num_channels)
    which = Selection(channels, kind, frame_axis, start, duration, phase_sign, num_snapshots, positions_m, speed_m_s)
    with opened(path, array, request, which, tuning) as found:
        covariances.check_covariance_size(found.samples)
        analysed = reduce_samples(found.frames, found.stored, found.kind, found.channels, tuning, found.positions_s)
        reduced, notes = analysed.reduced, [*found.notes, *analysed.notes]
        dead = screen_values(reduced, found.channels)
        faults = find.of_channels(found, dead) | find.over_time(found, analysed, dead, robust)
    for warning in faults.values():
        warnings.warn(warning, stacklevel=2)
    covariance = reduced.covariance if found.is_stack else reduced.covariance[0]
    if phase_sign == -1:
        covariance = covariance.conj()
        notes.append("Conjugated the data, whose phase sign is -1.")
    return Recording(
        covariance,
        num_snapshots or _common(reduced.counts),
        found.kind,
        found.channels,
        dead,
        reduced.dropped,
        analysed.frequency_hz,
        tuple(notes),
        analysed.frequencies_hz,
        found.stored_positions_m,
        found.sensors,
        tuple(faults),
    )


def _common(counts: np.ndarray | None) -> int | float | np.ndarray | None:
    return counts if counts is None or np.any(counts != counts[0]) else counts[0].item()
