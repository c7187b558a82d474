"""SBL: sparse Bayesian learning on a grid."""

from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.cells import Schedule, fit_cells
from mesa_jax.baselines.gridded import GridMethod, estimate_on_grid
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.linalg.lanes import identity
from mesa_jax.linalg.promotion import standard_promotion

# Equal powers in every cell look like white noise, so the cells start with little. More updates make the error
# worse, since the optimum itself can split a source in two.
_SCHEDULE = Schedule(iterations=250, first_share=1e-3)


@standard_promotion
def sbl(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Multi-snapshot sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru, 2016), on any array.

    Each cell of a grid gets a power by `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, which seeks the greatest
    likelihood. The noise power is found in the same way, so there may be more sources than sensors.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in sbl(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return estimate_on_grid(_SBL, covariance, array, num_sources)


def _powers(covariance: Array, steering: Array, loading: Array) -> Array:
    return fit_cells(covariance + loading * identity(covariance[0])[None], steering, None, _SCHEDULE)[0]


_SBL = GridMethod("SBL", _powers, _SCHEDULE.iterations)
