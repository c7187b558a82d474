"""The measured recordings in `MESA_JAX_DATA`, with the keywords of `analyse` that each needs and its emitters.

`python -m bench.measured` checks them all, and fails if an answer is wrong. The tests check those that share programs.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mesa_jax as mj
from bench.rooms import unit_vectors
from bench.scenes import print_row
from mesa_jax.model.estimate import Z_95

RECORDINGS = Path(os.environ.get("MESA_JAX_DATA", Path(__file__).parents[2] / "shared")) / "recordings"


class Measured(NamedTuple):
    """`files` is a pattern, whose matches are the channels."""

    files: str
    keywords: dict[str, Any]
    emitters: int | None

    @property
    def paths(self) -> list[Path]:
        return sorted(RECORDINGS.glob(self.files))


def square(half_mm: float) -> str:
    """Four microphones, in order round a square."""
    return ";".join(f"{x * half_mm},{y * half_mm}" for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))) + "mm"


_SKY = {"positions": str(RECORDINGS / "lofar/positions.csv"), "frequency_hz": 68.359375e6, "num_snapshots": 195312}
MEASURED = {
    "hall at 1 kHz": Measured("hall_tone.wav", {"positions": square(28.75), "frequency_hz": 1000}, 1),
    "hall": Measured("hall_tone.wav", {"positions": square(28.75)}, 1),
    "kinect": Measured("kinect/mic?.wav", {"positions": "-113,36,76,113mm"}, 1),
    "tone": Measured("tone_8mic.wav", {"array": "ula:8", "spacing": "0.04m", "speed": 340.29}, 1),
    "radar": Measured("radar_86.mat", {"array": "ula:86"}, 2),
    **{
        f"{name}_{take}": Measured(f"talkers/{name}_{take}.wav", {"positions": square(22.85), "elevation": True}, count)
        for count, name in enumerate(("one", "two", "three"), 1)
        for take in "ab"
    },
    "lofar": Measured("lofar/covariance.npy", _SKY | {"elevation": True}, None),
}
# Azimuths and elevations in degrees: of three talkers, and of the sky's strongest sources, from the strongest down.
_TALKERS = np.array([[180, 225, 270], [20, 35, 50]])
_BRIGHTEST = np.array([[150.02, 154.0, -7.63], [68.94, 32.65, 35.16]])


def degrees_from(known: np.ndarray, estimate: mj.Estimate) -> np.ndarray:
    """Return the angle between each known direction and each source."""
    cosines = unit_vectors(*known) @ unit_vectors(estimate.angles_deg, estimate.elevations_deg).T
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def finds_talkers(estimate: mj.Estimate, talkers: int) -> bool:
    """Return whether, of three sources, the surplus is doubtful; and with no surplus, all are within 15 degrees.

    With sources too many a talker is split, and both halves are off.
    """
    is_placed = talkers < 3 or degrees_from(_TALKERS, estimate).min(1).max() < 15
    return bool(is_placed and np.sum(np.logical_not(estimate.doubtful)) == talkers)


def checks(name: str, case: Measured) -> Iterator[tuple[str, bool]]:
    """Yield what is known of a recording, and whether the answer agrees."""
    found = mj.analyse(case.paths, progress=False, **case.keywords)
    if case.emitters is not None:
        yield "The emitters are counted", bool(found.emitters.num_emitters == case.emitters)
    if name == "lofar":
        first = [np.argmax(found.emitters.labels == label) for label in range(3)]
        misses = degrees_from(_BRIGHTEST, found.estimate)[:, first].diagonal()
        yield "The three strongest come first, within a degree", bool(misses.max() < 1)
    elif name == "tone":
        strongest = found.estimate.powers.argmax()
        miss, error = abs(found.estimate.angles_deg[strongest] - 20), found.errors.angles_deg[strongest]
        yield "The tone is within 5 degrees, and within its interval", bool(miss < min(5, Z_95 * error))
        given = mj.analyse(case.paths, num_sources=1, progress=False, **case.keywords)
        is_near, is_warned = abs(given.estimate.angles_deg[0] - 20) < 3, "too large" in str(given.warnings)
        yield "As the one source it is within 3 degrees, with a warning of the errors", bool(is_near and is_warned)
    elif case.emitters and case.files.startswith("talkers/"):
        estimate = mj.analyse(case.paths, num_sources=3, progress=False, **case.keywords).estimate
        yield "Of three sources, the talkers are found and the rest doubtful", finds_talkers(estimate, case.emitters)


def main() -> None:
    """Check the recordings that are named, or all."""
    warnings.simplefilter("ignore", UserWarning)
    print_row(["Recording", "Check", "Result"], heading=True)
    results = []
    for name in sys.argv[1:] or MEASURED:
        for check, holds in checks(name, MEASURED[name]):
            print_row([name, check, "right" if holds else "WRONG"])
            results.append(holds)
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
