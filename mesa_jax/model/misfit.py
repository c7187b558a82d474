"""The misfit between a covariance and its model: what sampling alone leaves, and errors that no term describes.

There are two such unstructured errors, each Gaussian with a width that is fitted, in the spirit of Viberg and
Swindlehurst (1994): an error in each sensor's gain towards each source (its pattern), and an error in every entry of
the covariance. They are integrated out about the point, so they move no angle and add no unknown to a descent. In the
eigenbasis of the sample covariance the residual's entries are then independent, with variances

    lambda_i lambda_j / L  +  pattern^2 (q_i + q_j)  +  entry^2,

where q is the diagonal of `A P P A^H`. Wrong patterns keep the sources' rank, so beyond the K greatest eigenvalues they
add nothing, and there the data are compared with the noise alone. Lanes are allowed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, diagonal, identity, matmul, stored, total, whiten, widen
from mesa_jax.model.point import Parts, Point, in_use, layout_of, num_used

# A model with more unknowns than this share of the covariance's numbers could fit almost anything.
FEW_UNKNOWNS = 2 / 3
# A room or a wrong position treats neighbouring bands alike, so a misfit counts as this many independent ones.
BAND_GROUPS = 8

# MacKay's updates of the widths. They settle to within a nat in about half as many.
_WIDTH_UPDATES = 12
# Fitted unknowns take up the residual's freedom, but are not fitted to it, so they take no more than this share.
_MAX_FITTED_SHARE = 2 / 3


def saturated_fit(covariance: Array, floor: float) -> tuple[Array, Array]:
    """Return the whitener and the `nll` of the covariance as its own model. A misfit is measured from that `nll`."""
    root, log_det = whiten(covariance + floor * identity(covariance), floor)
    return root, log_det + len(covariance)


def misfit_deviations(nats: Array, freedom: Any) -> Array:
    """Return a misfit in standard deviations above its mean. At the right optimum, twice it is about chi-squared."""
    freedom = jnp.maximum(freedom, 1).astype(nats.dtype)
    return (2 * nats - freedom) / jnp.sqrt(2 * freedom)


def small_sample_excess(sensors: int, num_snapshots: Array) -> tuple[Array, Array]:
    """Return how far the likelihood ratio statistic's mean and variance exceed `M^2` and `2 M^2` when R is known.

    By Bartlett's decomposition of a Wishart matrix they are `2L sum(ln L - psi(x))` and `4L sum(L psi'(x) - 1)`,
    over x = L, ..., L - M + 1. The series for psi avoids a cancellation at large L and is within 1% at x = 1.
    """
    num_snapshots = jnp.maximum(num_snapshots, sensors)
    lost = widen(jnp.arange(sensors, dtype=num_snapshots.dtype), num_snapshots, 0)
    count = num_snapshots[None]
    x = count - lost
    means = -jnp.log1p(-lost / count) + 1 / (2 * x) + 1 / (12 * x**2) - 1 / (120 * x**4)
    variances = lost / x + count * (1 / (2 * x**2) + 1 / (6 * x**3) - 1 / (30 * x**5))
    return 2 * num_snapshots * means.sum(0) - sensors**2, 4 * num_snapshots * variances.sum(0) - 2 * sensors**2


class Eigenbasis(NamedTuple):
    """The sample covariance's descending eigenvalues `(M, bands)`, and its eigenvectors `(M, M, bands)`."""

    values: Array
    vectors: Array


class Unstructured(NamedTuple):
    """The errors that explain a residual best, in each band.

    Attributes:
        nats: The negative log evidence for those widths, above that of a covariance fitted exactly.
        widths: `(2, bands)`: of the patterns, and of the entries over the root of the sources' summed squared powers.
        variances: `(M, M, bands)`: what they add to each entry in the eigenbasis.
    """

    nats: Array
    widths: Array
    variances: Array


def eigenbasis(covariance: Array) -> Eigenbasis:
    """Return the eigenvalues and eigenvectors of one trial's `(M, M, bands)` covariances."""
    values, vectors = jax.vmap(eigh, in_axes=2, out_axes=-1)(covariance)
    return Eigenbasis(jnp.maximum(values[::-1], 0), vectors[:, ::-1])


def fit_unstructured(point: Point, parts: Parts, basis: Eigenbasis, num_snapshots: Array) -> Unstructured:
    """Find the two widths with the greatest evidence, given the point."""
    values, tiny = basis.values, jnp.finfo(basis.values.dtype).tiny ** 0.4
    to_basis = stored(adjoint(basis.vectors))
    steering, partners = stored(matmul(to_basis, parts.steering)), stored(matmul(to_basis, parts.partners))
    signal = stored(matmul(partners, adjoint(steering)))
    noise = stored(matmul(stored(matmul(to_basis, parts.covariance)), basis.vectors)) - signal

    is_noise = widen(jnp.arange(len(values), dtype=jnp.int32), values, 1) >= num_used(point)[None, None]
    beyond, levels = is_noise[:, None] & is_noise[None], diagonal(noise).real
    refit = total(is_noise * values) / (total(is_noise * levels) + tiny)
    model = jnp.where(beyond, refit[None, None] * noise, signal + noise)
    squares = stored(abs2(identity(noise) * values[None] - model))
    # With this level between the two, the square follows the likelihood of an eigenvalue that is far from its model.
    values = jnp.where(is_noise, (values + 2 * refit[None] * levels) / 3, values)
    sampling = stored(values[:, None] * values[None] / num_snapshots[None, None, None] + tiny)

    pattern_variances = stored(total(abs2(partners) * abs2(parts.steering).mean(0)[None], axis=1))
    of_patterns = jnp.where(beyond, 0, pattern_variances[:, None] + pattern_variances[None])
    shapes = stored(
        jnp.stack([of_patterns, jnp.broadcast_to(pattern_variances.mean(0)[None, None], of_patterns.shape)]) + tiny
    )
    at, fitted = layout_of(point), in_use(point).astype(values.dtype)
    fitted_share = total(fitted[: at.shared]) / min(len(point.noise), BAND_GROUPS) + total(
        fitted[at.shared : at.noise.start]
    )
    fitted_share /= jnp.maximum((~beyond).sum((0, 1)), 1).astype(values.dtype)
    free = jnp.where(beyond, 1, 1 - jnp.minimum(fitted_share, _MAX_FITTED_SHARE)[None, None])

    def added(squared_widths: Array) -> Array:
        return total(shapes * squared_widths[:, None, None])

    def update(_: Array, squared_widths: Array) -> Array:
        weights = 1 / (sampling + added(squared_widths))
        observed, expected = ((shapes * (weights * part)[None]).sum((1, 2)) for part in (weights * squares, free))
        return squared_widths * observed / expected

    first = squares.sum((0, 1))[None] / shapes.sum((1, 2))
    squared_widths = lax.fori_loop(0, _WIDTH_UPDATES, update, first)
    variances = stored(added(squared_widths))
    nats = jnp.sum(squares / (sampling + variances) + free * jnp.log1p(variances / sampling), axis=(0, 1)) / 2
    return Unstructured(nats, jnp.sqrt(squared_widths), variances)
