"""Coupling, measured tables and near sources: `python -m bench.responses`.

python -m bench.responses [coupling] [tables] [head] [near] [--trials N]
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mesa_jax as mj

ANGLES, SNR_DB, SNAPSHOTS = np.array([-31.0, 4.0, 38.0]), 10, 200
RECORDINGS = Path(os.environ.get("MESA_JAX_DATA", "../shared")) / "recordings"


def draws(scene: mj.Scene, array: Any, trials: int, seed: int = 0) -> jax.Array:
    keys = jax.random.split(jax.random.key(seed), trials)
    return jax.vmap(lambda key: mj.simulate_covariance(key, scene, array, SNAPSHOTS))(keys)


def in_bounds(errors: Any, variances: Any) -> float:
    return np.sqrt(np.mean(np.square(errors)) / np.mean(variances))


def coupling_matrix(array: mj.LinearArray, coefficients: np.ndarray) -> np.ndarray:
    lags = np.abs(np.subtract.outer(array.indices, array.indices))
    return np.r_[1, coefficients, np.zeros(lags.max())][lags]


def bound_with_unknown_coupling(array: mj.LinearArray, coefficients: np.ndarray) -> np.ndarray:
    """The frequencies' variances, from finite differences of the covariance in plain NumPy."""

    def covariance(x: np.ndarray) -> np.ndarray:
        vectors = coupling_matrix(array, x[7:10] + 1j * x[10:]) @ np.exp(2j * np.pi * np.outer(array.indices, x[:3]))
        return vectors * x[3:6] @ vectors.conj().T + x[6] * np.eye(len(vectors))

    truth = np.r_[np.sin(np.radians(ANGLES)) / 2, 1, 1, 1, 10 ** (-SNR_DB / 10), coefficients.real, coefficients.imag]
    changes = np.array([covariance(truth + step) - covariance(truth - step) for step in 1e-6 * np.eye(len(truth))])
    slopes = np.linalg.solve(covariance(truth), changes / 2e-6)
    return np.diag(np.linalg.inv(SNAPSHOTS * np.einsum("iab,jba->ij", slopes, slopes).real))[:3]


def coupling(trials: int) -> None:
    """Errors are in bounds: with the coupling known, and then unknown."""
    scene, auto = mj.Scene.from_angles(ANGLES, SNR_DB), mj.Model.auto()
    print("array        first     known ignored  auto  covered counted paired taken")
    for name, array in (("ula:8", mj.ula(8)), ("nested:4,4", mj.nested(4, 4)), ("coprime:4,5", mj.coprime(4, 5))):
        for size, phase in ((0.3, 60), (0.3, 180), (0.3, -90), (0.3, 0), (0.1, 130), (0.03, -30), (0, 0)):
            coefficients = size * np.exp(1j * np.radians(phase - 22.5 * np.arange(3))) / np.arange(1, 4)
            real = array.with_errors(coupling=coupling_matrix(array, coefficients))
            data, unknown = draws(scene, real, trials, phase % 360), bound_with_unknown_coupling(array, coefficients)
            found = mj.mesa(data, array, 3, model=auto, num_snapshots=SNAPSHOTS)
            ratios = [
                in_bounds(
                    mj.mesa(data, real, 3).frequencies - scene.frequencies[None],
                    np.diag(mj.crb(scene, real, SNAPSHOTS)),
                ),
                in_bounds(mj.mesa(data, array, 3).frequencies - scene.frequencies[None], unknown),
                in_bounds(found.frequencies - scene.frequencies[None], unknown),
            ]
            errors = mj.standard_errors(found, data, array, SNAPSHOTS).angles_deg
            shares = [
                np.abs(found.angles_deg - ANGLES[None]) < 1.96 * errors,
                mj.count_sources(data, array, SNAPSHOTS, model=auto, max_sources=6).num_sources == 3,
                np.triu(found.correlation, 1).any((1, 2)),
                np.triu(found.coupling, 1).any((1, 2)),
            ]
            cells = [f"{ratio:6.2f}" for ratio in ratios] + [f"{np.mean(share):7.0%}" for share in shares]
            print(f"{name:12} {size:4} {phase:4}", *cells, flush=True)


def tables(trials: int) -> None:
    """How far a table at steps of 2 degrees, with a random phase in each column, moves the ideal array's answers."""
    rng, sparse = np.random.default_rng(0), mj.SensorArray(np.array(mj.mra(6).indices) / 2)
    for name, ideal, last in (("circular:6,1", mj.circular(6, 1.0), 180), ("mra:6", sparse, 70)):
        angles, scene = np.arange(-last, min(last + 1, 180), 2.0), mj.Scene.from_angles(ANGLES + 0.7, SNR_DB)
        phases = np.exp(2j * np.pi * rng.random((1, len(angles))))
        data, table = draws(scene, ideal, trials), mj.MeasuredArray(ideal.steering(angles) * phases, angles)
        moved = mj.mesa(data, table, 3).angles_deg - mj.mesa(data, ideal, 3).angles_deg
        worst = np.max(np.abs(moved) / np.sqrt(np.diag(mj.crb(scene, ideal, SNAPSHOTS)))[None])
        print(f"{name:14} at most {worst:.1e} bounds apart", flush=True)


def at_the_ears(responses: np.ndarray, voices: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Two seconds at 16 kHz, with white noise 20 dB below."""
    from scipy.signal import fftconvolve

    pairs = zip(responses, voices, strict=True)
    heard = sum(fftconvolve(response, voice[None, :32000], axes=1) for response, voice in pairs)
    return heard + 0.1 * heard.std() * rng.standard_normal(heard.shape)


def as_two_points(samples: np.ndarray, count: int) -> np.ndarray:
    """pyroomacoustics' NormMUSIC for one talker and SRP-PHAT for two, with the ears 18 cm apart."""
    import pyroomacoustics as pra

    spectra = pra.transform.stft.analysis(samples.T, 512, 256).T
    kind = pra.doa.algorithms["NormMUSIC" if count == 1 else "SRP"]
    method = kind(np.array([[0, 0], [0.09, -0.09]]), 16000, 512, num_src=count)
    method.locate_sources(spectra, freq_range=[300, 6000])
    return np.resize(np.degrees(method.azimuth_recon), count)


def head(trials: int) -> None:
    """Talkers at the level directions of a dummy head, each also with its direction left out of the table."""
    import h5py
    import soundfile
    from scipy.signal import resample_poly

    path, rng = RECORDINGS / "head/kemar.sofa", np.random.default_rng(0)
    with h5py.File(path) as file:
        level = file["SourcePosition"][:, 1] == 0
        azimuths, impulses = (
            file["SourcePosition"][level, 0],
            resample_poly(file["Data.IR"][:][level], 160, 441, axis=2),
        )
    voices = [soundfile.read(name)[0] for name in sorted((RECORDINGS / "speech").glob("*.wav"))]
    voices, table = [voice / voice.std() for voice in voices], mj.load_response(path).table
    table = table.columns(table.elevations_deg == 0)
    scenes = {1: [[place] for place in range(len(azimuths))][:: -(-len(azimuths) // trials)]}
    scenes[2] = [(rng.integers(72) + np.array([0, rng.integers(6, 67)])) % 72 for _ in range(min(trials, 24))]
    for count, places in scenes.items():
        errors = {"whole table": [], "left out": [], "two points": []}
        for number, chosen in enumerate(places):
            samples = at_the_ears(impulses[chosen], [voices[(number + 2 * k) % 4] for k in range(count)], rng)
            for name, found in errors.items():
                if name == "two points":
                    angles = as_two_points(samples, count)
                else:
                    kept = ~np.isin(table.angles_deg, azimuths[chosen]) | (name == "whole table")
                    array = mj.MeasuredArray(*table.columns(kept).at(table.frequencies_hz[:380:2]))
                    analysis = mj.analyse(samples, array, sample_rate_hz=16000, num_sources=count, progress=False)
                    angles = analysis.estimate.angles_deg
                found += list(np.abs((np.subtract.outer(azimuths[chosen], angles) + 180) % 360 - 180).min(1))
        for name, found in errors.items():
            within = f"{np.sum(np.less(found, 4))} of {len(found)} within 4 degrees"
            print(
                f"{count} talkers, {name:12} {within}; median {np.median(found):.2f}, worst {max(found):.1f}",
                flush=True,
            )


def near(trials: int) -> None:
    """Two sources at the same number of apertures, and at one and a half times that. Errors are in bounds."""
    line, angles = np.array(mj.mra(6).indices) / 2, ANGLES[[0, 2]]
    arrays = {
        "ula:10": (mj.SensorArray(np.arange(10) / 2, distance=True), 4.5),
        "mra:6": (mj.SensorArray(line, distance=True), 6.5),
        "circular:8,1.5": (mj.circular(8, 1.5, distance=True), 3.0),
        "mra:6, 4 bands": (mj.SensorArray(line, wavelengths=[1, 1.4, 2, 3], distance=True), 6.5),
    }
    print("array          apertures angle inverse  covered: angle inverse  unbounded")
    for name, (array, aperture) in arrays.items():
        for apertures in (1, 3, 10 / 1.5, np.inf):
            distances = apertures * aperture * np.array([1, 1.5])
            scene = mj.Scene.from_angles(angles, SNR_DB, distances=distances)
            data, bound = draws(scene, array, trials), np.diag(mj.crb(scene, array, SNAPSHOTS))
            found = jax.device_get(mj.mesa(data, array, 2))
            errors = jax.device_get(mj.standard_errors(found, data, array, SNAPSHOTS))
            turned, moved = found.angles_deg - angles, 1 / found.distances - 1 / distances
            unbounded = np.isinf(errors.distances)
            reach = 1.96 * errors.distances / np.where(unbounded, 1, found.distances) ** 2
            shares = np.abs(turned) < 1.96 * errors.angles_deg, np.abs(moved) < reach, unbounded
            ratios = f"{in_bounds(turned, bound[:2]):6.2f} {in_bounds(moved, bound[2:]):6.2f}"
            print(f"{name:16} {apertures:6.1f} {ratios}", *(f"{np.mean(share):11.0%}" for share in shares), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coupling, tables, head, near)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.parts:
        begun = time.process_time()
        parts[name](arguments.trials)
        print(f"{name}: {time.process_time() - begun:.0f} processor seconds\n")
