"""`mesa-jax simulate`: snapshots of a known scene, in a file that `estimate` reads."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from typer import Option

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax.analysis.describing import described
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import flag, parse_numbers, switch
from mesa_jax.io.writers import WRITABLE, check_target, check_writable_size, save_snapshots
from mesa_jax.simulation import sampling
from mesa_jax.simulation.scene import Scene

# Beyond this, signal and noise differ by more than double precision holds.
_LARGEST_SNR_DB = 300


def simulate(
    angles: Annotated[str, flag("LIST", "Azimuths, or degrees from a line's broadside, as in --angles=-20,5,30.")],
    out: Annotated[Path, flag("FILE", "The file to write: .npy, .npz, .mat, .csv or .tsv.")],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    elevations: options.Elevations = None,
    snr: Annotated[float, flag("DB", "A source of power 1 over the noise; inf for none.")] = 10.0,
    snapshots: Annotated[int, flag("L", "The number of snapshots in a frame.")] = 200,
    powers: Annotated[str, flag("LIST", "Linear source powers: one for all, or one each.")] = "1",
    frames: Annotated[int | None, flag("N", "Write a stack of this many frames.")] = None,
    frequency: Annotated[float | None, flag("HZ", "The carrier, for an array that is given in lengths.")] = None,
    speed: options.Speed = None,
    seed: Annotated[int, Option(metavar="N", min=0, max=2**32 - 1, help="The same seed gives the same data.")] = 0,
    overwrite: Annotated[bool, switch("--overwrite", "Replace the file if it exists.")] = False,
) -> None:
    """Simulate uncorrelated sources in white noise, and save the snapshots."""
    with naming_flags():
        check_target(out, overwrite, WRITABLE)
        geometry = described(array, positions, spacing, speed, elevations is not None)
        if frequency is not None:
            check_positive("--frequency", frequency)
        elif geometry.size.in_metres:
            raise InputError("An array in metres needs --frequency, in hertz.")
        wavelength = geometry.wavelengths(frequency)[0]
        sensors = geometry.array(wavelength)
        stack = () if frames is None else (whole_number("--frames", frames, 1),)
        shape = (*stack, sensors.num_sensors, whole_number("--snapshots", snapshots, 1))
        check_writable_size(out, shape)
        scene = _scene(angles, elevations, powers, snr, getattr(sensors, "spacing", 0.5))
        values = sampling.simulate(jax.random.key(seed), scene, sensors, snapshots, num_trials=frames)
        axis = save_snapshots(out, np.asarray(values), _truth(scene, geometry, wavelength))

    flags = {"array": array, "positions": positions, "spacing": spacing, "frequency": frequency, "speed": speed}
    flags["sources"] = scene.num_sources if scene.num_sources <= sensors.max_sources else None
    flags["sensor-axis"] = axis if shape.count(sensors.num_sensors) > 1 else None
    command = ["mesa-jax", "estimate", str(out), *["--elevation"] * geometry.elevation]
    command += [f"--{name}={value}" for name, value in flags.items() if value is not None]
    say(f"Wrote {out}. Read it with: {shlex.join(command)}")


def _scene(angles: str, elevations: str | None, powers: str, snr: float, spacing: float) -> Scene:
    def one_or_each(name: str, text: str, example: str) -> Any:
        numbers = parse_numbers(name, text, example)
        return numbers if len(numbers) > 1 else numbers[0]

    if not (abs(snr) <= _LARGEST_SNR_DB or snr == math.inf):
        raise InputError(f"--snr must be within {_LARGEST_SNR_DB} dB of 0, or inf for no noise; got {snr}.")
    return Scene.from_angles(
        parse_numbers("--angles", angles, "-20,5,30"),
        snr,
        spacing=spacing,
        powers=one_or_each("--powers", powers, "1,1,0.1"),
        elevations_deg=None if elevations is None else one_or_each("--elevations", elevations, "10,45,0"),
    )


def _truth(scene: Scene, geometry: Geometry, wavelength: float) -> dict[str, np.ndarray]:
    indices, step = geometry.layout.indices, geometry.size.value / wavelength
    truth = {"indices": indices, "spacing": step} if indices else {"positions": step * geometry.layout.pattern}
    truth |= {name: getattr(scene, name) for name in ("angles_deg", "elevations_deg", "powers", "noise_power")}
    return {name: np.asarray(value) for name, value in truth.items() if value is not None}
