"""The maximum-likelihood fit of the sensors' gains, positions and coupling to sources in known directions.

It is a problem for the general engine, in which the recordings are bands and the directions are held.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import quick_jit
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul, squared_norm
from mesa_jax._pytree import replaced
from mesa_jax.arrays.coupling import NUM_COUPLED_DISTANCES, coupling_patterns, neighbour_ranks
from mesa_jax.arrays.manifold import Manifold, free_response, uncoupled_steering
from mesa_jax.model.point import Point, centred, coupling_of, layout_of
from mesa_jax.model.prior import Prior
from mesa_jax.solver.problem import Problem, pose
from mesa_jax.solver.scoring import begin_descent, descend, expand, free_unknowns, has_converged, pinned

# Scoring takes 10 to 40 steps; noise-free data take the most.
_MAX_STEPS = 200
# Added to each normalised covariance. The noise power absorbs it, so that noise-free data have an optimum.
_LOADING = 1e-8
# The width of the unknowns' prior, which is negligible beside the data but bounds what they do not determine.
_PRIOR_WIDTH = 1e5
# The share of the Fisher matrix's diagonal that is added to it, so that a singular one has an inverse. The first of
# these that outweighs the rounding is used.
_RIDGES = (1e-13, 1e-11, 1e-9)
# Exact covariances count as this many snapshots, which keeps a source that is not received from looking well measured.
_MAX_SNAPSHOTS = 1e8


class Responses(NamedTuple):
    """The fitted response of each sensor, and how well the data determine it.

    Attributes:
        values: Rows of log gain, phase and position shifts, with a column for each sensor.
        errors: Their standard errors.
        residual_energy: For each band, the squared norm of what the model leaves of the covariance.
        signal_energy: For each band, the squared norm of the covariance's departure from white noise.
        coupling: The coupling matrix, if there is one.
        coupling_error: The largest standard error of its coefficients.
    """

    values: Array
    errors: Array
    residual_energy: Array
    signal_energy: Array
    coupling: Array | None
    coupling_error: Array


@partial(quick_jit, static_argnums=(4,))
def fit_responses(
    covariance: Array, manifold: Manifold, directions: Array, used: Array, movable_axes: tuple[bool, ...]
) -> Responses:
    """Return the better fit from two starts. Positions are fitted along the `movable_axes`, if there are any."""
    problem = pose(covariance + _LOADING * identity(covariance), manifold, Prior(), 1.0)
    problem, noise = dataclasses.replace(problem, directions_known=True), jnp.full(problem.bands, 0.1)
    groups, fits_coupling = [1.0, 1.0, *movable_axes, *[0.0] * bool(movable_axes)], manifold.neighbours is not None
    widths = _PRIOR_WIDTH * jnp.array(groups + [1.0] * fits_coupling)[:, None]
    start = Point(directions, used, jnp.ones(used.shape) / used.sum(0)[None], noise, widths=widths)
    if fits_coupling:
        start = start._replace(coefficients=jnp.zeros((2, NUM_COUPLED_DISTANCES, 1)))
    if manifold.coherence is not None:
        start = start._replace(diffuse=noise, diffuse_on=jnp.ones(1, bool))

    def from_gains(gains: Array) -> tuple[Array, Point]:
        levels = jnp.log(jnp.maximum(jnp.abs(gains) / jnp.sqrt(abs2(gains).mean()), 1e-3))
        sensors = jnp.pad(jnp.stack([levels, jnp.angle(gains)]), ((0, len(groups) - 2), (0, 0)))[..., None]
        last = lax.while_loop(
            lambda descent: ~has_converged(problem, descent) & (descent.steps < _MAX_STEPS),
            partial(descend, problem),
            begin_descent(centred(start._replace(sensors=sensors))),
        )
        return last.value, last.point

    values, points = lax.map(from_gains, _starting_gains(problem, start))
    return _with_errors(problem, jax.tree.map(lambda leaf: leaf[values.argmin()], points))


def _starting_gains(problem: Problem, point: Point) -> Array:
    """Return two guesses at the gains, neither of which depends on how large the phase errors are.

    The first matches each covariance to that of equal sources, and allows more sources than sensors. The second
    (Friedlander and Weiss, 1991) turns the steering vectors out of the noise subspace, and allows any powers.
    """
    vectors = uncoupled_steering(problem.manifold, point.directions) * point.used[None]
    sensors = len(vectors)
    expected = matmul(vectors, adjoint(vectors)).conj()
    noise = jnp.moveaxis(lax.map(lambda matrix: eigh(matrix)[1], jnp.moveaxis(problem.covariance, 2, 0)), 0, 2)
    noise *= (jnp.arange(sensors)[:, None] < sensors - point.used.sum(0)[None])[None]
    forms = jnp.stack([-problem.covariance * expected, matmul(noise, adjoint(noise)) * expected]).sum(3)
    return lax.map(lambda form: eigh(form)[1][:, 0], forms)


def _with_errors(problem: Problem, point: Point) -> Responses:
    """Return the responses at the optimum, with their standard errors about the sensors' mean.

    As in regression, the misfit for each degree of freedom stands for 1/L.
    """
    assert point.sensors is not None
    local, at, shape = expand(problem, point), layout_of(point), point.sensors.shape[:2]
    free = free_unknowns(problem, point, local.gradient)

    def inverted(ridge: Array) -> Array:
        curvature = arrow.add_to_diagonal(pinned(point, local.curvature), arrow.diagonal_of(local.curvature) * ridge)
        return arrow.factor(arrow.mask_system(curvature, free)).shared_inverse

    inverses = lax.map(inverted, jnp.array(_RIDGES))
    inverse = inverses[jnp.isfinite(inverses).all((1, 2, 3)).argmax()]
    centring = jnp.kron(jnp.eye(shape[0]), jnp.eye(shape[1]) - 1 / shape[1])
    own, manifold = slice(at.sensors.start, at.sensors.start + len(centring)), problem.manifold
    variances = jnp.diagonal(matmul(matmul(centring, inverse[own, own, 0]), centring))
    freedom = problem.bands * shape[1] ** 2 - free[at.shared :].sum() - free[at.sensors, 0].sum()
    level = jnp.maximum(abs2(local.model.residual).sum() / jnp.maximum(freedom, 1), 1 / _MAX_SNAPSHOTS)
    errors = jnp.where(free[own, 0], jnp.sqrt(variances * level), 0).reshape(shape)
    others = jnp.diagonal(inverse[..., 0])[own.stop :]
    if manifold.neighbours is not None:  # A small array has fewer distances than there are coefficients.
        others *= jnp.tile(coupling_patterns(manifold.neighbours).max((0, 1, 3)), 2) ** 2
    return Responses(
        point.sensors[..., 0],
        errors,
        squared_norm(problem.covariance - local.model.parts.covariance),
        squared_norm(problem.covariance - identity(problem.covariance)) + _LOADING,
        coupling_of(point, manifold),
        jnp.sqrt(others.max(initial=0) * level),
    )


# The system has a row for each entry of the mixing matrix, and takes seconds to solve at this many sensors.
_MAX_MIXING_SENSORS = 40
# In nats: the whole matrix replaces the simpler fit only with this much evidence.
_MIN_LOG_EVIDENCE = 6.0
# The strengths of the shrinkage that are tried, over the data's greatest curvature.
_RIDGE_STRENGTHS = np.logspace(-10, 1, 45)


def fit_with_coupling(
    covariance: Array, manifold: Manifold, directions: Any, used: Any, movable_axes: tuple[bool, ...]
) -> Responses:
    """Fit coupling by distance, and then fit once more on top of any general mixing that the data show."""
    eye, ranks = np.eye(len(covariance), dtype=complex), neighbour_ranks(manifold.cycles[..., 0], repeating=False)

    def fit_given(mixing: np.ndarray) -> Responses:
        mixed = replaced(manifold, neighbours=ranks, coupling=mixing[..., None])
        return jax.device_get(fit_responses(covariance, mixed, directions, used, movable_axes))

    fitted = fit_given(eye)
    assert fitted.coupling is not None
    shifts = np.asarray(fitted.values[2 : 2 + len(movable_axes)]).T[..., None] / (2 * np.pi) if movable_axes else 0
    vectors = free_response(replaced(manifold, cycles=np.asarray(manifold.cycles) + shifts), directions) * used[None]
    simple = np.asarray(fitted.coupling[..., 0]) * np.exp(fitted.values[0] + 1j * fitted.values[1])[None]
    mixing = _general_mixing(simple, np.moveaxis(np.asarray(covariance), 2, 0), np.moveaxis(vectors, 2, 0))
    return fitted if mixing is None else fit_given(mixing / np.diagonal(mixing)[None])


def _general_mixing(simple: np.ndarray, covariances: np.ndarray, steering: np.ndarray) -> np.ndarray | None:
    """Return a general matrix that mixes the sensors' signals, or None unless the evidence favours it over `simple`.

    A matrix Q is right if `Q a` has no part in the noise subspace, which is linear in Q (See, 1994). A few directions
    leave most of Q undetermined, so it is shrunk towards `simple`, with the strength that has the greatest evidence.

    Args:
        simple: The mixing by gains and by coupling that depends on distance alone.
        covariances: `(recordings, M, M)`.
        steering: `(recordings, M, K)`, with zeros where a recording has fewer than K sources.
    """
    sensors, counts = len(simple), steering.any(1).sum(1)
    equations = np.sum(counts * np.maximum(sensors - counts, 0)) - sensors
    if sensors > _MAX_MIXING_SENSORS or equations <= sensors:
        return None
    form = np.zeros((sensors**2,) * 2, complex)
    for covariance, vectors, count in zip(covariances, steering, counts, strict=True):
        if count < sensors:
            values, basis = np.linalg.eigh(covariance)
            noise, weakest, level = basis[:, :-count], values[-count], max(values[:-count].mean(), 1e-8)
            weight = max(weakest - level, 0) ** 2 / (max(weakest, level) * level)  # the subspace's precision
            form += weight * np.kron(noise @ noise.conj().T, vectors.conj() @ vectors.T)
    start = simple.ravel() / np.linalg.norm(simple)
    across = np.eye(len(start)) - np.outer(start, start.conj())  # the scale is held, or zero would fit best
    curvatures, axes = np.linalg.eigh(across @ form @ across)
    slopes, misfit = axes.conj().T @ across @ form @ start, (start.conj() @ form @ start).real
    if misfit <= 1e-10 * curvatures[-1]:
        return None
    loaded = np.maximum(curvatures, 0)[None] + (ridges := _RIDGE_STRENGTHS[:, None] * curvatures[-1])
    remaining = np.maximum(1 - np.sum(np.abs(slopes)[None] ** 2 / loaded, axis=1) / misfit, 1e-12)
    evidence = -equations * np.log(remaining) - np.log(loaded / ridges).sum(1)
    if evidence.max() < _MIN_LOG_EVIDENCE:
        return None
    return (start - axes @ (slopes / loaded[evidence.argmax()])).reshape(simple.shape) * np.linalg.norm(simple)
