"""Tracks of crossings, noise, many emitters, measured talkers and a walk beside pyroomacoustics; and separation.

python -m bench.tracks [--only crossing|many|talkers|walk|separation] [--runs 100] [--rooms 6]
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import soundfile
from scipy import signal
from scipy.optimize import linear_sum_assignment

import mesa_jax as mj
from bench.rooms import ARRAYS, RATE, SPEED, Microphones, random_room, unit_vectors, voice, walk
from bench.scenes import print_row
from mesa_jax.analysis.separation import write_sources
from mesa_jax.arrays.kinds import has_grid, has_positions
from mesa_jax.frontend.frames import plan_frames
from mesa_jax.frontend.recording import read_frames
from mesa_jax.frontend.source import ReadOptions, open_source

FRAMES, SNAPSHOTS, FRAME = 100, 40, RATE // 4
# In degrees: OSPA's cut-off, beyond which a direction is false and its emitter missed. In rooms it is the second.
CUTOFF, ROOM_CUTOFF = 10, 20


class Score(NamedTuple):
    """Missed and false directions, over those present; RMS errors without the false and with them; OSPA of order 1."""

    missed: float
    false: float
    error: float
    whole_error: float
    ospa: float
    ids_kept: float

    def cells(self) -> list[str]:
        kept = "" if np.isnan(self.ids_kept) else f"{self.ids_kept:.0%}"
        return [kept, f"{self.missed:.1%}", f"{self.false:.1%}", *(f"{degrees:.2f}" for degrees in self[2:5])]


def score(truths: Any, founds: Any, ids: Any = None, cutoff: float = CUTOFF) -> Score:
    """Each run is `(frames, slots)` azimuths, NaN where absent. Ids are judged where emitters are a cut-off apart."""
    errors, every, ospas, present, kept = [], [], [], 0, []
    for run, (truth, found) in enumerate(zip(truths, founds, strict=True)):
        links = set()
        for frame, (true, own) in enumerate(zip(truth, np.asarray(found), strict=True)):
            there, told = np.flatnonzero(np.isfinite(true)), np.flatnonzero(np.isfinite(own))
            gaps = np.minimum(apart(true[there, None], own[None, told]), cutoff)
            rows, columns = linear_sum_assignment(gaps**2)
            present, most = present + len(there), max(gaps.shape)
            every += apart(true[there, None], own[None, told]).min(0, initial=180).tolist()
            ospas.append((gaps[rows, columns].sum() + cutoff * (most - len(rows))) / max(most, 1))
            for row, column in zip(rows, columns, strict=True):
                if gaps[row, column] < cutoff:
                    errors.append(gaps[row, column])
                    if ids is not None and np.sum(apart(true[there[row]], true[there]) < cutoff) == 1:
                        links.add((there[row], int(ids[run][frame, told[column]])))
        kept.append(len(links) == len(dict(links)) == len({number for _, number in links}) == truth.shape[1])
    hits, share = len(errors), np.nan if ids is None else np.mean(kept)
    error, whole = (np.mean(np.square(values)) ** 0.5 for values in (errors, every))
    return Score(1 - hits / present, (len(every) - hits) / present, error, whole, np.mean(ospas), share)


def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs((first - second + 180) % 360 - 180)


def covariances_of(rng: np.random.Generator, array: Any, truth: np.ndarray, snr_db: float, snapshots: int) -> Any:
    """Sample covariances of Gaussian sources at `(..., K)` azimuths."""

    def gaussian(*shape: int) -> np.ndarray:
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    angles = np.nan_to_num(truth).ravel()
    where = array.spacing * np.sin(np.deg2rad(angles)) if has_grid(array) else angles
    steering = np.moveaxis(np.asarray(array.steering(where)).reshape(-1, *truth.shape), 0, -2)
    signals = 10 ** (snr_db / 20) * np.isfinite(truth)[..., None] * gaussian(*truth.shape, snapshots)
    values = steering @ signals + gaussian(*steering.shape[:-1], snapshots)
    return values @ values.mT.conj() / snapshots


def crossing_paths(rng: np.random.Generator, all_round: bool) -> np.ndarray:
    """Two that cross on curved paths, each at 0.2 to 0.8 degrees a frame, and a third for 30 to 50 frames."""
    times = np.arange(FRAMES) - rng.uniform(35, 65)
    middle = rng.uniform(-180, 180) if all_round else rng.uniform(-10, 10)
    speeds = rng.uniform(0.2, 0.8, 2) * [1, -1]
    pair = middle + 60 * np.sin(times[:, None] / 60) * speeds
    third = (middle + rng.uniform(90, 270) if all_round else rng.choice([-60, 60])) + rng.uniform(-0.1, 0.1) * times
    since = np.arange(FRAMES) - rng.integers(15, 40)
    return np.column_stack([pair, np.where((since >= 0) & (since < rng.integers(30, 50)), third, np.nan)])


def each_alone(covariances: np.ndarray, array: Any, truth: np.ndarray, snapshots: int) -> np.ndarray:
    """`mesa` on each frame, told its number of sources."""
    counts, found = np.isfinite(truth).sum(-1), np.full(truth.shape, np.nan)
    for count in np.unique(counts):
        found[counts == count, :count] = mj.mesa(covariances[counts == count], array, int(count)).angles_deg
    return found


def simulated(name: str, array: Any, truth: np.ndarray, snr_db: float, snapshots: int, most: int) -> None:
    rng = np.random.default_rng(1)
    covariances = covariances_of(rng, array, truth, snr_db, snapshots)
    tracks = jax.device_get(mj.track(covariances, array, snapshots, most))
    noise = mj.track(covariances_of(rng, array, truth * np.nan, 0, snapshots), array, snapshots, most)
    in_noise = f"{np.mean((np.asarray(noise.ids) >= 0).any(-1)):.2%}"
    print_row([name, "track", *score(truth, tracks.angles_deg, tracks.ids).cells(), in_noise])
    print_row(["", "each frame", *score(truth, each_alone(covariances, array, truth, snapshots)).cells(), ""])


def crossing(runs: int) -> None:
    arrays = {
        "circular(5, 0.42)": mj.circular(5, 0.42),
        "circular(8, 0.6)": mj.circular(8, 0.6),
        "mra(4)": mj.mra(4),
        "mra(6)": mj.mra(6),
    }
    for name, array in arrays.items():
        rng = np.random.default_rng(0)
        truth = np.stack([crossing_paths(rng, has_positions(array)) for _ in range(runs)])
        simulated(name, array, truth, 3, SNAPSHOTS, 4)


def many(runs: int) -> None:
    """Eight emitters at 10 dB, in 100 snapshots, each of which sways by 3 degrees."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (runs, 1, 8))
    truth = np.linspace(-56, 56, 8) + 3 * np.sin(np.arange(FRAMES)[:, None] / 20 + phases)
    simulated("Eight on mra(6)", mj.mra(6), truth, 10, 100, 8)


def in_bands(sound: np.ndarray, microphones: Microphones) -> tuple[np.ndarray, mj.SensorArray, float]:
    """The frames that `mesa-jax track` makes: their covariances, the array and the snapshot count."""
    options = ReadOptions(sample_rate_hz=RATE, band_hz="auto", positions_m=microphones.positions)
    with open_source(sound, None, options) as source:
        frames = [recording for _, recording in read_frames(source, plan_frames(source))]
    wavelengths = SPEED / frames[0].frequencies_hz
    array = mj.SensorArray(microphones.positions, wavelengths=wavelengths, elevation=microphones.elevation)
    return np.stack([frame.covariance for frame in frames]), array, frames[0].num_snapshots


def talkers(folder: Path) -> None:
    """One, two and three talkers in turn, on a square of 46 mm."""
    square = Microphones(0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]), elevations=(20, 50))
    truth = unit_vectors(np.array([180, 225, 270]), np.array([20, 35, 50]))
    print_row(["Take", "Track", "Frames", "Start (s)", "Nearest talker", "Who starts at (s)", "Off by"], heading=True)
    for take in "ab":
        parts = [soundfile.read(folder / f"{name}_{take}.wav")[0].T for name in ("one", "two", "three")]
        starts, frames = np.cumsum([0, *(part.shape[1] for part in parts)]) / RATE, in_bands(np.hstack(parts), square)
        tracks = jax.device_get(mj.track(*frames))
        for number in range(tracks.ids.max() + 1):
            own = tracks.ids == number
            mean = unit_vectors(tracks.angles_deg[own], tracks.elevations_deg[own]).sum(0)
            gaps = np.rad2deg(np.arccos(truth @ mean / np.linalg.norm(mean)))
            first, who = (own.any(1).argmax() + 0.5) / 4, gaps.argmin()
            print_row([take, number, own.sum(), f"{first:.2f}", who + 1, f"{starts[who]:.2f}", f"{gaps[who]:.1f}"])
        began = time.process_time()
        jax.block_until_ready(mj.track(*in_bands(np.hstack(parts), square)))
        print_row([take, f"{starts[-1] / (time.process_time() - began):.1f} times real time", *[""] * 5])


def by_frames(name: str, sound: np.ndarray, microphones: Microphones, range_hz: tuple[int, int]) -> np.ndarray:
    """`(frames, 1)`: the rival's highest peak in each frame."""
    import pyroomacoustics as pra

    grid = np.deg2rad(np.arange(-90, 90.1) if microphones.is_line else np.arange(360.0))
    method = pra.doa.algorithms[name](microphones.positions.T, RATE, 512, c=SPEED, azimuth=grid)
    found = np.full((sound.shape[1] // FRAME, 1), np.nan)
    for number, own in enumerate(found):
        spectra = signal.stft(sound[:, number * FRAME : (number + 1) * FRAME], RATE, nperseg=512)[2]
        method.locate_sources(spectra, num_src=1, freq_range=list(range_hz))
        own[: len(method.azimuth_recon)] = np.rad2deg(method.azimuth_recon)
    return found


def walking(name: str, number: int, seconds: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """The sound, and the `(frames, 1)` azimuths of a talker who walks at up to 0.9 m/s and never stops for long."""
    rng, microphones = np.random.default_rng([number, *name.encode()]), ARRAYS[name]
    middle, phase = rng.uniform(-180, 180) * (not microphones.is_line), rng.uniform(0, 2 * np.pi)

    def azimuths(times: np.ndarray) -> np.ndarray:
        return middle + 55 * np.sin(0.6 * times + phase)

    sound = walk(rng, microphones, voice(rng, seconds), azimuths, (0.25, 0.4, 0.6)[number % 3])
    return sound, azimuths((np.arange(4 * seconds)[:, None] + 0.5) / 4)


def walks(rooms: int) -> None:
    """The rivals are told that there is one talker, and get the better of two ranges of frequency."""
    print_row(["Array", "Method", "Ids kept", "Missed", "False", "Error", "With false", "OSPA"], heading=True)
    for name in ("circle", "line"):
        sounds, truths = zip(*(walking(name, number) for number in range(rooms)), strict=True)
        tracks = [jax.device_get(mj.track(*in_bands(sound, ARRAYS[name]))) for sound in sounds]
        ours = score(truths, [one.angles_deg for one in tracks], [one.ids for one in tracks], ROOM_CUTOFF)
        print_row([name, "track", *ours.cells()])
        for rival in ("SRP", "NormMUSIC"):
            scores = [
                score(truths, [by_frames(rival, sound, ARRAYS[name], hertz) for sound in sounds], None, ROOM_CUTOFF)
                for hertz in ((500, 4000), (300, 7000))
            ]
            print_row(["", rival, *min(scores, key=lambda one: one.ospa).cells()])


def separation(folder: Path, rooms: int) -> None:
    """Signal to distortion, against each talker's whole image at the first microphone."""
    voices = [soundfile.read(folder / f"{name}.wav", 3 * RATE)[0] for name in ("aew_a0001", "axb_a0006")]
    print_row(["Array", "Reverberation (s)", "Gain over the mixture (dB)"], heading=True)
    for name, microphones in (("square", ARRAYS["square"]), ("line", ARRAYS["line"])):
        for reverberation_s in (0.2, 0.4):
            rngs = [np.random.default_rng([number, *name.encode()]) for number in range(rooms)]
            gains = [separated(rng, microphones, voices, reverberation_s) for rng in rngs]
            print_row([name, reverberation_s, f"{np.mean(gains):.1f}"])


def separated(
    rng: np.random.Generator, microphones: Microphones, voices: list[np.ndarray], reverberation_s: float
) -> float:
    """Two talkers of equal power, 1.2 m away and 50 to 90 degrees apart."""
    heard_from, gap = random_room(rng, microphones, reverberation_s), rng.uniform(50, 90)
    azimuths = rng.uniform(-15, 15) * (1 if microphones.is_line else 12) + np.array([-gap, gap]) / 2
    places = 1.2 * unit_vectors(azimuths, rng.uniform(*microphones.elevations, 2))
    images = np.stack([heard_from(place, sound)[:, : len(sound)] for place, sound in zip(places, voices, strict=True)])
    images *= 0.05 / images.std(axis=(1, 2), keepdims=True)
    mixture = images.sum(0) + 0.001 * rng.normal(size=images.shape[1:])
    with tempfile.TemporaryDirectory() as name:
        soundfile.write(path := Path(name) / "room.wav", mixture.T, RATE, "FLOAT")
        how = {"positions": microphones.positions, "speed": SPEED, "elevation": microphones.elevation}
        analysis = mj.analyse(path, num_sources=2, progress=False, **how)
        found = np.stack([soundfile.read(own)[0] for own in write_sources(analysis, [path], Path(name), ReadOptions())])
    before, own = np.var(mixture[0] - images[:, 0], axis=1), images[:, 0]
    return max(np.mean(10 * np.log10(before / np.var(order - own, axis=1))) for order in (found, found[::-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["crossing", "many", "talkers", "walk", "separation"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rooms", type=int, default=6)
    asked = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if asked.only in (None, "crossing", "many"):
        print_row(
            ["Scene", "Method", "Ids kept", "Missed", "False", "Error", "With false", "OSPA", "In noise"], heading=True
        )
    if asked.only in (None, "crossing"):
        crossing(asked.runs)
    if asked.only in (None, "many"):
        many(asked.runs // 4)
    folder = Path(os.environ.get("MESA_JAX_DATA", "../shared")) / "recordings"
    if asked.only in (None, "talkers"):
        talkers(folder / "talkers") if folder.is_dir() else print("The measured talkers are absent: set MESA_JAX_DATA.")
    if asked.only in (None, "walk"):
        walks(asked.rooms)
    if asked.only in (None, "separation") and folder.is_dir():
        separation(folder / "speech", asked.rooms)


if __name__ == "__main__":
    main()
