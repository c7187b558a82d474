"""From a file or a stream to its tracks: the way of `analyse`, with many frames, and the tracker as the solver."""

import contextlib
import dataclasses
import functools
import itertools
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax import _progress
from mesa_jax._checks import InputError, warn
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache, search
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.analysis.observation import (
    Observation,
    as_corrections,
    describe_source,
    match_geometry,
    naming_origin,
    observe,
    options_for,
    screen_geometry,
)
from mesa_jax.analysis.summary import as_bearings
from mesa_jax.analysis.warnings import each_warning_once, warn_of_array
from mesa_jax.frontend.frames import Framing, plan_frames
from mesa_jax.frontend.messages import name_channels
from mesa_jax.frontend.recording import Recording, read_frames
from mesa_jax.frontend.source import ReadOptions, Time, open_source
from mesa_jax.frontend.wiring_faults import Miswiring
from mesa_jax.inference.calibration import Calibration
from mesa_jax.model.checks import check_solvable
from mesa_jax.model.estimate import IDEAL, named_model
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.prior import Prior, check_prior
from mesa_jax.tracking import tracker
from mesa_jax.tracking.tracker import Tracks

# Trackers are kept for this many sets of live channels, so that one that comes and goes builds none again.
_MAX_TRACKERS = 8


class TrackOptions(NamedTuple):
    """How to track. Each field is a flag of `mesa-jax track`."""

    frame: Time | None = None
    max_sources: int = tracker.DEFAULT_MAX_SOURCES
    model: str = "auto"
    prior: Prior = Prior()
    calibration: Calibration | str | os.PathLike[str] | None = None
    bearings: bool = False
    gains: Any = None


class TrackedFrame(NamedTuple):
    """The emitters present in one frame, in the order of their ids, as NumPy arrays, and the notes that are new."""

    time: float
    tracks: Tracks
    bearings_deg: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def columns(self) -> dict[str, np.ndarray]:
        """Return the fields that apply, under the names and in the order that the JSON lines have."""
        fields = vars(self.tracks) | {"bearings_deg": self.bearings_deg}
        return {name: values for name, values in fields.items() if values is not None}


class Tracking(NamedTuple):
    """A recording that is being tracked. Iterate over `frames` once.

    Attributes:
        observation: That of the first frame, with the notes and the array.
        is_timed: Whether a frame's time is in seconds, and not its number.
    """

    observation: Observation
    is_timed: bool
    frames: Iterator[TrackedFrame]


class _Tracker(NamedTuple):
    """The compiled tracker for one set of live channels.

    Attributes:
        selection: Takes a frame's covariance to those channels, and to the bands of the program.
        step: From the memory, such a covariance and its snapshots, to the next memory and the tracks.
        empty: The memory before any frame.
    """

    selection: tuple[np.ndarray, ...]
    step: Callable[[Any, np.ndarray, float], tuple[Any, Tracks]]
    empty: Any


@contextlib.contextmanager
def open_tracks(
    origin: Any, geometry: Geometry, read_options: ReadOptions, options: TrackOptions
) -> Iterator[Tracking]:
    """Open files or a stream until the block ends, read the first frame, and refuse what cannot be tracked."""
    named_model(options.model)
    corrections = as_corrections(options.calibration, options.gains)
    read_options = options_for(geometry, read_options, in_bands=corrections.allows_bands)
    issued: list[str] = []
    miswiring: Miswiring | None = None  # that only the geometry shows

    def with_miswiring(recording: Recording) -> Recording:
        if miswiring is None or recording.miswiring is not None:
            return recording
        return dataclasses.replace(recording, miswiring=miswiring)

    def observe_frames(recording: Recording) -> Observation:
        return observe(match_geometry(recording, geometry, read_options), geometry, corrections)

    def screen_block(block: Recording) -> None:
        nonlocal miswiring
        with each_warning_once(issued):
            try:
                observation = observe_frames(with_miswiring(block))
            except InputError:  # Channels that make no array are reported for the frames in which they are dead.
                return
            screened = screen_geometry(observation)
            miswiring = miswiring if block.miswiring else screened.recording.miswiring

    with naming_origin(geometry), open_source(origin, geometry.layout, read_options) as source:
        framing = plan_frames(source, options.frame)
        if source.kind == "covariance" and read_options.num_snapshots is None:
            raise InputError("Tracking needs the number of snapshots behind each covariance. Give `num_snapshots`.")
        frames = read_frames(describe_source(geometry, corrections, source), framing, screen_block)
        frames = ((time, with_miswiring(frame)) for time, frame in frames)
        time, first = next(frames)
        has_array = len(first.channels) - len(first.dead_channels) >= 2
        with each_warning_once(issued):
            observation = observe_frames(first if has_array else dataclasses.replace(first, dead_channels=()))
        tracker.check_max_sources(observation.array, options.max_sources)
        check_prior(options.prior, 1, 1, observation.array)
        follower = _Follower(first, observation, observe_frames, framing, options, issued)
        yield Tracking(
            observation, framing.seconds is not None, follower.track(itertools.chain([(time, first)], frames))
        )


@dataclasses.dataclass(eq=False)
class _Follower:
    """Passes each frame to the tracker of its live channels. The tracks go on when a channel dies or recovers.

    Attributes:
        first, observation: The first frame as it was read, and as it was observed.
        observe: Makes the observation of any frame.
        issued: The warnings so far, none of which is repeated.
    """

    first: Recording
    observation: Observation
    observe: Callable[[Recording], Observation]
    framing: Framing
    options: TrackOptions
    issued: list[str]

    def track(self, frames: Iterator[tuple[float, Recording]]) -> Iterator[TrackedFrame]:
        """Yield the emitters of each frame."""
        tracker_without = functools.lru_cache(_MAX_TRACKERS)(self._tracker_without)
        current = tracker_without(self.observation.recording.dead_channels)
        assert current is not None
        memory, noted = current.empty, set(self.observation.recording.notes)
        for number, (time, recording) in enumerate(frames):
            _progress.doing("tracking frames", number, self.framing.num_frames)
            recording = self.observation.correct(recording)
            notes = tuple(note for note in recording.notes if note not in noted)
            noted.update(notes)
            own = tracker_without(recording.dead_channels)
            if own is not None and own is not current:
                current, memory = own, _carry_over(memory, own.empty)
            num_snapshots = 0 if own is None else recording.num_snapshots or 0  # With none, the frame is skipped.
            memory, tracks = current.step(memory, recording.covariance[current.selection], float(num_snapshots))
            present = np.argsort(tracks.ids)[np.sum(tracks.ids < 0) :]
            tracks = jax.tree.map(operator.itemgetter(present), tracks)
            bearings = as_bearings(tracks.angles_deg, self.observation.geometry.north_deg)
            yield TrackedFrame(time, tracks, bearings if self.options.bearings else None, notes)

    def _tracker_without(self, dead: tuple[int, ...]) -> _Tracker | None:
        """Return the tracker of the other channels, or None after a warning if they can give no direction."""
        with each_warning_once(self.issued):
            try:
                live = self.observe(dataclasses.replace(self.first, dead_channels=dead))
                check_solvable(live.array)
            except InputError as error:
                warn(f"Frames without {name_channels(dead)} are skipped. {error}")
                return None
            _warn_of_lost_side(live, self.observation)
            north_deg = live.geometry.north_deg if self.options.bearings else None
            warn_of_array(live.array, self.options.prior.sector_deg, north_deg)
        return _compile_tracker(live, self.first, self.framing, self.options)


def _compile_tracker(live: Observation, frame: Recording, framing: Framing, options: TrackOptions) -> _Tracker:
    """Return the tracker for an observation's channels and bands, among those of the frames as they are read."""
    array, has_bands = live.array, frame.frequencies_hz is not None
    model = (
        IDEAL if options.model == "ideal" else tracker.WIDEBAND_MODEL if has_bands else search.affordable_model(array)
    )
    padded, manifold = search.pad_bands(manifold_for(array, model, float, options.prior), multiple_on_few=1)
    axes: list[Any] = [[frame.channels.index(channel) for channel in live.channels]] * 2
    if frame.frequencies_hz is not None:
        bands = np.flatnonzero(np.isin(frame.frequencies_hz, np.asarray(live.recording.frequencies_hz)))
        axes.insert(0, bands if padded is None else bands[padded])
    selection, seconds = np.ix_(*axes), framing.seconds or tracker.DEFAULT_FRAME_SECONDS
    setting = tracker.Setting(manifold, model, replaced(options.prior, sector_deg=None), array.max_sources)
    empty = tracker.empty_memory(manifold, options.max_sources)
    advance = cache.program(tracker.advance, "track", setting, empty, frame.covariance[selection], 1.0, seconds)
    return _Tracker(
        selection, lambda memory, covariance, count: advance(setting, memory, covariance, count, seconds), empty
    )


def _carry_over(memory: Any, empty: Any) -> Any:
    """Return the memory for another array. If its directions have another form, tracks begin again with new ids."""
    if jax.tree.map(np.shape, jax.tree.leaves(memory)) == jax.tree.map(np.shape, jax.tree.leaves(empty)):
        return memory
    return empty._replace(next_id=memory.next_id)


def _warn_of_lost_side(live: Observation, first: Observation) -> None:
    """Warn if the channels that are left cannot tell a direction from its mirror image, as the first frame's could."""
    side = getattr(live.array, "half_space", None)
    if side is not None and getattr(first.array, "half_space", side) != side:
        warn(
            f"Without {name_channels(live.recording.dead_channels)}, the array cannot tell a direction from its mirror "
            f"image, so sources are reported where {side}."
        )
