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
# It also comes this many times as often as the next values, which in a looped signal all recur.
_REPEATS = 3
# With fewer levels than this, as in symbols or coarse samples, every level holds many. Levels are counted in
# so many steps of the range, which rounding does not reach.
_LEAST_LEVELS, _STEPS = 100, 10_000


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
    low, high = values.min(), values.max()
    if low == high or max(np.sum(values == low), np.sum(values == high)) < _LEAST_COUNT:
        return 0.0
    levels, counts = np.unique(values, return_counts=True)
    if len(np.unique(np.round(_STEPS * levels / (high - low)))) < _LEAST_LEVELS:
        return 0.0
    clipped = 0
    for ends, times in ((levels, counts), (levels[::-1], counts[::-1])):
        near = times[1:][np.abs(ends[1:] - ends[0]) < _BELOW * (high - low) / 2].sum()
        is_pile = times[0] >= max(_LEAST_COUNT, near, _REPEATS * np.median(times[1:_LEAST_COUNT]))
        clipped += times[0] if is_pile and ends[0] else 0  # Zeros are gaps.
    return clipped / len(values)
