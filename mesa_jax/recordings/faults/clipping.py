"""Samples that the converter or an amplifier cut off, at whatever level."""

from collections.abc import Sequence

import numpy as np

from mesa_jax.recordings.faults.excerpts import excerpts
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.screening import named

# Less clipping than this share of a channel's samples, or this many, distorts too little to show.
_LEAST_SHARE, _LEAST_COUNT = 1e-3, 8
# Clipped samples pile up: the limit holds more than this share of the way below it does, which no tone's peak does.
_BELOW = 0.06
# With fewer levels than this, as in symbols or coarse samples, every level holds many.
_LEAST_LEVELS = 100


def find_clipping(samples: Frames, channels: Sequence[int]) -> str | None:
    """I and Q each have their own limits."""
    runs = excerpts(samples, 2**12).swapaxes(0, 1).reshape(len(channels), -1)
    parts = (runs.real, runs.imag) if np.iscomplexobj(runs) else (runs,)
    shares = np.mean([[_clipped_share(values) for values in part] for part in parts], axis=0)
    if shares.max() < _LEAST_SHARE:
        return None
    return (
        f"Clipping in {named(np.asarray(channels)[shares >= _LEAST_SHARE])} (counted from 0): up to "
        f"{100 * shares.max():.2g}% of the samples are at the limit. The distortion can add false sources. Record "
        "with less gain."
    )


def _clipped_share(values: np.ndarray) -> float:
    low, high, clipped = values.min(), values.max(), 0
    for limit in (low, high):
        at_limit = np.count_nonzero(values == limit)
        near = np.count_nonzero(np.abs(values - limit) < _BELOW * (high - low) / 2) - at_limit
        clipped += at_limit if at_limit >= max(_LEAST_COUNT, near) and limit else 0  # Zeros are gaps.
    return clipped / len(values) if clipped and len(np.unique(values)) >= _LEAST_LEVELS else 0.0
