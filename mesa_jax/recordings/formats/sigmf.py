"""SigMF through the sigmf package: a multichannel recording, its archive, or a collection of recordings."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored, library_errors, require

_FORMAT = "a SigMF recording"


@contextlib.contextmanager
def open_sigmf(path: Path) -> Iterator[list[Stored]]:
    """The samples as `(samples, channels)`. Either file of a recording's pair may be named."""
    yield [_collection(path) if path.suffix.lower() == ".sigmf-collection" else _recording(path)]


def _sibling(path: Path, suffix: str) -> Path:
    for spelling in (suffix, suffix.upper()):
        if path.with_suffix(spelling).is_file():
            return path.with_suffix(spelling)
    raise ValueError(f"A SigMF recording is a pair of files, and {path.with_suffix(suffix).name} is missing.")


def _metadata(path: Path) -> Any:
    with library_errors("SigMF metadata"):
        return json.loads(path.read_bytes())


def _open(path: Path) -> Any:
    sigmf = require("sigmf", _FORMAT)
    if path.suffix.lower() == ".sigmf":
        with library_errors("a SigMF archive"):
            return sigmf.sigmffile.fromarchive(path, skip_checksum=True)
    metadata = _metadata(_sibling(path, ".sigmf-meta"))
    with library_errors("SigMF metadata"):
        named = metadata["global"].get("core:dataset")
        data = path.parent / named if named else None
    data = data or _sibling(path, ".sigmf-data")
    if not data.is_file() or data.stat().st_size == 0:
        raise ValueError(f"Its data file {data.name} is {'empty' if data.is_file() else 'missing'}.")
    with library_errors(_FORMAT), warnings.catch_warnings():
        # The library only warns of samples that stop between channels, or before an annotation ends.
        warnings.filterwarnings("error", message="Data source")
        recording = sigmf.SigMFFile(metadata=metadata, data_file=data, skip_checksum=True)
        if "core:sha512" in metadata["global"]:
            recording.calculate_hash()
    return recording


def _recording(path: Path) -> Stored:
    recording = _open(path)
    with library_errors("SigMF metadata"):
        shape = (int(recording.sample_count), int(recording.get_global_field("core:num_channels", 1)))
        rate = float(recording.get_global_field("core:sample_rate") or 0) or None
        captures = recording.get_captures()
        carriers = sorted({float(capture["core:frequency"]) for capture in captures if capture.get("core:frequency")})
        interrupted = any(capture.get("core:header_bytes") for capture in captures[1:])
    if interrupted:
        raise ValueError("Headers lie between its captures (core:header_bytes). Save the samples alone.")
    if len(carriers) > 1:
        raise ValueError(
            f"Its captures are tuned to {len(carriers)} frequencies, from {carriers[0]:g} to {carriers[-1]:g} Hz, "
            "and one covariance needs one wavelength. Save each frequency as a recording of its own."
        )

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(shape[0])
        with library_errors(_FORMAT):
            return recording.read_samples(start, stop - start).reshape(-1, shape[1])[:, index[1]]

    carrier = carriers[0] if carriers else None
    return Stored(shape, recording.is_complex_data, read, sensor_axis=1, sample_rate_hz=rate, carrier_hz=carrier)


def _collection(path: Path) -> Stored:
    """The channels of every stream side by side, in the collection's order."""
    metadata = _metadata(path)
    with library_errors("a SigMF collection"):
        listed = metadata["collection"]["core:streams"]
        names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in listed]
    streams = [_recording(path.parent / f"{name}.sigmf-meta") for name in names]
    if len({(one.shape[0], one.is_complex, one.sample_rate_hz, one.carrier_hz) for one in streams}) != 1:
        raise ValueError("The collection's streams must share their length, type, sample rate and frequency.")

    def read(index: Index) -> np.ndarray:
        return np.hstack([stream.read((index[0], slice(None))) for stream in streams])[:, index[1]]

    shape = (streams[0].shape[0], sum(stream.shape[1] for stream in streams))
    return dataclasses.replace(streams[0], shape=shape, read=read, notes=(f"Channel order: {', '.join(names)}.",))
