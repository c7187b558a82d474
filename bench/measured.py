"""The measured recordings in `MESA_JAX_DATA`, with the keywords of `analyse` that each needs and its emitters."""

import os
from pathlib import Path
from typing import Any, NamedTuple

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
