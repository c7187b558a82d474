"""A `Scene` of sources and noise, its exact covariance at an array, and its checks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, check_positive
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.lanes import adjoint, matmul
from mesa_jax._pytree import known, numpy_for, pytree, replaced
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, is_measured
from mesa_jax.arrays.linear import LinearArray, as_real
from mesa_jax.arrays.manifold import Manifold, steering_from_origin
from mesa_jax.model.checks import check_array

# Passes a coherent correlation matrix, or a sine, that was rounded to single precision.
_TOLERANCE = 1e-5
# An aliasing array sees frequencies beyond 1/2, but one this large is more likely an angle.
_MAX_FREQUENCY = 10


@pytree("spacing")
@dataclass(frozen=True, init=False, eq=False)
class Scene:
    """Gaussian sources in noise. Its precision is that of `frequencies`.

    A `LinearArray` reads the frequencies and any other the angles, so build its scenes with `from_angles`. A line on
    which the frequencies are not those angles refuses the scene.

    Args:
        frequencies: `spacing * sin(angle)` for each source, in cycles per grid step.
        powers: One for all sources, or one each; or `(bands, K)`, for an array with bands.
        noise_power: The noise power at each sensor; or one for each band.
        correlation: The Hermitian matrix of coefficients `E[x_i conj(x_j)] / sqrt(p_i p_j)`, or None for
            uncorrelated sources. An entry of modulus 1 makes a pair coherent.
        sensor_noise: Each sensor's noise power over `noise_power`, or None for equal noise.
        angles_deg: As `from_angles` sets them, with `elevations_deg`, `distances` and `spacing`.

    Examples:
        >>> Scene([-0.2, 0.1], noise_power=0.1).num_sources
        2
    """

    frequencies: Array
    powers: Array
    noise_power: Array
    correlation: Array | None
    sensor_noise: Array | None
    angles_deg: Array | None
    elevations_deg: Array | None
    distances: Array | None = None
    spacing: float | None = None

    @standard_promotion
    def __init__(
        self,
        frequencies: Any,
        powers: Any = 1.0,
        noise_power: Any = 1.0,
        correlation: Any = None,
        *,
        sensor_noise: Any = None,
        angles_deg: Any = None,
        elevations_deg: Any = None,
        distances: Any = None,
        spacing: Any = None,
    ) -> None:
        _check_sources(frequencies, powers)
        _check_noise("noise_power", noise_power)
        frequencies = jnp.atleast_1d(as_real(frequencies))
        real, count = frequencies.dtype, frequencies.shape[0]
        powers = jnp.asarray(powers, real)
        if frequencies.ndim != 1:
            raise InputError(f"frequencies must be a vector; got shape {frequencies.shape}. Use vmap for many scenes.")
        if powers.shape[-1:] not in ((), (count,)) or powers.ndim > 2:
            raise InputError(
                f"powers must be one number, or one for each of {count} sources, or a row of those for each band; "
                f"got shape {powers.shape}."
            )
        if correlation is not None:
            _check_correlation(correlation, count)
            correlation = jnp.asarray(correlation, jnp.promote_types(real, jnp.complex64))
        if sensor_noise is not None:
            _check_noise("sensor_noise", sensor_noise)
        self.__dict__.update(
            frequencies=frequencies,
            powers=jnp.broadcast_to(powers, (*powers.shape[:-1], count)),
            noise_power=jnp.asarray(noise_power, real),
            correlation=correlation,
            sensor_noise=None if sensor_noise is None else jnp.asarray(sensor_noise, real),
            angles_deg=_per_source("angles_deg", angles_deg, 360, frequencies),
            elevations_deg=_per_source("elevations_deg", elevations_deg, 90, frequencies),
            distances=_per_source("distances", distances, None, frequencies),
            spacing=None if spacing is None or known(spacing) is None else float(spacing),
        )

    @classmethod
    @standard_promotion
    def from_angles(
        cls,
        angles_deg: Any,
        snr_db: Any,
        *,
        spacing: float = 0.5,
        powers: Any = 1.0,
        correlation: Any = None,
        elevations_deg: Any = None,
        sensor_noise: Any = None,
        distances: Any = None,
    ) -> "Scene":
        """Return sources at these angles, in noise of power `10^(-snr_db/10)`, which may differ by band.

        `spacing` matters to a `LinearArray` alone, and must be that line's. Its angles are from broadside. `distances`
        make the waves spherical, on any array with positions. They run from the sensors' mean position, where the
        powers are taken, in the positions' unit (a line's is the wavelength), and may be infinite.
        """
        check_positive("spacing", spacing)
        _check_angles("angles_deg", angles_deg, 360)
        angles = jnp.atleast_1d(as_real(angles_deg))
        frequencies = spacing * _sines(angles, _per_source("elevations_deg", elevations_deg, 90, angles), jnp)
        noise_power = 10 ** (-(jnp.asarray(snr_db) if isinstance(snr_db, list | tuple) else snr_db) / 10)
        geometry = {"angles_deg": angles_deg, "elevations_deg": elevations_deg, "distances": distances}
        return cls(
            frequencies, powers, noise_power, correlation, sensor_noise=sensor_noise, spacing=spacing, **geometry
        )

    @property
    def num_sources(self) -> int:
        """K, the number of sources."""
        return self.frequencies.shape[-1]

    @standard_promotion
    def covariance(self, array: AnyArray) -> Array:
        """Return the exact covariance `A P A^H + noise` at the array, in each band if it has bands."""
        check_scene(self, array)
        return over_bands(_covariance, self, array)


def over_bands(function: Callable[..., Any], scene: Scene, array: AnyArray, *keys: Array) -> Any:
    """Call `function(*keys, scene, steering)`, written for one band, in each of the array's bands with its own keys."""
    steering = steering_from_origin(*locate_sources(scene, array))
    if not (bands := band_axis(array)):
        return function(*keys, scene, steering)

    def one(powers: Array, noise_power: Array, vectors: Array, *own: Array) -> Any:
        return function(*own, replaced(scene, powers=powers, noise_power=noise_power), vectors)

    powers = jnp.broadcast_to(scene.powers, (*bands, scene.num_sources))
    noise = jnp.broadcast_to(scene.noise_power, bands)
    return jax.vmap(one)(powers, noise, steering, *(jax.random.split(key, bands[0]) for key in keys))


def locate_sources(scene: Scene, array: AnyArray) -> tuple[Manifold, Array]:
    """Return a manifold of the array that holds the scene's sources, and their `(K, components)` directions."""
    if has_grid(array):
        return array._locate(_frequencies_on(array, scene), scene.distances)
    assert scene.angles_deg is not None
    return array._locate(scene.angles_deg, scene.elevations_deg, scene.distances)


def _sines(angles_deg: Any, elevations_deg: Any, xp: Any) -> Any:
    """Return the sines of the angles from a line's broadside."""
    sines = xp.sin(xp.deg2rad(angles_deg))
    return sines if elevations_deg is None else sines * xp.cos(xp.deg2rad(elevations_deg))


def _frequencies_on(line: LinearArray, scene: Scene) -> Array:
    """Return the scene's frequencies, and refuse any that on this line are not its angles.

    While they are traced only the scene's spacing can be refused, and one that is wrong for another reason is NaN.
    """
    if scene.angles_deg is None:
        return scene.frequencies
    xp = numpy_for((scene.frequencies, scene.angles_deg, scene.elevations_deg))
    sines = _sines(scene.angles_deg, scene.elevations_deg, xp)
    wrong = xp.abs(xp.asarray(scene.frequencies) / line.spacing - sines) > _TOLERANCE
    if wrong.any() if xp is np else abs((scene.spacing or line.spacing) / line.spacing - 1) > _TOLERANCE:
        raise InputError(
            f"On a line with a spacing of {line.spacing:g} wavelengths, the scene's frequencies give other angles. "
            f"Build it with Scene.from_angles(..., spacing={line.spacing})."
        )
    return scene.frequencies if xp is np else jnp.where(wrong, jnp.nan, scene.frequencies)


def noise_of(scene: Scene) -> Array:
    """Return one band's noise power: a scalar, or a column with each sensor's."""
    return scene.noise_power if scene.sensor_noise is None else scene.noise_power * scene.sensor_noise[:, None]


def _covariance(scene: Scene, steering: Array) -> Array:
    if scene.correlation is None:
        weighted = steering * scene.powers[None]
    else:
        weighted = matmul(steering, scene.correlation * jnp.outer(jnp.sqrt(scene.powers), jnp.sqrt(scene.powers)))
    return matmul(weighted, adjoint(steering)) + noise_of(scene) * jnp.eye(len(steering), dtype=scene.powers.dtype)


def check_scene(scene: Any, array: Any) -> None:
    """Refuse anything but a scene that this array can receive."""
    check_array(array)
    if not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene, such as Scene.from_angles([20], 10); got {type(scene).__name__}.")
    angles, bands = known(scene.angles_deg), band_axis(array)
    if scene.angles_deg is None:
        if not has_grid(array):
            raise InputError(
                f"A {type(array).__name__} has no grid, so no frequencies. Build the scene with Scene.from_angles."
            )
    elif has_grid(array) and angles is not None and np.any(np.abs(angles) > 90):
        raise InputError(
            f"For a LinearArray, angles_deg must lie within 90 degrees of broadside; got {angles.tolist()}."
        )
    if has_grid(array):
        _frequencies_on(array, scene)  # which refuses other angles, while that can still be seen
    elif is_measured(array) and angles is not None and angles.ndim == 1:
        locate_sources(scene, array)  # which refuses a source outside the table, while that can still be seen
    for name, shape in (("powers", scene.powers.shape[:-1]), ("noise_power", scene.noise_power.shape)):
        if shape not in ((), bands):
            has = f"has {bands[0]}" if bands else "has no bands; use vmap for many scenes"
            raise InputError(f"The scene has {name} for {shape[0]} bands, but the array {has}.")
    if scene.sensor_noise is not None and scene.sensor_noise.shape != (array.num_sensors,):
        raise InputError(
            f"sensor_noise must hold one value for each of the {array.num_sensors} sensors; "
            f"got shape {scene.sensor_noise.shape}."
        )


def checked_scene_axes(scene: Any, array: Any) -> tuple[int, ...]:
    """Apply `check_scene` to one scene, or to the many that `vmap` returns, and return their trial axes."""
    if trials := scene.frequencies.shape[:-1] if isinstance(scene, Scene) else ():
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(trials) :], leaf.dtype), scene)
        jax.eval_shape(lambda traced: check_scene(traced, array), one)
    else:
        check_scene(scene, array)
    return trials


def _check_angles(name: str, values: Any, limit: int) -> None:
    concrete = known(values)
    if concrete is not None and (concrete.dtype.kind not in "iuf" or not np.all(np.abs(concrete) <= limit)):
        raise InputError(f"{name} must lie within {limit} degrees of zero; got {concrete.tolist()}.")


def _per_source(name: str, values: Any, limit: int | None, like: Array) -> Array | None:
    """Return a value for each source: angles within `limit` degrees of zero, or with no limit, positive distances."""
    if values is None:
        return None
    if limit is not None:
        _check_angles(name, values, limit)
    elif (concrete := known(values)) is not None and (concrete.dtype.kind not in "iuf" or not np.all(concrete > 0)):
        raise InputError(f"{name} must be positive, or infinite for a far source; got {concrete.tolist()}.")
    angles = jnp.asarray(values, like.dtype)
    if angles.shape not in ((), (like.size,)):
        raise InputError(f"{name} must be one number, or one for each of {like.size} sources; got {angles.shape}.")
    return jnp.broadcast_to(angles, (like.size,))


def _check_noise(name: str, values: Any) -> None:
    concrete = known(values)
    for value in [values] if concrete is None or concrete.ndim != 1 else concrete.tolist():
        check_positive(name, value, or_zero=True)


def _check_sources(frequencies: Any, powers: Any) -> None:
    values, strengths = known(frequencies), known(powers)
    if values is not None and (values.dtype.kind not in "iuf" or not np.all(np.isfinite(values))):
        raise InputError(f"frequencies must be finite real numbers; got {values.tolist()}.")
    if values is not None and np.any(np.abs(values) > _MAX_FREQUENCY):
        raise InputError(
            f"frequencies are in cycles per grid step, usually in [-1/2, 1/2); got {values.tolist()}. "
            "For angles in degrees, use Scene.from_angles."
        )
    if strengths is not None and (
        strengths.dtype.kind not in "iuf" or not np.all(np.isfinite(strengths) & (strengths >= 0))
    ):
        raise InputError(f"powers must be finite and not negative (they are not in dB); got {strengths.tolist()}.")


def _check_correlation(correlation: Any, count: int) -> None:
    shape, matrix = jnp.asarray(correlation).shape, known(correlation)
    if shape != (count, count):
        raise InputError(f"correlation must be a {count} x {count} matrix of coefficients; got shape {shape}.")
    if matrix is None:
        return
    if not np.allclose(matrix, matrix.conj().T, atol=_TOLERANCE):
        raise InputError("correlation must be finite and Hermitian: set entry [j, i] to the conjugate of [i, j].")
    if not np.allclose(np.diagonal(matrix), 1, atol=_TOLERANCE):
        raise InputError("correlation must have ones on its diagonal; the sources' strengths go in powers.")
    if np.linalg.eigvalsh(matrix)[0] < -_TOLERANCE:
        raise InputError("correlation must be positive semidefinite: no sources have these coefficients at once.")
