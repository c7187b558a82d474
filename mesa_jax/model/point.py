"""The general model at one point: `R_b = C G A_b P_b A_b^H G^H C^H + diag(noise_b) + diffuse_b D_b` in band b.

Every leaf ends in a band axis, of length 1 where the bands agree, and may have lanes after it. A change of the point
is a vector: first the unknowns that the bands share (angles, then `sensors` and `coefficients`), and then each band's
own (powers, `cross`, noise, diffuse power).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels.lanes import adjoint, identity, matmul, rows_at, scaled, stored, total, where, widen
from mesa_jax._kernels.vectorised import flattened, hermitian_product, joined, unit_phasor
from mesa_jax._pytree import replaced
from mesa_jax.arrays.coupling import coupling_patterns
from mesa_jax.arrays.directions import step_directions
from mesa_jax.arrays.manifold import Manifold, coupled, num_angles, uncoupled_steering

# The groups of unknowns that each have a Gaussian prior of one width.
GAIN, PHASE, SHIFT, NOISE, COUPLING = "gain", "phase", "shift", "noise", "coupling"


class Point(NamedTuple):
    """The unknowns, in a fixed number of slots, and which of them are in use. What the model lacks is None.

    Attributes:
        directions: `(K, components, 1)`.
        used: `(K, 1)`: which slots hold a source.
        powers: `(K, bands)`.
        noise: `(bands,)`, before each sensor's ratio.
        diffuse, diffuse_on: `(bands,)`, and `(1,)` for whether it is free.
        pairs: `(2, slots, 1)`: the two sources of each correlated pair, or -1.
        cross: `(2, slots, bands)`: the real and imaginary part of their entry in P.
        sensors: `(groups, M, 1)`: for each of `groups_of`, the sensors' log gains, phases or log noise ratios; and for
            calibration, their shifts along each component, in radians at the shortest wavelength.
        widths: `(groups, 1)`: the standard deviation of each group's Gaussian prior. Zero holds the group at zero.
        coefficients: `(2, distances, 1)`: the real and imaginary weights of the `coupling_patterns`. The last group.
    """

    directions: Array
    used: Array
    powers: Array
    noise: Array
    diffuse: Array | None = None
    diffuse_on: Array | None = None
    pairs: Array | None = None
    cross: Array | None = None
    sensors: Array | None = None
    widths: Array | None = None
    coefficients: Array | None = None


class Parts(NamedTuple):
    """A point's covariance, and the factors that its derivatives are made of.

    Attributes:
        steering: `C G A`.
        partners: `C G A P`, so that the sources add `partners steering^H` to R.
        ratios: Each sensor's noise power over the point's, or None.
        covariance: R.
        bare: `G A`, the steering vectors before the coupling.
        coupling: C, or None.
    """

    steering: Array
    partners: Array
    ratios: Array | None
    covariance: Array
    bare: Array
    coupling: Array | None


def build_model(point: Point, manifold: Manifold) -> Parts:
    """Return the model's covariance at this point, and the parts that its derivatives are made of."""
    bare, coupling, ratios = uncoupled_vectors(point, manifold), coupling_of(point, manifold), noise_ratios(point)
    vectors = coupled(coupling, bare)
    if point.cross is None:
        partners = vectors * point.powers[None]
    else:
        partners = stored(matmul(vectors, stored(source_covariance(point))))
    ratios = None if ratios is None else stored(ratios)
    signal = hermitian_product(partners, adjoint(vectors))
    noise = scaled(point.noise, identity(signal) if ratios is None else identity(signal) * ratios[None])
    if point.diffuse is not None and manifold.coherence is not None:
        noise = noise + scaled(point.diffuse, manifold.coherence)
    return Parts(vectors, partners, ratios, signal + noise, bare, coupling)


def uncoupled_vectors(point: Point, manifold: Manifold) -> Array:
    """Return `G A`, with zeros for the slots that are not in use."""
    gains, vectors = fitted_gains(point), uncoupled_steering(with_sensor_shifts(point, manifold), point.directions)
    return stored(where(point.used[None], vectors if gains is None else stored(gains)[:, None] * vectors, 0))


def source_covariance(point: Point) -> Array:
    """Return the sources' covariance P, as `(K, K, bands)`."""
    powers = jnp.where(point.used, point.powers, 0)
    matrix = identity(powers[:, None]) * powers[None]
    if point.pairs is None or point.cross is None:
        return matrix
    first, second = pair_masks(point.pairs, len(powers), powers)
    upper = matmul(first * (point.cross[0] + 1j * point.cross[1])[None], second.swapaxes(0, 1))
    return matrix + upper + adjoint(upper)


def pair_masks(pairs: Array, slots: int, like: Array) -> tuple[Array, Array]:
    """Return two `(K, pairs, 1)` masks: ones where a source is the first of a pair, and where it is the second."""
    numbers = widen(jnp.arange(slots, dtype=pairs.dtype), pairs, 2)[:, None]
    first, second = ((numbers == side[None]).astype(like.real.dtype) for side in pairs)
    return first, second


def is_paired(point: Point) -> Array:
    """Mark the sources that belong to a correlated pair, as `(K, 1)`."""
    if point.pairs is None:
        return jnp.zeros_like(point.used)
    first, second = pair_masks(point.pairs, len(point.used), point.powers)
    return (first + second).sum(1) > 0


def fitted_gains(point: Point) -> Array | None:
    """Return the `(M, 1)` gains on top of the array's own, or None if the model has none."""
    if point.sensors is None or GAIN not in groups_of(point):
        return None
    return jnp.exp(point.sensors[0]) * unit_phasor(point.sensors[1])


def noise_ratios(point: Point) -> Array | None:
    """Return each sensor's noise power over `point.noise`, as `(M, 1)`, or None if the model has equal noise."""
    return None if point.sensors is None or NOISE not in groups_of(point) else jnp.exp(point.sensors[-1])


def with_sensor_shifts(point: Point, manifold: Manifold) -> Manifold:
    """Return the manifold with the sensors where the point puts them."""
    if point.sensors is None or SHIFT not in groups_of(point):
        return manifold
    shifts = point.sensors[2:-1].swapaxes(0, 1) * manifold.rates[None, None] / (2 * jnp.pi)
    return replaced(manifold, cycles=manifold.cycles + shifts)


def coupling_of(point: Point, manifold: Manifold) -> Array | None:
    """Return the `(M, M, bands)` coupling: the array's own, after any that the model has."""
    if point.coefficients is None or manifold.neighbours is None:
        return manifold.coupling
    weights = point.coefficients[0] + 1j * point.coefficients[1]
    found = total(coupling_patterns(manifold.neighbours) * weights[None, None], axis=2)
    return coupled(manifold.coupling, stored(found + identity(found)))


class Layout(NamedTuple):
    """Where each kind of unknown is in a change of the point. `sensors` holds every group."""

    angles: slice
    sensors: slice
    powers: slice
    cross: slice
    noise: slice
    diffuse: slice

    @property
    def shared(self) -> int:
        """The number of unknowns that the bands share."""
        return self.sensors.stop


def layout_of(point: Point) -> Layout:
    """Return where each kind of this point's unknowns is in a change of it."""
    slots, components = point.directions.shape[:2]
    cross = 0 if point.cross is None else 2 * point.cross.shape[1]
    sizes = [slots * num_angles(components), len(group_indices(point)), slots, cross, 1, int(point.diffuse is not None)]
    return Layout(*(slice(sum(sizes[:at]), sum(sizes[: at + 1])) for at in range(len(sizes))))


def per_unknown(point: Point, fill: float, **parts: Array | None) -> Array:
    """Return a value for each unknown in each band, from those given by `Layout`'s names and `fill` for the rest."""
    rows = []
    for name, place in layout_of(point)._asdict().items():
        if size := place.stop - place.start:
            value = fill if parts.get(name) is None else parts[name]
            rows.append(jnp.broadcast_to(jnp.asarray(value, point.noise.dtype), (size, *point.noise.shape)))
    return joined(*rows)


def in_use(point: Point, band_mask: Array | None = None) -> Array:
    """Return which unknowns belong to the model as it stands, in each band.

    A band outside `band_mask` has none of its own.
    """
    angles = joined(*[point.used] * num_angles(point.directions.shape[1]))
    sensors = None if point.widths is None else for_each_sensor(point, point.widths > 0)
    cross = None if point.pairs is None else flattened(point.pairs >= 0)
    diffuse = None if point.diffuse_on is None else point.diffuse_on[None]
    used = per_unknown(point, 1, angles=angles, sensors=sensors, powers=point.used, diffuse=diffuse, cross=cross) > 0
    if band_mask is None:
        return used
    return used & (band_mask[None] | widen(np.arange(len(used)) < layout_of(point).shared, used, 1))


def apply_change(point: Point, change: Array, shared: Array | None = None) -> Point:
    """Return the point after a change, with no limits.

    `shared` stands for the change's shared part, which may then have one band.
    """
    at, shared = layout_of(point), change if shared is None else shared

    def plus(values: Array | None, part: Array) -> Array | None:
        return None if values is None else values + part.reshape(*values.shape[:2], *part.shape[1:])

    first = 0 if point.sensors is None else point.sensors.shape[0] * point.sensors.shape[1]
    return point._replace(
        directions=step_directions(point.directions, shared[at.angles]),
        sensors=plus(point.sensors, shared[at.sensors][:first]),
        coefficients=plus(point.coefficients, shared[at.sensors][first:]),
        powers=point.powers + change[at.powers],
        noise=point.noise + change[at.noise.start],
        diffuse=None if point.diffuse is None else point.diffuse + change[at.diffuse.start],
        cross=plus(point.cross, change[at.cross]),
    )


def centred(point: Point) -> Point:
    """Return the same model with log gains and log noise ratios that sum to zero, as their priors favour."""
    if point.sensors is None:
        return point
    means = point.sensors.mean(1, keepdims=True)
    point = point._replace(sensors=point.sensors - means)
    if NOISE in groups_of(point):
        point = point._replace(noise=point.noise * jnp.exp(means[-1, 0]))
    if GAIN in groups_of(point):
        factor = jnp.exp(2 * means[0])
        point = point._replace(
            powers=point.powers * factor, cross=None if point.cross is None else point.cross * factor[None]
        )
    return point


def groups_of(point: Point) -> tuple[str, ...]:
    """Return the name of each row of `point.widths`.

    The number of rows in `point.sensors` decides them: gain comes with phase, and shifts with all the others.
    """
    count = 0 if point.sensors is None else len(point.sensors)
    own = [(), (NOISE,), (GAIN, PHASE)][count] if count < 3 else (GAIN, PHASE, *[SHIFT] * (count - 3), NOISE)
    return (*own, *[COUPLING] * (point.coefficients is not None))


def group_indices(point: Point) -> np.ndarray:
    """Return the index of the group of each unknown in `Layout.sensors`."""
    sizes = [] if point.sensors is None else [point.sensors.shape[1]] * len(point.sensors)
    sizes += [] if point.coefficients is None else [2 * point.coefficients.shape[1]]
    return np.repeat(np.arange(len(sizes)), sizes) if sizes else np.zeros(0, int)


def for_each_sensor(point: Point, values: Array) -> Array:
    """Repeat a value of each group for each of that group's unknowns."""
    return rows_at(values, group_indices(point))


def deviations(point: Point) -> Array:
    """Return the values of the unknowns in `Layout.sensors`: the sensors' errors, then the coupling coefficients."""
    return joined(*(flattened(leaf) for leaf in (point.sensors, point.coefficients) if leaf is not None))


def with_widths(point: Point, widths: Array) -> Point:
    """Return the point with these widths, and zeros in the groups that have none."""
    sensors, coefficients, is_on = point.sensors, point.coefficients, widths[:, None] > 0
    return point._replace(
        widths=widths,
        sensors=None if sensors is None else jnp.where(is_on[: len(sensors)], sensors, 0),
        coefficients=None if coefficients is None else jnp.where(is_on[-1:], coefficients, 0),
    )


def error_width(point: Point) -> Array:
    """Return the widest of the priors on the gains, the phases and the coupling, with no band axis."""
    rows = np.flatnonzero([name in (GAIN, PHASE, COUPLING) for name in groups_of(point)])
    if point.widths is None or not rows.size:
        return jnp.zeros_like(point.noise[0])
    return rows_at(point.widths, rows).max((0, 1))


def num_used(point: Point) -> Array:
    """Return the number of sources, with no band axis."""
    return total(point.used[:, 0].astype(jnp.int32)).astype(jnp.int32)


def num_pairs(point: Point) -> Array:
    """Return the number of correlated pairs, with no band axis."""
    if point.pairs is None:
        return jnp.zeros_like(num_used(point))
    return (point.pairs[0] >= 0).sum((0, 1), dtype=jnp.int32)


def has_same_terms(point: Point, other: Point) -> Array:
    """Return whether two points have as many pairs, and the same kinds of sensor error and of noise."""
    same = num_pairs(point) == num_pairs(other)
    if point.widths is not None and other.widths is not None:
        same &= ((point.widths > 0) == (other.widths > 0)).all((0, 1))
    return same if point.diffuse_on is None else same & jnp.equal(point.diffuse_on, other.diffuse_on)[0]  # type: ignore[arg-type]
