"""What the comparison methods share: input checks, the loops over trials and iterations, and the fit of powers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError, whole_number
from mesa_jax._kernels.compiling import quick_jit, varying_with
from mesa_jax._kernels.factorisations import whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul
from mesa_jax._kernels.subspace import solve_normal_equations
from mesa_jax._pytree import known
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.linear import LinearArray, from_origin
from mesa_jax.arrays.manifold import Manifold, steering
from mesa_jax.model.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.model.estimate import IDEAL, Estimate, Info, Status
from mesa_jax.model.likelihood import Parameters, noise_floor, whiten_model
from mesa_jax.model.normalisation import (
    Bands,
    Fit,
    Screened,
    ascending,
    finish,
    merged_sources,
    over_trials,
    screen,
    to_estimate,
    vanished_sources,
)
from mesa_jax.model.point import Point
from mesa_jax.solver.nominal import without_gains

State = TypeVar("State")

# One unweighted fit of the powers, then two weighted by the last model; a third changes them by under their error.
_NUM_POWER_FITS = 3
# Added to that model's noise power, over the mean diagonal, so that the weights stay well conditioned.
_WEIGHT_LOADING = 1e-3
# Eigenvalues that differ by less than this many rounding errors of the largest are equal.
_EIGENVALUE_ROUNDINGS = 16


def checked_on_line(
    method: str, covariance: Any, array: LinearArray, num_sources: Any, *, fewer_than_sensors: bool = False
) -> tuple[Array, int]:
    """Return the covariances and the number of sources, checked for a method that needs a line on a grid."""
    check_grid(method, array)
    if fewer_than_sensors:
        check_fewer_sources_than_sensors(method, num_sources, array)
    return checked_covariance(covariance, array), checked_num_sources(num_sources, array)


def check_fewer_sources_than_sensors(method: str, num_sources: Any, array: AnyArray) -> None:
    """Refuse K >= M, for a method that works on the sensors and not on the coarray."""
    if whole_number("num_sources", num_sources, 1) >= array.num_sensors:
        raise InputError(
            f"{method} needs fewer sources than sensors; got {num_sources} sources for {array.num_sensors} sensors. "
            f"Ask for at most {array.num_sensors - 1}, or use mesa."
        )


def per_trial(name: str, value: Any, covariance: Array, *, least: float) -> Array:
    """Return a real number for each trial, NaN where it is below `least`. A single bad number is refused."""
    concrete, trials = known(value), covariance.shape[:-2]
    if concrete is not None and (
        concrete.dtype.kind not in "iuf" or (concrete.ndim == 0 and not least <= concrete < np.inf)
    ):
        raise InputError(f"{name} must be a finite real number of at least {least:g}; got {value!r}.")
    values = jnp.asarray(value, covariance.real.dtype)
    fits = values.ndim <= len(trials) and all(
        a in (1, b) for a, b in zip(values.shape[::-1], trials[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"{name} must be one number, or one for each trial {trials}; got shape {values.shape}.")
    return jnp.broadcast_to(jnp.where(values >= least, values, jnp.nan), trials)


@partial(quick_jit, static_argnums=(0, 3))
def estimate_on_line(
    method: Callable[..., Fit], covariance: Array, array: LinearArray, num_sources: int, *given: Array
) -> Estimate:
    """Run `method(covariance, array, num_sources, *given)` on each trial's normalised covariance.

    `given` holds known values, each from `per_trial`. The first is the noise power, which is normalised too. A trial
    is invalid if one of them is not finite.
    """

    def one(matrix: Array, *values: Array) -> Estimate:
        unit, scale, valid, fault = screen(matrix)
        if values:
            valid &= jnp.isfinite(jnp.stack(values)).all()
            values = tuple(jnp.where(valid, value, 1) for value in (values[0] / scale, *values[1:]))
        return finish(method(unit, array, num_sources, *values), Screened(unit, scale, valid, fault), array)

    return over_trials(one, covariance.shape[:-2], covariance, *given)


class Iteration(NamedTuple, Generic[State]):
    """An iterative method's state, the steps that it has taken, and whether the last met its stopping test."""

    state: State
    steps: Array
    converged: Array


def iterate(
    step: Callable[[Iteration[State]], tuple[State, Array]], start: State, max_steps: int, data: Array
) -> Iteration[State]:
    """Repeat a step, which returns the next state and whether it has converged, at most `max_steps` times.

    `data` is any array that depends on the trial, which `varying_with` needs inside `shard_map`.
    """

    def advance(current: Iteration[State]) -> Iteration[State]:
        state, converged = step(current)
        return Iteration(state, current.steps + 1, converged)

    first = varying_with(data, Iteration(start, jnp.int32(0), jnp.bool_(False)))
    return lax.while_loop(lambda current: (current.steps < max_steps) & ~current.converged, advance, first)


def least(costs: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` least costs and their indices, one by one: on a CPU, many times faster than sorting."""

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = rest.argmin().astype(jnp.int32)
        return jnp.where(jnp.arange(len(rest)) == index, jnp.inf, rest), (rest[index], index)

    return lax.scan(take, costs, length=count)[1]


def nominal_covariance(covariance: Array, array: LinearArray) -> tuple[Array, Array]:
    """Return the covariance without the array's gains and at a unit mean diagonal, and the level divided out."""
    nominal = without_gains(covariance, array.gains)
    level = jnp.mean(jnp.diagonal(nominal).real)
    return nominal / level, level


def eigenvalue_tolerance(values: Array) -> Array:
    """Return the gap below which two of these ascending eigenvalues are equal to within rounding."""
    return _EIGENVALUE_ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1]


def with_powers(frequencies: Array, covariance: Array, array: LinearArray) -> Parameters:
    """Return these frequencies with the source powers and the noise power that match a normalised covariance."""
    fitted = _matched_powers(from_origin(array).steering(frequencies), covariance)
    return Parameters(frequencies, fitted[:-1], fitted[-1])


def estimate_at(directions: Array, status: Array, bands: Bands, manifold: Manifold) -> Estimate:
    """Return one trial's estimate at these directions, with the powers and the noise that match each band."""
    match = partial(_matched_powers, non_negative=True)
    fitted = jax.vmap(match, in_axes=2, out_axes=1)(steering(manifold, directions), bands.covariance)
    count, noise = len(directions), jnp.maximum(fitted[-1], noise_floor(fitted.dtype))
    point = ascending(Point(directions, jnp.ones((count, 1), bool), fitted[:-1], noise), manifold, count)[0]
    nll = whiten_model(point, manifold, bands.covariance).nll
    degenerate = vanished_sources(point, manifold).any() | merged_sources(point, manifold).any()
    status = jnp.where(degenerate | ~jnp.isfinite(nll).all(), Status.DEGENERATE, status)
    return to_estimate(point, manifold, IDEAL, bands, nll, status, Info())


def _matched_powers(vectors: Array, covariance: Array, *, non_negative: bool = False) -> Array:
    """Return the source powers, and last the noise power, that best match a normalised covariance.

    They minimise `|R^-1/2 (covariance - A diag(p) A^H - sigma I) R^-1/2|_F`, with R from the previous fit. An
    unweighted fit would lose the noise power, and any weak source, in the strong sources' sampling error.
    Negative powers are clipped, or with `non_negative` fixed at zero while the rest are fitted again. Nearly parallel
    steering vectors, as in a low band, need that: they get large powers of opposite signs.
    """
    count, eye = vectors.shape[1], identity(covariance).astype(covariance.dtype)
    # The noise acts as one more source for each sensor, all with one power.
    ties = jnp.eye(count + 1, dtype=covariance.real.dtype)
    ties = ties[np.minimum(np.arange(count + len(eye)), count)]
    atoms = jnp.concatenate([vectors, eye], axis=1)

    def refit(_: Array, last: Array) -> Array:
        model = matmul(vectors * last[None, :-1], adjoint(vectors)) + (last[-1] + _WEIGHT_LOADING) * eye
        root = whitener(model)[0]
        weighted = matmul(adjoint(root), matmul(root, atoms))
        gram = matmul(ties.T, matmul(abs2(matmul(adjoint(atoms), weighted)), ties))
        beam_powers = (weighted.conj() * matmul(covariance, weighted)).real.sum(0)
        right = (beam_powers[:, None] * ties).sum(0)
        if non_negative:
            return _non_negative_solution(gram, right)
        return jnp.maximum(solve_normal_equations(gram, right), 0)

    return lax.fori_loop(0, _NUM_POWER_FITS, refit, varying_with(covariance, ties[-1]))


def _non_negative_solution(gram: Array, right: Array) -> Array:
    """Solve normal equations, fixing the most negative unknown at zero until none is negative."""

    def fix_most_negative(state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, last = state
        free &= ~((last < 0) & (last == last.min()))
        held = jnp.where(free[:, None] & free[None], gram, identity(gram))
        return free, solve_normal_equations(held, jnp.where(free, right, 0))

    first = varying_with(right, (jnp.ones(len(right), bool), jnp.zeros_like(right)))
    return lax.while_loop(lambda state: (state[1] < 0).any(), fix_most_negative, fix_most_negative(first))[1]
