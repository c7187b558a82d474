"""Where one trial's search begins: with no sources, or for a given count on a line's grid, at the tuned solver's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels.lanes import abs2, adjoint, identity, invert, matmul, whiten
from mesa_jax.arrays.coordinates import ON_GRID
from mesa_jax.arrays.directions import allowed, tangents
from mesa_jax.arrays.linear import LinearArray, quiet_array
from mesa_jax.arrays.sensors import AnyArray, SensorArray
from mesa_jax.model.estimate import IDEAL, Info, Model, allowing
from mesa_jax.model.likelihood import noise_floor
from mesa_jax.model.point import Point
from mesa_jax.model.prior import Prior
from mesa_jax.solver import problem as tuned
from mesa_jax.solver.general.problem import Problem
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.tuned import fit_tuned

# A channel is loud where what the others cannot predict of it is this many times the median channel's.
_LOUD = 4
# The prior width of the log noise ratios while a channel is loud, until the choice of model has weighed them.
_LOUD_WIDTH = 0.64


class Start(NamedTuple):
    """The point, the effort of search that is still due, and the tuned solver's counts."""

    point: Point
    effort: Array
    info: Info


def no_sources(problem: Problem, most: int, model: Model) -> Point:
    """Noise alone, with `most + 1` slots, since a move may add a source before it drops one."""
    manifold, ones = problem.manifold, jnp.ones(problem.bands, problem.least_value.dtype)
    ahead = jnp.zeros((most + 1, manifold.components, 1), ones.dtype).at[:, 0].set(1)
    point = Point(ahead, jnp.zeros((most + 1, 1), bool), jnp.stack([ones] * (most + 1)), ones)
    point = allowing(point, model, manifold, most)
    if _allows_for_loud_channels(problem, model):
        assert point.sensors is not None and point.widths is not None
        excess, typical = _excess_noise(problem)
        point = point._replace(
            sensors=point.sensors.at[-1].set(jnp.log1p(excess / typical)),
            widths=point.widths.at[len(point.sensors) - 1].set(jnp.where(excess.any(), _LOUD_WIDTH, 0)),
            noise=point.noise / (1 + excess / typical).mean(),
        )
    if point.diffuse is None or problem.bands == 1:
        return point
    # Otherwise the first sources would be spent on a room's noise.
    return point._replace(diffuse=ones / 2, diffuse_on=jnp.ones(1, bool), noise=ones / 2)


def _allows_for_loud_channels(problem: Problem, model: Model) -> bool:
    return model.unequal_noise and problem.bands == 1


def _excess_noise(problem: Problem) -> tuple[Array, Array]:
    """`(M, 1)`: how far each loud channel's noise is above the median channel's; and that median.

    A fit with equal noise would spend sources on a loud channel, and then take it for a wrong gain.
    """
    floor = noise_floor(problem.least_value.dtype)
    root = whiten(problem.covariance + floor * identity(problem.covariance), floor)[0]
    unpredicted = 1 / abs2(root).sum(0)
    typical = jnp.median(unpredicted)
    return jnp.where(unpredicted > _LOUD * typical, unpredicted - typical, 0), typical


def grid_for(array: AnyArray, prior: Prior, count: int) -> tuple[LinearArray, np.ndarray] | None:
    """The `LinearArray` on which ADMM can supply a start, and its channels."""
    if isinstance(array, LinearArray):
        return (array, np.arange(array.num_sensors)) if count else None
    # A sector is in azimuths, which need not be the line's angles.
    if not isinstance(array, SensorArray) or array.line is None or prior.sector_deg is not None:
        return None
    channels = np.array(array.line.channels)
    gains = None if array.gains is None else array.gains[channels]
    line = quiet_array(array.line.indices, array.line.spacing, None, gains)
    return (line, channels) if 0 < count <= line.max_sources else None


def first_start(
    problem: Problem, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model
) -> Start:
    """The start for this many sources."""
    manifold, empty, effort = problem.manifold, no_sources(problem, count, model), jnp.asarray(options.effort)
    if (grid := grid_for(array, prior, count)) is None:
        return Start(empty, effort, Info())
    line, channels = grid
    covariance = problem.covariance[..., 0]
    if _allows_for_loud_channels(problem, model):
        covariance -= jnp.diag(_excess_noise(problem)[0][:, 0])
    if manifold.coupling is not None:  # Undone, it colours the noise, so the tuned answer is only a start.
        coupling = manifold.coupling[..., 0]
        inverse = matmul(invert(matmul(adjoint(coupling), coupling))[0], adjoint(coupling))
        covariance = matmul(matmul(inverse, covariance), adjoint(inverse))
        scale = jnp.diagonal(covariance).real.mean()
        covariance /= scale
    covariance = covariance[np.ix_(channels, channels)]
    fit = fit_tuned(tuned.pose(covariance, line, count, prior, problem.num_snapshots), options, count)
    frequencies, powers, noise = fit.parameters
    powers, is_exact = powers if manifold.coupling is None else scale * powers, manifold.coupling is None
    directions = jnp.pad(frequencies / line.spacing, (0, 1))[:, None, None]
    used = jnp.arange(count + 1)[:, None] < count
    if manifold.normal is not None:
        used &= manifold.normal.any()  # positions that were learned may have left the line on which they were built
        across, along, sines = manifold.normal[None], tangents(manifold.normal[None])[0], jnp.clip(directions, -1, 1)
        directions = allowed(manifold, sines * along + jnp.sqrt(1 - sines**2) * across)
        nominal = line.spacing * np.array(line.indices, noise.dtype)
        exact = jnp.ptp(jnp.sum(manifold.cycles[channels] * along, axis=(1, 2)) - nominal) < 10 * ON_GRID
        effort = jnp.where(exact & (is_exact and model == IDEAL and len(channels) == array.num_sensors), 0, effort)
    point = empty._replace(
        directions=jnp.where(used[:, None], directions, empty.directions),
        used=used,
        powers=jnp.where(used, jnp.pad(powers, (0, 1))[:, None], empty.powers),
        noise=jnp.where(used.any(), noise, empty.noise),
    )
    return Start(point, effort, Info(fit.info.iterations, fit.info.mm_steps, nll_history=fit.info.nll_history))
