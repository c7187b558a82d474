"""Peak memory and time of `load_recording` on a 200 MB and a 2 GB file of each long format (Linux or macOS).

python -m bench.long_recordings [--megabytes 200 2000] [--folder SCRATCH] [--only TEXT]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

CHANNELS = 8
BLOCK = 2**16
# The most that memory may grow from the short file to the long one.
ALLOWED_RATIO = 1.5

# Each file is read by a new process, whose peak is its own. Linux counts kilobytes and macOS bytes.
MEASURE = """
import json, resource, sys, time
import mesa_jax as mj
start = time.process_time()
mj.load_recording(sys.argv[1], mj.ula(8), **json.loads(sys.argv[2]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(peak / 1e6, time.process_time() - start)
"""


def noise() -> np.ndarray:
    """One block of `(samples, channels)`, complex64."""
    return np.random.default_rng(0).standard_normal((BLOCK, 2 * CHANNELS), np.float32).view(np.complex64)


def append_noise(path: Path, size: int) -> None:
    block = noise()
    with path.open("ab") as file:
        for _ in range(size // block.nbytes):
            block.tofile(file)


def write_npy(folder: Path, size: int, sensors_first: bool) -> Path:
    path, count = folder / "long.npy", size // noise().nbytes * BLOCK
    shape = (CHANNELS, count) if sensors_first else (count, CHANNELS)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
    append_noise(path, size)
    return path


def write_sigmf(folder: Path, size: int) -> Path:
    described = {"core:datatype": "cf32_le", "core:num_channels": CHANNELS, "core:version": "1.2.0"}
    (folder / "long.sigmf-meta").write_text(json.dumps({"global": described, "captures": [], "annotations": []}))
    append_noise(folder / "long.sigmf-data", size)
    return folder / "long.sigmf-meta"


def write_wav(folder: Path, size: int) -> Path:
    block = (3000 * (noise().real + np.sin(np.pi / 8 * np.arange(BLOCK))[:, None])).astype(np.int16)
    with soundfile.SoundFile(folder / "long.wav", "w", 48000, CHANNELS, "PCM_16") as file:
        for _ in range(size // block.nbytes):
            file.write(block)
    return folder / "long.wav"


# Each case is a writer and the arguments of `load_recording`.
CASES: dict[str, tuple[Callable[[Path, int], Path], dict]] = {
    ".npy, sensors first": (lambda folder, size: write_npy(folder, size, True), {}),
    ".npy, sensors last": (lambda folder, size: write_npy(folder, size, False), {}),
    "SigMF, cf32": (write_sigmf, {}),
    "WAV, 16 bits": (write_wav, {}),
    "SigMF, one carrier": (write_sigmf, {"sample_rate_hz": 1e6, "offset_hz": 2e5, "bandwidth_hz": 5e4}),
    "WAV, all bands": (write_wav, {"band_hz": "auto"}),
    "SigMF, robust": (write_sigmf, {"robust": True}),
}


def measure(name: str, megabytes: int, scratch: str | None) -> tuple[float, float]:
    """Peak megabytes and CPU seconds. The file is deleted afterwards."""
    write, options = CASES[name]
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = write(Path(folder), megabytes * 10**6)
        peak, seconds = subprocess.check_output(
            [sys.executable, "-Wignore", "-c", MEASURE, str(path), json.dumps(options)]
        ).split()
    return float(peak), float(seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs=2, default=(200, 2000), metavar=("SHORT", "LONG"))
    parser.add_argument("--folder", help="where the files are written; it needs room for one long file")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    arguments = parser.parse_args()
    short, long = arguments.megabytes
    print(f"| Format | Peak at {short} MB | Peak at {long} MB | Ratio | CPU time at {long} MB |\n|---|---|---|---|---|")
    ratios = []
    for name in (name for name in CASES if arguments.only in name):
        (low, _), (high, seconds) = (measure(name, size, arguments.folder) for size in (short, long))
        ratios.append(high / low)
        print(f"| {name} | {low:.0f} MB | {high:.0f} MB | {high / low:.2f} | {seconds:.0f} s |", flush=True)
    return int(max(ratios) > ALLOWED_RATIO)


if __name__ == "__main__":
    sys.exit(main())
