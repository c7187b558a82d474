"""`mesa-jax simulate`: snapshots of a known scene, in a file that `estimate` reads."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from mesa_jax.analysis.geometry import describe_sensors
from mesa_jax.analysis.simulation import Simulation, write_simulation
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import flag, parse_numbers, switch
from mesa_jax.frontend.source import parse_hertz
from mesa_jax.io.writers import WRITABLE, check_target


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
    frequency: Annotated[str | None, flag("HZ", "The carrier, such as 433MHz, for an array in lengths.")] = None,
    speed: options.Speed = None,
    seed: Annotated[int, Option(metavar="N", min=0, max=2**32 - 1, help="The same seed gives the same data.")] = 0,
    overwrite: Annotated[bool, switch("--overwrite", "Replace the file if it exists.")] = False,
) -> None:
    """Simulate uncorrelated sources in white noise, and save the snapshots."""
    with naming_flags():
        check_target(out, overwrite, WRITABLE)
        geometry = describe_sensors(array, positions, spacing, speed, elevation=elevations is not None)
        simulation = Simulation(
            angles_deg=parse_numbers("--angles", angles, "-20,5,30"),
            elevations_deg=None if elevations is None else parse_numbers("--elevations", elevations, "10,45,0"),
            powers=parse_numbers("--powers", powers, "1,1,0.1"),
            snr_db=snr,
            num_snapshots=snapshots,
            num_frames=frames,
            frequency_hz=parse_hertz("frequency_hz", frequency),
            seed=seed,
        )
        hints = write_simulation(out, geometry, simulation)
    flags = {"array": array, "positions": positions, "spacing": spacing, "frequency": frequency, "speed": speed}
    flags |= {"sources": hints.num_sources, "sensor-axis": hints.sensor_axis}
    command = ["mesa-jax", "estimate", str(out), *["--elevation"] * geometry.elevation]
    command += [f"--{name}={value}" for name, value in flags.items() if value is not None]
    say(f"Wrote {out}. Read it with: {shlex.join(command)}")
