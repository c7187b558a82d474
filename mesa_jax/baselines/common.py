"""What the comparison methods share: their refusals, a known noise power, and powers for given frequencies."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, varying_with
from mesa_jax._kernels.factorisations import whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul
from mesa_jax._kernels.subspace import solve_normal_equations
from mesa_jax._pytree import known
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.linear import LinearArray, from_origin
from mesa_jax.model.estimate import Estimate, Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit, Screened, estimate_each, finish, over_trials, screen
from mesa_jax.solver.nominal import from_grid, visible_limit

# One plain fit of the powers, then two weighted by the last model; a third changes them by under their error.
_POWER_FITS = 3
# Added to that model's noise power, over the mean diagonal, so that the weights stay well conditioned.
_WEIGHT_LOADING = 1e-3


def check_fewer_sources_than_sensors(method: str, num_sources: int, array: AnyArray) -> None:
    """Refuse K >= M for a method that fits the snapshots and not the coarray."""
    if num_sources >= array.num_sensors:
        raise InputError(
            f"{method} needs fewer sources than sensors; got {num_sources} sources for {array.num_sensors} sensors. "
            f"Ask for at most {array.num_sensors - 1}, or use mesa."
        )


def per_trial(name: str, value: Any, covariance: Array, *, least: float) -> Array:
    """A real number of at least `least` for each trial. Only a single concrete number is checked here."""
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


def estimate_given(
    method: Callable[..., Fit], covariance: Array, array: LinearArray, noise_power: Array, *others: Array
) -> Estimate:
    """`estimate_each` for `method(covariance, noise_power, *others)`, with the noise power normalised too.

    A trial with a value that is not finite is invalid.
    """

    def one(matrix: Array, *given: Array) -> Estimate:
        unit, scale, valid = screen(matrix)
        valid &= jnp.isfinite(jnp.stack(given)).all()
        noise, *rest = (jnp.where(valid, value, 1) for value in (given[0] / scale, *given[1:]))
        return finish(method(unit, noise, *rest), Screened(unit, scale, valid), array)

    return over_trials(one, covariance.shape[:-2], covariance, noise_power, *others)


@partial(quick_jit, static_argnums=(0, 1, 4))
def estimate_from_subspace(
    subspace: Callable[[Array, LinearArray, int], Array],
    roots: Callable[[Array, float], Array],
    covariance: Array,
    array: LinearArray,
    num_sources: int,
) -> Estimate:
    """The estimate whose frequencies are `roots(subspace(covariance, array, num_sources), visible limit)`."""

    def fit(screened: Screened) -> Fit:
        found = roots(subspace(screened.covariance, array, num_sources), visible_limit(array))
        return Fit(with_powers(from_grid(found, array), screened.covariance, array), True, Info())

    return estimate_each(fit, covariance, array)


def with_powers(frequencies: Array, covariance: Array, array: LinearArray) -> Parameters:
    """These frequencies with their `matched_powers`."""
    fitted = matched_powers(from_origin(array).steering(frequencies), covariance)
    return Parameters(frequencies, fitted[:-1], fitted[-1])


def matched_powers(steering: Array, covariance: Array, *, refit_without_negative: bool = False) -> Array:
    """The powers, and last the noise power, that match a normalised covariance at these vectors, none negative.

    They minimise `|R^-1/2 (covariance - A diag(p) A^H - sigma I) R^-1/2|_F`, with R from the fit before. An
    unweighted fit would lose the noise power, and any weak source, in the strong sources' sampling error.
    Sources that look alike, as in a low band, get large powers of opposite signs: that calls for the refit.
    """
    count, eye = steering.shape[1], identity(covariance).astype(covariance.dtype)
    # The noise acts as one more source for each sensor, all with one power.
    owner = jnp.eye(count + 1, dtype=covariance.real.dtype)
    owner = owner[np.minimum(np.arange(count + len(eye)), count)]
    atoms = jnp.concatenate([steering, eye], axis=1)

    def refit(_: Array, last: Array) -> Array:
        model = matmul(steering * last[None, :-1], adjoint(steering)) + (last[-1] + _WEIGHT_LOADING) * eye
        root = whitener(model)[0]
        weighted = matmul(adjoint(root), matmul(root, atoms))
        gram = matmul(owner.T, matmul(abs2(matmul(adjoint(atoms), weighted)), owner))
        beams = (weighted.conj() * matmul(covariance, weighted)).real.sum(0)
        right = (beams[:, None] * owner).sum(0)
        if refit_without_negative:
            return _solve_without_negative(gram, right)
        return jnp.maximum(solve_normal_equations(gram, right), 0)

    return lax.fori_loop(0, _POWER_FITS, refit, varying_with(covariance, owner[-1]))


def _solve_without_negative(gram: Array, right: Array) -> Array:
    """Least squares in which the most negative unknown is held at zero, and so on until none is left."""

    def hold_another(state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, last = state
        free &= ~((last < 0) & (last == last.min()))
        held = jnp.where(free[:, None] & free[None], gram, identity(gram))
        return free, solve_normal_equations(held, jnp.where(free, right, 0))

    first = varying_with(right, (jnp.ones(len(right), bool), jnp.zeros_like(right)))
    return lax.while_loop(lambda state: (state[1] < 0).any(), hold_another, hold_another(first))[1]
