"""SPICE: sparse iterative covariance-based estimation on a grid."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.cells import Schedule, fit_cells
from mesa_jax.baselines.gridded import GridMethod, estimate_on_grid
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.subspace import with_eigenvalues

# As for SBL, and for the same reasons.
_SCHEDULE = Schedule(iterations=250, first_share=1e-3)
# A covariance is singular if its eigenvalues span more than this, which data kept in single precision cannot show.
_SINGULAR = 1e-6


@standard_promotion
def spice(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """SPICE with one noise power, which its authors call SPICE+ (Stoica, Babu and Li, 2011), on any array.

    Powers on a grid minimise `tr(R^-1 D) + tr(W R)` for the `covariance_fit`, by the update
    `p <- p sqrt(a^H R^-1 D R^-1 a / a^H W a)`. There may be more sources than sensors, and fewer snapshots.
    """
    return estimate_on_grid(_SPICE, covariance, array, num_sources)


def covariance_fit(covariance: Array, loading: ArrayLike) -> tuple[Array, Array]:
    """D and W for a normalised covariance S, after `loading` is added to its diagonal.

    They are S and `S^-1`, which minimises `|R^-1/2 (S - R) S^-1/2|_F`; or for a singular S, `S^2` and the identity,
    which minimises `|R^-1/2 (S - R)|_F`.
    """
    values, vectors = eigh(covariance)
    singular, values = values[0] < _SINGULAR * values[-1], jnp.maximum(values, 0) + loading
    data, weight = jnp.where(singular, values**2, values), jnp.where(singular, 1, 1 / values)
    return with_eigenvalues(data, vectors), with_eigenvalues(weight, vectors)


def _powers(covariance: Array, steering: Array, loading: Array) -> Array:
    data, weight = jax.vmap(lambda band: covariance_fit(band, loading))(covariance)
    return fit_cells(data, steering, None, _SCHEDULE, weight)[0]


_SPICE = GridMethod("SPICE", _powers, _SCHEDULE.iterations)
