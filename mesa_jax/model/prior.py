"""What the user knows about the sources beforehand: a `Prior`, its checks, and its penalty on the powers."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from mesa_jax._checks import InputError, check_positive
from mesa_jax._kernels.lanes import identity, total
from mesa_jax._pytree import known, pytree
from mesa_jax.arrays.kinds import AnyArray, has_grid


@pytree()
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Knowledge that turns the likelihood's optimum into the posterior mode. Each part is optional.

    Args:
        sector_deg: Every azimuth lies between these two, going up from the first. A hard limit. For a `SensorArray`
            it may cross 180 degrees, as (150, 210) or (150, -150).
        power_spread_db: The standard deviation of the source powers in dB about their mean. A Gaussian
            penalty, whose weight against the likelihood is `1 / num_snapshots`.
        min_separation_deg: No two sources are closer than this. A hard limit.

    Examples:
        >>> Prior(sector_deg=(-60, 60), power_spread_db=1.0).min_separation_deg is None
        True
    """

    sector_deg: Any = None
    power_spread_db: Any = None
    min_separation_deg: Any = None

    def __post_init__(self) -> None:
        if self.sector_deg is not None:
            edges = known(self.sector_deg)
            if edges is not None and not (edges.shape == (2,) and edges.dtype.kind in "iuf" and is_sector(*edges)):
                raise InputError(
                    "sector_deg must be (low, high) with low < high, or for one that crosses 180 degrees (150, 210) "
                    f"or (150, -150); got {self.sector_deg!r}."
                )
            pair = tuple(self.sector_deg) if edges is None else tuple(map(float, edges))
            object.__setattr__(self, "sector_deg", pair)
        for name in ("power_spread_db", "min_separation_deg"):
            value = getattr(self, name)
            if value is not None:
                check_positive(name, value, or_zero=name == "min_separation_deg")
                object.__setattr__(self, name, value if known(value) is None else float(value))


def checked_prior(prior: Prior | None, num_sources: int, num_snapshots: Any, array: AnyArray) -> Prior:
    """Return the prior, or an empty one for None, after `check_prior`."""
    if num_snapshots is not None:
        check_positive("num_snapshots", num_snapshots)
    prior = Prior() if prior is None else prior
    check_prior(prior, num_sources, num_snapshots, array)
    return prior


def check_prior(prior: Any, num_sources: int, num_snapshots: Any, array: AnyArray) -> None:
    """Refuse a prior that cannot be weighed, or that this many sources cannot satisfy."""
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a Prior, such as Prior(sector_deg=(-60, 60)); got {type(prior).__name__}.")
    if prior.power_spread_db is not None and num_snapshots is None:
        raise InputError("A prior on the powers is weighed against the data, so num_snapshots must be given too.")
    on_line = has_grid(array)
    edges = known(((-90, 90) if on_line else (-180, 180)) if prior.sector_deg is None else prior.sector_deg)
    if edges is None:
        return
    if on_line and not -90 <= edges[0] < edges[1] <= 90:
        raise InputError(
            f"For a LinearArray, sector_deg must be (low, high) with -90 <= low < high <= 90; got {prior.sector_deg!r}."
        )
    gap = None if prior.min_separation_deg is None else known(prior.min_separation_deg)
    width = (edges[1] - edges[0]) % 360 or 360
    gaps = num_sources - (width < 360 or num_sources == 1)
    if gap is not None and gaps * gap > width and not array.elevation:
        raise InputError(
            f"{num_sources} sources at least {gap:g} degrees apart do not fit in {width:g} degrees. "
            "Widen sector_deg, or lower min_separation_deg or num_sources."
        )


def is_sector(low: float, high: float) -> bool:
    """Return whether two azimuths make a sector.

    Two angles in front that descend do not: they are more likely swapped than meant to run the long way round.
    """
    return abs(low) <= 360 and abs(high) <= 360 and 0 < abs(high - low) <= 360 and not -90 <= high < low <= 90


def power_precision(prior: Prior, num_snapshots: Any, real: Any) -> Array | None:
    """Return the weight of `spread_penalty` beside `nll`, or None if the prior has no spread."""
    if prior.power_spread_db is None:
        return None
    return jnp.asarray(1 / (num_snapshots * (prior.power_spread_db * math.log(10) / 10) ** 2), real)


def spread_penalty(weight: Array, powers: Array, used: Array) -> Array:
    """Return the penalty on the powers' spread, `weight/2 * sum((ln p - mean ln p)^2)`."""
    return weight * total(_deviations(powers, used) ** 2) / 2


def spread_slopes(weight: Array, powers: Array, used: Array, exactness: Array | None = None) -> tuple[Array, Array]:
    """Return the gradient of `spread_penalty` in the powers, and its curvature.

    The curvature runs from Gauss-Newton's, at an `exactness` of 0 or None, to the Hessian at 1.
    """
    deviations, rates = _deviations(powers, used), jnp.where(used, 1 / powers, 0)
    own = identity(rates[:, None]) * (1 if exactness is None else (1 - exactness[None] * deviations)[None])
    centring = own - 1 / jnp.maximum(total(used.astype(rates.dtype)), 1)[None, None]
    return weight[None] * deviations * rates, weight[None, None] * rates[:, None] * rates[None] * centring


def _deviations(powers: Array, used: Array) -> Array:
    """Return `ln p` less its mean over the slots in use, and zero in the others. Lanes are allowed."""
    logs, count = jnp.log(jnp.where(used, powers, 1)), jnp.maximum(total(used.astype(powers.dtype)), 1)
    return jnp.where(used, logs - (total(logs) / count)[None], 0)
