"""The steps around every estimator: screen and normalise each trial, then restore units, order and status.

A method for one band on a line's grid maps a `Screened` covariance to a `Fit`, and `estimate_each` does the rest. The
general engine works on `Bands` and a `Point`: `screen_bands` and `from_estimate` lead in, and `to_estimate` leads out.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import abs2, adjoint, identity, whiten
from mesa_jax._pytree import replaced
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.coupling import neighbour_ranks
from mesa_jax.arrays.directions import differences, directions_towards, distances, to_degrees
from mesa_jax.arrays.kinds import AnyArray, has_grid
from mesa_jax.arrays.linear import LinearArray, from_broadside, grid_step, wrap
from mesa_jax.arrays.manifold import (
    LINE,
    SPHERE,
    Manifold,
    invert_distances,
    manifold_of,
    mask_bands,
    origin_phasors,
    power_scale,
)
from mesa_jax.model.estimate import (
    IDEAL,
    Estimate,
    Fault,
    FittedModel,
    Info,
    Model,
    Status,
    model_flags,
    with_model_slots,
)
from mesa_jax.model.likelihood import Parameters, floored_nll, noise_floor
from mesa_jax.model.point import Point, coupling_of, fitted_gains, is_paired, noise_ratios, source_covariance
from mesa_jax.model.prior import Prior

Result = TypeVar("Result")

# Asymmetry or a negative eigenvalue up to this share of the mean diagonal is repaired: 1%, with room to spare.
ROUNDING_ALLOWED = 2**-6
# Rounding to bfloat16 moves an entry by up to this share, and an eigenvalue by about the root of M times that.
_BFLOAT16_ROUNDING = 2**-8
# A singular covariance has negative eigenvalues within this share from single precision alone, and is left as it is.
_HARMLESS_EIGENVALUE = 2**-16
# Sources closer than this share of a beamwidth (1/N) act as one.
_MERGED_BEAMWIDTHS = 1e-3
# A source below this share of the noise power changes no likelihood measurably.
_VANISHED_SHARE = 1e-5


class Screened(NamedTuple):
    """One covariance with a unit mean diagonal, the scale removed, whether it is valid, and its `Fault`."""

    covariance: Array
    scale: Array
    valid: Array
    fault: Array


class Fit(NamedTuple):
    """What a method found in a normalised covariance, in any order.

    `nll` is computed if left out. `degenerate` adds the method's own test to that for vanished and merged sources.
    """

    parameters: Parameters
    converged: Array | bool
    info: Info
    nll: Array | None = None
    degenerate: Array | None = None


def estimate_each(method: Callable[[Screened], Fit], covariance: Array, array: LinearArray) -> Estimate:
    """Run a method written for one normalised covariance on every trial."""

    def one(matrix: Array) -> Estimate:
        screened = screen(matrix)
        return finish(method(screened), screened, array)

    return over_trials(one, covariance.shape[:-2], covariance)


def screen(covariance: Array) -> Screened:
    """Check the values of one covariance, repair small faults and normalise it. An invalid one becomes the identity.

    The repair takes the Hermitian part and adds white noise, which moves no source of an exact covariance. It is
    linear in the covariance, so its derivatives are exact even where eigenvalues tie. The scale carries no derivative:
    every estimator is equivariant to it, so the derivative is still exact.
    """
    fixed, size = lax.stop_gradient(covariance), len(covariance)
    scale = jnp.sum(jnp.diagonal(fixed).real / size)
    has_power = scale >= jnp.finfo(scale.dtype).tiny
    unit = fixed * (1 / jnp.where(has_power, scale, 1))
    is_asymmetric = jnp.any(abs2((unit - adjoint(unit)) / 2) > ROUNDING_ALLOWED**2)
    fault = jnp.where(has_power, jnp.where(is_asymmetric, Fault.NOT_HERMITIAN, Fault.NONE), Fault.NO_POWER)
    fault = jnp.where(jnp.isfinite(fixed).all(), fault, Fault.NOT_FINITE)
    loading = _least_loading(jnp.where(fault == Fault.NONE, (unit + adjoint(unit)) / 2, identity(unit)))
    fault = jnp.where(jnp.isinf(loading), Fault.INDEFINITE, fault).astype(jnp.int32)
    valid = fault == Fault.NONE
    scale, loading = jnp.where(valid, scale * (1 + loading), 1), jnp.where(valid, loading, 0)
    unit = jnp.where(valid, covariance, identity(unit)) * (1 / scale)
    noise = loading * jnp.diagonal(unit).real.mean() * identity(unit)
    return Screened((unit + adjoint(unit)) / 2 + noise, scale, valid, fault)


def _least_loading(unit: Array) -> Array:
    """Return the least power of two that makes a Hermitian matrix positive definite when added to its diagonal.

    It is zero if none is needed, and infinite if too much is. A batch that needs none is factored only once.
    """
    limit = max(ROUNDING_ALLOWED, _BFLOAT16_ROUNDING * len(unit) ** 0.5)

    def try_double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return 2 * state[0], jnp.isfinite(whiten(unit + 2 * state[0] * identity(unit), 0.0)[1])

    start = varying_with(unit, (jnp.asarray(_HARMLESS_EIGENVALUE / 2, unit.real.dtype), jnp.bool_(False)))
    loading, is_definite = lax.while_loop(lambda state: ~state[1] & (state[0] < limit), try_double, start)
    return jnp.where(is_definite, jnp.where(loading > _HARMLESS_EIGENVALUE, loading, 0), jnp.inf)


def finish(fit: Fit, screened: Screened, array: LinearArray) -> Estimate:
    """Return one trial's estimate: sorted, in the input's units, with its status, and NaN if the input was invalid."""
    frequencies, powers, noise_power = fit.parameters
    if array.spacing < 0.5:
        frequencies = jnp.where(
            jnp.abs(frequencies) > array.spacing, jnp.sign(frequencies) * array.spacing, frequencies
        )
    visible = Parameters(frequencies, powers, noise_power)
    value = floored_nll(visible, screened.covariance, array) if fit.nll is None else fit.nll
    degenerate = _is_degenerate(visible, array) | ~jnp.isfinite(value)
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
        fault=screened.fault,
    )


def _is_degenerate(parameters: Parameters, array: LinearArray) -> Array:
    """Return whether a source has vanished or two have merged, for a normalised covariance."""
    frequencies, powers, noise_power = parameters
    return _merged_pairs(frequencies, array).any() | has_vanished(powers, noise_power, array.gains).any()


def _merged_pairs(frequencies: Array, array: LinearArray) -> Array:
    """Return, for each two different sources on a line, whether they are so close that they act as one."""
    step = grid_step(array)
    gaps = jnp.abs(wrap(step * (frequencies[:, None] - frequencies[None]))) / step
    return (gaps < _MERGED_BEAMWIDTHS / array.aperture) & ~jnp.eye(frequencies.size, dtype=bool)


def has_vanished(powers: Array, noise_power: Array, gains: Array | None) -> Array:
    """Return which sources are too weak to change the likelihood, for a normalised covariance."""
    gain = 1 if gains is None else abs2(gains).mean(0, keepdims=True)
    return gain * powers <= jnp.maximum(_VANISHED_SHARE * noise_power, noise_floor(powers.dtype))[None]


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


def with_trials(tree: Result, own: tuple[int, ...], trials: tuple[int, ...]) -> Result:
    """Return a tree whose leaves begin with the axes `own`, with those broadcast to `trials`."""
    if own == trials:
        return tree
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, trials + jnp.shape(leaf)[len(own) :]), tree)


def _shard_by_shard(function: Callable[..., Result], axes: int, sharding: Any, arguments: tuple[Any, ...]) -> Result:
    """Run `over_trials` on trials split over a mesh's explicit axes: each device solves its own, with no collective."""
    spec = jax.sharding.PartitionSpec(*sharding.spec[:axes])

    def local(*shards: Any) -> Result:
        return over_trials(function, jax.tree.leaves(shards)[0].shape[:axes], *shards)

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.shard_map(local, in_specs=spec, out_specs=spec)(*jax.sharding.reshard(arguments, spec))


class Bands(NamedTuple):
    """`(M, M, bands)` covariances, each with a unit mean diagonal; their scales; whether all are valid; a `Fault`."""

    covariance: Array
    scale: Array
    valid: Array
    fault: Array

    @property
    def log_det(self) -> Array:
        """The term that the scales add to `nll`."""
        return len(self.covariance) * jnp.log(jnp.where(self.scale > 0, self.scale, 1)).sum()


def screen_bands(covariance: Array, band_mask: Array | None = None) -> Bands:
    """Apply `screen` to one trial, which may have a band axis in front. A band outside `band_mask` gets zero scale."""
    unit, scale, valid, fault = jax.vmap(screen)(covariance.reshape(-1, *covariance.shape[-2:]))
    return Bands(jnp.moveaxis(unit, 0, -1), scale if band_mask is None else scale * band_mask, valid.all(), fault.max())


def manifold_for(array: AnyArray, model: Model, real: Any, prior: Prior | None = None) -> Manifold:
    """Return the array's manifold, with the parts that this model and this prior need."""
    # On a grid of half wavelengths, diffuse noise is white.
    white = has_grid(array) and (2 * array.spacing).is_integer() and array.position_offsets is None
    sector, bounded = (None, False) if prior is None else (prior.sector_deg, prior.min_separation_deg is not None)
    manifold = manifold_of(array, real, sector_deg=sector, bounded=bounded, diffuse=model.diffuse_noise and not white)
    if not model.coupling or manifold.cycles.shape[2] > 1 or manifold.table is not None:
        return manifold
    repeating = dataclasses.replace(model, unstructured=True) == Model.auto() and manifold.kind != LINE
    return replaced(manifold, neighbours=neighbour_ranks(manifold.cycles[..., 0], repeating))


def parameters_of(estimate: Estimate) -> Estimate:
    """Return only the fields that `from_estimate` reads, as arrays, so that an estimate built by hand will do."""
    unread = dict.fromkeys(
        ("nll", "status", "info", "correlation", "noise_powers", "gains", "coupling", "doubtful", "fault")
    )
    listed = {name: jnp.asarray(value) for name, value in vars(estimate).items() if isinstance(value, list | tuple)}
    return replaced(estimate, **listed | unread)


def from_estimate(estimate: Estimate, manifold: Manifold, scale: Array) -> tuple[Point, Array]:
    """Return an estimate as a point for covariances divided by `scale`, and whether it was finite.

    One that was not becomes a harmless point, so that no NaN spreads.
    """
    real, bands = scale.dtype, len(scale)

    def read(values: Any) -> Array:
        return jnp.asarray(values, real)

    if manifold.spacing is None:
        elevations = estimate.elevations_deg if manifold.kind == SPHERE else None
        directions = directions_towards(
            manifold, unit_vectors(read(estimate.angles_deg), elevations), estimate.distances
        )
    elif estimate.frequencies is None or manifold.spacing[0] > 0.5:  # only the angle says which alias was fitted
        directions = jnp.sin(jnp.deg2rad(read(estimate.angles_deg)))[:, None]
    else:
        directions = read(estimate.frequencies)[:, None] / manifold.spacing[0]
    shares = scale / scale.sum()  # for an estimate that does not say how the bands share its powers
    powers = (
        read(estimate.powers)[:, None] * shares[None] if estimate.band_powers is None else read(estimate.band_powers).T
    )
    noise = (
        read(estimate.noise_power) * shares if estimate.band_noise_powers is None else read(estimate.band_noise_powers)
    )
    powers = powers / power_scale(manifold, scale)[None]
    point = Point(directions[..., None], jnp.ones((len(directions), 1), bool), powers, noise / scale)
    point = with_model_slots(point, model_flags(estimate.model), manifold, len(directions))
    if (fitted := estimate.model) is not None:
        point = point._replace(
            pairs=None if fitted.pairs is None else jnp.asarray(fitted.pairs),
            cross=None if fitted.cross is None else read(fitted.cross) / scale[None, None],
            sensors=None if fitted.sensors is None else read(fitted.sensors),
            widths=None if fitted.widths is None else read(fitted.widths),
            coefficients=None if fitted.coefficients is None else read(fitted.coefficients),
        )
        if point.diffuse is not None and fitted.diffuse_on is not None:
            diffuse = read(estimate.diffuse_power).reshape(bands) / scale
            point = point._replace(diffuse=diffuse, diffuse_on=jnp.asarray(fitted.diffuse_on))
        point = point._replace(noise=point.noise / _mean_ratio(point))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(point)]).all()
    point = jax.tree.map(lambda leaf: jnp.where(finite, leaf, jnp.zeros_like(leaf)), point)
    directions = point.directions.at[:, 0].add(jnp.where(finite, 0, 1).astype(real))
    noise = jnp.where(finite, jnp.maximum(point.noise, noise_floor(real)), 1)
    return point._replace(directions=directions, powers=jnp.maximum(point.powers, 0), noise=noise), finite


def to_estimate(
    point: Point, manifold: Manifold, model: Model, bands: Bands, nll: Array, status: Array, info: Info
) -> Estimate:
    """Return an `ascending` point as an estimate in the input's units, and NaN if the input was invalid."""
    scale, banded = bands.scale, manifold.banded
    powers, noise = point.powers * power_scale(manifold, scale)[None], point.noise * scale * _mean_ratio(point)
    frequencies, angles, elevations = angles_of(point.directions, manifold)
    estimate = Estimate(
        frequencies=frequencies,  # type: ignore[arg-type]
        angles_deg=angles,
        powers=powers.sum(1),
        noise_power=noise.sum(),
        nll=jnp.sum(nll) + bands.log_det,
        status=jnp.where(bands.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        info=Info(),
        fault=bands.fault,
        elevations_deg=elevations,
        distances=None if manifold.extent is None else invert_distances(manifold.extent, point.directions[:, -1, 0]),
        band_powers=powers.T if banded else None,
        band_noise_powers=noise if banded else None,
        **({} if model == IDEAL else _imperfections(point, manifold, model, scale, banded)),
    )

    def blanked(leaf: Array) -> Array:
        return jnp.where(bands.valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return dataclasses.replace(jax.tree.map(blanked, estimate), info=info)


def ascending(point: Point, manifold: Manifold, count: int) -> tuple[Point, Array]:
    """Sort the sources in use into an `Estimate`'s order, and return the first `count` slots and their old indices."""
    frequencies, azimuths, _ = angles_of(point.directions, manifold)
    order = jnp.argsort(jnp.where(point.used[:, 0], azimuths if frequencies is None else frequencies, jnp.inf))
    if point.pairs is not None and point.cross is not None:
        pairs = jnp.where(point.pairs < 0, -1, jnp.argsort(order)[point.pairs]).astype(jnp.int32)
        swapped = pairs[:1] > pairs[1:]
        cross = point.cross.at[1:].set(jnp.where(swapped, -point.cross[1:], point.cross[1:]))
        point = point._replace(pairs=jnp.where(swapped, pairs[::-1], pairs), cross=cross)
    order = order[:count]
    return point._replace(directions=point.directions[order], used=point.used[order], powers=point.powers[order]), order


def angles_of(directions: Array, manifold: Manifold) -> tuple[Array | None, Array, Array | None]:
    """Return the frequencies, azimuths and elevations. On a line, the alias nearest broadside is taken."""
    if manifold.spacing is None or manifold.period is None:
        azimuths, elevations = jax.tree.map(lambda leaf: leaf[:, 0], to_degrees(directions))
        return None, azimuths, elevations
    sines = differences(manifold, directions, jnp.zeros_like(directions[:1]))[:, 0, 0, 0]
    sines = jnp.where(2 * sines >= manifold.period, sines - manifold.period, sines)
    return wrap(manifold.spacing * sines), from_broadside(sines), None


def vanished_sources(point: Point, manifold: Manifold) -> Array:
    """Return which sources are too weak to change the likelihood in any band, as `(K, 1)`."""
    vanished = has_vanished(mask_bands(manifold, point.powers), point.noise, manifold.gains).all(1, keepdims=True)
    return vanished & ~is_paired(point)


def merged_sources(point: Point, manifold: Manifold) -> Array:
    """Return, for each two different sources, whether they are so close that they act as one, as `(K, K)`."""
    close = distances(manifold, point.directions, point.directions)[..., 0] < _MERGED_BEAMWIDTHS
    return close & ~jnp.eye(len(close), dtype=bool) & point.used & point.used.T


def _mean_ratio(point: Point) -> Array | float:
    """Return the mean of the sensors' noise ratios, which is 1 where the model has none."""
    ratios = noise_ratios(point)
    return 1.0 if ratios is None else ratios.mean(0)


def _imperfections(point: Point, manifold: Manifold, model: Model, scale: Array, banded: bool) -> dict[str, Any]:
    """Return the fields of an `Estimate` that a model adds."""
    cross = None if point.cross is None else point.cross * scale[None, None]
    kept: dict[str, Any] = {
        "pairs": point.pairs,
        "sensors": point.sensors,
        "widths": point.widths,
        "diffuse_on": point.diffuse_on,
        "coefficients": point.coefficients,
    }
    fields: dict[str, Any] = {"model": FittedModel(**vars(model), **kept, cross=cross)}
    if model.correlation:
        fields["correlation"] = _correlation(point, manifold, scale)
    if (ratios := noise_ratios(point)) is not None:
        fields["noise_powers"] = ratios[:, 0] * jnp.sum(point.noise * scale)
    if (gains := fitted_gains(point)) is not None:
        fields["gains"] = (gains if manifold.gains is None else gains * manifold.gains)[:, 0]
    if point.coefficients is not None:
        fields["coupling"] = coupling_of(point, manifold)[..., 0]  # type: ignore[index]
    if model.diffuse_noise:
        diffuse = jnp.zeros_like(scale) if point.diffuse is None else point.diffuse * scale
        fields["diffuse_power"] = diffuse if banded else diffuse[0]
    return fields


def _correlation(point: Point, manifold: Manifold, scale: Array) -> Array:
    """Return the sources' correlation coefficients, with their phases at the user's origin.

    The fit lets a modulus pass 1 by chance, and here it is limited to 1.
    """
    phasors = origin_phasors(manifold, point.directions)
    matrix = jnp.sum(source_covariance(point) * phasors.conj()[:, None] * phasors[None] * scale[None, None], axis=2)
    amplitudes = jnp.sqrt(jnp.sum(point.powers * scale[None], axis=1))
    matrix = matrix / jnp.outer(amplitudes, amplitudes)
    return matrix * jax.lax.rsqrt(jnp.maximum(matrix.real**2 + matrix.imag**2, 1))
