"""A bounded part of a recording that stands for all of it."""

import numpy as np

from mesa_jax.recordings.layout import Frames

# A check looks at about this many values, which takes a tenth of a second.
MOST_VALUES = 2**21
# The first runs speak for a stack of very many short frames.
_MOST_RUNS = 256


def spread(count: int, most: int) -> list[int]:
    """At most so many of the numbers below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


def excerpts(samples: Frames, length: int) -> np.ndarray:
    """`(runs, channels, samples)`: runs of up to this length, spread over the recording. Missing values are 0."""
    frames, channels, total = samples.shape
    length = min(length, total)
    each = total // length
    numbers = spread(frames * each, int(np.clip(MOST_VALUES // (channels * length), 1, _MOST_RUNS)))
    places = [(number // each, number % each * (total - length) // max(each - 1, 1)) for number in numbers]
    runs = np.concatenate([samples.read(slice(frame, frame + 1), slice(at, at + length)) for frame, at in places])
    return np.nan_to_num(runs.astype(np.promote_types(runs.dtype, float)), posinf=0, neginf=0)


def levelled(runs: np.ndarray) -> np.ndarray:
    """Each channel with no offset and a power of 1."""
    runs = runs - runs.mean(axis=2, keepdims=True)
    return runs / (np.sqrt(np.mean(np.abs(runs) ** 2, axis=(0, 2), keepdims=True)) + np.finfo(float).tiny)
