"""A file for each source of an analysis."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache
from mesa_jax.analysis.result import Analysis
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import in_bands, manifold_of
from mesa_jax.frontend.load import Recording
from mesa_jax.frontend.opening import opened, sorted_keywords
from mesa_jax.inference.separation import model_of, wiener_filters
from mesa_jax.io.stored import check_size
from mesa_jax.io.writers import check_target
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.normalisation import parameters_of

# Sound is filtered in windows this long, and at least so many times the delay across the array.
_WINDOW_SECONDS, _DELAYS_A_WINDOW = 0.064, 16
# For each sample of a channel or a source, with its transform.
_BYTES_A_SAMPLE = 24


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a file could be replaced, before the number of sources is known."""
    if not (folder.is_dir() or (folder.parent.is_dir() and not folder.exists())):
        raise InputError(f"{folder}: `separate` takes a folder, or a new name in a folder that exists.")
    for path in _sources_in(folder):
        check_target(path, overwrite, (path.suffix,))


def check_separable(recording: Recording) -> None:
    """Refuse a recording that has no one run of samples."""
    if recording.kind == "covariance":
        raise InputError("`separate` filters samples, and this file holds only their covariance.")
    if recording.covariance.ndim > 2 + (recording.frequencies_hz is not None):
        raise InputError("`separate` needs one scene, and each frame of a stack has sources of its own.")


def write_sources(analysis: Analysis, files: list[Path], folder: Path, **how: Any) -> list[Path]:
    """Read the analysis's files again, with the same keywords, and write each source as the first channel hears it."""
    observed, count = analysis._observed, len(analysis.estimate.powers)
    request, which, tuning = sorted_keywords(how)
    with opened(files, observed.geometry.layout, request, which, tuning) as found:
        _, channels, length = found.frames.shape
        fix = "Separate a part at a time, with `start` and `duration`."
        check_size("Separation", _BYTES_A_SAMPLE * length * (channels + count), fix, limit=4 * 10**9)
        samples = np.nan_to_num(
            found.frames.read(slice(0, 1), slice(0, length))[0, observed.channels], posinf=0, neginf=0
        )
    if not count:
        warnings.warn("There is no source to separate.", stacklevel=1)
        return []
    if found.stored.is_complex:
        samples = samples - samples.mean(axis=1, keepdims=True) * tuning.remove_dc
        signals = _filters(analysis, np.zeros(1, int), np.ones(1), which.phase_sign)[0] @ samples
    else:
        assert found.rate is not None
        signals = _separated_sound(analysis, samples, found.rate, which.phase_sign)
    folder.mkdir(exist_ok=True)
    paths = [folder / f"source{n + 1}.{'npy' if found.stored.is_complex else 'wav'}" for n in range(count)]
    for path, signal in zip(paths, signals, strict=True):
        write_atomically(path, _encoded(signal, found.rate))
    if stale := [path.name for path in _sources_in(folder) if path not in paths]:
        warnings.warn(f"{folder} also holds {', '.join(stale)}, from an earlier run.", stacklevel=1)
    return paths


def _sources_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("source*") if re.fullmatch(r"source\d+\.(wav|npy)", path.name))


def _separated_sound(analysis: Analysis, samples: np.ndarray, rate: float, phase_sign: int) -> np.ndarray:
    """Each frequency has its own steering, and the powers of the nearest band that was fitted."""
    from scipy.signal import ShortTimeFFT

    recording, length = analysis.recording, samples.shape[1]
    fitted = np.array([recording.frequency_hz]) if recording.frequencies_hz is None else recording.frequencies_hz
    delay = 1 / (manifold_of(analysis.array, float).beamwidth[0] * fitted.max())
    hop = min(round(rate * max(_WINDOW_SECONDS, _DELAYS_A_WINDOW * delay)), length) // 2
    transform = ShortTimeFFT(np.sin(np.pi * np.arange(2 * hop) / (2 * hop)), hop, rate)
    nearest = np.abs(transform.f[:, None] - fitted[None]).argmin(1)
    filters = _filters(analysis, nearest, np.maximum(transform.f, transform.delta_f / 2) / fitted[nearest], phase_sign)
    spectra = transform.stft(samples - samples.mean(axis=1, keepdims=True)).swapaxes(0, 1)
    return transform.istft((filters @ spectra).swapaxes(0, 1), k1=length)


def _filters(analysis: Analysis, bands: np.ndarray, factors: np.ndarray, phase_sign: int) -> np.ndarray:
    arguments = parameters_of(analysis.estimate), analysis.array, bands, factors
    filters = cache.program(_retuned, "separate", *arguments)(*arguments)
    return filters.conj() if phase_sign == -1 else filters


def _retuned(estimate: Estimate, array: AnyArray, bands: jax.Array, factors: jax.Array) -> jax.Array:
    """The filters of these bands, at these multiples of their frequencies."""
    point, manifold, _ = model_of(estimate, array, factors.dtype)
    point = in_bands(point, bands)
    manifold = in_bands(manifold, bands)
    extent = manifold.extent and manifold.extent._replace(wavelengths=manifold.extent.wavelengths * factors)
    return wiener_filters(point, replaced(manifold, cycles=manifold.cycles * factors[None, None], extent=extent))


def _encoded(signal: np.ndarray, rate: float | None) -> bytes:
    buffer = io.BytesIO()
    if np.iscomplexobj(signal) or rate is None:
        np.save(buffer, signal)
    else:
        import soundfile

        soundfile.write(buffer, signal, max(round(rate), 1), "FLOAT", format="WAV")
    return buffer.getvalue()
