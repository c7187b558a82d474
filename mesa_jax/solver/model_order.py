"""What one more source must earn: the score by which models with different numbers of sources are compared.

Where the model can fit, that is a penalised likelihood. A room never fits, and a false source there takes up
reflections, so it gains far more than chance. It is told from a talker by how seldom it is the loudest in a band.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import diagonal, identity, total, whiten
from mesa_jax.arrays.directions import RESOLVED, num_lobes, seen_distances
from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.model.misfit import small_sample_excess
from mesa_jax.model.point import Point, in_use, layout_of, num_used
from mesa_jax.solver.model_selection import MIN_CHARGED
from mesa_jax.solver.problem import Problem
from mesa_jax.solver.scoring import at_floor

# A false source gains most as one half of a true one: half of a chi-squared variable in each band. It is charged the
# mean and three deviations.
_FALSE_MEAN, _FALSE_DEVIATIONS = 0.5, 3 * 0.5**0.5

# The typical band shows a room from this many deviations above chance, and fully when it is this share further.
_CHANCE_DEVIATIONS, _ROOM_EXCESS = 2, 0.25
# In a room, a source's gain in degrees of freedom a band, times its lead over an even share, must reach this. In
# simulated rooms of many sizes the count is about as often right from 1.2 to 1.5, and mostly too low at the top.
# A track's frame is so short that reflections often lead in it, so there it is the top. A source that the caller has
# vouched for needs less: that halves the doubts of true talkers, and a surplus source is doubted as often.
_MIN_WORTH, _MIN_WORTH_IN_A_FRAME, _MIN_WORTH_IF_GIVEN = 1.3, 1.5, 0.9
# A source that cuts the misfit by this factor counts though it never leads: no one reflection is so much of a room.
_SURE_CUT = 4
# Powers are compared at this exponent, so that one 3 dB above the rest has nearly all of a band's lead.
_SHARPNESS = 4
# No source leads in a band where all are below this share of the noise.
_FAINT = 0.1


def source_penalty(problem: Problem) -> Array:
    """In nats: `(1/2) ln L` for a power and `ln L` an angle, as in Bayesian criteria, and the log of the lobes."""
    assert problem.num_snapshots is not None
    log_snapshots, others = (
        jnp.log(jnp.maximum(problem.num_snapshots, MIN_CHARGED)),
        num_active_bands(problem.manifold) - 1,
    )
    charge = (0.5 + problem.manifold.angles) * log_snapshots + jnp.log(num_lobes(problem.manifold)[0])
    return charge + _FALSE_MEAN * others + _FALSE_DEVIATIONS * others**0.5


def count_score(problem: Problem, point: Point, residual: Array, score: Array, is_counting: Array) -> Array:
    """The score of a fitted point, from its objective with the charges for its imperfections. The lowest is best."""
    assert problem.num_snapshots is not None
    misfit = problem.num_snapshots * (score - problem.min_nll)
    if problem.bands > 1:
        misfits = _band_misfits(problem, residual)
        typical, roominess = _typical_misfit(problem, point, misfits)
        in_room = typical * _cut_due(problem, point, is_counting)
        if problem.loudness is not None:  # A loud tone is one band among many, but it is no room's noise.
            in_room += jnp.where(num_used(point) > 0, 0, jnp.sum(problem.loudness * misfits, axis=0))
        misfit = jnp.where(roominess > 0, misfit + roominess * (in_room - misfit), misfit)
    return misfit + num_used(point).astype(score.dtype) * source_penalty(problem)


def complete_scores(problem: Problem, count_scores: Array, offset: Array) -> Array:
    """For one trial, each count's score. One that was not tried gets the best fit with fewer, which it could match."""
    assert problem.num_snapshots is not None
    charges = jnp.arange(len(count_scores), dtype=count_scores.dtype) * source_penalty(problem)
    filled = jnp.where(jnp.isfinite(count_scores), count_scores, lax.cummin(count_scores - charges) + charges)
    return filled + problem.num_snapshots * (problem.min_nll + offset)


def _band_misfits(problem: Problem, residual: Array) -> Array:
    assert problem.num_snapshots is not None
    log_det = whiten(residual + identity(residual), jnp.finfo(problem.num_snapshots.dtype).eps)[1]
    return problem.num_snapshots[None] * (total(diagonal(residual).real) - log_det)


def _typical_misfit(problem: Problem, point: Point, misfits: Array) -> tuple[Array, Array]:
    """The misfit in nats if every band had the geometric mean, and from 0 to 1 how clearly that is beyond chance.

    Its logarithm is the likelihood with a dispersion for each band, so a few bands that fit badly decide nothing.
    """
    assert problem.num_snapshots is not None
    snapshots, sensors, bands = problem.num_snapshots, len(problem.covariance), num_active_bands(problem.manifold)
    fitted = (in_use(point, problem.manifold.band_mask) & ~at_floor(point))[layout_of(point).shared :]
    spent = total(fitted.astype(snapshots.dtype)).sum(0) / bands
    chance = (jnp.maximum(sensors**2 - spent, 1) + small_sample_excess(sensors, snapshots)[0]) / 2
    typical = jnp.exp(mask_bands(problem.manifold, jnp.log(jnp.maximum(misfits, chance[None] / 2))).sum(0) / bands)
    excess = typical / (chance + _CHANCE_DEVIATIONS * jnp.sqrt(chance / bands)) - 1
    measurable = snapshots >= sensors  # a singular covariance has no finite misfit
    return bands * typical, jnp.where(measurable, jnp.clip(excess / _ROOM_EXCESS, 0, 1), 0)


def _cut_due(problem: Problem, point: Point, is_counting: Array) -> Array:
    """The factor by which these sources must together have cut a room's misfit."""
    freedom, count = len(problem.covariance) ** 2 - 1, num_used(point).astype(point.noise.dtype)
    counted = _MIN_WORTH if problem.prediction is None else _MIN_WORTH_IN_A_FRAME
    worth = jnp.where(is_counting, counted, _MIN_WORTH_IF_GIVEN).astype(count.dtype)

    def log_cut(lead: Array) -> Array:
        return 1 / (lead * freedom / worth[None] + 1 / math.log(_SURE_CUT))

    due = total(jnp.where(point.used[:, 0], log_cut(count[None] * leads(problem, point)), 0))
    # The first is no other's reflection, and owes half.
    return jnp.exp(due - 0.5 * jnp.minimum(count, 1) * log_cut(jnp.ones_like(count)[None])[0])


def leads(problem: Problem, point: Point) -> Array:
    """`(K,)`: the share of the bands in which each source is the loudest, among those where any is heard.

    Independent sounds take turns in this. A reflection, or the lesser half of a split source, follows its talker.
    But a room bends one talker another way in each band, so the lead counts for less within a greater one's lobe.
    """
    noise = point.noise if point.diffuse is None else point.noise + point.diffuse
    powers = jnp.concatenate([jnp.where(point.used, point.powers, 0), _FAINT * noise[None]])
    weights = (powers / powers.max(0)[None]) ** _SHARPNESS
    led = mask_bands(problem.manifold, weights / total(weights)[None])[:-1].sum(1)
    gaps = seen_distances(problem.manifold, point.directions)[:, :, 0] / RESOLVED
    clearance = jnp.where(led[None] > led[:, None], jnp.minimum(gaps, 1) ** 2, 1).min(1)
    return clearance * led / jnp.maximum(total(led), jnp.finfo(led.dtype).eps)[None]
