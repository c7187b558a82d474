"""The probability that a source is an outlier, in the wrong lobe, which its standard error does not reflect."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul, total
from mesa_jax.arrays.directions import distances, grid_chunk, nearest_allowed, num_chunks
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import mask_bands, uncoupled_steering
from mesa_jax.inference.errors import misfit_factor
from mesa_jax.inference.fit import Fitted, as_fitted, checked_inputs, for_each_problem
from mesa_jax.model.estimate import IDEAL, Estimate, Model, model_flags
from mesa_jax.model.likelihood import signal_whitener
from mesa_jax.model.normalisation import Bands
from mesa_jax.model.point import Point, is_paired
from mesa_jax.model.prior import Prior, checked_prior
from mesa_jax.solver.general import task_for
from mesa_jax.solver.general_search import search
from mesa_jax.solver.general_state import Plan, Rivals, matches, values_at_count
from mesa_jax.solver.options import MesaOptions, checked_options
from mesa_jax.solver.problem import Problem
from mesa_jax.solver.scoring import power_floor
from mesa_jax.solver.search_rules import SAME_LOBE

# A source is called ambiguous above this outlier probability.
MIN_AMBIGUOUS_PROBABILITY = 0.1


class Outliers(NamedTuple):
    """Each source's outlier probability, and `(K, components, 1)`: its likeliest direction if it is an outlier."""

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
    """Return, for each source, the posterior mass that lies over half a beamwidth from it.

    Below the threshold the likelihood's best optimum is often the wrong one. Each source is scanned over all directions
    with the others held, and the solver's own search looks for rival optima that move several. The larger of the two
    probabilities is returned. A misfit beyond chance flattens the posterior. The result has no derivative.

    Args:
        estimate, covariance, array, num_snapshots: As for `standard_errors`.
        prior, options: Those that `mesa` was given. More effort finds more rivals.

    Returns:
        `(..., K)`, from 0 to 1; NaN for an invalid trial.
    """
    inputs = checked_inputs(estimate, covariance, array, num_snapshots)
    prior = checked_prior(prior, jnp.shape(estimate.powers)[-1], num_snapshots, array)
    return _probability_of_trials(checked_options(options), prior, *inputs)


@quick_jit
def _probability_of_trials(*inputs: Any) -> Array:
    options, prior, estimate, *data = lax.stop_gradient(inputs)
    return for_each_problem(
        partial(_probability_of_trial, options, model_flags(estimate.model)), prior, estimate, *data
    )


def _probability_of_trial(options: MesaOptions, model: Model, problem: Problem, point: Point, bands: Bands) -> Array:
    """Search from the estimate for rival optima, and return each source's outlier probability."""
    count = len(point.used)
    slots = jnp.arange(count + 1) % count  # a move may add a source before it drops one
    start = point._replace(
        directions=point.directions[slots],
        used=jnp.arange(count + 1)[:, None] < count,
        powers=jnp.maximum(point.powers[slots], power_floor(bands.scale.dtype)),
    )
    plan = Plan(select_model=model != IDEAL, polish=False, rivals=True, schedule=options.schedule)
    rivals = search(plan, task_for(problem, count, count, options.effort), start).rivals
    assert rivals is not None
    return outliers_of(as_fitted(problem, point, bands), rivals).probability


def outliers_of(fitted: Fitted, rivals: Rivals) -> Outliers:
    """Return one trial's outlier probabilities, given the optima that a search met."""
    snapshots = fitted.num_snapshots / misfit_factor(fitted)
    # With unstructured errors, the rivals' objectives have allowed for the misfit already.
    searched = _from_rivals(fitted, rivals, snapshots if fitted.problem.eigenbasis is None else fitted.num_snapshots)
    scanned = _from_scan(fitted, snapshots)
    probability = jnp.maximum(searched.probability, scanned.probability)
    search_wins = (searched.probability > scanned.probability)[:, None, None]
    directions = jnp.where(search_wins, searched.rival_directions, scanned.rival_directions)
    return Outliers(jnp.where(fitted.valid, probability, jnp.nan), directions)


def _from_rivals(fitted: Fitted, rivals: Rivals, snapshots: Array) -> Outliers:
    """Return the posterior weight of the optima that lack each source, and the nearest new source in the best."""
    point, manifold = fitted.point, fitted.problem.manifold
    values, paired = values_at_count(rivals, point)[:, 0], matches(manifold, rivals, point)[..., 0]
    weights = jnp.nan_to_num(jax.nn.softmax(-snapshots * (values - values.min())))[:, None] * ~paired.any(1)
    best = weights.argmax(0)
    candidates, is_new = rivals.directions[best], (rivals.used[..., 0] & ~paired.any(2))[best]
    gaps = total((candidates - point.directions[:, None]) ** 2, axis=2)[..., 0]
    nearest = jnp.where(is_new, gaps, jnp.inf).argmin(1)
    return Outliers(jnp.minimum(weights.sum(0), 1), candidates[jnp.arange(len(best)), nearest])


def _from_scan(fitted: Fitted, snapshots: Array) -> Outliers:
    """Return each source's posterior mass outside its main lobe, on a grid, with its power and all else held.

    Let W be the inverse of R without that source. Put back at b, the source raises the log-likelihood by
    `L (p b^H W Rhat W b / s - ln s)`, for `s = 1 + p b^H W b`. W differs from `R^-1` by rank one, so one whitening
    serves all the sources. Refitting p would overstate the probability twofold.
    """
    point, manifold, model = fitted.point, fitted.problem.manifold, fitted.model
    root = signal_whitener(point, model)
    data = model.residual + identity(model.residual)
    own = matmul(model.root, model.parts.steering)
    own_through_data, own_norms = matmul(data, own), total(abs2(own))
    own_power, eps = total((own.conj() * own_through_data).real), jnp.finfo(own_norms.dtype).eps
    powers = point.powers[:, None]
    weights = powers / jnp.maximum(1 - powers * own_norms[:, None], eps)

    def log_likelihood(overlap: Array, through_data: Array, norm: Array, power: Array) -> Array:
        """Return that rise, from a whitened vector's products with each source and itself, plain and via the data."""
        shared = weights * abs2(overlap)
        power += weights * (2 * (overlap.conj() * through_data).real + shared * own_power[:, None])
        snr = powers * (norm + shared)
        return snapshots * mask_bands(manifold, powers * power / (1 + snr) - jnp.log1p(snr)).sum(-1)

    def next_chunk(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        inside, outside, highest, rival = sums
        candidates = nearest_allowed(manifold, grid_chunk(manifold, number, chunks))
        vectors = matmul(root, uncoupled_steering(manifold, candidates))
        overlap, through_data = (matmul(adjoint(side), vectors) for side in (own, own_through_data))
        power = total((vectors.conj() * matmul(data, vectors)).real)
        log_likelihoods = log_likelihood(overlap, through_data, total(abs2(vectors))[None], power[None])
        in_main_lobe = distances(manifold, point.directions, candidates)[..., 0] < SAME_LOBE
        near = jnp.where(in_main_lobe, log_likelihoods, -jnp.inf)
        far = jnp.where(in_main_lobe, -jnp.inf, log_likelihoods)
        return (
            jnp.logaddexp(inside, jax.nn.logsumexp(near, axis=1)),
            jnp.logaddexp(outside, jax.nn.logsumexp(far, axis=1)),
            jnp.maximum(highest, far.max(1)),
            jnp.where((far.max(1) > highest)[:, None, None], candidates[far.argmax(1)], rival),
        )

    chunks, empty_sum = num_chunks(manifold), jnp.full_like(own_norms[:, 0], -jnp.inf)
    first = empty_sum, empty_sum, empty_sum, point.directions * jnp.nan
    inside, outside, _, rival = lax.fori_loop(0, chunks[0], next_chunk, first)
    # A sharp peak can fall between the grid's points, so the estimate itself is a point too.
    at_estimate = log_likelihood(*(each[:, None] for each in (own_norms, own_power, own_norms, own_power)))
    inside = jnp.maximum(inside, at_estimate[:, 0])
    # A correlated source cannot be moved alone, so only the search can find its rivals.
    probability = jax.nn.sigmoid(outside - inside) * ~is_paired(point)[:, 0]
    return Outliers(probability, rival)
