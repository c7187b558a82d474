"""The choice of model order: the score by which models with different numbers of sources are compared. Lane code.

Where the model can fit, that is a penalised likelihood. A reverberant room never fits, and a false source there takes
up reflections, so it gains far more than chance. It is told from a talker by how seldom it dominates a band.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import diagonal, identity, total, whiten
from mesa_jax.arrays.directions import RESOLVED, num_lobes, observable_distances
from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.model.misfit import small_sample_excess
from mesa_jax.model.point import Point, in_use, layout_of, num_used
from mesa_jax.solver.model_selection import MIN_PENALISED_SNAPSHOTS
from mesa_jax.solver.problem import Problem
from mesa_jax.solver.scoring import at_floor

# A false source gains most as one half of a true one: half of a chi-squared variable in each band. Its penalty is the
# mean and three deviations.
_FALSE_MEAN, _FALSE_DEVIATIONS = 0.5, 3 * 0.5**0.5
# The typical band shows a room from this many deviations above chance, and fully when it is this share further.
_CHANCE_DEVIATIONS, _ROOM_EXCESS = 2, 0.25
# In a room, a source's gain in degrees of freedom a band, times its dominance over an even share, must reach this. In
# simulated rooms of many sizes the count is about as often right from 1.2 to 1.5, and mostly too low at the top.
# A track's frame is so short that reflections often dominate it, so there it is the top. A source whose count was given
# needs less: that halves how often a true talker is doubtful, and a surplus source is doubtful as often.
_MIN_GAIN, _MIN_GAIN_IN_A_FRAME, _MIN_GAIN_IF_GIVEN = 1.3, 1.5, 0.9
# A source that cuts the misfit by this factor counts though it never dominates: no one reflection is so much of a room.
_SURE_CUT = 4
# Powers are compared at this exponent, so that one 3 dB above the rest has nearly all of a band.
_SHARPNESS = 4
# No source dominates a band where all are below this share of the noise.
_FAINT = 0.1


def source_penalty(problem: Problem) -> Array:
    """Return the penalty on one source in nats.

    It is `(1/2) ln L` for a power and `ln L` for an angle, as in Bayesian criteria, plus the log of the number of
    lobes, plus what a false source would gain in the other bands.
    """
    assert problem.num_snapshots is not None
    log_snapshots = jnp.log(jnp.maximum(problem.num_snapshots, MIN_PENALISED_SNAPSHOTS))
    others = num_active_bands(problem.manifold) - 1
    first_band = (0.5 + problem.manifold.angles) * log_snapshots + jnp.log(num_lobes(problem.manifold)[0])
    return first_band + _FALSE_MEAN * others + _FALSE_DEVIATIONS * others**0.5


def score_for_count(problem: Problem, point: Point, residual: Array, score: Array, is_counting: Array) -> Array:
    """Return the score by which counts are compared, given a point's objective with its imperfections' penalties.

    The lowest is best.
    """
    assert problem.num_snapshots is not None
    misfit = problem.num_snapshots * (score - problem.min_nll)
    if problem.bands > 1:
        misfits = _band_misfits(problem, residual)
        typical, reverberance = _typical_misfit(problem, point, misfits)
        in_room = typical * _required_cut(problem, point, is_counting)
        if problem.band_weights is not None:  # A loud tone is one band among many, but it is no room's noise.
            in_room += jnp.where(num_used(point) > 0, 0, jnp.sum(problem.band_weights * misfits, axis=0))
        misfit = jnp.where(reverberance > 0, misfit + reverberance * (in_room - misfit), misfit)
    return misfit + num_used(point).astype(score.dtype) * source_penalty(problem)


def complete_scores(problem: Problem, count_scores: Array, offset: Array) -> Array:
    """Return each count's score for one trial. One that was not tried gets the best fit with fewer sources."""
    assert problem.num_snapshots is not None
    penalties = jnp.arange(len(count_scores), dtype=count_scores.dtype) * source_penalty(problem)
    filled = jnp.where(jnp.isfinite(count_scores), count_scores, lax.cummin(count_scores - penalties) + penalties)
    return filled + problem.num_snapshots * (problem.min_nll + offset)


def dominance(problem: Problem, point: Point) -> Array:
    """Return the share of the bands in which each source is the strongest, as `(K,)`. Silent bands do not count.

    Independent sounds take turns in this. A reflection, or the lesser half of a split source, follows its talker.
    But a room bends one talker another way in each band, so a share counts for less within a greater one's lobe.
    """
    noise = point.noise if point.diffuse is None else point.noise + point.diffuse
    powers = jnp.concatenate([jnp.where(point.used, point.powers, 0), _FAINT * noise[None]])
    weights = (powers / powers.max(0)[None]) ** _SHARPNESS
    shares = mask_bands(problem.manifold, weights / total(weights)[None])[:-1].sum(1)
    gaps = observable_distances(problem.manifold, point.directions)[:, :, 0] / RESOLVED
    clearance = jnp.where(shares[None] > shares[:, None], jnp.minimum(gaps, 1) ** 2, 1).min(1)
    return clearance * shares / jnp.maximum(total(shares), jnp.finfo(shares.dtype).eps)[None]


def _band_misfits(problem: Problem, residual: Array) -> Array:
    """Return each band's misfit in nats, from its whitened residual."""
    assert problem.num_snapshots is not None
    log_det = whiten(residual + identity(residual), jnp.finfo(problem.num_snapshots.dtype).eps)[1]
    return problem.num_snapshots[None] * (total(diagonal(residual).real) - log_det)


def _typical_misfit(problem: Problem, point: Point, misfits: Array) -> tuple[Array, Array]:
    """Return the misfit if every band had the geometric mean, and from 0 to 1 how clearly that is beyond chance.

    Its logarithm is the likelihood with a dispersion for each band, so a few bands that fit badly decide nothing.
    """
    assert problem.num_snapshots is not None
    snapshots, sensors, bands = problem.num_snapshots, len(problem.covariance), num_active_bands(problem.manifold)
    fitted = (in_use(point, problem.manifold.band_mask) & ~at_floor(point))[layout_of(point).shared :]
    unknowns = total(fitted.astype(snapshots.dtype)).sum(0) / bands
    chance = (jnp.maximum(sensors**2 - unknowns, 1) + small_sample_excess(sensors, snapshots)[0]) / 2
    typical = jnp.exp(mask_bands(problem.manifold, jnp.log(jnp.maximum(misfits, chance[None] / 2))).sum(0) / bands)
    excess = typical / (chance + _CHANCE_DEVIATIONS * jnp.sqrt(chance / bands)) - 1
    measurable = snapshots >= sensors  # a singular covariance has no finite misfit
    return bands * typical, jnp.where(measurable, jnp.clip(excess / _ROOM_EXCESS, 0, 1), 0)


def _required_cut(problem: Problem, point: Point, is_counting: Array) -> Array:
    """Return the factor by which these sources must together have cut a room's misfit."""
    freedom, count = len(problem.covariance) ** 2 - 1, num_used(point).astype(point.noise.dtype)
    counted = _MIN_GAIN if problem.prediction is None else _MIN_GAIN_IN_A_FRAME
    threshold = jnp.where(is_counting, counted, _MIN_GAIN_IF_GIVEN).astype(count.dtype)

    def log_cut(share: Array) -> Array:
        return 1 / (share * freedom / threshold[None] + 1 / math.log(_SURE_CUT))

    required = total(jnp.where(point.used[:, 0], log_cut(count[None] * dominance(problem, point)), 0))
    # The first source is no other's reflection, so half as much is required of it.
    return jnp.exp(required - 0.5 * jnp.minimum(count, 1) * log_cut(jnp.ones_like(count)[None])[0])
