"""A calibration as a problem for the general engine, whose bands are the recordings and whose directions are known."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.coupling import REACH, coupling_patterns
from mesa_jax.arrays.manifold import Manifold, bare_steering
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.likelihood.point import Point, centred, coupling_of, layout_of
from mesa_jax.likelihood.prior import Prior
from mesa_jax.linalg import arrow
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul, squared_norm
from mesa_jax.solver.general.descent import begin_descent, descend, has_finished
from mesa_jax.solver.general.objective import expand, free_unknowns, pinned
from mesa_jax.solver.general.problem import Problem, pose

# Scoring takes 10 to 40 steps; noise-free data take the most.
_MOST_STEPS = 200
# Added to each normalised covariance. The noise power absorbs it, so that noise-free data have an optimum.
_LOADING = 1e-8
# The width of the unknowns' prior, which counts for nothing beside data but bounds what they leave open.
_WIDTH = 1e5
# The share of the Fisher matrix's diagonal that is added to it, so that a singular one has an inverse. The first of
# these that outweighs the rounding is used.
_RIDGES = (1e-13, 1e-11, 1e-9)
# Exact covariances count as this many snapshots, which keeps an unheard source from looking well measured.
_MOST_SNAPSHOTS = 1e8


class Responses(NamedTuple):
    """Rows of log gain, phase and shifts, with a column for each sensor; their standard errors; for each band the
    squared size of what the model leaves, and of the covariance's departure from white noise; and any coupling matrix,
    with the largest standard error of its coefficients."""

    values: Array
    errors: Array
    left: Array
    structure: Array
    coupling: Array | None
    coupling_error: Array


@partial(quick_jit, static_argnums=(4,))
def fit_responses(
    covariance: Array, manifold: Manifold, directions: Array, used: Array, shifting: tuple[bool, ...]
) -> Responses:
    """The best fit from either start. `shifting` says along which components, if any, the sensors may have moved."""
    problem = pose(covariance + _LOADING * identity(covariance), manifold, Prior(), 1.0)
    problem, noise = dataclasses.replace(problem, directions_known=True), jnp.full(problem.bands, 0.1)
    groups, couples = [1.0, 1.0, *shifting, *[0.0] * bool(shifting)], manifold.neighbours is not None
    widths = _WIDTH * jnp.array(groups + [1.0] * couples)[:, None]
    blank = Point(directions, used, jnp.ones(used.shape) / used.sum(0)[None], noise, widths=widths)
    if couples:
        blank = blank._replace(coefficients=jnp.zeros((2, REACH, 1)))
    if manifold.coherence is not None:
        blank = blank._replace(diffuse=noise, diffuse_on=jnp.ones(1, bool))

    def from_gains(gains: Array) -> tuple[Array, Point]:
        levels = jnp.log(jnp.maximum(jnp.abs(gains) / jnp.sqrt(abs2(gains).mean()), 1e-3))
        sensors = jnp.pad(jnp.stack([levels, jnp.angle(gains)]), ((0, len(groups) - 2), (0, 0)))[..., None]
        last = lax.while_loop(
            lambda descent: ~has_finished(problem, descent) & (descent.steps < _MOST_STEPS),
            partial(descend, problem),
            begin_descent(centred(blank._replace(sensors=sensors))),
        )
        return last.value, last.point

    values, points = lax.map(from_gains, _starts(problem, blank))
    return _assess(problem, Point(*(None if leaf is None else leaf[values.argmin()] for leaf in points)))  # type: ignore[arg-type]


def _starts(problem: Problem, point: Point) -> Array:
    """Two guesses at the gains, neither of which depends on how large the phase errors are.

    The first matches each covariance to that of equal sources, and allows more sources than sensors. The second
    (Friedlander and Weiss, 1991) turns the steering vectors out of the noise subspace, and allows any powers.
    """
    vectors, sensors = bare_steering(problem.manifold, point.directions) * point.used[None], len(problem.covariance)
    expected = matmul(vectors, adjoint(vectors)).conj()
    noise = jnp.moveaxis(lax.map(lambda matrix: eigh(matrix)[1], jnp.moveaxis(problem.covariance, 2, 0)), 0, 2)
    noise *= (jnp.arange(sensors)[:, None] < sensors - point.used.sum(0)[None])[None]
    forms = jnp.stack([-problem.covariance * expected, matmul(noise, adjoint(noise)) * expected]).sum(3)
    return lax.map(lambda form: eigh(form)[1][:, 0], forms)


def _assess(problem: Problem, point: Point) -> Responses:
    """Errors are about the sensors' mean. As in regression, the misfit for each degree of freedom stands for 1/L."""
    assert point.sensors is not None
    local, at, shape = expand(problem, point), layout_of(point), point.sensors.shape[:2]
    free = free_unknowns(problem, point, local.gradient)

    def inverted(ridge: Array) -> Array:
        curvature = arrow.loaded(pinned(point, local.curvature), arrow.diagonal_of(local.curvature) * ridge)
        return arrow.factor(arrow.holding(curvature, free)).shared_inverse

    inverses = lax.map(inverted, jnp.array(_RIDGES))
    inverse = inverses[jnp.isfinite(inverses).all((1, 2, 3)).argmax()]
    centring = jnp.kron(jnp.eye(shape[0]), jnp.eye(shape[1]) - 1 / shape[1])
    own, manifold = slice(at.sensors.start, at.sensors.start + len(centring)), problem.manifold
    variances = jnp.diagonal(matmul(matmul(centring, inverse[own, own, 0]), centring))
    freedom = problem.bands * shape[1] ** 2 - free[at.shared :].sum() - free[at.sensors, 0].sum()
    level = jnp.maximum(abs2(local.model.residual).sum() / jnp.maximum(freedom, 1), 1 / _MOST_SNAPSHOTS)
    errors = jnp.where(free[own, 0], jnp.sqrt(variances * level), 0).reshape(shape)
    others = jnp.diagonal(inverse[..., 0])[own.stop :]
    if manifold.neighbours is not None:  # A small array has fewer distances than there are coefficients.
        others *= jnp.tile(coupling_patterns(manifold.neighbours).max((0, 1, 3)), 2) ** 2
    left = squared_norm(problem.covariance - local.model.parts.covariance)
    return Responses(
        point.sensors[..., 0],
        errors,
        left,
        squared_norm(problem.covariance - identity(problem.covariance)) + _LOADING,
        coupling_of(point, manifold),
        jnp.sqrt(others.max(initial=0) * level),
    )
