"""The motion model: an interacting multiple model filter (Blom and Bar-Shalom, 1988) for each track.

Its Kalman filters run from a still source to an erratic one. Each angle has its own, along the tangents of the track's
direction. The models are scaled to a frame, since a frame is chosen so that a source moves little within it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp, softmax

from mesa_jax.arrays.directions import nearest_allowed, step_directions, tangent_rotations
from mesa_jax.arrays.manifold import Manifold

# For each model, in radians and frames: the deviation of a new track's speed, and of its change in one frame.
_SPEEDS, _ACCELERATIONS = np.deg2rad([0, 2, 3, 6, 10]), np.deg2rad([0, 0.03, 0.3, 1.3, 5])
# Each model's prior probability.
_MODEL_PRIOR = np.array([0.25, 0.5, 0.13, 0.09, 0.03])
# The chance in a frame that a track draws its model anew from that prior. While it is unobserved that is far less, or a
# pause would leave it anywhere, and two that cross would lose their speeds.
_SWITCHING, _SWITCHING_UNOBSERVED = 0.02, 1e-4
# Even a still source wanders this far in a frame, so that no error goes to zero.
_WANDER = math.radians(0.03)


class Motion(NamedTuple):
    """The state of the filters for K directions. Every leaf has the tracks first.

    Attributes:
        directions: `(K, components, 1)`: the mean over the models.
        probabilities: `(K, models)`: each model's probability.
        mean: `(K, models, angles, 2)`: its offset from `directions`, and its rate in a second.
        covariance: `(K, models, angles, 2, 2)`.
    """

    directions: Array
    probabilities: Array
    mean: Array
    covariance: Array

    @property
    def rates(self) -> Array:
        """Return the mean rate of each angle in a second, as `(K, angles)`."""
        return jnp.sum(self.probabilities[..., None] * self.mean[..., 1], axis=1)

    @property
    def variances(self) -> Array:
        """Return the variances of `directions`, as `(K, angles)`."""
        return jnp.sum(self.probabilities[..., None] * (self.covariance[..., 0, 0] + self.mean[..., 0] ** 2), axis=1)


def no_motion(manifold: Manifold, slots: int) -> Motion:
    """Return the state of slots with no track. It is in NumPy, which compiles nothing."""
    real, shape = manifold.beamwidth.dtype, (slots, len(_MODEL_PRIOR), manifold.angles, 2)
    forward = np.eye(manifold.components, 1)[None].repeat(slots, 0)
    leaves: list[Any] = [forward, np.tile(_MODEL_PRIOR, (slots, 1)), np.zeros(shape), np.ones((*shape, 2))]
    return Motion(*(leaf.astype(real) for leaf in leaves))


def new_motion(directions: Array, variances: Array, seconds: Array) -> Motion:
    """Return the state of tracks that begin at these directions, which have `(K, angles)` variances."""
    shape, real = (len(variances), len(_MODEL_PRIOR), variances.shape[1], 2), variances.dtype
    speeds = jnp.asarray(_SPEEDS, real)[None, :, None] / seconds
    covariance = jnp.zeros((*shape, 2), real).at[..., 0, 0].set(variances[:, None]).at[..., 1, 1].set(speeds**2)
    probabilities = jnp.broadcast_to(jnp.asarray(_MODEL_PRIOR, real), shape[:2])
    return Motion(directions, probabilities, jnp.zeros(shape, real), covariance)


def predicted(motion: Motion, manifold: Manifold, seconds: Array, is_observed: Array) -> Motion:
    """Mix the models, and predict each one frame ahead."""
    real = motion.probabilities.dtype
    switching = jnp.where(is_observed, _SWITCHING, _SWITCHING_UNOBSERVED).astype(real)[:, None, None]
    redrawn = switching * _MODEL_PRIOR.astype(real)[None, None]
    transition = (1 - switching) * jnp.eye(len(_MODEL_PRIOR), dtype=real)[None] + redrawn
    joint = motion.probabilities[:, :, None] * transition
    weights = (joint / joint.sum(1, keepdims=True))[..., None, None]
    mean = jnp.sum(weights * motion.mean[:, :, None], axis=1)
    spread = motion.covariance[:, :, None] + _outer(motion.mean[:, :, None] - mean[:, None])
    covariance = jnp.sum(weights[..., None] * spread, axis=1)

    def propagated(values: Array) -> Array:
        rates = values[..., 1] * np.expand_dims(_SPEEDS > 0, (0, *range(2, values.ndim - 1)))
        return jnp.stack([values[..., 0] + seconds * rates, rates], axis=-1)

    process_noise = _ACCELERATIONS.astype(real)[None, :, None, None] * jnp.stack([0.5, 1 / seconds])[None, None, None]
    covariance = (propagated(propagated(covariance).mT) + _outer(process_noise)).at[..., 0, 0].add(_WANDER**2)
    return _centred(Motion(motion.directions, joint.sum(1), propagated(mean), covariance), manifold)


def log_density(motion: Motion, offsets: Array, variances: Array) -> Array:
    """Return the log density of one measurement for each track, at `(K, angles)` offsets from its direction."""
    return logsumexp(_log_joint(motion, offsets, variances), axis=1)


def corrected(motion: Motion, manifold: Manifold, offsets: Array, variances: Array) -> Motion:
    """Update the filters and the models' probabilities with that measurement."""
    column, noise = motion.covariance[..., 0], variances[:, None, :, None]
    gain = column / (column[..., :1] + noise)
    mean = motion.mean + gain * (offsets[:, None, :, None] - motion.mean[..., :1])
    # The first row and column are written so that nothing cancels when the measurement is far the sharper.
    rest = jnp.maximum(motion.covariance[..., 1, 1] - gain[..., 1] * column[..., 1], 0)
    covariance = jnp.stack([gain * noise, jnp.stack([(gain * noise)[..., 1], rest], axis=-1)], axis=-1)
    probabilities = softmax(_log_joint(motion, offsets, variances), axis=1)
    return _centred(Motion(motion.directions, probabilities, mean, covariance), manifold)


def _log_joint(motion: Motion, offsets: Array, variances: Array) -> Array:
    """Return the log probability of each model and the measurement together, as `(K, models)`."""
    spread = motion.covariance[..., 0, 0] + variances[:, None]
    squares = (offsets[:, None] - motion.mean[..., 0]) ** 2 / spread + jnp.log(2 * math.pi * spread)
    return jnp.log(motion.probabilities) - squares.sum(2) / 2


def _centred(motion: Motion, manifold: Manifold) -> Motion:
    """Express the same state about its mean direction, whose tangents turn quickly near the zenith."""
    shift = jnp.sum(motion.probabilities[..., None] * motion.mean[..., 0], axis=1)
    directions = nearest_allowed(manifold, step_directions(motion.directions, shift.T.reshape(-1, 1)))
    turns = jnp.moveaxis(tangent_rotations(directions, motion.directions), 2, 0)[:, None]
    turns /= jnp.maximum(jnp.linalg.norm(turns, axis=3, keepdims=True), 1e-3)
    mean = jnp.sum(turns * motion.mean.at[..., 0].add(-shift[:, None])[:, :, None], axis=3)
    covariance = jnp.sum(turns[..., None] ** 2 * motion.covariance[:, :, None], axis=3)
    return Motion(directions, motion.probabilities, mean, covariance)


def _outer(vectors: Array) -> Array:
    return vectors[..., None] * vectors[..., None, :]
