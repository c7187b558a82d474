"""From a recording or a stream to its tracks, a frame at a time."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache, cautions, reading, solving
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.analysis.job import Job
from mesa_jax.analysis.reading import Observed
from mesa_jax.frontend.framing import Framed, open_frames
from mesa_jax.frontend.load import Recording
from mesa_jax.inference.calibration import Calibration
from mesa_jax.model.estimate import IDEAL, named_model
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.prior import Prior, check_prior
from mesa_jax.tracking import tracker


class Followed(NamedTuple):
    """What was read, and for each frame its time and the fields of the emitters present, in the order of their ids."""

    observed: Observed
    is_timed: bool
    frames: Iterator[tuple[float, dict[str, np.ndarray]]]


@contextlib.contextmanager
def follow(
    source: Any,
    geometry: Geometry,
    calibration: Calibration | None,
    model: str,
    prior: Prior,
    max_sources: int,
    **how: Any,
) -> Iterator[Followed]:
    """Check the input and prepare the tracker. `how` is the keywords of `open_frames`."""
    named_model(model)
    how = reading.keywords_for(geometry, reading.holds_in_bands(calibration), how)
    with reading.naming_origin(geometry), open_frames(source, geometry.layout, **how) as framed:
        if framed.kind == "covariance" and how.get("num_snapshots") is None:
            raise InputError("Tracking needs the number of snapshots behind each covariance. Give `num_snapshots`.")
        recording = reading.checked(_as_recording(framed), geometry, how["band_hz"])
        observed = reading.observe(recording, geometry, calibration)
        auto = solving.affordable_model(observed.array) if framed.frequencies_hz is None else tracker.ROOM
        job = Job(observed.covariance, 1, observed.array, auto if model == "auto" else IDEAL, prior)
        tracker.check_room(job.array, max_sources)
        check_prior(prior, 1, 1, job.array)
        for caution in cautions.of_array(job, bearings=False):
            warnings.warn(caution, stacklevel=1)
        kept: list[Any] = [[framed.channels.index(channel) for channel in observed.channels]] * 2
        if framed.frequencies_hz is not None and recording.frequencies_hz is not None:
            kept.insert(0, np.isin(framed.frequencies_hz, recording.frequencies_hz))
        yield Followed(observed, framed.frame_seconds is not None, _tracked(framed, np.ix_(*kept), job, max_sources))


def _as_recording(framed: Framed) -> Recording:
    """One with the frames' description, and no values."""
    shared = {name: value for name, value in vars(framed).items() if name in Recording.__dataclass_fields__}
    shape = (*getattr(framed.frequencies_hz, "shape", ()), *[len(framed.channels)] * 2)
    return Recording(np.zeros(shape, complex), None, num_dropped=0, **shared)


def _tracked(
    framed: Framed, kept: tuple[np.ndarray, ...], job: Job, max_sources: int
) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
    fill = partial(solving.with_filled_bands, manifold=manifold_for(job.array, job.model, float, job.prior), usual=1)
    (blank, manifold), seconds = fill(job.covariance), framed.frame_seconds or tracker.USUAL_SECONDS
    setting = tracker.Setting(manifold, job.model, replaced(job.prior, sector_deg=None), job.array.max_sources)
    memory = tracker.no_memory(manifold, max_sources)
    advance = cache.program(tracker.advance, "track", setting, memory, blank, 1.0, seconds)
    for number, frame in enumerate(framed):
        _progress.doing("tracking frames", number, framed.num_frames)
        covariance = fill(frame.covariance[kept])[0]
        memory, present = advance(setting, memory, covariance, frame.num_snapshots or 0.0, seconds)
        slots = np.argsort(present.ids)[np.sum(present.ids < 0) :]
        yield frame.time, {name: values[slots] for name, values in vars(present).items() if values is not None}
