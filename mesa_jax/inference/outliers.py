"""The chance that a source is in the wrong lobe, of which its standard error says nothing."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul, total
from mesa_jax.arrays.directions import allowed, distances, grid_chunk, num_chunks
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import bare_steering, mask_bands
from mesa_jax.inference.errors import misfit_factor
from mesa_jax.inference.fit import Fitted, as_fitted, checked_inputs
from mesa_jax.model.checks import trial_axes
from mesa_jax.model.estimate import IDEAL, Estimate, plain
from mesa_jax.model.likelihood import through
from mesa_jax.model.normalisation import from_estimate, manifold_for, over_trials, screen_bands
from mesa_jax.model.point import fitted_gains, members
from mesa_jax.model.prior import Prior, checked_prior
from mesa_jax.solver.general import task_for
from mesa_jax.solver.options import MesaOptions, checked_options
from mesa_jax.solver.problem import pose
from mesa_jax.solver.scoring import power_floor
from mesa_jax.solver.search import search
from mesa_jax.solver.search_rules import SAME_LOBE
from mesa_jax.solver.search_state import Plan, Rivals, matches, values_at_count

# A source is called ambiguous above this chance.
AMBIGUOUS = 0.1


class Outliers(NamedTuple):
    """For each source, its chance of being an outlier, and `(K, components, 1)`: where it would then be."""

    probability: Array
    rival_directions: Array


@standard_promotion
def outlier_probability(
    estimate: Estimate,
    covariance: ArrayLike,
    array: AnyArray,
    num_snapshots: Any,
    *,
    prior: Prior | None = None,
    options: MesaOptions | None = None,
) -> Array:
    """For each source, the posterior mass that lies over half a beamwidth from it.

    Below the threshold the likelihood's best optimum is often the wrong one. Each source is scanned over all directions
    with the others held, and the solver's own search looks for rival optima that move several. The larger of the two
    chances is returned. A misfit beyond chance flattens the posterior. The result has no derivative.

    Args:
        estimate, covariance, array, num_snapshots: As for `standard_errors`.
        prior, options: Those that `mesa` was given. More effort finds more rivals.

    Returns:
        `(..., K)`, from 0 to 1; NaN for an invalid trial.
    """
    inputs = checked_inputs(estimate, covariance, array, num_snapshots)
    prior = checked_prior(prior, jnp.shape(estimate.powers)[-1], num_snapshots, array)
    return _probability(*inputs, prior, checked_options(options))


@quick_jit
def _probability(*inputs: Any) -> Array:
    estimate, covariance, array, *settings = lax.stop_gradient(inputs)
    return over_trials(partial(_of_trial, array, *settings), trial_axes(covariance, array), estimate, covariance)


def _of_trial(
    array: AnyArray, num_snapshots: Array, prior: Prior, options: MesaOptions, estimate: Estimate, covariance: Array
) -> Array:
    model, bands = plain(estimate.model), screen_bands(covariance)
    manifold = manifold_for(array, model, num_snapshots.dtype, prior)
    point, finite = from_estimate(estimate, manifold, bands.scale)
    problem, count = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model), len(point.used)
    spare = jnp.arange(count + 1) % count  # a move may add a source before it drops one
    start = point._replace(
        directions=point.directions[spare],
        used=jnp.arange(count + 1)[:, None] < count,
        powers=jnp.maximum(point.powers[spare], power_floor(num_snapshots.dtype)),
    )
    plan = Plan(select_model=model != IDEAL, polish=False, rivals=True, schedule=options.schedule)
    rivals = search(plan, task_for(problem, count, count, options.effort), start).rivals
    assert rivals is not None
    return outliers_of(as_fitted(problem, point, bands._replace(valid=bands.valid & finite)), rivals).probability


def outliers_of(fitted: Fitted, rivals: Rivals) -> Outliers:
    """Those of one trial, given the optima that a search met."""
    snapshots = fitted.num_snapshots / misfit_factor(fitted)
    # With unstructured errors, the rivals' objectives have allowed for the misfit already.
    moved = _among_rivals(fitted, rivals, snapshots if fitted.problem.eigenbasis is None else fitted.num_snapshots)
    alone = _by_scanning(fitted, snapshots)
    directions = jnp.where((moved.probability > alone.probability)[:, None, None], moved[1], alone[1])
    return Outliers(jnp.where(fitted.valid, jnp.maximum(moved.probability, alone.probability), jnp.nan), directions)


def _among_rivals(fitted: Fitted, rivals: Rivals, snapshots: Array) -> Outliers:
    """The share of the optima's weight in those that lack the source, and the nearest new source in the best one."""
    point, manifold = fitted.point, fitted.problem.manifold
    values, paired = values_at_count(rivals, point)[:, 0], matches(manifold, rivals, point)[..., 0]
    weights = jnp.nan_to_num(jax.nn.softmax(-snapshots * (values - values.min())))[:, None] * ~paired.any(1)
    best = weights.argmax(0)
    places, is_new = rivals.directions[best], (rivals.used[..., 0] & ~paired.any(2))[best]
    gaps = total((places - point.directions[:, None]) ** 2, axis=2)[..., 0]
    nearest = jnp.where(is_new, gaps, jnp.inf).argmin(1)
    return Outliers(jnp.minimum(weights.sum(0), 1), places[jnp.arange(len(best)), nearest])


def _by_scanning(fitted: Fitted, snapshots: Array) -> Outliers:
    """Each source's posterior over a grid, with its power and all else held.

    With W the inverse of R less that source, at b it gains `L (p b^H W Rhat W b / s - ln s)`, for `s = 1 + p b^H W b`.
    W is a change of rank one, so one whitening serves all the sources. Refitting p would overstate the chance twofold.
    """
    point, manifold, model = fitted.point, fitted.problem.manifold, fitted.model
    root, gains = through(model.root, model.parts.coupling), fitted_gains(point)
    root, data = root if gains is None else root * gains[None], model.residual + identity(model.residual)
    own = matmul(model.root, model.parts.steering)
    pulled, sizes = matmul(data, own), total(abs2(own))
    heard, eps = total((own.conj() * pulled).real), jnp.finfo(sizes.dtype).eps
    powers = point.powers[:, None]
    weights = powers / jnp.maximum(1 - powers * sizes[:, None], eps)

    def gain(along: Array, through_data: Array, size: Array, power: Array) -> Array:
        """From a vector's whitened products with each source and with itself, plain and through the data."""
        shared = weights * abs2(along)
        power += weights * (2 * (along.conj() * through_data).real + shared * heard[:, None])
        rise = powers * (size + shared)
        return snapshots * mask_bands(manifold, powers * power / (1 + rise) - jnp.log1p(rise)).sum(-1)

    def next_chunk(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        inside, outside, highest, rival = sums
        places = allowed(manifold, grid_chunk(manifold, number, chunks))
        vectors = matmul(root, bare_steering(manifold, places))
        along, through_data = (matmul(adjoint(side), vectors) for side in (own, pulled))
        power = total((vectors.conj() * matmul(data, vectors)).real)
        nats = gain(along, through_data, total(abs2(vectors))[None], power[None])
        is_own = distances(manifold, point.directions, places)[..., 0] < SAME_LOBE
        near, far = jnp.where(is_own, nats, -jnp.inf), jnp.where(is_own, -jnp.inf, nats)
        return (
            jnp.logaddexp(inside, jax.nn.logsumexp(near, axis=1)),
            jnp.logaddexp(outside, jax.nn.logsumexp(far, axis=1)),
            jnp.maximum(highest, far.max(1)),
            jnp.where((far.max(1) > highest)[:, None, None], places[far.argmax(1)], rival),
        )

    chunks, none = num_chunks(manifold), jnp.full_like(sizes[:, 0], -jnp.inf)
    inside, outside, _, rival = lax.fori_loop(0, chunks[0], next_chunk, (none, none, none, point.directions * jnp.nan))
    # A sharp peak can fall between the grid's points, so the estimate itself is a point too.
    inside = jnp.maximum(inside, gain(*(each[:, None] for each in (sizes, heard, sizes, heard)))[:, 0])
    probability = jax.nn.sigmoid(outside - inside)
    if point.pairs is not None:  # a correlated source cannot be moved alone, so only the search tells of it
        probability *= sum(members(point.pairs, len(point.used), sizes)).sum((1, 2)) == 0  # type: ignore[union-attr]
    return Outliers(probability, rival)
