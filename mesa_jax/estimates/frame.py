"""The frame around every estimator: screen and normalise each trial, then restore units and order."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.linear import LinearArray, grid_step, wrap
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.likelihood.ideal import Parameters, floored_nll, noise_floor
from mesa_jax.linalg.lanes import abs2, adjoint, identity, whiten

Result = TypeVar("Result")

# Asymmetry or a negative eigenvalue below this share of the mean diagonal is taken for rounding.
ROUNDING_ALLOWED = 1e-3
# Sources closer than this share of a beamwidth (1/N) act as one.
MERGED_BEAMWIDTHS = 1e-3
# A source below this share of the noise power changes no likelihood measurably.
_VANISHED_SHARE = 1e-5


class Screened(NamedTuple):
    """One covariance with a unit mean diagonal, the scale removed, and whether the input was valid."""

    covariance: Array
    scale: Array
    valid: Array


class Fit(NamedTuple):
    """What a method found in a normalised covariance, in any order.

    `nll` is computed if left out. `degenerate` adds the method's own test to `is_degenerate`.
    """

    parameters: Parameters
    converged: Array | bool
    info: Info
    nll: Array | None = None
    degenerate: Array | None = None


def screen(covariance: Array) -> Screened:
    """Check the values of one covariance and normalise it. An invalid one is replaced by the identity.

    The scale carries no derivative: every estimator is equivariant to it, so the derivative is still exact.
    """
    fixed = lax.stop_gradient(covariance)
    scale = jnp.sum(jnp.diagonal(fixed).real / fixed.shape[0])
    usable = jnp.isfinite(scale) & (scale >= jnp.finfo(scale.dtype).tiny)
    scale = jnp.where(usable, scale, 1)
    unit = fixed * (1 / scale)
    hermitian = jnp.all(jnp.abs(unit - adjoint(unit)) <= ROUNDING_ALLOWED)
    log_det = whiten(unit + ROUNDING_ALLOWED * identity(unit), 0.0)[1]
    valid = usable & hermitian & jnp.isfinite(log_det)
    scale = jnp.where(valid, scale, 1)
    unit = jnp.where(valid, covariance, identity(unit)) * (1 / scale)
    return Screened((unit + adjoint(unit)) / 2, scale, valid)


def is_degenerate(parameters: Parameters, array: LinearArray) -> Array:
    """Whether a source has vanished or two have merged, for a normalised covariance."""
    frequencies, powers, noise_power = parameters
    return merged_pairs(frequencies, array).any() | has_vanished(powers, noise_power, array.gains).any()


def merged_pairs(frequencies: Array, array: LinearArray) -> Array:
    """For each two different sources, whether they are so close that they act as one."""
    step = grid_step(array)
    gaps = jnp.abs(wrap(step * (frequencies[:, None] - frequencies[None]))) / step
    return (gaps < MERGED_BEAMWIDTHS / array.aperture) & ~jnp.eye(frequencies.size, dtype=bool)


def has_vanished(powers: Array, noise_power: Array, gains: Array | None) -> Array:
    """Which sources are too weak to change the likelihood, for a normalised covariance."""
    gain = 1 if gains is None else abs2(gains).mean(0, keepdims=True)
    return gain * powers <= jnp.maximum(_VANISHED_SHARE * noise_power, noise_floor(powers.dtype))[None]


def finish(fit: Fit, screened: Screened, array: LinearArray) -> Estimate:
    """One trial's estimate: sorted, in the input's units, with its status, and NaN if the input was invalid."""
    frequencies, powers, noise_power = fit.parameters
    if array.spacing < 0.5:
        frequencies = jnp.where(
            jnp.abs(frequencies) > array.spacing, jnp.sign(frequencies) * array.spacing, frequencies
        )
    visible = Parameters(frequencies, powers, noise_power)
    value = floored_nll(visible, screened.covariance, array) if fit.nll is None else fit.nll
    degenerate = is_degenerate(visible, array) | ~jnp.isfinite(value)
    degenerate = degenerate if fit.degenerate is None else degenerate | fit.degenerate
    status = jnp.where(degenerate, Status.DEGENERATE, jnp.where(fit.converged, Status.CONVERGED, Status.MAX_ITERATIONS))
    # Above half a wavelength a sector can pick an alias, whose angle the wrapped frequency no longer tells.
    angles_deg = array.to_angles_deg(frequencies if array.spacing > 0.5 else wrap(frequencies))
    order = jnp.argsort(wrap(frequencies))
    shift = array.num_sensors * jnp.log(screened.scale)

    def blanked(values: Array) -> Array:
        return jnp.where(screened.valid, values, jnp.nan)

    history = fit.info.nll_history
    return Estimate(
        frequencies=blanked(wrap(frequencies)[order]),
        angles_deg=blanked(angles_deg[order]),
        powers=blanked(powers[order] * screened.scale),
        noise_power=blanked(noise_power * screened.scale),
        nll=blanked(value + shift),
        status=jnp.where(screened.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        info=dataclasses.replace(fit.info, nll_history=None if history is None else blanked(history + shift)),
    )


def over_trials(function: Callable[..., Result], trials: tuple[int, ...], *arguments: Any) -> Result:
    """Apply a function of one trial to trees whose leaves all begin with the axes `trials`."""
    if not trials:
        return function(*arguments)
    if 0 in trials:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(trials) :], leaf.dtype), arguments)
        return jax.tree.map(lambda leaf: jnp.zeros(trials + leaf.shape, leaf.dtype), jax.eval_shape(function, *one))
    for leaf in jax.tree.leaves(arguments):
        if any(jax.typeof(leaf).sharding.spec):
            return _shard_by_shard(function, len(trials), jax.typeof(leaf).sharding, arguments)
    flat = jax.tree.map(lambda leaf: leaf.reshape(math.prod(trials), *leaf.shape[len(trials) :]), arguments)
    return jax.tree.map(lambda leaf: leaf.reshape(trials + leaf.shape[1:]), jax.vmap(function)(*flat))


def _shard_by_shard(function: Callable[..., Result], axes: int, sharding: Any, arguments: tuple[Any, ...]) -> Result:
    """`over_trials` for trials split over a mesh's explicit axes: each device solves its own, with no collective."""
    spec = jax.sharding.PartitionSpec(*sharding.spec[:axes])

    def local(*shards: Any) -> Result:
        return over_trials(function, jax.tree.leaves(shards)[0].shape[:axes], *shards)

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.shard_map(local, in_specs=spec, out_specs=spec)(*jax.sharding.reshard(arguments, spec))


def estimate_each(method: Callable[[Screened], Fit], covariance: Array, array: LinearArray) -> Estimate:
    """Run a method written for one normalised covariance on every trial."""

    def one(matrix: Array) -> Estimate:
        screened = screen(matrix)
        return finish(method(screened), screened, array)

    return over_trials(one, covariance.shape[:-2], covariance)
