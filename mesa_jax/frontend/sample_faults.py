"""A bounded part of a recording that stands for all of it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mesa_jax.frontend import covariances
from mesa_jax.frontend.covariances import blocks_of, held, reweighted, whiteners, with_channels
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.screening import named
from mesa_jax.frontend.spectra import EDGE_BINS, hann, transform

# Each run is a read of the file.
_MAX_RUNS = 256


def spread(count: int, most: int) -> list[int]:
    """At most so many of the numbers below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


def most_samples(samples: Frames) -> int:
    """Of each channel. A check looks at one piece's worth, which takes about a tenth of a second."""
    return max(1, covariances.PIECE_VALUES // samples.shape[1])


def excerpts(samples: Frames, length: int) -> np.ndarray:
    """`(runs, channels, samples)`: runs of up to this length, spread over the recording. A gap is 0 in all."""
    frames, _, total = samples.shape
    length = min(length, total)
    each = total // length
    numbers = spread(frames * each, int(np.clip(most_samples(samples) // length, 1, _MAX_RUNS)))
    places = [(number // each, number % each * (total - length) // max(each - 1, 1)) for number in numbers]
    runs = np.concatenate([samples.read(slice(frame, frame + 1), slice(at, at + length)) for frame, at in places])
    return np.where(np.isfinite(runs).all(axis=1, keepdims=True), runs, 0).astype(np.promote_types(runs.dtype, float))


def levelled(runs: np.ndarray) -> np.ndarray:
    """Each channel with no offset and a power of 1."""
    runs = runs - runs.mean(axis=2, keepdims=True)
    return runs / (np.sqrt(np.mean(np.abs(runs) ** 2, axis=(0, 2), keepdims=True)) + np.finfo(float).tiny)


# ~ Samples that the converter or an amplifier cut off, at whatever level.

# Less clipping than this share of a channel's samples, or this many, distorts too little to show.
_MIN_SHARE, _MIN_COUNT = 1e-3, 8
# Clipped samples pile up: the limit holds more than this share of the way below it does, which no tone's peak does.
_BELOW = 0.06
# It also comes this many times as often as the next values, which in a looped signal all recur.
_REPEATS = 3
# With fewer levels than this, as in symbols or coarse samples, every level holds many. Levels are counted in
# so many steps of the range, which rounding does not reach.
_MIN_LEVELS, _STEPS = 100, 10_000


def find_clipping(samples: Frames, channels: Sequence[int]) -> str | None:
    """I and Q each have their own limits."""
    runs = excerpts(samples, 2**12).swapaxes(0, 1).reshape(len(channels), -1)
    parts = (runs.real, runs.imag) if np.iscomplexobj(runs) else (runs,)
    shares = np.mean([[_clipped_share(values) for values in part] for part in parts], axis=0)
    if shares.max() < _MIN_SHARE:
        return None
    return (
        f"Clipping in {named(np.asarray(channels)[shares >= _MIN_SHARE])} (counted from 0): up to "
        f"{100 * shares.max():.2g}% of the samples are at the limit. The distortion can add false sources. Record "
        "with less gain."
    )


def _clipped_share(values: np.ndarray) -> float:
    low, high = values.min(), values.max()
    if low == high or max(np.sum(values == low), np.sum(values == high)) < _MIN_COUNT:
        return 0.0
    levels, counts = np.unique(values, return_counts=True)
    if len(np.unique(np.round(_STEPS * levels / (high - low)))) < _MIN_LEVELS:
        return 0.0
    clipped = 0
    for ends, times in ((levels, counts), (levels[::-1], counts[::-1])):
        near = times[1:][np.abs(ends[1:] - ends[0]) < _BELOW * (high - low) / 2].sum()
        is_pile = times[0] >= max(_MIN_COUNT, near, _REPEATS * np.median(times[1:_MIN_COUNT]))
        clipped += times[0] if is_pile and ends[0] else 0  # Zeros are gaps.
    return clipped / len(values)


# ~ A few snapshots that dominate the covariance.

# Gaussian snapshots hold one that is called far out this seldom.
_FALSE_ALARMS = 1e-4
# Those far out are a few up to this share of all. They dominate from this share of the power, once it is whitened.
_FEW, _DOMINANT = 0.125, 0.25
# The frames of a stack that are judged, each by itself.
_FRAMES = 16
# Many short runs, of snapshots, find rare impulses sooner than few long ones.
_RUN = 2**9


def find_impulses(snapshots: Frames, covariance: np.ndarray | None) -> str | None:
    """Measured against the robust covariance, so that a strong source hides no impulses in the noise.

    `covariance` is that of all the snapshots, if it is known, and so has the impulses that the excerpts miss.
    """
    from scipy.special import betaincinv

    frames, sensors, length = snapshots.shape
    if frames > 1:
        runs = excerpts(snapshots, -(-most_samples(snapshots) // min(frames, _FRAMES)))[:_FRAMES]
    else:
        runs = np.hstack(list(excerpts(snapshots, _RUN if length > most_samples(snapshots) else length)))[None]
    count, is_heard = runs.shape[2], runs.any(axis=1)
    if is_heard.sum(axis=1).max() < 4 * sensors:
        return None
    white = whiteners(reweighted(blocks_of(held(runs)), runs @ runs.mT.conj() / count)[0])
    distances = np.sum(np.abs(white @ runs) ** 2, axis=1) * is_heard.mean(axis=1, keepdims=True)
    # Against the covariance of n others, a distance over n is a beta prime variable. Halving n allows for the weights.
    others = is_heard.sum(axis=1).max() / 2
    far = distances > others * (1 / betaincinv(others - sensors + 1, sensors, _FALSE_ALARMS / distances.size) - 1)
    power = distances.sum()
    if covariance is not None and frames == 1 and count < length:
        power = max(power, np.trace(white[0] @ covariance[0] @ white[0].conj().T).real * is_heard.sum())
    if far.sum() > _FEW * is_heard.sum() or not distances[~far].sum() < (1 - _DOMINANT) * power:
        return None
    share = f" (about {100 * far.sum() / is_heard.sum():.2g}%)" * bool(far.any())
    return (
        f"A few snapshots{share} are far louder than the rest and dominate the covariance. If they are impulsive "
        "noise, and not the pulses of a source that you want, give `robust`."
    )


# ~ A scene that changes: the directions in one stretch of a recording are not those in the rest.
# ~
# ~ The recording is cut into blocks. A block's signature is, in each band, the pattern of phases between the channels,
# ~ so
# ~ a change of level or spectrum leaves it alone, and a pause has none. Talkers who overlap give each block another
# ~ signature, so a stretch must differ from the rest by far more than any does once the blocks are shuffled.

# A block of sound is about a syllable, in this many windows and bands.
_BLOCK_SECONDS, _MIN_BLOCK, _WINDOWS, _BANDS = 0.25, 1024, 8, 32
# Snapshots make about this many blocks, of a length between these.
_BLOCKS, _SNAPSHOTS = 32, (12, 2048)
# Of a long recording, this many runs of blocks are read, on this many channels.
_RUNS, _BLOCKS_A_RUN, _CHANNELS = 8, 16, 6
# A signature counts from this many times the coherence of noise, and a block from this share of a loud one's count.
_ABOVE_NOISE, _HEARD = 4, 0.1
# A stretch and the rest have this many blocks each, and its ends are sought in this many steps.
_MIN_BLOCKS, _SCENE_STEPS = 4, 16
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
    window = 2 * int(max(_BLOCK_SECONDS * rate, _MIN_BLOCK) / (2 * _WINDOWS))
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
    if count < 2 * _MIN_BLOCKS:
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
    edges, blocks = spread(count + 1, _SCENE_STEPS + 1), np.arange(count)
    spans = [(low, high) for low in edges for high in edges[:-1] if _MIN_BLOCKS <= high - low <= count - _MIN_BLOCKS]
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
