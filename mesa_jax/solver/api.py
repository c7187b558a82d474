"""`mesa` and `refine`: their checks, and the choice of engine.

The paper's case (one band, a line on a grid, the ideal model) has the tuned solver, in the `tuned_*.py` files, and
Algorithm 1 as published, in `admm.py`. Every other case goes to the general engine, which starts in `general.py`.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import bounded_jit, quick_jit, standard_promotion
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.model.checks import (
    check_estimate,
    check_grid,
    checked_covariance,
    checked_model,
    checked_num_sources,
    common_trials,
    trial_axes,
)
from mesa_jax.model.estimate import IDEAL, Estimate, Info, Model
from mesa_jax.model.likelihood import Parameters, floored_nll
from mesa_jax.model.normalisation import (
    Fit,
    Screened,
    estimate_each,
    finish,
    over_trials,
    parameters_of,
    screen,
    with_trials,
)
from mesa_jax.model.prior import Prior, checked_prior
from mesa_jax.simulation.scene import Scene, checked_scene_axes
from mesa_jax.solver.admm import fit_published, run_exact
from mesa_jax.solver.general import MIN_START, estimate_general, refine_general
from mesa_jax.solver.implicit import as_tuned_optimum
from mesa_jax.solver.options import MesaOptions, checked_options
from mesa_jax.solver.tracked_projection import run_tracked
from mesa_jax.solver.tuned_problem import TunedProblem, pose
from mesa_jax.solver.tuned_search import fit_from, fit_tuned


@standard_promotion
def mesa(
    covariance: ArrayLike,
    array: AnyArray,
    num_sources: int,
    *,
    options: MesaOptions | None = None,
    prior: Prior | None = None,
    num_snapshots: Any = None,
    model: Model | None = None,
) -> Estimate:
    """Return the maximum-likelihood directions, powers and noise power (Yang, Chen and Wu).

    Minimises `ln det R + tr(R^-1 covariance)` over `R = A diag(p) A^H + sigma I` and the model's imperfections,
    summed over any bands. The function is pure: `jit`, `vmap` and `grad` all apply.

    Args:
        covariance: `(..., sensors, sensors)`, or `(..., bands, sensors, sensors)`. Leading axes are trials.
        array: The sensors, in the covariance's order.
        num_sources: K, from 1 to `array.max_sources`. Static.
        options: The search effort, or `MesaOptions.paper()` for the algorithm as published.
        prior: What is known beforehand. The estimate is then the posterior mode.
        num_snapshots: The snapshots behind the covariance. With it the search can tell a misfit from chance, and
            looks further where there is one. A prior on the powers needs it, as does a model. With bands, in each.
        model: The imperfections to allow, such as `Model.auto()`.

    Examples:
        >>> import mesa_jax as mj
        >>> array, scene = mj.mra(6), mj.Scene.from_angles([-20.0, 5.0, 30.0], snr_db=10)
        >>> [round(float(angle), 2) for angle in mj.mesa(scene.covariance(array), array, 3).angles_deg]
        [-20.0, 5.0, 30.0]
    """
    covariance = checked_covariance(covariance, array)
    count = checked_num_sources(num_sources, array)
    options = checked_options(options)
    prior = checked_prior(prior, count, num_snapshots, array)
    if options.published and jax.tree.leaves(prior):
        raise InputError("Paper mode takes no prior. Leave out one of them, or pass the prior to refine afterwards.")
    model = checked_model(model, num_snapshots)
    if options.published:
        check_grid("Paper mode", array)
        if model != IDEAL:
            raise InputError(
                "Paper mode takes no model. Leave out one of them, or pass the model to refine afterwards."
            )
    if _is_tuned(array, model):
        return _mesa_tuned(covariance, array, count, options, prior, num_snapshots)
    return _mesa_general(covariance, array, count, options, prior, model, num_snapshots)


@standard_promotion
def refine(
    estimate: Estimate | Scene,
    covariance: ArrayLike,
    array: AnyArray,
    *,
    prior: Prior | None = None,
    num_snapshots: Any = None,
    model: Model | None = None,
) -> Estimate:
    """Descend from any estimate or scene to the nearest optimum of the exact likelihood. No sources are exchanged.

    For an estimate from `mesa` or `refine`, the result is the same pytree, so it can be the carry of a `lax.scan`.
    Its `info` is the given one, with the `refinement_steps` and `newton_decrement` of this descent, which an
    estimate from paper mode has no place for.
    A trial whose estimate is not finite comes back as `INVALID_INPUT`. The model is the estimate's, unless another
    is given, and its imperfections are chosen again. Other arguments are as for `mesa`.

    From a `Scene` this gives the optimum nearest the truth, in ascending order like any estimate. One scene serves a
    batch of covariances. Its correlations and unequal noise are fitted only if `model` allows them, and its
    elevations and distances only if the array does.
    """
    covariance = checked_covariance(covariance, array)
    if isinstance(estimate, Scene):
        trials = trial_axes(covariance, array)
        if common_trials(scene=checked_scene_axes(estimate, array), covariance=trials) != trials:
            raise InputError(f"There are more scenes than covariances, whose trial axes are {trials}.")
        estimate = _as_start(estimate, array, trials)
    check_estimate(estimate, covariance, array, "an Estimate or a Scene")
    prior = checked_prior(prior, checked_num_sources(jnp.shape(estimate.powers)[-1], array), num_snapshots, array)
    model = checked_model(estimate.model if model is None else model, num_snapshots)
    if _is_tuned(array, model) and estimate.frequencies is not None:
        start = Parameters(*map(jnp.asarray, (estimate.frequencies, estimate.powers, estimate.noise_power)))
        refined = _refine_tuned(start, covariance, array, prior, num_snapshots)
    else:
        refined = _refine_general(parameters_of(estimate), covariance, array, prior, model, num_snapshots)
    return dataclasses.replace(refined, info=_carried_over(estimate.info, refined.info))


def _is_tuned(array: AnyArray, model: Model) -> bool:
    """Return whether this is the paper's case."""
    return has_grid(array) and array.coupling is None and model == IDEAL


@partial(bounded_jit, static_argnums=(2,))
def _as_start(scenes: Scene, array: AnyArray, trials: tuple[int, ...]) -> Estimate:
    """Return the scene's sources and mean noise power as an estimate for each trial, with no derivative."""

    def one(scene: Scene) -> Estimate:
        bands, ratio = band_axis(array), 1 if scene.sensor_noise is None else scene.sensor_noise.mean()
        powers = jnp.broadcast_to(scene.powers, (*bands, scene.num_sources))
        noise = jnp.broadcast_to(ratio * scene.noise_power, bands)
        fields: dict[str, Any] = dict.fromkeys(("frequencies", "nll", "status", "info"))
        fields |= {"band_powers": powers, "band_noise_powers": noise} if bands else {}
        if has_grid(array):
            fields |= {"frequencies": scene.frequencies, "angles_deg": array.to_angles_deg(scene.frequencies)}
        else:
            fields |= {name: getattr(scene, name) for name in ("angles_deg", "elevations_deg", "distances")}
        return Estimate(powers=powers.sum(0) if bands else powers, noise_power=noise.sum(), **fields)

    own = scenes.frequencies.shape[:-1]
    return jax.lax.stop_gradient(with_trials(over_trials(one, own, scenes), own, trials))


def _carried_over(given: Info | None, descent: Info) -> Info:
    """Return the start's `info` with the descent's counts, in the start's own tree structure."""
    if given is None:  # an estimate that the caller put together
        return descent
    renewed = ["refinement_steps", "newton_decrement", *["exchanges"] * (given.exchanges is None)]
    if given.mm_steps is not None and given.refinement_steps is None:  # paper mode, whose pytree has no place for them
        renewed = []
    return dataclasses.replace(jax.tree.map(jnp.asarray, given), **{name: getattr(descent, name) for name in renewed})


@partial(quick_jit, static_argnums=(2,))
def _mesa_tuned(
    covariance: Array, array: LinearArray, count: int, options: MesaOptions, prior: Prior, num_snapshots: Any
) -> Estimate:
    def method(screened: Screened) -> Fit:
        problem = pose(screened.covariance, array, count, prior, num_snapshots)
        if options.published:
            loops = run_exact if options.exact_projection else run_tracked
            fit = fit_published(screened.covariance, array, count, options, loops)
        else:
            fit = fit_tuned(problem, options, count)
        return _differentiable(fit, problem, array)

    return estimate_each(method, covariance, array)


@quick_jit
def _refine_tuned(
    start: Parameters, covariance: Array, array: LinearArray, prior: Prior, num_snapshots: Any
) -> Estimate:
    def one(start: Parameters, covariance: Array) -> Estimate:
        finite = jnp.isfinite(jnp.hstack(start)).all()
        screened = screen(covariance)
        screened = screened._replace(valid=screened.valid & finite)
        frequencies, powers, noise_power = (jnp.where(screened.valid, x, 0).astype(screened.scale.dtype) for x in start)
        powers, noise_power = (jnp.maximum(x / screened.scale, MIN_START) for x in (powers, noise_power))
        problem = pose(screened.covariance, array, frequencies.size, prior, num_snapshots)
        fit = fit_from(problem, Parameters(frequencies, powers, noise_power))
        return finish(_differentiable(fit, problem, array), screened, array)

    return over_trials(one, covariance.shape[:-2], start, covariance)


@partial(quick_jit, static_argnums=(2,))
def _mesa_general(covariance: Array, array: AnyArray, *settings: Any) -> Estimate:
    return over_trials(lambda one: estimate_general(one, array, *settings), trial_axes(covariance, array), covariance)


@quick_jit
def _refine_general(start: Estimate, covariance: Array, array: AnyArray, *settings: Any) -> Estimate:
    trials = trial_axes(covariance, array)
    return over_trials(lambda one, matrix: refine_general(one, matrix, array, *settings), trials, start, covariance)


def _differentiable(fit: Fit, problem: TunedProblem, array: LinearArray) -> Fit:
    """Return the fit with its likelihood, and with the derivatives of an optimum."""
    value = floored_nll(fit.parameters, problem.covariance, array) if fit.nll is None else fit.nll
    parameters, value = as_tuned_optimum(*jax.lax.stop_gradient((fit.parameters, value)), problem)
    return fit._replace(parameters=parameters, nll=value)
