"""A fixed number of MM and ADMM steps that can be differentiated through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, standard_promotion, varying_with
from mesa_jax._kernels.factorisations import cholesky, inverse
from mesa_jax._kernels.lanes import identity
from mesa_jax._kernels.projection import project_psd_rank
from mesa_jax._kernels.toeplitz import restrict
from mesa_jax._pytree import known
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.model.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.model.likelihood import gaussian_nll, noise_floor
from mesa_jax.model.normalisation import over_trials, screen
from mesa_jax.solver.admm import AdmmState, StepInfo, init, majorize, step, update_noise
from mesa_jax.solver.nominal import decompose, gains_log_det, noise_gain, without_gains

# Added to R before it is inverted, over the mean diagonal: a few steps cannot follow a sharper weight.
_LOADING = 1e-2


class Unrolled(NamedTuple):
    """The last iterate of `unrolled_admm`, in the input's units. Every field has the covariance's leading axes.

    Attributes:
        frequencies: `(..., K)`, ascending, by root-MUSIC on T.
        angles_deg: `(..., K)`, from broadside.
        powers: `(..., K)`, by least squares on T.
        noise_power: The last noise update.
        lags: `(..., N)`, the first column of T: the sources' covariance at each lag of the grid, holes included.
        nll: The negative log-likelihood of the last model covariance R, as loaded for the next weight.
    """

    frequencies: Array
    angles_deg: Array
    powers: Array
    noise_power: Array
    lags: Array
    nll: Array


@standard_promotion
def unrolled_admm(covariance: ArrayLike, array: LinearArray, num_sources: int, penalties: ArrayLike) -> Unrolled:
    """Run one ADMM iteration of Algorithm 1 for each penalty, with no stopping test.

    The result has first derivatives, in both modes, in the covariance, the penalties and the array's gains.
    They are those of the steps taken, converged or not, and reverse mode keeps every step in memory.
    An invalid covariance gives NaN results and a zero derivative.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: Its gains are divided out, and its position offsets ignored.
        num_sources: K.
        penalties: Positive values of mu, for the covariance scaled to a mean diagonal of K. A vector is one MM
            step. A matrix has a row for each MM step, and the weight is renewed after each row.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> result = unrolled_admm(covariance, mra(4), 2, jnp.ones((2, 30)))
        >>> [round(float(frequency), 2) for frequency in result.frequencies]
        [-0.2, 0.1]
    """
    check_grid("unrolled_admm", array)
    matrices = checked_covariance(covariance, array)
    count = checked_num_sources(num_sources, array)
    schedule, values = jnp.asarray(penalties), known(penalties)
    if schedule.ndim not in (1, 2) or schedule.size == 0 or jnp.iscomplexobj(schedule):
        raise InputError(
            "penalties must be real, with shape (iterations,) or (mm_steps, iterations), such as jnp.ones((2, 10)); "
            f"got {schedule.dtype} of shape {schedule.shape}."
        )
    if values is not None and not ((values > 0) & (values < float("inf"))).all():
        raise InputError("penalties must be positive and finite; to learn them, optimise their logarithms.")
    return _unroll_each(matrices, array, count, jnp.atleast_2d(schedule).astype(matrices.real.dtype))


@partial(quick_jit, static_argnums=(2,))
def _unroll_each(covariance: Array, array: LinearArray, num_sources: int, penalties: Array) -> Unrolled:
    return over_trials(partial(_unroll, array, num_sources, penalties), covariance.shape[:-2], covariance)


def _unroll(array: LinearArray, num_sources: int, penalties: Array, covariance: Array) -> Unrolled:
    """Run the iterations on one covariance, in the units of paper mode, and restore the input's."""
    grid, screened = grid_of(array), screen(covariance)
    nominal = without_gains(screened.covariance, array.gains)
    unit = jnp.mean(jnp.diagonal(nominal).real) / num_sources
    nominal, eye = nominal * (1 / unit), num_sources * identity(nominal)
    # ADMM's t does not depend on which factor is used, and this one has a derivative at any eigenvalues.
    data = cholesky(nominal + noise_floor(unit.dtype) * eye)

    def mm_step(carry: tuple[AdmmState, Array], row: Array) -> tuple[tuple[AdmmState, Array], tuple[Array, Array]]:
        surrogate = majorize(data, inverse(carry[1]), grid)

        def admm_step(state: AdmmState, penalty: Array) -> tuple[AdmmState, StepInfo]:
            return step(state._replace(penalty=varying_with(data, penalty)), surrogate, grid, num_sources)

        state, steps = lax.scan(admm_step, carry[0], row)
        t, z = steps.primal.t[-1], steps.primal.z[-1]
        noise_power = update_noise(z, data, grid, surrogate.weight_trace, floor=float(jnp.finfo(unit.dtype).eps))
        model = project_psd_rank(restrict(t, grid), len(grid)) + (noise_power / num_sources + _LOADING) * eye
        return (state, model), (t, noise_power)

    first = varying_with(data, (init(data, grid), nominal + _LOADING * eye))
    (_, model), (columns, noise_powers) = lax.scan(mm_step, first, penalties)
    frequencies, powers = decompose(columns[-1], array, num_sources)
    order, scale = jnp.argsort(frequencies), unit * screened.scale
    result = Unrolled(
        frequencies=frequencies[order],
        angles_deg=array.to_angles_deg(frequencies[order]),
        powers=powers[order] * scale,
        noise_power=noise_powers[-1] * scale / noise_gain(array, unit),
        lags=columns[-1] * scale,
        nll=gaussian_nll(model, nominal) + len(grid) * jnp.log(scale) + gains_log_det(array, unit),
    )
    return jax.tree.map(lambda leaf: jnp.where(screened.valid, leaf, jnp.nan), result)
