"""A scene that changes: the directions in one stretch of a recording are not those in the rest.

The recording is cut into blocks. A block's signature is, in each band, the pattern of phases between the channels, so
a change of level or spectrum leaves it alone, and a pause has none. Talkers who overlap give each block another
signature, so a stretch must differ from the rest by far more than any does once the blocks are shuffled.
"""

import functools
from collections.abc import Callable

import numpy as np

from mesa_jax.recordings.faults.excerpts import spread
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import with_channels
from mesa_jax.recordings.signals.spectra import EDGE_BINS, hann, transform

# A block of sound is about a syllable, in this many windows and bands.
_BLOCK_SECONDS, _LEAST_BLOCK, _WINDOWS, _BANDS = 0.25, 1024, 8, 32
# Snapshots make about this many blocks, of a length between these.
_BLOCKS, _SNAPSHOTS = 32, (12, 2048)
# Of a long recording, this many runs of blocks are read, on this many channels.
_RUNS, _BLOCKS_A_RUN, _CHANNELS = 8, 16, 6
# A signature counts from this many times the coherence of noise, and a block from this share of a loud one's count.
_ABOVE_NOISE, _HEARD = 4, 0.1
# A stretch and the rest have this many blocks each, and its ends are sought in this many steps.
_LEAST_BLOCKS, _STEPS = 4, 16
# Two signatures are alike by the exponential of this times their cosine, less 1. A rarer likeness than the second
# figure is none.
_SHARPNESS, _RARE = 10, 0.1
# A difference is 0 for the same directions and nearly 1 for others. Below the first figure, sources have only changed
# in level. From the second, it counts in any stretch. Between them it must outlast a talker's pauses: the third asks
# 0.32 of 2.5 s of sound on each side, and 0.08 of 5 s.
_SLIGHT, _COMPLETE, _LASTING = 0.06, 0.5, 8
# Against the shuffled blocks. Snapshots have one band, so their differences vary more by chance.
_SHUFFLES, _FOR_SOUND, _FOR_SNAPSHOTS = 12, 2.3, 3
# Less is asked of a complete change, since a few blocks still form clumps when they are shuffled.
_IF_COMPLETE = 0.7


def find_change_in_sound(signals: Frames, rate: float, frequencies_hz: np.ndarray, first: int) -> str | None:
    """Between the lowest and the highest of the frequencies analysed. `first` is the first sample's number."""
    window = 2 * int(max(_BLOCK_SECONDS * rate, _LEAST_BLOCK) / (2 * _WINDOWS))
    low, high = np.round(np.array([frequencies_hz.min(), frequencies_hz.max()]) * window / rate).astype(int)
    bins = np.arange(max(low - EDGE_BINS, EDGE_BINS), min(high + EDGE_BINS, window // 2) + 1)
    bands = max(1, min(_BANDS, len(bins) // 4))
    members = bins[: len(bins) - len(bins) % bands].reshape(bands, -1)

    def cells(block: np.ndarray) -> np.ndarray:
        return transform(block.astype(float), hann(window))[members].swapaxes(1, 2).reshape(bands, block.shape[1], -1)

    span = _odd_stretch(signals, window * _WINDOWS, cells, _FOR_SOUND if bands > 1 else _FOR_SNAPSHOTS)
    return span and _worded(f" from about {(first + span[0]) / rate:.1f} to {(first + span[1]) / rate:.1f} s")


def find_change_in_snapshots(snapshots: Frames, together: int) -> str | None:
    """Snapshots come `together`, so many at each moment."""
    total = snapshots.shape[2]
    length = together * -(-int(np.clip(total // _BLOCKS, *_SNAPSHOTS)) // together)
    span = _odd_stretch(snapshots, length, lambda block: block.astype(complex), _FOR_SNAPSHOTS)
    return span and _worded(f" from about {100 * span[0] / total:.0f}% to {100 * span[1] / total:.0f}% of the way")


def _worded(when: str) -> str:
    return (
        f"The scene changes: the directions{when} differ from those in the rest, so one answer for all of it can "
        "put a source where none was. Follow them with mesa-jax track, or choose a part with `start` and `duration`."
    )


def _odd_stretch(
    samples: Frames, length: int, cells: Callable[[np.ndarray], np.ndarray], ratio: float
) -> tuple[int, int] | None:
    """Its first and last samples. `cells` takes a block to `(bands, channels, snapshots)`."""
    samples, count = with_channels(samples, spread(samples.shape[1], _CHANNELS)), samples.shape[2] // length
    if count < 2 * _LEAST_BLOCKS:
        return None
    starts = length * np.arange(min(count, _RUNS * _BLOCKS_A_RUN))
    if count > len(starts):
        starts = length * np.add.outer(spread(count - _BLOCKS_A_RUN + 1, _RUNS), np.arange(_BLOCKS_A_RUN)).ravel()
    blocks = (np.nan_to_num(samples.read(slice(0, 1), slice(at, at + length)), posinf=0, neginf=0) for at in starts)
    signatures, weights = map(np.array, zip(*(_signature(cells(block)) for block in blocks), strict=True))
    is_heard = weights.sum(axis=1) > _HEARD * np.quantile(weights.sum(axis=1), 0.9)
    inside = _stretches(int(is_heard.sum()))
    if not len(inside):
        return None
    signatures, weights = signatures[is_heard].swapaxes(0, 1), weights[is_heard].T.astype("f4")
    alike = np.exp(_SHARPNESS * ((signatures @ signatures.mT.conj()).real - 1)) * (1 - np.eye(inside.shape[1]))
    measure = functools.partial(_differences, (alike * weights[..., None]).astype("f4"), weights[:, None])
    sizes = (inside.sum(axis=1) * (1 - inside.mean(axis=1))) ** 2
    differences, random = measure(inside), np.random.default_rng(0)
    best = np.argmax(differences * sizes)
    difference, score = differences[best], differences[best] * sizes[best]
    if not (difference > _COMPLETE or (difference > _SLIGHT and score > _LASTING)):
        return None
    shuffled = [np.max(measure(random.permutation(inside, axis=1)) * sizes) for _ in range(_SHUFFLES)]
    chosen = starts[is_heard][inside[best] > 0]
    ratio *= _IF_COMPLETE if difference > _COMPLETE else 1
    return (chosen[0], chosen[-1] + length) if score > ratio * np.mean(shuffled) else None


def _signature(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each band, the pairs' coherences as a unit vector, and a weight from 0 to 1."""
    tiny = np.finfo(float).tiny
    cells = cells / (np.sqrt(np.mean(np.abs(cells) ** 2, axis=2, keepdims=True)) + tiny)
    power = np.mean(np.abs(cells) ** 2, axis=1, keepdims=True)
    # A loud snapshot counts for little more than a usual one.
    cells, power = cells / np.sqrt(power + 1), power / (power + 1)
    pairs = (cells @ cells.mT.conj())[:, *np.triu_indices(cells.shape[1], 1)]
    energy = np.sum(np.abs(pairs) ** 2, axis=1) + tiny
    weights = np.maximum(1 - _ABOVE_NOISE * pairs.shape[1] * np.sum(power**2, axis=(1, 2)) / energy, 0) * (energy > 1)
    return pairs / np.sqrt(energy)[:, None], weights


def _stretches(count: int) -> np.ndarray:
    """`(stretches, blocks)`: 1 inside each. One that reaches the end is the rest of another."""
    edges, blocks = spread(count + 1, _STEPS + 1), np.arange(count)
    spans = [
        (low, high) for low in edges for high in edges[:-1] if _LEAST_BLOCKS <= high - low <= count - _LEAST_BLOCKS
    ]
    return np.array([(low <= blocks) & (blocks < high) for low, high in spans], "f4")


def _differences(alike: np.ndarray, weights: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """For each stretch, how much more alike blocks are to their own part than to the other, in bands that both have.

    `alike` is `(bands, blocks, blocks)`, times the first block's weight, and `weights` is `(bands, 1, blocks)`.
    """
    parts = np.stack([inside, 1 - inside])[:, None]
    own = parts * weights
    others = np.maximum(own.sum(axis=3, keepdims=True) - own, 1e-3)
    to_stretch, to_rest = parts @ alike / others
    leaning = (to_stretch - to_rest) / (to_stretch + to_rest + _RARE)
    trust = own * (others[0] * others[1] / (others[0] + others[1]))
    of_stretch, of_rest = np.sum(trust * leaning, axis=(1, 3)) / (trust.sum(axis=(1, 3)) + 1)
    return (of_stretch - of_rest) / 2
