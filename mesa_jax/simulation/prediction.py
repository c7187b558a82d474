"""The outlier rate and the RMSE to expect of maximum likelihood, by the method of interval errors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from mesa_jax._checks import check_positive
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._pytree import known, replaced
from mesa_jax.arrays.coordinates import angles_between, unit_vectors
from mesa_jax.arrays.directions import directions_towards, nearest_allowed
from mesa_jax.arrays.kinds import AnyArray, has_grid
from mesa_jax.arrays.linear import LinearArray, grid_step, highest_frequency, wrap
from mesa_jax.arrays.manifold import Extent, Manifold, manifold_of, units_of
from mesa_jax.model.checks import common_trials
from mesa_jax.model.normalisation import over_trials, with_trials
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.detection import Source, whiten_sources
from mesa_jax.simulation.scene import Scene, checked_scene_axes
from mesa_jax.simulation.sidelobes import sidelobes, spread_directions

# Sizes that have no derivative are rounded to this many steps an octave, which moves them by half a per cent at most.
_STEPS_PER_OCTAVE = 64


class PredictedErrors(NamedTuple):
    """What a study's summary would show for maximum likelihood.

    Attributes:
        outlier_rate: The share of trials in which some source is over half a beamwidth from its estimate.
        rmse: The root of the mean squared error of a frequency, outliers included; None off a line's grid.
        rmse_deg: The same for the angle between a source and its estimate.
    """

    outlier_rate: Array
    rmse: Array | None
    rmse_deg: Array


@standard_promotion
def predict_errors(scene: Scene, array: AnyArray, num_snapshots: Any) -> PredictedErrors:
    """Return the outlier rate and the RMSE to expect of maximum likelihood, with no trials.

    Each source has the error of `crb` in its main lobe, and some chance of being found in each sidelobe instead.
    `jit`, `vmap` and `grad` apply, in the scene, the array and the snapshots.

    It predicts an estimator that is given the count, searches every direction with no prior, and has the scene's model.
    So it does not apply to signals that are not Gaussian, to errors of the array that the estimator is not told of, to
    `Model.auto()`, or to elevations and distances that the array does not estimate. As in `crb`, correlations that are
    not zero are estimated, and `sensor_noise` is known. The results are NaN wherever `crb` is infinite.

    Args:
        scene: The true sources and noise. Leading axes, as `vmap` gives them, are separate scenes.
        array: The sensors.
        num_snapshots: L, in each band. An array of them broadcasts against the scene's leading axes.

    Examples:
        >>> from mesa_jax import mra
        >>> predicted = predict_errors(Scene([0.13], noise_power=3.0), mra(6), 20)
        >>> print(f"{predicted.outlier_rate:.0%} {predicted.rmse:.2f}")
        2% 0.04
    """
    axes, counts = checked_scene_axes(scene, array), known(num_snapshots)
    for count in [] if counts is None else counts.ravel().tolist():
        check_positive("num_snapshots", count)
    snapshots = jnp.asarray(num_snapshots if counts is None else counts.astype(float), scene.frequencies.dtype)
    trials = common_trials(scene=axes, num_snapshots=snapshots.shape)
    inputs = with_trials(scene, axes, trials), with_trials(snapshots, snapshots.shape, trials)
    return over_trials(lambda one, count: _predict(one, array, count, crb(one, array, 1)), trials, *inputs)


@quick_jit
def _predict(scene: Scene, array: AnyArray, num_snapshots: Array, bound: Array) -> PredictedErrors:
    """Return the prediction for one scene, given the bound of one snapshot."""
    real, count = scene.frequencies.dtype, scene.num_sources
    manifold = _with_held_sizes(jax.tree.map(jnp.asarray, manifold_of(array, real)))
    if has_grid(array):
        truth, limit = scene.frequencies[:, None, None] / array.spacing, jnp.asarray(0.5 / array.aperture, real)
    else:
        assert scene.angles_deg is not None
        units = unit_vectors(scene.angles_deg, scene.elevations_deg if array.elevation else None)
        truth = directions_towards(manifold, units, scene.distances)[..., None]
        limit = jnp.rad2deg(manifold.beamwidth[0]) / 2
    is_bounded = jnp.isfinite(bound).all()
    variances = jnp.where(is_bounded, jnp.diagonal(bound), 1).reshape(-1, count)[: 1 + array.elevation] / num_snapshots
    if array.elevation:  # a degree of azimuth is shorter away from the horizon
        variances = variances.at[0].multiply(truth[:, 0, 0] ** 2 + truth[:, 1, 0] ** 2)
    guesses = _as_reported(array, manifold, spread_directions(manifold))

    def one(source: Source, own: Array, variances: Array, chains: Array) -> tuple[Array, Array]:
        """Return the chance that this source makes an outlier, and the squared errors that it adds to a trial."""
        main_lobe = _as_reported(array, manifold, own[None])
        peaks, odds, other_odds = sidelobes(source, manifold, main_lobe, num_snapshots, array.max_sources)
        places = jnp.concatenate([main_lobe, _as_reported(array, manifold, peaks), guesses])
        odds = jnp.concatenate([jnp.ones(1, real), odds, jnp.full(len(guesses), other_odds / len(guesses))])
        chances, errors = odds / odds.sum(), _cheapest(_squared_errors(array, places, truth) + chains[None])
        is_wrong = (_squared_errors(array, places, own[None])[:, 0, 0] > limit**2).astype(real)
        # Neither the error in the main lobe nor the rate is worse than a guess's.
        variance = variances.sum() * _excess_over_bound(source, num_snapshots)
        local = _line_errors(array, manifold, main_lobe[0, 0, 0], variance) if has_grid(array) else variance[None]
        local /= jnp.hypot(1, local / errors[-len(guesses) :].mean(0))
        rate = (chances * is_wrong).sum() + chances[0] * _any(2 * ndtr(-limit / jnp.sqrt(variances)))
        rate = jnp.where(is_wrong[0], 1, jnp.minimum(rate, is_wrong[-len(guesses) :].mean()))
        return rate, chances[0] * local + (chances[:, None] * errors).sum(0)

    chains = _pairing_chains(_squared_errors(array, truth, truth))
    rates, errors = jax.vmap(one)(whiten_sources(scene, array, manifold, truth), truth, variances.T, chains)
    rate, rmse = _any(rates), jnp.where(is_bounded, jnp.sqrt(errors.mean(0)), jnp.nan)
    floor = float(jnp.finfo(real).tiny) ** 0.5  # so that the rate's logarithm has a gradient too
    rate = jnp.where(is_bounded, jnp.where(rate < floor, floor, rate), jnp.nan)
    return PredictedErrors(rate, rmse[0] if has_grid(array) else None, rmse[-1])


def _with_held_sizes(manifold: Manifold) -> Manifold:
    """Return the manifold with its beamwidth and radius rounded. They have no derivative, and then no slope either."""

    def rounded(size: Array) -> Array:
        return jnp.exp2(jnp.round(_STEPS_PER_OCTAVE * jnp.log2(lax.stop_gradient(size))) / _STEPS_PER_OCTAVE)

    if (extent := manifold.extent) is not None:
        ratio = rounded(extent.radius) / extent.radius
        extent = Extent(ratio * extent.radius, ratio * extent.wavelengths, extent.squares / ratio[None] ** 2)
    return replaced(manifold, beamwidth=rounded(manifold.beamwidth), extent=extent)


def _excess_over_bound(source: Source, num_snapshots: Array) -> Array:
    """Return the variance in the main lobe over the bound, which is `L / (L - 1)` for a strong source in one band.

    A trial's variance is inverse in the power that the source shows in it, and that power scatters.
    """
    scatter = 1 / jnp.maximum(num_snapshots * ((source.snr / (1 + source.snr)) ** 2).sum(), 1)
    return 1 + scatter + scatter**2


def _any(chances: Array) -> Array:
    """Return the chance of at least one of these independent events."""
    return -jnp.expm1(jnp.log1p(-jnp.minimum(chances, 1 - jnp.finfo(chances.dtype).eps)).sum())


def _as_reported(array: AnyArray, manifold: Manifold, directions: Array) -> Array:
    """Return each direction as the solver reports it: the alias nearest broadside, or on one side of a mirror plane."""
    if not has_grid(array):
        return nearest_allowed(manifold, directions)
    cycles = array.spacing * grid_step(array)
    return wrap(cycles * directions) / cycles


def _squared_errors(array: AnyArray, found: Array, truth: Array) -> Array:
    """Return `(found, truth, units)` squared errors: on a line's grid in frequency, and last in degrees."""
    if has_grid(array):
        left, right = (array.spacing * sines[:, 0, 0] for sines in (found, truth))
        degrees = array.to_angles_deg(left)[:, None] - array.to_angles_deg(right)[None]
        return jnp.stack([wrap(left[:, None] - right[None]), degrees], axis=-1) ** 2
    return angles_between(units_of(found)[..., 0], units_of(truth)[..., 0], jnp)[..., None] ** 2


def _cheapest(errors: Array) -> Array:
    """Return, of `(..., choices, units)` errors, those of the choice that is least in the first unit."""
    return jnp.take_along_axis(errors, errors[..., :1].argmin(-2, keepdims=True), -2)[..., 0, :]


def _pairing_chains(errors: Array) -> Array:
    """Return at `[k, j]` the summed squared errors of the other sources, if the estimate that left k is paired with j.

    Then j's estimate passes to another source, and so on until one reaches k: the best pairing is a shortest path.
    """
    return lax.fori_loop(2, len(errors), lambda _, paths: _cheapest(paths[:, None] + errors[None]), errors)


def _line_errors(line: LinearArray, manifold: Manifold, sine: Array, variance: Array) -> Array:
    """Return the mean squared errors of a frequency with this variance, and of its angle.

    The angle stops at endfire, and where the frequencies wrap round, it flips to the other side.
    """
    assert manifold.period is not None
    frequency, edge, spread = line.spacing * jnp.abs(sine), highest_frequency(line), jnp.sqrt(variance)
    within = jnp.rad2deg(spread / line.spacing) ** 2 / jnp.hypot(1 - sine**2, spread / line.spacing)
    flips = jnp.where(manifold.period[0] > 0, ndtr((frequency - edge) / spread), 0)
    across = math.degrees(math.asin(edge / line.spacing)) + line.to_angles_deg(frequency)
    return jnp.stack([variance, within + flips * across**2])
