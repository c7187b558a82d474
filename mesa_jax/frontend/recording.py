"""The one way from samples to screened covariances, which estimates, tracks and calibrations all take.

    open                 source.open_source            the channels and the span to read
    frame                frames.cut_frames             one frame for an estimate, many for a track
    form covariances     covariances.form_covariances
    screen               screening.Screen              refusals, dead channels and warnings

`read_frames` runs the last three on an open source, and gives a `Recording` for each frame.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax.frontend.covariances import form_covariances
from mesa_jax.frontend.frames import Framing, cut_frames, plan_one_frame
from mesa_jax.frontend.screening import Screen, Screened
from mesa_jax.frontend.source import Hertz, ReadOptions, Sensors, Source, open_source
from mesa_jax.frontend.wiring_faults import Miswiring
from mesa_jax.io.readers import Paths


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
        sensors: The index in the array of each of `channels`. The two are equal if it describes the whole file.
        faults: The faults that drew a warning, in order: "out_of_step", "late_channel",
            "reversed_polarity", "clipping", "impulses" (with `robust=False`) and "changing_scene". `analyse` may add
            "common_noise".
        dc_offsets: `([frames,] sensors)`: what was subtracted from complex samples, if anything was.
        miswiring: The `signs` and `delays_s` of `channels`, if one is reversed or late. They are still in the
            covariance, and `analyse` undoes them.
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
    dc_offsets: np.ndarray | None = None
    miswiring: Miswiring | None = None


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
    frequency_hz: Hertz | None = None,
    sample_rate_hz: Hertz | None = None,
    phase_sign: int = 1,
    band_hz: Sequence[Hertz] | str | None = None,
    offset_hz: Hertz | None = None,
    bandwidth_hz: Hertz | None = None,
    remove_dc: bool | None = None,
    robust: bool | None = None,
    start: int | str | None = None,
    duration: int | str | None = None,
    format: str | None = None,
    num_channels: int | None = None,
    positions_m: ArrayLike | None = None,
    speed_m_s: float = 343.0,
) -> Recording:
    """Read NumPy, MATLAB, HDF5, SigMF, WAV, FLAC, raw samples, CSV or TSV, and reduce it to `Y Y^H / L` in pieces.

    What is ambiguous raises `InputError` and names the argument that settles it. Nothing is unpickled. A frequency
    or a rate is a number of hertz, or text such as "433MHz".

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
        remove_dc: Subtract each channel's mean from complex samples. By default it is subtracted unless it is a
            source: a wave from off broadside, or all that is there. A real signal never keeps its mean.
        robust: Give less weight to snapshots that stand out, as `robust_covariance` does. By default that is done
            where complex samples hold impulses, and the pulses of a source keep their weight.
        start: Where to begin: a time such as "12s", or a number of samples. In a stack it counts frames.
        duration: How much to read from there, in the same way.
        format: The type of raw samples, such as "s16le" or "cf32", whatever the file's extension.
        num_channels: The channels that a raw file interleaves, if `array` does not describe them all.
        positions_m: Where the array's sensors are, in metres. For a real signal, this bounds the delay between
            them, and so shows channels that are late or out of step.
        speed_m_s: The speed of the waves, for `positions_m`.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/iq.npy", np.exp(1j * np.arange(400.0)).reshape(100, 4))
        ...     recording = load_recording(f"{folder}/iq.npy")
        >>> recording.covariance.shape, recording.notes
        ((4, 4), ('Read 100 x 4 complex values as snapshots x sensors.',))
    """
    keywords = {name: value for name, value in locals().items() if name not in ("path", "array")}
    return read_recording(path, array, ReadOptions(**keywords))


def read_recording(
    origin: Paths | ArrayLike,
    array: Sensors | None,
    options: ReadOptions,
    describe: Callable[[Source], Source] = lambda source: source,
) -> Recording:
    """Read a whole recording as one frame. `describe` may add what the caller knows of the channels."""
    if hasattr(origin, "read"):
        raise InputError("A recording is read several times, so give its path or its values, and not an open file.")
    with open_source(origin, array, options) as source:
        ((_, recording),) = read_frames(describe(source), plan_one_frame(source))
    return recording


def read_frames(
    source: Source, framing: Framing, on_block: Callable[[Recording], None] | None = None
) -> Iterator[tuple[float, Recording]]:
    """Yield the time and the `Recording` of each frame, as soon as its last sample has arrived.

    A frame's covariance depends on its own samples, and on whether earlier ones had a DC offset. Where they hold
    nothing usable, it is zeros or NaN.

    Args:
        source: The open recording.
        framing: From `plan_one_frame` or `plan_frames`.
        on_block: Called with the latest frames, as one `Recording`, each time that they are checked for faults.

    Examples:
        >>> from mesa_jax.frontend.frames import plan_frames
        >>> sound = np.random.default_rng(0).normal(size=(4, 16000))
        >>> with open_source(sound, None, ReadOptions(sample_rate_hz=16000, band_hz="auto")) as source:
        ...     [(time, frame.covariance.shape) for time, frame in read_frames(source, plan_frames(source, "0.5s"))]
        [(0.25, (64, 4, 4)), (0.75, (64, 4, 4))]
    """

    def pass_on(block: Screened) -> None:
        if on_block is not None:
            on_block(_as_recording(block, source, is_stack=True))

    screen, had_offset = Screen(source, framing, pass_on), False
    for frame in cut_frames(source, framing):
        covariances = form_covariances(frame.samples, source, framing, had_offset)
        had_offset |= covariances.dc_offsets is not None
        screened = screen.add(frame, covariances)
        yield frame.time, _as_recording(screened, source, is_stack=source.is_stack and framing.is_whole)
    screen.finish()


def _as_recording(screened: Screened, source: Source, is_stack: bool) -> Recording:
    formed, options, positions_m = screened.covariances, source.options, source.stored.positions_m
    covariance = formed.moments.covariance if is_stack else formed.moments.covariance[0]
    notes, counts = (*source.notes, *formed.notes), formed.moments.counts
    if options.phase_sign == -1:
        covariance, notes = covariance.conj(), (*notes, "Conjugated the data, whose phase sign is -1.")
    num_snapshots = counts if counts is None or np.any(counts != counts[0]) else counts[0].item()
    return Recording(
        covariance=covariance,
        num_snapshots=options.num_snapshots or num_snapshots,
        kind=source.kind,
        channels=source.channels,
        dead_channels=screened.dead_channels,
        num_dropped=formed.moments.num_dropped,
        frequency_hz=formed.frequency_hz,
        notes=notes,
        frequencies_hz=formed.frequencies_hz,
        positions_m=None if positions_m is None else positions_m[list(source.channels)],
        sensors=source.sensors,
        faults=screened.faults,
        dc_offsets=formed.dc_offsets if is_stack or formed.dc_offsets is None else formed.dc_offsets[0],
        miswiring=screened.miswiring,
    )
