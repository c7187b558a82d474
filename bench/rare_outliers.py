"""The size and the speed of a study that keeps only its outliers, beside one that keeps every trial.

python -m bench.rare_outliers [--trials 1000000] [--method mesa] [--snr -3.6] [--rounds 2]

The default scene has about one outlier in 10,000 trials. Each time is a whole `run_study`, without compiling.
"""

import argparse
import dataclasses
import sys
import time

import mesa_jax as mj
from bench.scenes import print_row

MAX_BYTES, MIN_SPEED = 5e6, 0.9


def main() -> int:
    parser = argparse.ArgumentParser(description="A study that keeps only its outliers, beside a full one.")
    parser.add_argument("--trials", type=int, default=1_000_000)
    parser.add_argument("--method", default="mesa")
    parser.add_argument("--snr", type=float, default=-3.6)
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    scene = mj.Study(array="mra:6", angles_deg=[-20, 5, 30], num_snapshots=50, snr_db=-10, methods=arguments.method)
    mj.run_study(scene)  # it has outliers, so it compiles their refinement too

    print_row(["keep", "Outliers", "Files", "MB", "MB in 4 kB pages", "Trials a second"], heading=True)
    speeds, sizes, summaries = {"all": 0.0, "outliers": 0.0}, {}, []
    for keep in [*speeds] * arguments.rounds:
        began = time.perf_counter()
        results = mj.run_study(dataclasses.replace(scene, snr_db=arguments.snr, num_trials=arguments.trials, keep=keep))
        speed, [row] = arguments.trials / (time.perf_counter() - began), results.summary
        files = [path.stat().st_size for path in results.folder.rglob("*") if path.is_file()]
        speeds[keep], sizes[keep] = max(speeds[keep], speed), sum(size + -size % 4096 for size in files)
        summaries.append({name: value for name, value in row.items() if "second" not in name})
        megabytes = (f"{size / 1e6:.2f}" for size in (sum(files), sizes[keep]))
        print_row([keep, str(row["outliers"]), str(len(files)), *megabytes, f"{speed:,.0f}"])

    ratio, is_same = speeds["outliers"] / speeds["all"], all(summary == summaries[0] for summary in summaries)
    met = is_same and ratio >= MIN_SPEED and sizes["outliers"] < MAX_BYTES
    print(f"The summaries are {'equal' if is_same else 'NOT EQUAL'}, and the ratio of the best speeds is {ratio:.2f}.")
    print(f"Under {MAX_BYTES / 1e6:g} MB, at {MIN_SPEED:.0%} of the speed or more: {'met' if met else 'NOT MET'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
