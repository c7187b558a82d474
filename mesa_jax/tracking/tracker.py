"""The tracker's entry points, and its work on one frame: predict, measure, update, and report."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax._kernels.compiling import quick_jit, standard_promotion, varying_with
from mesa_jax._pytree import known
from mesa_jax.arrays.directions import step_directions
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold, invert_distances
from mesa_jax.model.checks import check_solvable, checked_covariance, checked_model, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Model
from mesa_jax.model.normalisation import angles_of, manifold_for, over_trials, screen_bands
from mesa_jax.model.prior import Prior, checked_prior
from mesa_jax.solver.problem import pose
from mesa_jax.tracking import track_table
from mesa_jax.tracking.measurements import measure
from mesa_jax.tracking.track_table import TrackTable

# The defaults of `max_sources` and `frame_seconds`.
DEFAULT_MAX_SOURCES, DEFAULT_FRAME_SECONDS = 4, 0.25
# The default model with bands. Without diffuse noise a room's reverberation makes tracks. The channels' errors are
# more than one frame can tell.
WIDEBAND_MODEL = Model(diffuse_noise=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tracks:
    """The emitters present in each frame: `(..., frames, max_sources)`, or `(max_sources,)` from `step`.

    Attributes:
        ids: -1 in an empty slot, where the other fields are NaN. A track keeps its slot, and no id is used again.
        angles_deg: Azimuths, from this frame and those before it.
        errors_deg: Their standard errors.
        powers: In this frame alone, summed over the bands.
        elevations_deg: None unless the array estimates them.
        distances: Likewise. A far source's distance is infinite.
    """

    ids: Array
    angles_deg: Array
    errors_deg: Array
    powers: Array
    elevations_deg: Array | None = None
    distances: Array | None = None


class Setting(NamedTuple):
    """What all the frames share. `max_resolved` is the number of sources that the array can resolve."""

    manifold: Manifold
    model: Model
    prior: Prior
    max_resolved: Any


class Memory(NamedTuple):
    """What one frame hands to the next."""

    table: TrackTable
    next_id: Any


class State(NamedTuple):
    """A tracker between two frames: a pytree whose structure and types stay the same."""

    array: AnyArray
    model: Model
    prior: Prior
    memory: Memory


@standard_promotion
def init(
    array: AnyArray, max_sources: int = DEFAULT_MAX_SOURCES, *, model: Model | None = None, prior: Prior | None = None
) -> State:
    """Return a tracker that has had no frame, for `step`. The arguments are those of `track`."""
    check_max_sources(array, max_sources)
    model = checked_model(WIDEBAND_MODEL if model is None and band_axis(array) else model, 1)
    prior = checked_prior(prior, 1, 1, array)
    return State(array, model, prior, empty_memory(manifold_for(array, model, float, prior), max_sources))


@standard_promotion
def step(
    state: State, covariance: ArrayLike, num_snapshots: Any, frame_seconds: Any = DEFAULT_FRAME_SECONDS
) -> tuple[State, Tracks]:
    """Take in one frame's `([bands,] M, M)` covariance, and return the next state and the emitters present.

    It is pure, so it serves `lax.scan` and `vmap`. The other arguments are those of `track`.
    """
    if not isinstance(state, State):
        raise InputError(f"state must come from tracking.init or tracking.step; got {type(state).__name__}.")
    covariance = checked_covariance(covariance, state.array)
    if trial_axes(covariance, state.array):
        raise InputError(f"step takes one frame; got the shape {covariance.shape}. Use track for many, or vmap.")
    check_positive("frame_seconds", frame_seconds)
    memory, present = _step(state, covariance, _checked_snapshots(num_snapshots, ()), frame_seconds)
    return state._replace(memory=memory), present


@standard_promotion
def track(
    covariances: ArrayLike,
    array: AnyArray,
    num_snapshots: Any,
    max_sources: int = DEFAULT_MAX_SOURCES,
    frame_seconds: Any = DEFAULT_FRAME_SECONDS,
    model: Model | None = None,
    prior: Prior | None = None,
) -> Tracks:
    """Follow emitters that move, start and stop. Each frame's result depends on no later frame, and has no derivative.

    Args:
        covariances: `(..., frames, [bands,] M, M)`, where leading axes are scenes. A frame of zeros or NaN is skipped.
        array: The sensors, in the covariances' order.
        num_snapshots: The independent snapshots in a frame and a band: one number, or one for each frame.
        max_sources: The most tracks at one time.
        frame_seconds: The time from one frame to the next. It sets how many frames a pause may last.
        model: The imperfections to allow in each frame. By default none, but with bands diffuse noise.
        prior: As for `mesa`.
    """
    state = init(array, max_sources, model=model, prior=prior)
    covariances = checked_covariance(covariances, array)
    if not (frames := trial_axes(covariances, array)):
        shape = ", ".join(map(str, (*band_axis(array), *covariances.shape[-2:])))
        raise InputError(f"track needs an axis of frames, as in (frames, {shape}); got {covariances.shape}.")
    check_positive("frame_seconds", frame_seconds)
    return _track(state, covariances, _checked_snapshots(num_snapshots, frames), frame_seconds)


def check_max_sources(array: AnyArray, max_sources: int) -> None:
    """Refuse more tracks than the array can resolve. The usual number is allowed, since they may take turns."""
    check_solvable(array)
    if whole_number("max_sources", max_sources, 1) > DEFAULT_MAX_SOURCES:
        checked_num_sources(max_sources, array, "max_sources")


def _checked_snapshots(num_snapshots: Any, frames: tuple[int, ...]) -> Any:
    """Return the snapshot counts as an array. One that is given for each frame may be zero, which skips that frame."""
    if not np.ndim(num_snapshots) or not frames:
        check_positive("num_snapshots", num_snapshots)
    elif np.shape(num_snapshots) != frames[-np.ndim(num_snapshots) :]:
        raise InputError(
            f"num_snapshots must be one number, or have the shape {frames}; got {np.shape(num_snapshots)}."
        )
    return jnp.asarray(num_snapshots) if known(num_snapshots) is None else np.asarray(num_snapshots, float)


def empty_memory(manifold: Manifold, max_sources: int) -> Memory:
    """Return what the first frame starts from."""
    return Memory(track_table.empty_table(manifold, max_sources + 1), np.zeros((), np.int32))


def advance(setting: Setting, memory: Memory, covariance: Array, snapshots: Any, seconds: Any) -> tuple[Memory, Tracks]:
    """Process one frame. The work is in the covariance's precision, and the memory keeps its own."""
    setting, memory, covariance, snapshots, seconds = lax.stop_gradient(
        (setting, memory, covariance, snapshots, seconds)
    )
    manifold, real = setting.manifold, covariance.real.dtype
    table = jax.tree.map(lambda leaf: jnp.asarray(leaf, real if leaf.dtype.kind == "f" else None), memory.table)
    snapshots, seconds = jnp.asarray(snapshots, real), jnp.asarray(seconds, real)
    table = track_table.predict(table, manifold, seconds)
    is_counted = jnp.isfinite(snapshots) & (snapshots > 0)
    bands = screen_bands(jnp.where(is_counted, covariance, 0), manifold.band_mask)
    problem = pose(bands.covariance, manifold, setting.prior, jnp.where(is_counted, snapshots, 1), model=setting.model)
    problem = dataclasses.replace(problem, prediction=track_table.prediction_of(table, problem))
    measured = measure(problem, bands, setting.model, table.powers, jnp.minimum(setting.max_resolved, len(table.ids)))
    after, powers = track_table.update(table, measured, manifold, seconds)
    coasted = track_table.coast(table, seconds)
    table = jax.tree.map(partial(jnp.where, bands.valid), after, coasted)
    table, next_id = track_table.assign_ids(table, memory.next_id)
    kept = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), Memory(table, next_id), memory)
    return kept, _reported(table, powers, manifold, bands.valid)


def _reported(table: TrackTable, powers: Array, manifold: Manifold, valid: Array) -> Tracks:
    """Return the confirmed tracks that this frame detected, in degrees."""

    def angles_after(steps: Array) -> tuple[Array, Array | None]:
        directions = step_directions(table.motion.directions, steps.reshape(-1, 1))
        return angles_of(directions, manifold)[1:]

    deviations = jnp.sqrt(table.motion.variances.T).at[1:].set(0)
    (azimuths, elevations), (errors, _) = jax.jvp(angles_after, (0 * deviations,), (deviations,))
    shown = valid & table.is_detected & (table.ids >= 0)
    errors = jnp.where(jnp.abs(errors) < 180, jnp.abs(errors), 180)
    distances = manifold.extent and invert_distances(manifold.extent, table.motion.directions[:, -1, 0])
    fields: Any = azimuths, errors, powers, elevations, distances
    fields = jax.tree.map(lambda leaf: jnp.where(shown, leaf, jnp.nan)[:-1], fields)
    return Tracks(jnp.where(shown, table.ids, -1)[:-1], *fields)


def _setting(state: State, covariance: Array) -> Setting:
    manifold = manifold_for(state.array, state.model, covariance.real.dtype, state.prior)
    return Setting(manifold, state.model, state.prior, state.array.max_sources)


@quick_jit
def _step(state: State, covariance: Array, snapshots: Any, seconds: Any) -> tuple[Memory, Tracks]:
    return advance(_setting(state, covariance), state.memory, covariance, snapshots, seconds)


@quick_jit
def _track(state: State, covariances: Array, snapshots: Any, seconds: Any) -> Tracks:
    setting, frames = _setting(state, covariances), trial_axes(covariances, state.array)

    def one(*scene: Array) -> Tracks:
        memory = varying_with(scene[0], state.memory)
        return lax.scan(lambda memory, frame: advance(setting, memory, frame[0], frame[1], seconds), memory, scene)[1]

    return over_trials(one, frames[:-1], covariances, jnp.broadcast_to(snapshots, frames))
