"""A calibration as a problem for the general engine, whose bands are the recordings and whose directions are known."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError, checked_flag
from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul, squared_norm
from mesa_jax._pytree import known, replaced
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.coupling import REACH, coupling_patterns, neighbour_ranks
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, has_positions
from mesa_jax.arrays.manifold import Manifold, bare_steering, free_response, manifold_of
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.inference.calibration import Calibration, Placed, with_positions
from mesa_jax.model.checks import checked_covariance
from mesa_jax.model.normalisation import screen
from mesa_jax.model.point import Point, centred, coupling_of, layout_of
from mesa_jax.model.prior import Prior
from mesa_jax.solver.problem import Problem, pose
from mesa_jax.solver.scoring import begin_descent, descend, expand, free_unknowns, has_converged, pinned

# Scoring takes 10 to 40 steps; noise-free data take the most.
_MAX_STEPS = 200
# Added to each normalised covariance. The noise power absorbs it, so that noise-free data have an optimum.
_LOADING = 1e-8
# The width of the unknowns' prior, which counts for nothing beside data but bounds what they leave open.
_WIDTH = 1e5
# The share of the Fisher matrix's diagonal that is added to it, so that a singular one has an inverse. The first of
# these that outweighs the rounding is used.
_RIDGES = (1e-13, 1e-11, 1e-9)
# Exact covariances count as this many snapshots, which keeps an unheard source from looking well measured.
_MAX_SNAPSHOTS = 1e8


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
            lambda descent: ~has_converged(problem, descent) & (descent.steps < _MAX_STEPS),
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
    level = jnp.maximum(abs2(local.model.residual).sum() / jnp.maximum(freedom, 1), 1 / _MAX_SNAPSHOTS)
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


# ~ Any mixing of the sensors' signals, beyond gains and coupling by distance. All NumPy.
# ~
# ~ A matrix Q is right if `Q a` has no part in the noise subspace, which is linear in Q (See, 1994). A few directions
# ~ leave
# ~ most of it open, so it is drawn towards a simpler fit, as hard as the evidence says.

# The system has a row for each entry of the matrix, and takes seconds to solve at this many sensors.
_MAX_SENSORS = 40
# In nats: the whole matrix is taken on only for this much evidence.
_ENTRY_CHARGE = 6.0
# The strengths of the pull that are tried, beside the data's greatest.
_PULLS = np.logspace(-10, 1, 45)


def refined_mixing(simple: np.ndarray, covariances: np.ndarray, steering: np.ndarray) -> np.ndarray | None:
    """The matrix, for `(recordings, M, M)` covariances and `(recordings, M, K)` vectors that are zero where unused.

    None if the data ask for no more than the `simple` one.
    """
    sensors, counts = len(simple), steering.any(1).sum(1)
    equations = np.sum(counts * np.maximum(sensors - counts, 0)) - sensors
    if sensors > _MAX_SENSORS or equations <= sensors:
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
    strengths, ways = np.linalg.eigh(across @ form @ across)
    slopes, misfit = ways.conj().T @ across @ form @ start, (start.conj() @ form @ start).real
    if misfit <= 1e-10 * strengths[-1]:
        return None
    loaded = np.maximum(strengths, 0)[None] + (pulls := _PULLS[:, None] * strengths[-1])
    left = np.maximum(1 - np.sum(np.abs(slopes)[None] ** 2 / loaded, axis=1) / misfit, 1e-12)
    evidence = -equations * np.log(left) - np.log(loaded / pulls).sum(1)
    if evidence.max() < _ENTRY_CHARGE:
        return None
    return (start - ways @ (slopes / loaded[evidence.argmax()])).reshape(simple.shape) * np.linalg.norm(simple)


# ~ `calibrate`: its inputs, and its judgement of the result.

# Standard errors in radians of phase, or in nepers of gain. The first (6 degrees) already costs a sparse array
# accuracy; at the second (20 degrees) a calibration is no better than none.
_DOUBTFUL_ERROR = 0.1
_USELESS_ERROR = 0.35
# The true angle leaves a few percent of a recording unexplained, and one that is a beamwidth out nearly all.
_MAX_UNEXPLAINED = 0.3


@standard_promotion
def calibrate(
    covariances: Any,
    array: AnyArray | Sequence[SensorArray],
    angles_deg: Any,
    *,
    elevations_deg: Any = None,
    position_offsets: bool = False,
    coupling: bool = False,
) -> Calibration:
    """Fit each sensor's gain and phase, and on request its position and coupling, to sources at known angles.

    Minimises `sum_r ln det R_r + tr(R_r^-1 covariance_r)` with `R_r = G A_r diag(p_r) A_r^H G^H + sigma_r I`, where
    every recording, and each of its bands, has its own unknown powers. The starts are in closed form, so phase
    errors of any size are found. It runs in double precision, outside `jit`.

    Args:
        covariances: `(recordings, sensors, sensors)`, or one matrix; with bands, an axis for them before the sensors.
        array: The nominal array. Its gains are ignored; its offsets and coupling are kept unless fitted. Where the
            recordings have different bands, a list of arrays, one for each.
        angles_deg: For each recording, one angle or a list of the angles of uncorrelated sources.
        elevations_deg: Likewise, for a `SensorArray`. By default 0.
        position_offsets: Whether to fit the positions too. That needs at least two different angles.
        coupling: Whether to fit the coupling too, at one frequency. A few angles give a coefficient for each of the
            three shortest distances. More give the whole matrix, if the data ask for it.

    Raises:
        InputError: If a recording is invalid, or the data cannot determine what was asked. A result that is
            determined only loosely comes with a warning.

    Example:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> real = array.with_errors(gains=jnp.exp(1j * jnp.deg2rad(jnp.array([0, 30, -120, 75, 160, -10]))))
        >>> covariances = [mj.Scene.from_angles([angle], snr_db=10).covariance(real) for angle in (-30, 20)]
        >>> [round(float(phase)) for phase in calibrate(covariances, array, [-30, 20]).phases_deg]
        [0, 30, -120, 75, 160, -10]
    """
    if not isinstance(position_offsets, bool | np.bool_):
        raise InputError("position_offsets says whether to fit them: pass True or False. Known ones go in the array.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((covariances, array, angles_deg))):
        raise InputError("calibrate inspects its data, so call it outside jit, vmap and grad.")
    array, matrices, owners, precision = _as_bands(covariances, array)
    if band_axis(array) and (checked_flag("coupling", coupling) or getattr(array.coupling, "ndim", 0) > 2):
        raise InputError("Coupling changes with frequency, so calibrate it at one, with an array that has no bands.")
    single = np.ndim(covariances[0]) == 1 + len(band_axis(array))  # one recording, with no axis of its own
    if single:
        angles_deg, elevations_deg = [angles_deg], None if elevations_deg is None else [elevations_deg]
    directions = _directions(array, angles_deg, elevations_deg, owners[-1] + 1)
    if position_offsets and np.array_equal(np.nanmin(directions, (0, 1)), np.nanmax(directions, (0, 1))):
        raise InputError(
            "One direction cannot determine position offsets: it cannot tell them from phases. "
            "Record at two or more angles far apart, or fit gains and phases alone."
        )
    shifting = _shifting(array, directions.shape[2]) if position_offsets else ()
    with jax.enable_x64(True):
        towards = np.moveaxis(directions[owners], 0, 2)
        used, manifold = ~np.isnan(towards[:, 0]), _manifold(array, towards.shape[1], len(owners))
        covariance = _normalised(matrices, owners)
        fit = _fit_coupling if checked_flag("coupling", coupling) else fit_responses
        fitted = jax.device_get(fit(covariance, manifold, np.nan_to_num(towards, nan=0.5), used, shifting))
    _judge_recordings(np.bincount(owners, fitted.left) / np.bincount(owners, fitted.structure))
    _judge_errors(fitted.errors, float(fitted.coupling_error))
    return _result(fitted, array, shifting, precision)


def _fit_coupling(covariance: Array, manifold: Manifold, directions: Any, used: Any, shifting: Any) -> Responses:
    """Coupling by distance, and then the same fit once more on top of any other mixing that the data show."""
    eye, ranks = np.eye(len(covariance), dtype=complex), neighbour_ranks(manifold.cycles[..., 0], repeating=False)

    def on_top_of(mixing: np.ndarray) -> Responses:
        known = replaced(manifold, neighbours=ranks, coupling=mixing[..., None])
        return jax.device_get(fit_responses(covariance, known, directions, used, shifting))

    fitted = on_top_of(eye)
    assert fitted.coupling is not None
    shifts = np.asarray(fitted.values[2 : 2 + len(shifting)]).T[..., None] / (2 * np.pi) if shifting else 0
    vectors = free_response(replaced(manifold, cycles=np.asarray(manifold.cycles) + shifts), directions) * used[None]
    simple = np.asarray(fitted.coupling[..., 0]) * np.exp(fitted.values[0] + 1j * fitted.values[1])[None]
    mixing = refined_mixing(simple, np.moveaxis(np.asarray(covariance), 2, 0), np.moveaxis(vectors, 2, 0))
    return fitted if mixing is None else on_top_of(mixing / np.diagonal(mixing)[None])


def _as_bands(covariances: Any, array: Any) -> tuple[Placed, np.ndarray, np.ndarray, Any]:
    """The array with every recording's bands in turn, their covariances, whose each is, and the input's precision."""
    if isinstance(array, list | tuple):
        if len(array) != len(covariances) or not all(has_positions(one) and band_axis(one) for one in array):
            raise InputError("A list of arrays needs one SensorArray with bands for each recording.")
        if not all(np.array_equal(one.positions, array[0].positions) for one in array):
            raise InputError("The arrays in a list may differ in their wavelengths only.")
        arrays, recordings = list(array), list(covariances)
    else:
        array = with_positions(array)
        shape, rank = checked_covariance(covariances, array).shape, 2 + len(band_axis(array))
        if len(shape) > rank + 1 or 0 in shape:
            raise InputError(f"covariances must have one axis of recordings at most; got shape {shape}.")
        recordings = [covariances] if len(shape) == rank else list(covariances)
        arrays = [array] * len(recordings)
    precision = np.result_type(*{checked_covariance(*pair).dtype for pair in zip(recordings, arrays, strict=True)})
    array, sensors = arrays[0], arrays[0].num_sensors
    stacks = [np.asarray(recording, complex).reshape(-1, sensors, sensors) for recording in recordings]
    if band_axis(array):
        array = replaced(array, wavelengths=np.concatenate([one.wavelengths for one in arrays]))
    return array, np.concatenate(stacks), np.repeat(np.arange(len(stacks)), [len(x) for x in stacks]), precision


def _directions(array: AnyArray, angles_deg: Any, elevations_deg: Any, count: int) -> np.ndarray:
    """`(recordings, sources, components)`, without repeats and filled up with NaN."""
    on_line = has_grid(array)
    if on_line and elevations_deg is not None:
        raise InputError("A LinearArray measures one angle, from broadside, so it takes no elevations_deg.")
    azimuths = _rows("angles_deg", angles_deg, count, 90 if on_line else 360)
    heights = (
        [0 * row for row in azimuths] if elevations_deg is None else _rows("elevations_deg", elevations_deg, count, 90)
    )
    padded = np.full((count, max(row.size for row in azimuths), 3), np.nan)
    for number, (row, height) in enumerate(zip(azimuths, heights, strict=True)):
        if height.size not in (1, row.size):
            raise InputError(f"Recording {number} has {row.size} angles but {height.size} elevations.")
        with jax.enable_x64(True):
            distinct = np.unique(unit_vectors(jnp.asarray(row, float), height.squeeze()), axis=0)
        padded[number, : len(distinct)] = distinct
    return padded[..., 1:2] if on_line else padded[..., : 2 if elevations_deg is None else 3]


def _rows(name: str, values: Any, count: int, limit: int) -> list[np.ndarray]:
    listed = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    rows = [np.atleast_1d(np.asarray(known(row))) for row in (values if listed else [values])]
    if len(rows) != count:
        raise InputError(
            f"There are {count} recordings but {len(rows)} entries in {name}. Give one angle for each "
            "recording, or for each a list of its sources' angles, such as [[-20, 30], [10]]."
        )
    for number, row in enumerate(rows):
        if row.ndim != 1 or row.size == 0 or row.dtype.kind not in "iuf" or not np.all(np.abs(row) <= limit):
            raise InputError(f"Recording {number} needs one or more {name} within {limit} degrees; got {row.tolist()}.")
    return rows


def _shifting(array: Placed, components: int) -> tuple[bool, ...]:
    """Sensors may move along the axes on which their positions are given."""
    if has_grid(array):
        return (True,)
    return ((False, True, False) if array.positions.ndim == 1 else (True, True, array.positions.shape[1] == 3))[
        :components
    ]


def _manifold(array: AnyArray, components: int, bands: int) -> Manifold:
    """With no gains, and no limit on the directions."""
    array = replaced(array, gains=None, elevation=components == 3, distance=False)
    manifold = manifold_of(array, float, diffuse=bool(band_axis(array)))
    cycles = jnp.broadcast_to(manifold.cycles, (*manifold.cycles.shape[:2], bands))
    return replaced(manifold, cycles=cycles, normal=None, sector=None)


_screen_each = jax.jit(jax.vmap(screen))


def _normalised(matrices: np.ndarray, owners: np.ndarray) -> Array:
    screened = _screen_each(matrices)
    if invalid := np.unique(owners[~np.asarray(screened.valid)]).tolist():
        raise InputError(
            f"Recordings {invalid} (counted from 0) are invalid: the covariance is not finite, all zeros, "
            "not Hermitian or clearly indefinite. Leave them out."
        )
    return jnp.moveaxis(screened.covariance, 0, 2)


def _result(fitted: Responses, array: Placed, shifting: tuple[bool, ...], precision: Any) -> Calibration:
    levels, phases = fitted.values[:2]
    logs, coupling = levels + 1j * phases, None if fitted.coupling is None else np.asarray(fitted.coupling[..., 0])
    if coupling is not None and array.coupling is None:  # its diagonal belongs to the gains
        logs, coupling = logs + np.log(np.diagonal(coupling)), coupling / np.diagonal(coupling)[None]
    gains = np.exp(logs - logs.real.mean() - 1j * logs.imag[0]).astype(precision)
    made = partial(Calibration, coupling=None if coupling is None else coupling.astype(precision))
    shifts, real = np.asarray(fitted.values[2 : 2 + len(shifting)]).T / (2 * np.pi), jnp.finfo(precision).dtype
    if has_grid(array):
        if not shifting:
            return made(array.indices, array.spacing, gains, array.position_offsets)
        moved = shifts[:, 0] + (0 if array.position_offsets is None else np.asarray(array.position_offsets))
        return made(array.indices, array.spacing, gains, (moved - moved.mean()).astype(real))
    lengths, offsets = np.asarray(array.wavelengths), None
    if shifting:
        shifts = np.pad(shifts * lengths.min(), ((0, 0), (0, 3 - len(shifting)))).astype(real)
        offsets = shifts[:, 1] if array.positions.ndim == 1 else shifts[:, : array.positions.shape[1]]
    wavelengths = np.array([lengths.min(), lengths.max()]) if lengths.ndim else lengths
    return made(None, None, gains, offsets, positions=array.positions, wavelengths=wavelengths)


def _judge_recordings(unexplained: np.ndarray) -> None:
    """Name the recordings that disagree with the fit, and refuse unless most of them agree."""
    misfits = np.flatnonzero(unexplained > _MAX_UNEXPLAINED).tolist()
    cause = (
        f"recordings {misfits} (counted from 0) are not explained by sources at their angles. Check those angles, "
        "their signs, the array's geometry and that the sources are strong enough and uncorrelated."
    )
    if 2 * len(misfits) >= len(unexplained):
        raise InputError(f"These recordings cannot determine the calibration: {cause}")
    if misfits:
        warnings.warn(f"The calibration is in doubt: {cause}", stacklevel=3)


def _judge_errors(errors: np.ndarray, coupling_error: float) -> None:
    """Refuse or warn by the largest standard error, given for each kind of unknown and each channel."""
    if not coupling_error <= _USELESS_ERROR:
        raise InputError("These recordings cannot determine the coupling. Add recordings, at angles further apart.")
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    kind, channel = np.unravel_index(errors.argmax(), errors.shape)
    worst = errors[kind, channel]
    name, factor, unit = [
        ("gain", 20 / np.log(10), "dB"),
        ("phase", 180 / np.pi, "degrees"),
        ("position offset", 1 / (2 * np.pi), "wavelengths"),
    ][min(kind, 2)]
    size = f"a standard error of {worst * factor:.2g} {unit}" if np.isfinite(worst) else "no bound on its error"
    advice = (
        f"the {name} of channel {channel} has {size}. Check that every channel hears the sources, "
        "then add recordings, longer or stronger ones, at angles further apart."
    )
    if worst > _USELESS_ERROR:
        raise InputError(f"These recordings cannot determine the calibration: {advice}")
    if worst > _DOUBTFUL_ERROR:
        warnings.warn(f"These recordings determine the calibration poorly: {advice}", stacklevel=3)
