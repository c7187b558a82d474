"""The Gaussian likelihood: in its plain form, and for the general model with the derivatives that everything reads.

The plain form, `nll`, is for one problem with uncorrelated sources on a line, and is differentiable to any order.

For the general model, with `V R V^H = I`, let `R_i = V (dR/di) V^H` and `E = V Rhat V^H - I`. Then the gradient of
`nll` is `-tr(R_i E)`, the Fisher matrix `tr(R_i R_j)`, and the Hessian `tr(R_i R_j) + 2 Re tr(R_i R_j E) - tr(R_ij E)`.
A Hermitian matrix is held as a real row whose inner products are those traces. Results are for each band, and lanes are
allowed. Only the tuned solver has derivatives of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.factorisations import orthogonalise, whitener
from mesa_jax._kernels.lanes import (
    abs2,
    adjoint,
    diagonal,
    identity,
    matmul,
    rows_at,
    scaled,
    squared_norm,
    stored,
    total,
    whiten,
)
from mesa_jax._kernels.vectorised import blocks, flattened, folded, folded_product, hermitian_product, joined
from mesa_jax.arrays.coupling import coupling_patterns
from mesa_jax.arrays.directions import tangents
from mesa_jax.arrays.linear import LinearArray, from_origin
from mesa_jax.arrays.manifold import (
    Manifold,
    coupled,
    is_near,
    mask_bands,
    num_active_bands,
    path_lengths,
    units_of,
    with_inverse_distance,
)
from mesa_jax.model.point import (
    GAIN,
    SHIFT,
    Parts,
    Point,
    apply_change,
    build_model,
    fitted_gains,
    groups_of,
    in_use,
    layout_of,
    pair_masks,
    uncoupled_vectors,
    with_sensor_shifts,
)

# A pivot of R is at least its noise power, unless correlations have made it indefinite. This share of it tells which.
_MIN_PIVOT = 0.01


class Parameters(NamedTuple):
    """The unknowns of the paper's model: uncorrelated sources on a line, in white noise."""

    frequencies: Array
    powers: Array
    noise_power: Array


def nll(parameters: Parameters, covariance: Array, array: LinearArray) -> Array:
    """Return the mean negative log-likelihood of one snapshot, less its constant."""
    return gaussian_nll(_model_covariance(parameters, array), covariance)


def floored_nll(parameters: Parameters, covariance: Array, array: LinearArray) -> Array:
    """Return `nll` for a normalised covariance, finite even where the noise power is zero."""
    noise_power = jnp.maximum(parameters.noise_power, noise_floor(parameters.powers.dtype))
    return nll(parameters._replace(noise_power=noise_power), covariance, array)


def gaussian_nll(model: Array, covariance: Array) -> Array:
    """Return `ln det R + tr(R^-1 covariance)` for a model covariance R."""
    root, log_det = whitener(model)
    return log_det + jnp.sum(matmul(root, covariance) * root.conj()).real


def _model_covariance(parameters: Parameters, array: LinearArray) -> Array:
    """Return `R = A diag(p) A^H + sigma I`."""
    steering = from_origin(array).steering(parameters.frequencies)
    noise = parameters.noise_power * jnp.eye(array.num_sensors, dtype=parameters.powers.dtype)
    return matmul(steering * parameters.powers[None], adjoint(steering)) + noise


def noise_floor(dtype: DTypeLike) -> float:
    """Return the least noise power, over the mean sensor power, at which R can be inverted in this precision."""
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 1e-5


class Whitened(NamedTuple):
    """The model at one point, V, the residual E, and `nll`, which is infinite where R is not positive definite."""

    parts: Parts
    root: Array
    residual: Array
    nll: Array


def whiten_model(point: Point, manifold: Manifold, covariance: Array) -> Whitened:
    """Factor the model's covariance and measure the data against it."""
    parts = build_model(point, manifold)
    min_pivot = point.noise if parts.ratios is None else point.noise * parts.ratios.min(0)
    min_pivot = jax.lax.stop_gradient(_MIN_PIVOT * min_pivot)
    root, log_det = whiten(parts.covariance, min_pivot)
    root = stored(root)
    data = hermitian_product(stored(matmul(root, covariance)), adjoint(root))
    nll = log_det + total(diagonal(data).real)
    if point.cross is not None:
        nll = jnp.where(diagonal(root).real.max(0) ** 2 * min_pivot < 0.99, nll, jnp.inf)
    return Whitened(parts, root, stored(mask_bands(manifold, data - identity(data))), mask_bands(manifold, nll))


def unexplained_fraction(covariance: Array, parts: Parts, manifold: Manifold) -> Array:
    """Return the squared fraction of the covariance, in Frobenius norm, that the model leaves: a mean over bands."""
    shares = squared_norm(covariance - parts.covariance) / squared_norm(covariance)
    return mask_bands(manifold, shares).sum(0) / num_active_bands(manifold)


def derivative_rows(point: Point, manifold: Manifold, parts: Parts, root: Array) -> Array:
    """Return `R_i` as a row for each unknown of the point's layout. Unused sources, pairs and bands have zeros."""
    root = mask_bands(manifold, root)
    unwhitened = [parts.steering, *steering_slopes(point, manifold, parts)] + [parts.partners] * (
        point.cross is not None
    )
    a, *whitened = jnp.split(stored(matmul(root, stored(blocks([unwhitened])))), len(unwhitened), axis=1)
    partners = a * point.powers[None] if point.cross is None else whitened.pop()
    columns = [(slope, partners) for slope in whitened]
    if GAIN in groups_of(point):
        inner, signal_rows = _whitened_coupling(root, parts.coupling), stored(matmul(partners, adjoint(parts.bare)))
        columns += [(inner, signal_rows), (1j * inner, signal_rows)]
    for component in range(groups_of(point).count(SHIFT)):
        along = point.directions[:, component] * manifold.rates[None]
        columns.append((1j * inner, matmul(partners * along[None], adjoint(parts.bare))))
    weighted = root if parts.ratios is None else root * parts.ratios[None]
    if parts.ratios is not None:
        columns.append((root, scaled(point.noise / 2, weighted)))
    columns.append((a, a / 2))
    if point.pairs is not None:
        columns.append(pair_columns(a, point.pairs))
    rows = outer_rows(*(blocks([side]) for side in zip(*columns, strict=True)))
    noises = [weighted] + ([] if manifold.coherence is None else [matmul(root, manifold.coherence)])
    pieces = [rows, *(flattened(folded_product(noise, adjoint(root)))[None] for noise in noises)]
    if point.coefficients is None:
        return stored(joined(*pieces))
    added = _coupling_rows(manifold, parts, _whitened_coupling(root, manifold.coupling), partners)
    others = np.arange(sum(map(len, pieces)))
    order = np.insert(others, layout_of(point).shared - len(added), len(others) + np.arange(len(added)))
    return stored(rows_at(joined(*pieces, added), order))


def gradient_of(rows: Array, residual: Array) -> Array:
    """Return the gradient of `nll`, `-tr(R_i E)`."""
    return -matmul(rows, stored(as_row(residual))[:, None])[:, 0]


def fisher_of(rows: Array) -> Array:
    """Return the Fisher matrix of one snapshot, `tr(R_i R_j)`."""
    return matmul(rows, rows.swapaxes(0, 1))


def hessian_excess(
    point: Point, manifold: Manifold, model: Whitened, rows: Array, penalty: Callable[[Point], Array] | None = None
) -> tuple[Array, Array]:
    """Return the Hessian's terms beyond the Fisher matrix, for one trial.

    They are `Re tr(R_i R_j E)` between these rows, and the Hessian of `penalty - tr(R_ij E)` in the unknowns. The
    second derivatives of R are few and cheap, so JAX takes them from the model's covariance.
    """
    products = matmul(model.residual[:, :, None], as_matrices(rows))
    crossed = matmul(rows, as_row((products + adjoint(products)) / 2))
    weight = matmul(matmul(adjoint(model.root), model.residual), model.root)

    def linear(change: Array) -> Array:
        changed = apply_change(point, change)  # each band gets its own copy of the shared unknowns
        value = -jnp.sum(build_model(changed, manifold).covariance * weight.conj()).real
        return value if penalty is None else value + penalty(changed).sum()

    zero = varying_with(rows, jnp.zeros(in_use(point).shape, rows.dtype))  # or `grad` would sum over the devices

    def column(unit: Array) -> Array:
        return jax.jvp(jax.grad(linear), (zero,), (zero + unit[:, None],))[1]

    return crossed, jax.vmap(column)(jnp.eye(len(zero), dtype=zero.dtype))


def outward_slopes(point: Point, manifold: Manifold, model: Whitened) -> Array:
    """Return the slope of `nll` along each direction's own vector, which the sphere's bending turns into curvature."""
    inner = _whitened_coupling(model.root, model.parts.coupling)
    weighted = matmul(adjoint(inner), matmul(model.residual, matmul(model.root, model.parts.partners)))
    tangent = point.directions
    tangent = with_inverse_distance(units_of(tangent), jnp.zeros_like(tangent[:, -1])) if is_near(tangent) else tangent
    return -2 * total((weighted.conj() * _uncoupled_slopes(point, manifold, model.parts, tangent)).real)


def steering_slopes(point: Point, manifold: Manifold, parts: Parts) -> list[Array]:
    """Return the derivatives of the steering vectors, for each angle."""
    slopes = (stored(_uncoupled_slopes(point, manifold, parts, tangent)) for tangent in tangents(point.directions))
    return [coupled(parts.coupling, slope) for slope in slopes]


def _uncoupled_slopes(point: Point, manifold: Manifold, parts: Parts, tangent: Array) -> Array:
    """Return the derivative of `G A` along a tangent of the directions."""
    if manifold.table is None and manifold.extent is None:
        return 2j * math.pi * path_lengths(with_sensor_shifts(point, manifold), tangent) * parts.bare

    def vectors_at(directions: Array) -> Array:
        return uncoupled_vectors(point._replace(directions=directions), manifold)

    return jax.jvp(vectors_at, (point.directions,), (tangent,))[1]


def _coupling_rows(manifold: Manifold, parts: Parts, root: Array, partners: Array) -> Array:
    """Return the rows `X + X^H` and `i (X - X^H)`, with `X = V N G A P A^H G^H C^H V^H` for each coupling pattern N.

    The patterns are lanes here.
    """
    assert manifold.neighbours is not None
    leaked = stored(matmul(stored(coupling_patterns(manifold.neighbours)), parts.bare[:, :, None]))
    half = stored(matmul(stored(matmul(root[:, :, None], leaked)), stored(adjoint(partners))[:, :, None]))
    plus, minus = half.real + half.imag, half.real - half.imag
    sides = plus + minus.swapaxes(0, 1), minus - plus.swapaxes(0, 1)
    return stored(joined(*(flattened(side).swapaxes(0, 1) for side in sides)))


def _whitened_coupling(root: Array, coupling: Array | None) -> Array:
    """Return `V C`, which whitens what comes before the coupling."""
    return root if coupling is None else stored(matmul(root, coupling))


def signal_whitener(point: Point, model: Whitened) -> Array:
    """Return `V C G`, which whitens a steering vector that lacks the point's gains and coupling."""
    root, gains = _whitened_coupling(model.root, model.parts.coupling), fitted_gains(point)
    return root if gains is None else stored(root * gains[None])


def as_row(matrix: Array) -> Array:
    """Return a Hermitian matrix as a real vector, whose inner products are traces of matrix products."""
    return flattened(folded(matrix))


def as_matrices(rows: Array) -> Array:
    """Return the Hermitian matrix in each row, as `(size, size, rows, ...)`: the inverse of `as_row`."""
    size = math.isqrt(rows.shape[1])
    sums = jnp.moveaxis(rows.reshape(len(rows), size, size, *rows.shape[2:]), 0, 2)
    return (0.5 + 0.5j) * sums + (0.5 - 0.5j) * sums.swapaxes(0, 1)


def outer_rows(left: Array, right: Array) -> Array:
    """Return `u v^H + v u^H` as a row, for each column u of `left` and v of `right`, in real arithmetic."""

    def half(u: Array, v: Array) -> Array:
        return (u.real + u.imag)[:, :, None] * v.real[:, None] + (u.imag - u.real)[:, :, None] * v.imag[:, None]

    u, v = stored(left.swapaxes(0, 1)), stored(right.swapaxes(0, 1))
    return (half(u, v) + half(v, u)).reshape(len(u), u.shape[1] ** 2, *u.shape[2:])


def pair_columns(vectors: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the arguments of `outer_rows` for the real and then the imaginary parts of these pairs' entries in P."""
    first, second = (stored(matmul(vectors, side)) for side in pair_masks(pairs, vectors.shape[1], vectors))
    return blocks([[first, 1j * first]]), blocks([[second, second]])


class Basis(NamedTuple):
    """New unknowns in which the Fisher matrix of all bands together is the identity.

    Attributes:
        rows: Their whitened derivatives, in the shape of `derivative_rows`.
        back: `(old, new, bands)`: how each moves the old unknowns.
        independent: False, with zeros in `rows` and `back`, for an unknown that adds nothing to the others.
    """

    rows: Array
    back: Array
    independent: Array


def orthonormal(rows: Array, shared: int, prior_weights: Array | None = None) -> Basis:
    """Return the Fisher matrix of one trial in square-root form, which keeps twice the digits for bounds and errors.

    Each band's own rows are orthogonalised, and then what they leave of the shared ones, with any prior on those.
    """
    own = jax.vmap(lambda band: orthogonalise(band.T), in_axes=-1, out_axes=-1)(rows[shared:])
    own_rows = own.basis.swapaxes(0, 1)
    coupling = matmul(own_rows, rows[:shared].swapaxes(0, 1))
    left = rows[:shared] - matmul(coupling.swapaxes(0, 1), own_rows)
    columns = left.reshape(shared, -1).T
    if prior_weights is not None:
        columns = jnp.concatenate([columns, jnp.diag(jnp.sqrt(prior_weights))])
    common = orthogonalise(columns, squared_lengths=abs2(rows[:shared]).sum((1, 2)))
    inverse = jnp.broadcast_to(common.inverse[..., None], (shared, shared, rows.shape[-1]))
    first = jnp.concatenate([inverse, -matmul(own.inverse, matmul(coupling, inverse))])
    back = jnp.concatenate([first, jnp.pad(own.inverse, ((shared, 0), (0, 0), (0, 0)))], axis=1)
    independent = jnp.concatenate([jnp.broadcast_to(common.independent[:, None], inverse.shape[1:]), own.independent])
    return Basis(jnp.concatenate([common.basis[: left[0].size].T.reshape(left.shape), own_rows]), back, independent)
