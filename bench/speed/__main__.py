"""What `mesa-jax bench` leaves out, such as outside rivals and earlier releases: `python -m bench.speed`."""

import os

# OpenBLAS's threads slow the NumPy loops down at these sizes. This must come before NumPy is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import shutil
from functools import partial
from pathlib import Path

import jax

from bench.speed import ablation, batches, earlier, limit, pipeline, report, rivals, schedule, sweeps
from mesa_jax.studies.pools import describe_machine

SECTIONS = {
    "rivals": rivals.compare,
    "pipeline": pipeline.compare,
    "limit": limit.compare,
    "schedule": schedule.compare,
    "aperture": sweeps.by_aperture,
    "cores": sweeps.by_cores,
    "mixed": batches.compare,
    "ablation": ablation.compare,
}
# These need an earlier version.
AGAINST = {"earlier": earlier.compare, "agreement": earlier.agree}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4096)
    parser.add_argument("--only", nargs="+", choices=SECTIONS | AGAINST)
    parser.add_argument("--against", metavar="PYTHON", help="a Python with an earlier version installed")
    parser.add_argument("--out", type=Path, default=Path("results/speed"), help="a folder for speed.json and speed.png")
    arguments = parser.parse_args()
    record = arguments.out / "speed.json"
    if record.exists():
        parser.error(f"{record} holds an earlier run; move it, or choose another --out")
    if arguments.against and not shutil.which(arguments.against):
        parser.error(f"--against must be a Python program; {arguments.against} cannot be run")
    against = {name: partial(section, python=arguments.against) for name, section in AGAINST.items()}
    sections = SECTIONS | (against if arguments.against else {})
    if missing := [name for name in arguments.only or () if name not in sections]:
        parser.error(f"{missing[0]} needs --against, with a Python that has an earlier version installed")
    arguments.out.mkdir(parents=True, exist_ok=True)
    # On a GPU, the cases that run as processes of their own need their share of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    machine = describe_machine()
    print(machine)
    results = {}
    for name in arguments.only or sections:
        results[name] = sections[name](arguments.trials)
        report.print_table(name, results[name])
        record.write_text(json.dumps({"format_version": 1, "machine": machine, **results}, indent=1))
    report.plot(results, arguments.out / "speed.png")
    print(f"\nSaved in {arguments.out}")


if __name__ == "__main__":
    main()
