"""From a multichannel WAV file to a plot of its sources' directions and of their power by band.

python examples/wideband.py                                         # writes a recording first
python examples/wideband.py room.wav --positions microphones.csv --sources 2 --elevation
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np
import soundfile

import mesa_jax as mj
from mesa_jax.plots.spectrum import plot_spectrum

SPEED_OF_SOUND = 343.0
# Four microphones on a ring of radius 46 mm, the first on +x.
RING = 0.046 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
# Each sound's azimuth in degrees, and the middle and the width of its spectrum in hertz.
SOUNDS = [(-110, 900, 700), (40, 4000, 1500)]


def write_recording(path: Path, metres: np.ndarray, rate: int = 16_000, seconds: int = 2) -> Path:
    """A low and a high noise in the xy plane, over the microphones' own."""
    random, hertz = np.random.default_rng(0), np.fft.rfftfreq(rate * seconds, 1 / rate)
    samples = 0.01 * random.normal(size=(rate * seconds, len(metres)))
    for azimuth, middle, width in SOUNDS:
        sound = np.fft.rfft(0.1 * random.normal(size=len(samples))) * np.exp(-0.5 * ((hertz - middle) / width) ** 2)
        lead = metres[:, :2] @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / SPEED_OF_SOUND
        samples += np.fft.irfft(sound[:, None] * np.exp(2j * np.pi * np.outer(hertz, lead)), axis=0)
    soundfile.write(path, samples, rate)
    return path


def main(arguments: list[str] | None = None) -> mj.Estimate:
    parser = argparse.ArgumentParser(description="Plot the directions of the sounds in a WAV file.")
    parser.add_argument("file", nargs="?", type=Path, help="left out, a simulated recording")
    parser.add_argument("--positions", type=Path, help="a line of x,y or x,y,z in metres for each channel")
    parser.add_argument("--sources", type=int, default=2)
    parser.add_argument("--elevation", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("wideband.png"))
    given = parser.parse_args(arguments)
    if given.file and not given.positions:
        parser.error("a recording needs the --positions of its microphones")

    metres = np.loadtxt(given.positions, delimiter=",", ndmin=2) if given.positions else RING
    with tempfile.TemporaryDirectory() as folder:
        path = given.file or write_recording(Path(folder) / "simulated.wav", metres)
        recording = mj.load_recording(path, band_hz="auto")
    print(*recording.notes, sep="\n")

    covariance, hertz, count = recording.covariance, recording.frequencies_hz, recording.num_snapshots
    array = mj.SensorArray(metres, wavelengths=SPEED_OF_SOUND / hertz, elevation=given.elevation)
    room = mj.Model(diffuse_noise=True)
    estimate = mj.mesa(covariance, array, given.sources, num_snapshots=count, model=room)
    errors = mj.standard_errors(estimate, covariance, array, count)
    figure = plot_spectrum(mj.spectrum(covariance, array), estimate, errors, title=path.name, frequencies_hz=hertz)
    figure.savefig(given.out, dpi=200)
    print(f"Azimuths: {np.asarray(estimate.angles_deg).round(1)} degrees. Wrote {given.out}.")
    return estimate


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
