"""What is kept of tracks as the frames go by, in memory that does not grow with their number."""

from dataclasses import dataclass, field

import numpy as np

from mesa_jax.model.estimate import aligned

# A figure shows no more points than this. Beyond it, every other frame is dropped.
_MAX_POINTS = 20_000


@dataclass
class _Track:
    start: float
    first_deg: float
    end: float = 0
    last_deg: float = 0
    frames: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros(4))


@dataclass
class History:
    """Each track's totals, and `points` to draw: a frame's number and time, an id, an angle and an elevation."""

    is_timed: bool
    angle: str
    has_elevations: bool
    frames: int = 0
    span: tuple[float, float] = (0, 0)
    points: list[tuple[float, ...]] = field(default_factory=list)
    _tracks: dict[int, _Track] = field(default_factory=dict)
    _stride: int = 1

    def add(self, time: float, present: dict[str, np.ndarray]) -> None:
        """Take in one frame."""
        angles = present.get("bearings_deg", present["angles_deg"])
        elevations = present.get("elevations_deg", 0 * angles)
        for number, angle, elevation, power in zip(present["ids"], angles, elevations, present["powers"], strict=True):
            track = self._tracks.setdefault(int(number), _Track(time, angle))
            track.end, track.last_deg, track.frames = time, angle, track.frames + 1
            track.sums += np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle)), elevation, power
            if self.frames % self._stride == 0:
                self.points.append((self.frames, time, number, angle, elevation))
        if len(self.points) > _MAX_POINTS:
            self._stride *= 2
            self.points = [point for point in self.points if point[0] % self._stride == 0]
        self.span, self.frames = (self.span[0] if self.frames else time, time), self.frames + 1

    def __str__(self) -> str:
        unit, form = (" (s)", ".9g") if self.is_timed else ("", ".0f")
        rows = [["track", f"start{unit}", f"end{unit}", "frames", f"first {self.angle}", "last", "mean"]]
        rows[0] += ["mean elevation"] * self.has_elevations + ["mean power", ""]
        for number, track in sorted(self._tracks.items()):
            x, y, elevation, power = track.sums / track.frames
            mean = np.rad2deg(np.arctan2(y, x))
            degrees = [track.first_deg, track.last_deg, mean % 360 if self.angle == "bearing" else mean]
            cells = [format(value, "z.1f") for value in degrees + [elevation] * self.has_elevations]
            times = [format(time, form) for time in (track.start, track.end)]
            rows.append([str(number), *times, str(track.frames), *cells, f"{power:.4g}", ""])
        count = len(self._tracks)
        heading = f"{count} track{'s' * (count != 1)} in {self.frames:,} frame{'s' * (self.frames != 1)}."
        return "\n".join([heading, "", *aligned(rows), ""] if count else [heading])
