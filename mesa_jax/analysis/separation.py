"""Each source of an analysis as a signal of its own, in a file."""

import io
import re
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError, warn
from mesa_jax._files import write_atomically
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache
from mesa_jax.analysis.api import Analysis
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import manifold_of, select_bands
from mesa_jax.frontend.recording import Recording
from mesa_jax.frontend.source import ReadOptions, open_source
from mesa_jax.inference.separation import model_of, wiener_filters
from mesa_jax.io.stored import check_size
from mesa_jax.io.writers import check_target
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.normalisation import parameters_of

# Sound is filtered in windows this long, and at least so many times the delay across the array.
_WINDOW_SECONDS, _DELAYS_PER_WINDOW = 0.064, 16
# In a room the diffuse noise is mostly the talkers' reverberation. Far above their direct sound it is background.
_MAX_REVERBERATION = 4
# For each sample of a channel or a source, with its transform.
_BYTES_PER_SAMPLE = 24
# All of it is in memory at once. This is about 25 minutes of four microphones at 16 kHz.
_MAX_BYTES = 4 * 10**9


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a file could be replaced, before the number of sources is known."""
    if not (folder.is_dir() or (folder.parent.is_dir() and not folder.exists())):
        raise InputError(f"{folder}: `separate` takes a folder, or a new name in a folder that exists.")
    for path in _source_files(folder):
        check_target(path, overwrite, (path.suffix,))


def check_separable(recording: Recording) -> None:
    """Refuse a recording that has no one run of samples."""
    if recording.kind == "covariance":
        raise InputError("`separate` filters samples, and this file holds only their covariance.")
    if recording.covariance.ndim > 2 + (recording.frequencies_hz is not None):
        raise InputError("`separate` needs one scene, and each frame of a stack has sources of its own.")


def write_sources(analysis: Analysis, files: list[Path], folder: Path, options: ReadOptions) -> list[Path]:
    """Read the analysis's files again with the same options, and write each source as it is at the first channel."""
    observation, count = analysis._result.observation, len(analysis.estimate.powers)
    with open_source(files, observation.geometry.layout, options) as source:
        length, fix = source.samples.shape[2], "Separate a part at a time, with `start` and `duration`."
        check_size("Separation", _BYTES_PER_SAMPLE * length * (source.samples.cost + count), fix, limit=_MAX_BYTES)
        live = [source.channels.index(channel) for channel in observation.channels]
        samples = np.nan_to_num(source.samples.read(slice(0, 1), slice(0, length))[0, live], posinf=0, neginf=0)
    if not count:
        warn("There is no source to separate.")
        return []
    if source.is_real_signal:
        assert source.sample_rate_hz is not None
        signals = _separate_sound(analysis, samples, source.sample_rate_hz, options.phase_sign)
    else:
        offsets = analysis.recording.dc_offsets
        samples = samples if offsets is None else samples - offsets[live, None]
        signals = _filters(analysis, np.zeros(1, int), np.ones(1), 0, options.phase_sign)[0] @ samples
    folder.mkdir(exist_ok=True)
    paths = [folder / f"source{n + 1}.{'wav' if source.is_real_signal else 'npy'}" for n in range(count)]
    for path, signal in zip(paths, signals, strict=True):
        write_atomically(path, _encode(signal, source.sample_rate_hz))
    if stale := [path.name for path in _source_files(folder) if path not in paths]:
        warn(f"{folder} also holds {', '.join(stale)}, from an earlier run.")
    return paths


def _source_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("source*") if re.fullmatch(r"source\d+\.(wav|npy)", path.name))


def _separate_sound(analysis: Analysis, samples: np.ndarray, rate: float, phase_sign: int) -> np.ndarray:
    """Return the sources' signals. Each frequency has its own steering, and the powers of the nearest fitted band."""
    from scipy.signal import ShortTimeFFT

    recording, length = analysis.recording, samples.shape[1]
    fitted = np.array([recording.frequency_hz]) if recording.frequencies_hz is None else recording.frequencies_hz
    delay = 1 / (manifold_of(analysis.array, float).beamwidth[0] * fitted.max())
    hop = min(round(rate * max(_WINDOW_SECONDS, _DELAYS_PER_WINDOW * delay)), length) // 2
    transform = ShortTimeFFT(np.sin(np.pi * np.arange(2 * hop) / (2 * hop)), hop, rate)
    nearest = np.abs(transform.f[:, None] - fitted[None]).argmin(1)
    factors = np.maximum(transform.f, transform.delta_f / 2) / fitted[nearest]
    filters = _filters(analysis, nearest, factors, transform.f, phase_sign)
    spectra = transform.stft(samples - samples.mean(axis=1, keepdims=True)).swapaxes(0, 1)
    return transform.istft((filters @ spectra).swapaxes(0, 1), k1=length)


def _filters(
    analysis: Analysis, bands: np.ndarray, factors: np.ndarray, hertz: ArrayLike, phase_sign: int
) -> np.ndarray:
    """Return the filters for the samples as they are stored, at these frequencies."""
    observation, recording = analysis._result.observation, analysis.recording
    gains = observation.receiver_gains(recording, hertz)[..., None, np.isin(recording.channels, observation.channels)]
    arguments = parameters_of(analysis.estimate), analysis.array, bands, factors
    filters = cache.program(_retuned_filters, "separate", *arguments)(*arguments) / gains
    return filters.conj() if phase_sign == -1 else filters


def _retuned_filters(estimate: Estimate, array: AnyArray, bands: jax.Array, factors: jax.Array) -> jax.Array:
    """Return the Wiener filters of these bands, at these multiples of their frequencies."""
    point, manifold, _ = model_of(estimate, array, factors.dtype)
    point = select_bands(point, bands)
    manifold = select_bands(manifold, bands)
    extent = manifold.extent and manifold.extent._replace(wavelengths=manifold.extent.wavelengths * factors)
    manifold = replaced(manifold, cycles=manifold.cycles * factors[None, None], extent=extent)
    return wiener_filters(point, manifold, _MAX_REVERBERATION if band_axis(array) else 0)


def _encode(signal: np.ndarray, rate: float | None) -> bytes:
    buffer = io.BytesIO()
    if np.iscomplexobj(signal) or rate is None:
        np.save(buffer, signal)
    else:
        import soundfile

        soundfile.write(buffer, signal, max(round(rate), 1), "FLOAT", format="WAV")
    return buffer.getvalue()
