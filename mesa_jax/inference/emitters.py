"""Grouping sources, which are directions of arrival, into emitters, whose paths they are."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import check_positive
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.inference.fit import SIGNIFICANCE_LEVEL, Fitted, checked_inputs, for_each_fit
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.misfit import FEW_UNKNOWNS
from mesa_jax.model.point import fitted_gains, layout_of, source_covariance

# Sources whose squared correlation is above this are paths of one signal.
MIN_PATH_COHERENCE = 0.6
# An array's errors, and scattering near it, make nothing above this share of the strongest emitter's power.
_MAX_ARTEFACT_LEVEL = 0.1
# A faint source counts if it is this many times stronger than the misfit.
_MIN_MISFIT_MARGIN = 10
# Beyond this share of the eigenvalues, even independent sources leave gaps between them.
_MAX_EIGENVALUE_SHARE = 2 / 3
# Noise alone makes false sources, whose SNR in a beam is below this over the root of the number of snapshots.
_MIN_DETECTION_SNR = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Emitters:
    """The result of `emitters`, with the estimate's trial axes.

    Attributes:
        num_emitters: Their number, or -1 for an invalid trial.
        labels: `(..., K)`: 0 for the strongest emitter's paths, then 1 and so on; -1 for a minor source.
    """

    num_emitters: Array
    labels: Array


@standard_promotion
def emitters(
    estimate: Estimate, covariance: ArrayLike, array: AnyArray, num_snapshots: Any, *, dynamic_range_db: Any = None
) -> Emitters:
    """Join an estimate's coherent paths into emitters, and mark the faint sources that the array could have made.

    An emitter within 10 dB of the strongest counts. A fainter one must be above the sensor errors that were found, and
    its model must have few unknowns and either fit within chance or leave a misfit 10 dB below it. The n-th emitter
    also needs the covariance's n-th eigenvalue to pass that test beside the one before, or it is a stronger one's path.
    With fewer snapshots than sensors nothing is joined; nor with bands, where a source's best band counts.

    Args:
        estimate, covariance, array, num_snapshots: As for `standard_errors`.
        dynamic_range_db: In place of that test, an emitter is minor if it is this far below the strongest.

    Examples:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> covariance = mj.Scene.from_angles([-20, 5, 30], 30, powers=[0.01, 1, 0.5]).covariance(array)
        >>> estimate = mj.mesa(covariance, array, 3)
        >>> emitters(estimate, covariance, array, 200).labels.tolist()
        [2, 0, 1]
        >>> emitters(estimate, covariance, array, 200, dynamic_range_db=15).labels.tolist()
        [-1, 0, 1]
    """
    inputs = checked_inputs(estimate, covariance, array, num_snapshots)
    return _emitters_of_trials(checked_dynamic_range(dynamic_range_db), *lax.stop_gradient(inputs))


def checked_dynamic_range(dynamic_range_db: Any) -> Any:
    """Return the dynamic range as a number, or NaN for None, so that one program serves both."""
    if dynamic_range_db is None:
        return float("nan")
    check_positive("dynamic_range_db", dynamic_range_db)
    return 1.0 * dynamic_range_db


@quick_jit
def _emitters_of_trials(dynamic_range_db: Array, *inputs: Any) -> Emitters:
    return for_each_fit(partial(emitters_of, dynamic_range_db=dynamic_range_db), *inputs)


def emitters_of(fitted: Fitted, dynamic_range_db: Any = None) -> Emitters:
    """Return one trial's emitters."""
    labels = emitter_labels(fitted, dynamic_range_db)
    return Emitters(jnp.where(fitted.valid, labels.max(initial=-1) + 1, -1), labels)


def emitter_labels(fitted: Fitted, dynamic_range_db: Any = None) -> Array:
    """Return the emitter of each of one trial's sources, or -1 for a minor source or an empty slot."""
    point, manifold, parts = fitted.point, fitted.problem.manifold, fitted.model.parts
    sensors, has_enough_snapshots = len(parts.covariance), fitted.num_snapshots >= len(parts.covariance)
    if not len(point.used):
        return jnp.zeros(0, jnp.int32)
    # From here on a row is a group of coherent sources, the strongest first.
    received = mask_bands(manifold, point.powers * abs2(parts.steering).sum(0))
    groups = _coherent_groups(fitted, has_enough_snapshots)
    groups = groups[jnp.argsort(-jnp.sum(groups * jnp.sum(received * fitted.scale[None], axis=1)[None], axis=1))]
    powers = jnp.sum(groups[:, :, None] * received[None], axis=1)
    noise = parts.covariance - matmul(parts.partners, adjoint(parts.steering))
    noise_power, tiny = jnp.trace(noise).real / sensors, jnp.finfo(powers.dtype).tiny
    levels = (powers / jnp.maximum(powers.max(0), tiny)[None]).max(1)

    noise_level = jnp.where(has_enough_snapshots, 0, (noise_power / jnp.maximum(powers[0], tiny)).min())
    thresholds = _level_thresholds(fitted, levels, noise_level)
    range_db = jnp.asarray(jnp.nan if dynamic_range_db is None else dynamic_range_db, levels.dtype)
    user_threshold = 10 ** (-range_db / 10)
    is_detected = (powers > _MIN_DETECTION_SNR * lax.rsqrt(fitted.num_snapshots) * noise_power[None]).any(1)
    is_clear = jnp.cumsum(~is_detected | (levels < thresholds)) == 0  # and so is every stronger one
    is_significant = is_clear | (levels >= _MAX_ARTEFACT_LEVEL)
    is_major = groups.any(1) & jnp.where(jnp.isnan(user_threshold), is_significant, levels >= user_threshold)

    labels = jnp.where(is_major, jnp.cumsum(is_major, dtype=jnp.int32) - 1, -1)
    if fitted.problem.bands == 1:  # An emitter must also add an eigenvalue to the signal's covariance.
        values = jnp.maximum(eigh((fitted.problem.covariance - noise)[..., 0])[0][::-1], 0)
        ranks = jnp.minimum(jnp.arange(len(levels)), sensors - 1)
        is_gap = values[ranks] < jnp.fmin(thresholds, user_threshold) * values[jnp.maximum(ranks - 1, 0)]
        has_own_eigenvalue = jnp.cumsum(is_gap & (ranks < _MAX_EIGENVALUE_SHARE * sensors)) == 0
        is_emitter = is_major & (has_own_eigenvalue | ~has_enough_snapshots)
        # Every other group is a path of the emitter that it is most coherent with. An emitter owns itself, even where
        # all beams are fully coherent, as in one snapshot.
        owners = jnp.where(is_emitter[None], _beam_coherence(fitted, groups), -1).argmax(1)
        owners = jnp.where(is_emitter, jnp.arange(len(owners)), owners)
        labels = jnp.where(is_major, jnp.cumsum(is_emitter, dtype=jnp.int32)[owners] - 1, -1)
    return jnp.where(groups & fitted.valid, labels[:, None], -1).max(0)


def strongest_paths(labels: Any, powers: Any) -> Any:
    """Mark those of one trial's sources that are their emitter's strongest path."""
    return (labels >= 0) & ~((labels[:, None] == labels[None]) & (powers[:, None] < powers[None])).any(1)


def _coherent_groups(fitted: Fitted, has_enough_snapshots: Array) -> Array:
    """Return a `(K, K)` mask with each coherent group's members in the row of its first; other rows are empty."""
    used, count = fitted.point.used, len(fitted.point.used)
    linked = jnp.eye(count, dtype=bool) & used
    if fitted.point.pairs is None:
        return linked
    powers = fitted.point.powers[:, 0]
    is_coherent = abs2(source_covariance(fitted.point)[..., 0]) > MIN_PATH_COHERENCE * jnp.outer(powers, powers)
    linked |= has_enough_snapshots & is_coherent
    linked = lax.fori_loop(0, count.bit_length(), lambda _, now: (now[:, :, None] & now[None]).any(1), linked)
    return linked & ~jnp.tril(linked, -1).any(1, keepdims=True)


def _level_thresholds(fitted: Fitted, levels: Array, noise_level: Array) -> Array:
    """Return the power, over the strongest emitter's, that each group needs. Fainter groups count as misfit."""
    point, test, sensors = fitted.point, fitted.goodness, len(fitted.problem.covariance)
    at, num_data = layout_of(point), num_active_bands(fitted.problem.manifold) * sensors**2
    unknowns = fitted.present[: at.shared, 0].sum() + fitted.present[at.shared :].sum()
    assert test.unexplained is not None
    misfit = jnp.nan_to_num(test.unexplained) + noise_level + levels.sum() - jnp.cumsum(levels)
    is_testable = jnp.isfinite(test.p_value) | (fitted.num_snapshots < sensors)
    thresholds = jnp.where((test.p_value > SIGNIFICANCE_LEVEL) | ~is_testable, 0, _MIN_MISFIT_MARGIN * misfit)
    if (gains := fitted_gains(point)) is not None:
        thresholds = jnp.maximum(thresholds, abs2(gains - gains.mean()).mean())
    has_few_unknowns = unknowns <= FEW_UNKNOWNS * num_data
    return jnp.where(has_few_unknowns, jnp.minimum(thresholds, _MAX_ARTEFACT_LEVEL), _MAX_ARTEFACT_LEVEL)


def _beam_coherence(fitted: Fitted, groups: Array) -> Array:
    """Return, for each two groups, the greatest squared correlation between the beams towards their sources."""
    vectors = fitted.model.parts.steering
    beams = abs2(matmul(adjoint(vectors), matmul(fitted.problem.covariance, vectors))).sum(2)
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(beams), jnp.finfo(beams.dtype).tiny ** 0.5))
    rows = jnp.where(groups[:, :, None], (beams / jnp.outer(sizes, sizes))[None], 0).max(1)
    return jnp.where(groups[None], rows[:, None], 0).max(2)
