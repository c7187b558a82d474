"""Wideband: five sources on four microphones, and speech in measured and simulated rooms beside pyroomacoustics.

python -m bench.wideband [--only exact|measured|rooms] [--trials 100] [--rooms 6] [--arrays square line circle]
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import soundfile
from scipy import signal
from scipy.optimize import linear_sum_assignment

import mesa_jax as mj
from bench.measured import RECORDINGS
from bench.rooms import ARRAYS, RATE, SPEED, Microphones, record, unit_vectors, voice

jax.config.update("jax_enable_x64", True)

FOUND_DEG, SECONDS, REVERBERATION_S = 15, 4, (0.2, 0.4, 0.7)
# Each number of bands is compiled anew, so a recording with more is thinned evenly to this many.
BANDS = 128
# The rivals get their own default range and a wider one, and the table shows the one that did better.
RANGES_HZ, WINDOW = ((500, 4000), (300, 7000)), 512
RIVALS = {"SRP-PHAT": "SRP", "MUSIC": "MUSIC", "NormMUSIC": "NormMUSIC", "FRIDA": "FRIDA"}


class Case(NamedTuple):
    """A recording, and the unit vectors of its talkers."""

    paths: list[Path]
    microphones: Microphones
    truth: np.ndarray


def five_on_four(snr_db: float) -> tuple[mj.Scene, mj.SensorArray]:
    """A line with 4 cm steps, which alias above 4.3 kHz, and spectra that vary by 5 dB from band to band."""
    array = mj.SensorArray(0.04 * np.array([0, 1, 4, 6]), wavelengths=SPEED / np.linspace(500, 7500, 16))
    powers = 10 ** (np.random.default_rng(0).normal(0, 5, (16, 5)) / 10)
    return mj.Scene.from_angles([-50, -22, 3, 27, 55], snr_db, powers=powers), array


def exact(trials: int, snapshots: int = 100) -> None:
    """The error over the bound, the intervals and the count, where the model holds."""
    print("| SNR | Model | RMSE over the bound | 95% intervals cover | Counted right |\n|--:|---|--:|--:|--:|")
    for snr_db in (-5, 10):
        scene, array = five_on_four(snr_db)
        covariance = mj.sample_covariance(mj.simulate(jax.random.key(0), scene, array, snapshots, num_trials=trials))
        bound = np.diag(mj.crb(scene, array, snapshots)).mean() ** 0.5
        for name, model in {"ideal": None, "auto": mj.Model.auto()}.items():
            estimate = mj.mesa(covariance, array, 5, num_snapshots=snapshots, model=model)
            errors = np.asarray(estimate.angles_deg) - np.asarray(scene.angles_deg)
            covered = np.abs(errors) < 1.96 * mj.standard_errors(estimate, covariance, array, snapshots).angles_deg
            right = mj.count_sources(covariance, array, snapshots, model=model).num_sources == 5
            ratio = np.mean(errors**2) ** 0.5 / bound
            print(f"| {snr_db} dB | {name} | {ratio:.2f} | {covered.mean():.1%} | {right.mean():.1%} |", flush=True)


def talkers(folder: Path) -> Iterator[Case]:
    """One to three talkers around a square of 46 mm."""
    square = Microphones(0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]), elevations=(20, 50))
    truth = unit_vectors(np.array([180, 225, 270]), np.array([20, 35, 50]))
    for count, name in enumerate(("one", "two", "three"), 1):
        for take in "ab":
            yield Case([folder / "talkers" / f"{name}_{take}.wav"], square, truth[:count])


def kinect(folder: Path) -> Iterator[Case]:
    """One talker before a line, at the angle to which the recording's authors steer."""
    line = Microphones(np.column_stack([np.zeros(4), [-0.113, 0.036, 0.076, 0.113]]), azimuths=(-90, 90))
    yield Case(sorted(folder.glob("kinect/mic*.wav")), line, unit_vectors(np.array([15.2]), np.zeros(1)))


def simulated(folder: Path, names: list[str], reverberation_s: float, rooms: int) -> Iterator[Case]:
    """One, two and three talkers in turn. In every other room they speak one after another."""
    for name in names:
        for number in range(rooms):
            rng, count = np.random.default_rng([number, int(1000 * reverberation_s), *name.encode()]), 1 + number % 3
            sounds = [voice(rng, SECONDS) for _ in range(count)]
            if number % 2:
                turns = np.arange(SECONDS * RATE) * count // (SECONDS * RATE)
                sounds = [sound * (turns == turn) for turn, sound in enumerate(sounds)]
            samples, truth = record(rng, ARRAYS[name], sounds, reverberation_s, SECONDS)
            soundfile.write(folder / "room.wav", samples.T / np.abs(samples).max(), RATE, "FLOAT")
            yield Case([folder / "room.wav"], ARRAYS[name], truth)


def bands_of(case: Case) -> tuple[np.ndarray, mj.SensorArray, float]:
    """The covariances, the array and the snapshot count."""
    recording = mj.load_recording(case.paths, band_hz="auto")
    kept = np.unique(np.linspace(0, len(recording.covariance) - 1, BANDS).round().astype(int))
    wavelengths = SPEED / recording.frequencies_hz[kept]
    array = mj.SensorArray(case.microphones.positions, wavelengths=wavelengths, elevation=case.microphones.elevation)
    return recording.covariance[kept], array, recording.num_snapshots


def fitted(case: Case) -> tuple[mj.Estimate, np.ndarray]:
    """Our estimate, from the file, and its unit vectors."""
    covariance, array, snapshots = bands_of(case)
    estimate = mj.mesa(covariance, array, len(case.truth), num_snapshots=snapshots, model=mj.Model.auto())
    azimuths = np.asarray(estimate.angles_deg)
    return estimate, unit_vectors(azimuths, np.asarray(estimate.elevations_deg) if array.elevation else 0 * azimuths)


def inferences(case: Case) -> tuple[int, np.ndarray]:
    """How much too high our count is, and whether each 95% interval holds the nearest talker's azimuth."""
    (estimate, found), bands = fitted(case), bands_of(case)
    nearest = case.truth[(found @ case.truth.T).argmax(1)]
    gaps = np.angle((found[:, 0] + 1j * found[:, 1]) / (nearest[:, 0] + 1j * nearest[:, 1]), deg=True)
    covered = np.abs(gaps) < 1.96 * np.asarray(mj.standard_errors(estimate, *bands).angles_deg)
    return int(mj.count_sources(*bands, model=mj.Model.auto()).num_sources) - len(case.truth), covered


def rival(name: str, range_hz: tuple[int, int], case: Case) -> np.ndarray:
    """Unit vectors, from the file. The grid covers one side of the array's mirror plane, as ours does."""
    import pyroomacoustics as pra

    samples = np.column_stack([soundfile.read(path)[0] for path in case.paths]).T
    spectra = signal.stft(samples, RATE, nperseg=WINDOW)[2]
    microphones, is_line = case.microphones, case.microphones.is_line
    grid: dict[str, Any] = {"azimuth": np.deg2rad(np.arange(-90, 90.1, 0.5) if is_line else np.arange(0, 360.0))}
    if microphones.elevation:
        grid = {"dim": 3, "azimuth": np.deg2rad(np.arange(0, 360, 3)), "colatitude": np.deg2rad(np.arange(3, 91, 3))}
    bins = np.arange(*np.round(np.array(range_hz) / RATE * WINDOW).astype(int))
    if name == "FRIDA":  # it takes a few bands: the strongest of each stretch
        np.random.seed(0)
        power, grid = np.mean(np.abs(spectra) ** 2, axis=(0, 2)), {"max_four": 4}
        bins = np.array([part[power[part].argmax()] for part in np.array_split(bins, 20)])
    positions = np.pad(microphones.positions, ((0, 0), (0, 1))).T
    method = pra.doa.algorithms[RIVALS[name]](positions, RATE, WINDOW, c=SPEED, num_src=len(case.truth), **grid)
    method.locate_sources(spectra, freq_bins=bins)
    azimuths = np.rad2deg(method.azimuth_recon)
    return unit_vectors(azimuths, 90 - np.rad2deg(method.colatitude_recon) if microphones.elevation else 0 * azimuths)


def errors_deg(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each talker's angle from the direction paired with it; 180 if too few were found."""
    gaps, errors = np.rad2deg(np.arccos(np.clip(truth @ found.T, -1, 1))), np.full(len(truth), 180.0)
    rows, columns = linear_sum_assignment(gaps + 180 * (gaps > FOUND_DEG))
    errors[rows] = gaps[rows, columns]
    return errors


def methods_for(case: Case) -> Iterator[tuple[tuple[str, Any], Callable[[Case], np.ndarray]]]:
    """FRIDA finds azimuths alone, and its matrices are singular for a line."""
    yield ("mesa-jax", None), lambda case: fitted(case)[1]
    for name in RIVALS:
        if name != "FRIDA" or not (case.microphones.elevation or case.microphones.is_line):
            yield from (((name, range_hz), partial(rival, name, range_hz)) for range_hz in RANGES_HZ)


def compare(title: str, cases: Iterator[Case]) -> None:
    """A row for each method. Times are processor seconds from the file to the directions, without compiling."""
    errors, seconds, inferred = defaultdict(list), defaultdict(list), []
    for case in cases:
        inferred.append(inferences(case))
        for key, method in methods_for(case):
            start = time.process_time()
            errors[key].extend(errors_deg(method(case), case.truth))
            seconds[key].append(time.process_time() - start)
    surplus, covered = (np.hstack(column) for column in zip(*inferred, strict=True))
    own = (
        f"{np.sum(surplus == 0)} of {len(surplus)}, {np.sum(surplus > 0)} too high | {covered.sum()} of {len(covered)}"
    )
    found = {key: np.sum(np.array(values) < FOUND_DEG) for key, values in errors.items()}
    for name in dict.fromkeys(name for name, _ in errors):
        key = max((key for key in errors if key[0] == name), key=lambda key: (found[key], -np.median(errors[key])))
        print(
            f"| {title} | {name} | {found[key]} of {len(errors[key])} | {np.median(errors[key]):.1f} | "
            f"{np.median(seconds[key]):.2f} | {'|' if name in RIVALS else own} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["exact", "measured", "rooms"])
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--rooms", type=int, default=6, help="for each array and reverberation time")
    parser.add_argument("--arrays", nargs="+", choices=list(ARRAYS), default=["square"])
    given = parser.parse_args()
    if given.only in (None, "exact"):
        exact(given.trials)
    if given.only != "exact":
        print(
            f"\n| Recordings | Method | Within {FOUND_DEG} degrees | Median error | Seconds | Counted right | Covered |"
        )
        print("|---|---|--:|--:|--:|---|--:|")
    if given.only in (None, "measured"):
        recordings = RECORDINGS
        if recordings.is_dir():
            compare("Talkers", talkers(recordings))
            compare("Kinect", kinect(recordings))
        else:
            print("The measured recordings are absent: set MESA_JAX_DATA to their folder.")
    if given.only in (None, "rooms"):
        with tempfile.TemporaryDirectory() as folder:
            for seconds in REVERBERATION_S:
                compare(f"Rooms, {seconds} s", simulated(Path(folder), given.arrays, seconds, given.rooms))


if __name__ == "__main__":
    main()
