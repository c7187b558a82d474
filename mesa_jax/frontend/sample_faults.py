"""Faults that show in the samples over time: clipping and a changing scene.

Each finder reads a bounded part of the recording, and returns a warning or None.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mesa_jax.frontend.messages import name_channels
from mesa_jax.frontend.samples import Samples, evenly_spaced, excerpts, select_channels
from mesa_jax.frontend.spectra import EDGE_BINS, hann, stft_bins

# Less clipping than this share of a channel's samples, or this many, distorts too little to show.
_MIN_CLIPPED_SHARE, _MIN_CLIPPED_COUNT = 1e-3, 8
# Clipped samples pile up: more lie at the limit than within this share of it, which holds for no tone's peak.
_NEAR_LIMIT_SHARE = 0.06
# The limit also comes this many times as often as the next values, which in a looped signal all recur.
_MIN_REPEATS = 3
# With fewer distinct levels than this, as in symbols or coarse samples, every level holds many.
_MIN_LEVELS = 100
# Levels are counted in this many steps of the range, which rounding does not reach.
_LEVEL_STEPS = 10_000


def find_clipping(samples: Samples, channels: Sequence[int]) -> str | None:
    """Return a warning if a converter or an amplifier cut samples off, at any level. I and Q have their own limits."""
    runs = excerpts(samples, 2**12).swapaxes(0, 1).reshape(len(channels), -1)
    parts = (runs.real, runs.imag) if np.iscomplexobj(runs) else (runs,)
    shares = np.mean([[_clipped_share(values) for values in part] for part in parts], axis=0)
    if shares.max() < _MIN_CLIPPED_SHARE:
        return None
    return (
        f"Clipping in {name_channels(np.asarray(channels)[shares >= _MIN_CLIPPED_SHARE])} (counted from 0): up to "
        f"{100 * shares.max():.2g}% of the samples are at the limit. The distortion can add false sources. Record "
        "with less gain."
    )


def _clipped_share(values: np.ndarray) -> float:
    """Return the share of these real values that pile up at their highest or their lowest."""
    low, high = values.min(), values.max()
    if low == high or max(np.sum(values == low), np.sum(values == high)) < _MIN_CLIPPED_COUNT:
        return 0.0
    levels, counts = np.unique(values, return_counts=True)
    if len(np.unique(np.round(_LEVEL_STEPS * levels / (high - low)))) < _MIN_LEVELS:
        return 0.0
    clipped = 0
    for ends, times in ((levels, counts), (levels[::-1], counts[::-1])):
        near = times[1:][np.abs(ends[1:] - ends[0]) < _NEAR_LIMIT_SHARE * (high - low) / 2].sum()
        is_pile = times[0] >= max(_MIN_CLIPPED_COUNT, near, _MIN_REPEATS * np.median(times[1:_MIN_CLIPPED_COUNT]))
        clipped += times[0] if is_pile and ends[0] else 0  # Zeros are gaps.
    return clipped / len(values)


# A block of sound is about a syllable, but has at least this many samples.
_BLOCK_SECONDS, _MIN_BLOCK_SAMPLES = 0.25, 1024
# It is analysed in this many windows, and in up to this many bands.
_WINDOWS_PER_BLOCK, _MAX_BANDS = 8, 32
# Snapshots make about this many blocks, of a length within this range.
_TARGET_BLOCKS, _SNAPSHOTS_PER_BLOCK = 32, (12, 2048)
# Of a long recording, this many runs of blocks are read, on this many channels.
_MAX_RUNS, _BLOCKS_PER_RUN, _MAX_CHANNELS = 8, 16, 6
# A band's signature counts from this many times the coherence of noise.
_MIN_COHERENCE_OVER_NOISE = 4
# A block is a pause if its signatures weigh less than this share of a loud block's.
_MIN_BLOCK_WEIGHT = 0.1
# A stretch and the rest have at least this many blocks each, and its ends are sought in this many steps.
_MIN_BLOCKS, _STRETCH_STEPS = 4, 16
# The similarity of two signatures is `exp(_SHARPNESS (cosine - 1))`, and counts for little below the second figure.
_SHARPNESS, _MIN_SIMILARITY = 10, 0.1
# A difference is 0 for the same directions and nearly 1 for others. Below this, sources have only changed in level.
_MIN_DIFFERENCE = 0.06
# From this difference, a stretch of any length counts.
_COMPLETE_DIFFERENCE = 0.5
# A smaller one must outlast a talker's pauses: this asks 0.32 of 2.5 s of sound on each side, and 0.08 of 5 s.
_MIN_SCORE = 8
# The score is compared with its mean over this many shuffles of the blocks.
_SHUFFLES = 12
# It must be this many times that. Differences in one band vary more by chance.
_MIN_RATIO_IN_BANDS, _MIN_RATIO_IN_ONE_BAND = 2.3, 3
# Less is asked of a complete change, since a few blocks still form clumps when they are shuffled.
_COMPLETE_DISCOUNT = 0.7


def find_change_in_sound(signals: Samples, rate: float, frequencies_hz: np.ndarray, first: int) -> str | None:
    """Return a warning if directions change within the frequencies analysed. `first` numbers the first sample."""
    window = 2 * int(max(_BLOCK_SECONDS * rate, _MIN_BLOCK_SAMPLES) / (2 * _WINDOWS_PER_BLOCK))
    low, high = np.round(np.array([frequencies_hz.min(), frequencies_hz.max()]) * window / rate).astype(int)
    bins = np.arange(max(low - EDGE_BINS, EDGE_BINS), min(high + EDGE_BINS, window // 2) + 1)
    bands = max(1, min(_MAX_BANDS, len(bins) // 4))
    band_bins = bins[: len(bins) - len(bins) % bands].reshape(bands, -1)

    def band_snapshots(block: np.ndarray) -> np.ndarray:
        return stft_bins(block.astype(float), hann(window))[band_bins].swapaxes(1, 2).reshape(bands, block.shape[1], -1)

    span = _find_changed_stretch(
        signals,
        window * _WINDOWS_PER_BLOCK,
        band_snapshots,
        _MIN_RATIO_IN_BANDS if bands > 1 else _MIN_RATIO_IN_ONE_BAND,
    )
    return span and _describe_change(f" from about {(first + span[0]) / rate:.1f} to {(first + span[1]) / rate:.1f} s")


def find_change_in_snapshots(snapshots: Samples, per_window: int) -> str | None:
    """Return a warning if directions change in narrowband snapshots, of which `per_window` share each moment."""
    total = snapshots.shape[2]
    length = per_window * -(-int(np.clip(total // _TARGET_BLOCKS, *_SNAPSHOTS_PER_BLOCK)) // per_window)
    span = _find_changed_stretch(snapshots, length, lambda block: block.astype(complex), _MIN_RATIO_IN_ONE_BAND)
    return span and _describe_change(
        f" from about {100 * span[0] / total:.0f}% to {100 * span[1] / total:.0f}% of the way"
    )


def _describe_change(when: str) -> str:
    return (
        f"The scene changes: the directions{when} differ from those in the rest, so one answer for all of it can "
        "put a source where none was. Follow them with mesa-jax track, or choose a part with `start` and `duration`."
    )


def _find_changed_stretch(
    samples: Samples, length: int, band_snapshots: Callable[[np.ndarray], np.ndarray], ratio: float
) -> tuple[int, int] | None:
    """Return the first and last samples of a stretch whose directions are not those of the rest, if there is one.

    The recording is cut into blocks of this length, and `band_snapshots` takes each to `(bands, channels, snapshots)`.
    A block's signature is, in each band, the pattern of phases between the channels. So a change of level or spectrum
    leaves it alone, and a pause has none. Talkers who overlap give each block another signature, so a stretch must
    differ from the rest by `ratio` times what any does once the blocks are shuffled.
    """
    samples = select_channels(samples, evenly_spaced(samples.shape[1], _MAX_CHANNELS))
    count = samples.shape[2] // length
    if count < 2 * _MIN_BLOCKS:
        return None
    starts = length * np.arange(min(count, _MAX_RUNS * _BLOCKS_PER_RUN))
    if count > len(starts):
        runs = evenly_spaced(count - _BLOCKS_PER_RUN + 1, _MAX_RUNS)
        starts = length * np.add.outer(runs, np.arange(_BLOCKS_PER_RUN)).ravel()
    blocks = (np.nan_to_num(samples.read(slice(0, 1), slice(at, at + length)), posinf=0, neginf=0) for at in starts)
    signatures, weights = map(np.array, zip(*(_signature(band_snapshots(block)) for block in blocks), strict=True))
    is_active = weights.sum(axis=1) > _MIN_BLOCK_WEIGHT * np.quantile(weights.sum(axis=1), 0.9)
    inside = _candidate_stretches(int(is_active.sum()))
    if not len(inside):
        return None
    signatures, weights = signatures[is_active].swapaxes(0, 1), weights[is_active].T.astype("f4")
    similarity = np.exp(_SHARPNESS * ((signatures @ signatures.mT.conj()).real - 1)) * (1 - np.eye(inside.shape[1]))
    measure = functools.partial(_differences, (similarity * weights[..., None]).astype("f4"), weights[:, None])
    sizes = (inside.sum(axis=1) * (1 - inside.mean(axis=1))) ** 2
    differences, random = measure(inside), np.random.default_rng(0)
    best = np.argmax(differences * sizes)
    difference, score = differences[best], differences[best] * sizes[best]
    if not (difference > _COMPLETE_DIFFERENCE or (difference > _MIN_DIFFERENCE and score > _MIN_SCORE)):
        return None
    shuffled = [np.max(measure(random.permutation(inside, axis=1)) * sizes) for _ in range(_SHUFFLES)]
    chosen = starts[is_active][inside[best] > 0]
    ratio *= _COMPLETE_DISCOUNT if difference > _COMPLETE_DIFFERENCE else 1
    return (chosen[0], chosen[-1] + length) if score > ratio * np.mean(shuffled) else None


def _signature(band_snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each band the coherences of the pairs of channels as a unit vector, and a weight from 0 to 1."""
    tiny = np.finfo(float).tiny
    band_snapshots = band_snapshots / (np.sqrt(np.mean(np.abs(band_snapshots) ** 2, axis=2, keepdims=True)) + tiny)
    power = np.mean(np.abs(band_snapshots) ** 2, axis=1, keepdims=True)
    # A loud snapshot counts for little more than a usual one.
    band_snapshots, power = band_snapshots / np.sqrt(power + 1), power / (power + 1)
    pairs = (band_snapshots @ band_snapshots.mT.conj())[:, *np.triu_indices(band_snapshots.shape[1], 1)]
    energy = np.sum(np.abs(pairs) ** 2, axis=1) + tiny
    by_chance = _MIN_COHERENCE_OVER_NOISE * pairs.shape[1] * np.sum(power**2, axis=(1, 2))
    weights = np.maximum(1 - by_chance / energy, 0) * (energy > 1)
    return pairs / np.sqrt(energy)[:, None], weights


def _candidate_stretches(count: int) -> np.ndarray:
    """Return `(stretches, blocks)`, with 1 inside each. None reaches the end, since that is the rest of another."""
    edges, blocks = evenly_spaced(count + 1, _STRETCH_STEPS + 1), np.arange(count)
    spans = [(low, high) for low in edges for high in edges[:-1] if _MIN_BLOCKS <= high - low <= count - _MIN_BLOCKS]
    return np.array([(low <= blocks) & (blocks < high) for low, high in spans], "f4")


def _differences(similarity: np.ndarray, weights: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return for each stretch how much more similar blocks are to their own part than to the other.

    Only bands that both parts have count. `similarity` is `(bands, blocks, blocks)`, times the first block's weight,
    and `weights` is `(bands, 1, blocks)`.
    """
    parts = np.stack([inside, 1 - inside])[:, None]
    own = parts * weights
    others = np.maximum(own.sum(axis=3, keepdims=True) - own, 1e-3)
    to_stretch, to_rest = parts @ similarity / others
    preference = (to_stretch - to_rest) / (to_stretch + to_rest + _MIN_SIMILARITY)
    confidence = own * (others[0] * others[1] / (others[0] + others[1]))
    of_stretch, of_rest = np.sum(confidence * preference, axis=(1, 3)) / (confidence.sum(axis=(1, 3)) + 1)
    return (of_stretch - of_rest) / 2
