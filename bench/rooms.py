"""Talkers in pyroomacoustics' simulated rooms, for `bench.wideband` and `bench.tracks`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

RATE, SPEED = 16000, 343.0
# Reflections of higher order than this arrive after a third of a second, and would take most of the time.
_MAX_BOUNCES = 36


def circle(count: int, radius: float) -> np.ndarray:
    turns = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(turns), np.sin(turns)])


class Microphones(NamedTuple):
    """Places in the level plane, in metres, and the talkers' range of azimuths and of elevations, in degrees."""

    positions: np.ndarray
    azimuths: tuple[float, float] = (-180, 180)
    elevations: tuple[float, float] = (0, 0)

    @property
    def elevation(self) -> bool:
        """Whether elevation is to be estimated too."""
        return self.elevations != (0, 0)

    @property
    def is_line(self) -> bool:
        """Whether they all lie along y."""
        return not self.positions[:, 0].any()


ARRAYS = {
    "square": Microphones(circle(4, 0.032), elevations=(10, 45)),
    "line": Microphones(np.column_stack([np.zeros(4), [-0.09, -0.04, 0.03, 0.09]]), azimuths=(-60, 60)),
    "circle": Microphones(circle(6, 0.05)),
}


def unit_vectors(azimuths_deg: np.ndarray, elevations_deg: np.ndarray) -> np.ndarray:
    """`(K, 3)`."""
    azimuths, elevations = np.deg2rad(azimuths_deg), np.deg2rad(elevations_deg)
    level = np.cos(elevations)
    return np.column_stack([level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)])


def voice(rng: np.random.Generator, seconds: float) -> np.ndarray:
    """Speech-like sound of unit power: voiced and hissed syllables of random pitch, formants and level, with pauses."""
    pitch, tract, pieces = rng.uniform(95, 230), rng.uniform(0.9, 1.15), []
    while sum(map(len, pieces)) < seconds * RATE:
        length = int(rng.uniform(0.1, 0.3) * RATE)
        sound = rng.standard_normal(length)
        formants = rng.uniform([2500, 4500], [4500, 6500])
        if voiced := rng.random() < 0.75:
            cycles = np.cumsum(pitch * np.linspace(*rng.uniform(0.85, 1.2, 2), length)) / RATE
            sound = np.diff(np.floor(cycles), prepend=0) + 0.02 * sound
            formants = tract * rng.uniform([300, 900, 2300, 3300], [800, 2200, 3000, 4200])
        peaks = (signal.lfilter(*signal.iirpeak(hz, 6, RATE), sound) / (1 + n) ** 1.5 for n, hz in enumerate(formants))
        sound = sum(peaks) * signal.windows.tukey(length)
        pieces.append(sound / sound.std() * 10 ** (rng.normal(0 if voiced else -12, 4) / 20))
        pieces.append(np.zeros(int(rng.exponential(0.08) * RATE)))
    sound = np.concatenate(pieces)[: int(seconds * RATE)]
    return sound / sound.std()


def record(
    rng: np.random.Generator,
    microphones: Microphones,
    sounds: list[np.ndarray],
    reverberation_s: float,
    seconds: float,
    scale: float = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """`(M, samples)` in a random room, and the talkers' unit vectors.

    They stand 1 to 2 m away and at least 30 degrees apart, within 6 dB of each other. The microphones have errors of
    0.5 dB, and noise 25 dB below a talker. `scale` multiplies the talkers' distances, and the room's size.
    """
    heard_from = random_room(rng, microphones, reverberation_s, scale)
    directions = _apart(rng, microphones, len(sounds))
    samples = _noise(rng, microphones, int(seconds * RATE))
    for direction, sound in zip(directions, sounds, strict=True):
        heard = heard_from(scale * rng.uniform(1, 2) * direction, sound)[:, : samples.shape[1]]
        samples += heard / heard.std() * 10 ** (rng.uniform(-3, 3) / 20)
    return _with_gain_errors(rng, samples), directions


def walk(
    rng: np.random.Generator,
    microphones: Microphones,
    sound: np.ndarray,
    azimuths_deg: Callable[[np.ndarray], np.ndarray],
    reverberation_s: float,
) -> np.ndarray:
    """As `record`, for one talker 1.5 m away whose azimuth is a function of time, in steps of an eighth of a second."""
    heard_from, hop = random_room(rng, microphones, reverberation_s), RATE // 8
    padded, heard = np.pad(sound, hop), np.zeros((len(microphones.positions), len(sound) + 2 * hop))
    for start in range(0, len(sound), hop):
        place = 1.5 * unit_vectors(azimuths_deg(np.array([start / RATE])), np.zeros(1))[0]
        piece = heard_from(place, padded[start : start + 2 * hop] * signal.windows.hann(2 * hop, sym=False))
        heard[:, start : start + piece.shape[1]] += piece[:, : heard.shape[1] - start]
    return _with_gain_errors(rng, heard[:, hop:-hop] / heard.std() + _noise(rng, microphones, len(sound)))


def random_room(
    rng: np.random.Generator, microphones: Microphones, reverberation_s: float, scale: float = 1
) -> Callable[..., np.ndarray]:
    """A random room, as a function from a place, measured from the array, and a sound to what is heard."""
    import pyroomacoustics as pra

    size = rng.uniform([5.5, 5, 2.7], [8, 6.5, 3.3]) * [scale, scale, max(scale, 1)]
    centre = np.append(size[:2] / 2 + rng.uniform(-0.4, 0.4, 2), rng.uniform(0.8, 1.2))
    absorption, bounces = pra.inverse_sabine(reverberation_s, size) if reverberation_s else (1.0, 0)

    def heard_from(place: np.ndarray, sound: np.ndarray) -> np.ndarray:
        room = pra.ShoeBox(size, fs=RATE, materials=pra.Material(absorption), max_order=min(bounces, _MAX_BOUNCES))
        room.add_microphone_array((centre + np.pad(microphones.positions, ((0, 0), (0, 1)))).T)
        room.add_source(centre + place, signal=sound)
        room.simulate()
        return room.mic_array.signals

    return heard_from


def _noise(rng: np.random.Generator, microphones: Microphones, length: int) -> np.ndarray:
    return 10 ** (-25 / 20) * rng.standard_normal((len(microphones.positions), length))


def _with_gain_errors(rng: np.random.Generator, samples: np.ndarray) -> np.ndarray:
    return samples * 10 ** (rng.normal(0, 0.5, (len(samples), 1)) / 20)


def _apart(rng: np.random.Generator, microphones: Microphones, count: int) -> np.ndarray:
    while True:
        directions = unit_vectors(
            rng.uniform(*microphones.azimuths, count), rng.uniform(*microphones.elevations, count)
        )
        if (np.triu(directions @ directions.T, 1) < np.cos(np.deg2rad(30))).all():
            return directions
