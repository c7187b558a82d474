"""A table of responses from recordings of one source at many angles. All NumPy."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mesa_jax.arrays.table import Table, checked_table, in_step

# One source is clear if the second eigenvalue is below this share of the first.
_CLEAR = 0.25


def tabulate(
    covariances: Sequence[np.ndarray], angles_deg: Any, elevations_deg: Any, frequencies_hz: Sequence[Any]
) -> Table:
    """Each column is a covariance's leading eigenvector, at unit mean power, since the source's level may vary.

    Recordings may have bands of their own. The table has the finest of them, over the range that all cover.
    """
    from scipy.interpolate import make_interp_spline

    if invalid := [number for number, one in enumerate(covariances) if not (np.isfinite(one).all() and one.any())]:
        raise ValueError(f"Recordings {invalid} (counted from 0) are not finite, or all zeros. Leave them out.")
    values, vectors = zip(*map(np.linalg.eigh, covariances), strict=True)
    unclear = [number for number, one in enumerate(values) if np.median(one[..., -2] - _CLEAR * one[..., -1]) > 0]
    cause = f"recordings {unclear} (counted from 0) hold no one clear source. Use a stronger one, with fewer echoes."
    if 2 * len(unclear) >= len(covariances):
        raise ValueError(f"These recordings cannot determine a table: {cause}")
    if unclear:
        warnings.warn(f"The table is in doubt: {cause}", stacklevel=2)
    columns, common = [one[..., -1] * one.shape[-1] ** 0.5 for one in vectors], frequencies_hz[0]
    if np.ndim(common):
        low, high = max(own[0] for own in frequencies_hz), min(own[-1] for own in frequencies_hz)
        common = max((own[(low <= own) & (own <= high)] for own in frequencies_hz), key=len)
        if not len(common):
            raise ValueError("The recordings have no frequency in common. For a tone, give `frequency_hz`.")
        columns = [
            make_interp_spline(own, in_step(column[..., None], axis=0)[..., 0], k=min(len(own) - 1, 1))(common)
            for column, own in zip(columns, frequencies_hz, strict=True)
        ]
    return checked_table(np.stack(columns, axis=-1), angles_deg, elevations_deg, common)
