"""Peak memory of a study against its trial count. Each count runs `mesa-jax study` in a process of its own.

python -m bench.memory [--trials 100000 1000000] [--method ss_esprit]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = """
array = "mra:4"
frequencies = [-0.4, -0.21, 0.0, 0.18, 0.37]
snr_db = 10
num_snapshots = 200
"""
MAX_GROWTH, MAX_BYTES = 1.3, 2e9


def measure(trials: int, method: str) -> tuple[int, int, float]:
    """Peak resident bytes, bytes written and seconds, for the whole command with its summary and figures."""
    with tempfile.TemporaryDirectory() as scratch:
        file, out = Path(scratch, "study.toml"), Path(scratch, "out")
        file.write_text(STUDY)
        options = [f"--out={out}", f"--trials={trials}", f"--methods={method}"]
        # With a cache, only the first count would pay the compiler's memory.
        environment = os.environ | {"MESA_JAX_CACHE_DIR": "off"}
        began = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-m", "mesa_jax", "study", str(file), *options], env=environment, stdout=subprocess.DEVNULL
        ) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"The study of {trials} trials failed.")
        written = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), written, time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description="Peak memory of a study against its trial count.")
    parser.add_argument("--trials", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--method", default="ss_esprit")
    arguments = parser.parse_args()
    print(f"{'trials':>10}  {'peak MB':>8}  {'disk MB':>8}  {'seconds':>8}")
    peaks = []
    for trials in sorted(arguments.trials):
        peak, written, seconds = measure(trials, arguments.method)
        peaks.append(peak)
        print(f"{trials:>10,}  {peak / 1e6:>8.0f}  {written / 1e6:>8.0f}  {seconds:>8.0f}", flush=True)
    growth = peaks[-1] / peaks[0]
    met = growth <= MAX_GROWTH and max(peaks) < MAX_BYTES
    print(f"Growth {growth:.2f}. Limits of {MAX_GROWTH} and {MAX_BYTES / 1e9:g} GB: {'met' if met else 'NOT MET'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
