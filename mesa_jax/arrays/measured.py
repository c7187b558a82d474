"""An array that is known by its measured response, and not by its positions."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError, checked_flag
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._pytree import known, numpy_for, pytree, replaced
from mesa_jax.arrays.ambiguities import warn_of_ambiguity
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.coupling import checked_coupling
from mesa_jax.arrays.directions import is_outside
from mesa_jax.arrays.linear import as_real, checked_per_sensor
from mesa_jax.arrays.manifold import CIRCLE, SPHERE, Manifold, gains_and_coupling, steering_from_origin
from mesa_jax.arrays.spline import Resampled, resampled
from mesa_jax.arrays.tables import Table, checked_table


@pytree("elevation")
@dataclass(frozen=True, init=False, eq=False)
class MeasuredArray:
    """Sensors whose response is interpolated from a table, and is sought only where it was measured.

    A source's power is that which a response of 1 would give. Build it outside `jit`. That warns if
    distinct directions look alike in the table.

    Args:
        responses: `([bands,] M, directions)`: what each sensor gives for a source in each direction. Each column may
            have any common phase.
        angles_deg: Each direction's azimuth, in any order: round a circle, over a sector, or over a sphere.
        elevations_deg: Each direction's elevation. By default 0.
        frequencies_hz: Each band's frequency, which `at` needs.
        elevation: Whether to estimate elevations too. Otherwise they are taken as 0.

    Examples:
        >>> from mesa_jax import circular
        >>> angles = np.arange(-60, 61, 5)
        >>> MeasuredArray(circular(5, 0.42).steering(angles), angles).sector_deg
        (-60.0, 60.0)
    """

    table: Table
    elevation: bool
    spline: Resampled
    gains: Array | None = None
    coupling: Array | None = None

    distance: ClassVar[bool] = False
    half_space: ClassVar[None] = None

    def __init__(
        self,
        responses: Any,
        angles_deg: Any,
        elevations_deg: Any = None,
        frequencies_hz: Any = None,
        elevation: bool = False,
    ) -> None:
        table = checked_table(responses, angles_deg, elevations_deg, frequencies_hz)
        elevation = checked_flag("elevation", elevation)
        self.__dict__.update(table=table, elevation=elevation, spline=resampled(table, elevation))
        warn_of_ambiguity(self)

    @property
    def num_sensors(self) -> int:
        """M, the number of sensors."""
        return self.table.responses.shape[-2]

    @property
    def max_sources(self) -> int:
        """The most sources whose unknowns the covariances can hold."""
        bands = self.spline.levels.shape[-1]
        return max(bands * (self.num_sensors**2 - 1) // (bands + 1 + self.elevation), 1)

    @property
    def frequencies_hz(self) -> np.ndarray | None:
        """Each band's frequency, if they were given."""
        return self.table.frequencies_hz

    @property
    def sector_deg(self) -> tuple[float, float] | None:
        """The first and the last azimuth that were measured; None if they go all the way round."""
        if self.spline.sector is None:
            return None
        middle, half = np.degrees(np.asarray(self.spline.sector, float)[:, 0]).tolist()
        return round(middle - half, 4), round(middle + half, 4)

    def at(self, frequencies_hz: Any) -> "MeasuredArray":
        """Return the array at one frequency, or in these bands, which must lie within the table's."""
        array = MeasuredArray(*self.table.at(frequencies_hz), self.elevation)
        return array.with_errors(gains=self.gains, coupling=self.coupling)

    def with_errors(self, *, gains: Any = None, coupling: Any = None) -> "MeasuredArray":
        """Return the same table, followed by these gains and this coupling in place of any that it had."""
        sensors = self.num_sensors
        return replaced(
            self,
            gains=checked_per_sensor("gains", gains, sensors),
            coupling=checked_coupling(coupling, sensors, self._bands),
        )

    @standard_promotion
    def steering(self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None) -> Array:
        """Return the `([bands,] M, K)` responses, each column with a common phase of its own. NaN outside the table."""
        return steering_from_origin(*self._locate(jnp.atleast_1d(as_real(angles_deg)), elevations_deg))

    @property
    def _bands(self) -> tuple[int, ...]:
        return self.table.responses.shape[:-2]

    def _locate(self, angles_deg: Array, elevations_deg: Any, distances: Any = None) -> tuple[Manifold, Array]:
        """Return the manifold and these sources' directions. One outside the table is refused, or NaN if traced."""
        if distances is not None:
            raise InputError("A MeasuredArray holds at the distance at which it was measured. Leave distances out.")
        units = unit_vectors(angles_deg, elevations_deg)
        manifold = self._manifold(units.dtype)
        outside = is_outside(manifold, units[:, : manifold.kind, None])[:, 0]
        outside |= (units[:, 2] != 0) & (not self.elevation)
        if (marked := known(outside)) is not None and marked.any():
            raise InputError(
                f"The direction at azimuth {angles_deg[marked.argmax()]:g} is outside what the table measured"
                f"{'' if self.elevation else ', or is not level and needs elevation=True'}."
            )
        return manifold, jnp.where(outside[:, None], jnp.nan, units[:, : manifold.kind])

    def _manifold(self, real: DTypeLike, diffuse: bool = False) -> Manifold:
        """Return the array's manifold, which holds the table's spline and has zeros for positions."""
        xp, kind, bands = numpy_for(self.spline), SPHERE if self.elevation else CIRCLE, self.spline.levels.shape[-1]
        fields = {
            name: xp.asarray(leaf, np.result_type(real, 1j) if xp.iscomplexobj(leaf) else real)
            for name, leaf in self.spline._asdict().items()
            if leaf is not None and (diffuse or name != "coherence")
        }
        zeros = np.zeros((self.num_sensors, kind, bands), real)
        fields |= {"cycles": zeros, "centre": zeros[0], "rates": np.ones(bands, real), "normal": zeros[0, :, :1]}
        return Manifold(banded=bool(self._bands), **fields, **gains_and_coupling(self, real))
