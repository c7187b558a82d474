"""The angles that a method returned, for blocks that release 0.1.0 stored without them.

That release measured errors in degrees round the circle of frequencies, which hid an angle at the wrong end.
"""

from collections.abc import Sequence

import numpy as np


def to_angles_deg(frequencies: np.ndarray, spacing: float) -> np.ndarray:
    """`LinearArray.to_angles_deg` in NumPy, whose precision does not depend on JAX's settings."""
    return np.degrees(np.arcsin(np.clip(frequencies / spacing, -1, 1)))


def with_angles(
    block: dict[str, np.ndarray], spacing: float, sector_deg: Sequence[float] | None
) -> dict[str, np.ndarray]:
    """The block with `angles_deg`, and with their errors in `errors_deg`. `sector_deg` is the method's prior's."""
    if "angles_deg" in block:
        return block
    frequencies = block["frequencies"]
    if sector_deg is not None and spacing > 0.5:  # the sector chose among the aliases
        frequencies = frequencies - np.round(frequencies - spacing * float(np.sin(np.radians(sector_deg)).mean()))
    else:
        frequencies = np.where(np.abs(frequencies) > spacing, frequencies - np.round(frequencies), frequencies)
    angles_deg = to_angles_deg(frequencies, spacing)
    return block | {
        "angles_deg": angles_deg,
        "errors_deg": angles_deg - to_angles_deg(block["true_frequencies"], spacing),
    }
