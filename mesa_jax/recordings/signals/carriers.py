"""One carrier among several in complex samples. Its bins of a short-time Fourier transform are the snapshots."""

import math

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import Reduced
from mesa_jax.recordings.signals.independence import steady_snapshots
from mesa_jax.recordings.signals.spectra import EDGE_BINS, hann, short_time_fft

# With this many bins in the band, a carrier a tenth of its width beyond the edge is over 55 dB down.
_USUAL_BINS = 64
# A window fits in a piece, and is long enough that the cost of starting its transform does not show.
_LONGEST_WINDOW, _USUAL_WINDOW = 2**20, 2**12
# The ends of a recording are tapered, which loses a fifth of one that is this many windows long.
_LEAST_WINDOWS = 4


def choose_bins(samples: int, rate: float, offset_hz: float, bandwidth_hz: float) -> tuple[int, np.ndarray]:
    """The length of a window, and the bins of the band, counted from the centre frequency."""
    if abs(offset_hz) > rate / 2 or bandwidth_hz > rate:
        raise ValueError(
            f"At {rate:g} samples a second, `offset_hz` must be within {rate / 2:g} Hz of the centre frequency, which "
            f"counts as 0, and `bandwidth_hz` at most {rate:g}; got {offset_hz:g} and {bandwidth_hz:g}."
        )
    longest = 2 * (min(samples, _LONGEST_WINDOW) // 2)
    if bandwidth_hz * longest < 2 * EDGE_BINS * rate:
        raise ValueError(
            f"`bandwidth_hz` must be at least {2 * EDGE_BINS * rate / max(longest, 1):.3g} Hz for {samples} samples at "
            f"{rate:g} Hz; got {bandwidth_hz:g}."
        )
    one_bin = rate / bandwidth_hz
    wanted = min(max(_USUAL_WINDOW, _USUAL_BINS * one_bin), samples / _LEAST_WINDOWS)
    length = min(longest, 2 * math.ceil(max(wanted - 2, 2 * EDGE_BINS * one_bin) / 2))
    bins = np.arange(-length // 2, length // 2)
    return length, bins[np.abs(bins * rate / length - offset_hz) <= bandwidth_hz / 2]


def carrier_snapshots(samples: Frames, length: int, bins: np.ndarray) -> Frames:
    """What lies in these bins of each window, at its own power."""
    (frames, sensors, total), hop, width = samples.shape, length // 2, len(bins)
    taper = hann(length) * np.sqrt(width / length / np.sum(hann(length) ** 2))

    def read(which_frames: slice, which: slice) -> np.ndarray:
        first, last = which.start // width, (which.stop - 1) // width
        stretch = samples.read(which_frames, slice(first * hop, last * hop + length)).astype(complex)
        values = short_time_fft(stretch, taper)[:, :, bins].mT.reshape(len(stretch), sensors, -1)
        return values[..., which.start - first * width : which.stop - first * width]

    windows = (total - length) // hop + 1
    # A piece holds about one whole window at least, or a long one would be transformed again and again.
    cost = math.ceil(samples.cost * min(length, _LONGEST_WINDOW // samples.cost) / width)
    return Frames((frames, sensors, windows * width), read, cost)


def with_effective_counts(reduced: Reduced, snapshots: Frames, bins: np.ndarray) -> Reduced:
    """The windows overlap, and their bins are correlated."""
    assert reduced.counts is not None
    frames, width, windows = snapshots.shape[0], len(bins), snapshots.shape[2] // len(bins)
    used, places = np.unique(reduced.counts // width, return_inverse=True)
    counts = np.array([round(steady_snapshots(bins[None], number)) for number in used])[places]
    dropped = frames * round(steady_snapshots(bins[None], windows)) - counts.sum()
    return reduced._replace(counts=counts, dropped=int(dropped), mean=None)
