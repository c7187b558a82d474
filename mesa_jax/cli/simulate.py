"""`mesa-jax simulate`: snapshots of a known scene, in a file that `estimate` reads."""

import math
import shlex
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
from typer import Option

from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import ArrayOption, parse_numbers
from mesa_jax.model import simulation
from mesa_jax.model.checks import whole_number
from mesa_jax.model.geometries import parse_array
from mesa_jax.model.scene import Scene
from mesa_jax.recordings.writing import WRITABLE, check_target, check_writable_size, save_snapshots

# Beyond this, signal and noise differ by more than double precision holds.
_LARGEST_SNR_DB = 300


def simulate(
    array: ArrayOption,
    angles: Annotated[str, Option(metavar="LIST", help="Degrees from broadside, as in --angles=-20,5,30.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write: .npy, .npz, .mat, .csv or .tsv.")],
    snr: Annotated[float, Option(metavar="DB", help="A source of power 1 over the noise; inf for none.")] = 10.0,
    snapshots: Annotated[int, Option(metavar="L", help="The number of snapshots in a frame.")] = 200,
    spacing: Annotated[float, Option(metavar="STEP", help="The grid step in wavelengths.")] = 0.5,
    powers: Annotated[str, Option(metavar="LIST", help="Linear source powers: one for all, or one each.")] = "1",
    frames: Annotated[int | None, Option(metavar="N", help="Write a stack of this many frames.")] = None,
    seed: Annotated[int, Option(metavar="N", min=0, max=2**32 - 1, help="The same seed gives the same data.")] = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Simulate uncorrelated sources in white noise, and save the snapshots."""
    with naming_flags():
        check_target(out, overwrite, WRITABLE)
        sensors, angles_deg = parse_array(array, spacing), parse_numbers("--angles", angles, "-20,5,30")
        strengths = parse_numbers("--powers", powers, "1,1,0.1")
        if not (abs(snr) <= _LARGEST_SNR_DB or snr == math.inf):
            raise ValueError(f"--snr must be within {_LARGEST_SNR_DB} dB of 0, or inf for no noise; got {snr}.")
        stack = () if frames is None else (whole_number("--frames", frames, 1),)
        shape = (*stack, sensors.num_sensors, whole_number("--snapshots", snapshots, 1))
        check_writable_size(out, shape)
        scene = Scene.from_angles(
            angles_deg, snr, spacing=spacing, powers=strengths if len(strengths) > 1 else strengths[0]
        )
        values = simulation.simulate(jax.random.key(seed), scene, sensors, snapshots, num_trials=frames)
        truth = {"indices": getattr(sensors, "indices", ()), "spacing": spacing, "angles_deg": angles_deg}
        truth |= {"powers": scene.powers, "noise_power": scene.noise_power}
        axis = save_snapshots(out, np.asarray(values), {name: np.asarray(value) for name, value in truth.items()})

    command = ["mesa-jax", "estimate", str(out), f"--array={array}"]
    command += [f"--sources={len(angles_deg)}"] if len(angles_deg) <= sensors.max_sources else []
    command += [f"--spacing={spacing}"] if spacing != 0.5 else []
    command += [f"--sensor-axis={axis}"] if shape.count(sensors.num_sensors) > 1 else []
    say(f"Wrote {out}. Read it with: {shlex.join(command)}")
