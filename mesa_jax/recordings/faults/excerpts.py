"""A bounded part of a recording that stands for all of it."""

import numpy as np

from mesa_jax.recordings import reduction
from mesa_jax.recordings.layout import Frames

# Each run is a read of the file.
_MOST_RUNS = 256


def spread(count: int, most: int) -> list[int]:
    """At most so many of the numbers below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


def most_samples(samples: Frames) -> int:
    """Of each channel. A check looks at one piece's worth, which takes about a tenth of a second."""
    return max(1, reduction.PIECE_VALUES // samples.shape[1])


def excerpts(samples: Frames, length: int) -> np.ndarray:
    """`(runs, channels, samples)`: runs of up to this length, spread over the recording. A gap is 0 in all."""
    frames, _, total = samples.shape
    length = min(length, total)
    each = total // length
    numbers = spread(frames * each, int(np.clip(most_samples(samples) // length, 1, _MOST_RUNS)))
    places = [(number // each, number % each * (total - length) // max(each - 1, 1)) for number in numbers]
    runs = np.concatenate([samples.read(slice(frame, frame + 1), slice(at, at + length)) for frame, at in places])
    return np.where(np.isfinite(runs).all(axis=1, keepdims=True), runs, 0).astype(np.promote_types(runs.dtype, float))


def levelled(runs: np.ndarray) -> np.ndarray:
    """Each channel with no offset and a power of 1."""
    runs = runs - runs.mean(axis=2, keepdims=True)
    return runs / (np.sqrt(np.mean(np.abs(runs) ** 2, axis=(0, 2), keepdims=True)) + np.finfo(float).tiny)
