"""Reports of tracks: a summary and a figure, in memory that does not grow with the frames, and a CSV file."""

import contextlib
import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mesa_jax.analysis.tracks import TrackedFrame
from mesa_jax.model.estimate import align_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A figure shows no more points than this. Beyond it, every other frame is dropped.
_MAX_POINTS = 20_000


@dataclass
class _Totals:
    """One track so far. `sums` holds the cosines and the sines of its angles, its elevations and its powers."""

    start: float
    first_deg: float
    end: float = 0
    last_deg: float = 0
    frames: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros(4))


@dataclass
class History:
    """Each track's totals, which print as a table.

    Attributes:
        angle: What the direction is called: "angle", "azimuth" or "bearing".
        span: The times of the first and the last frame.
        points: What the figure draws: a frame's number and time, an id, an angle and an elevation.
    """

    is_timed: bool
    angle: str
    has_elevations: bool
    frames: int = 0
    span: tuple[float, float] = (0, 0)
    points: list[tuple[float, ...]] = field(default_factory=list)
    _tracks: dict[int, _Totals] = field(default_factory=dict)
    _stride: int = 1

    def add(self, frame: TrackedFrame) -> None:
        """Take in one frame."""
        time, tracks = frame.time, frame.tracks
        angles: Any = tracks.angles_deg if frame.bearings_deg is None else frame.bearings_deg
        elevations = 0 * angles if tracks.elevations_deg is None else tracks.elevations_deg
        for number, angle, elevation, power in zip(tracks.ids.tolist(), angles, elevations, tracks.powers, strict=True):
            track = self._tracks.setdefault(number, _Totals(time, angle))
            track.end, track.last_deg, track.frames = time, angle, track.frames + 1
            track.sums += np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle)), elevation, power
            if self.frames % self._stride == 0:
                self.points.append((self.frames, time, number, angle, elevation))
        if len(self.points) > _MAX_POINTS:
            self._stride *= 2
            self.points = [point for point in self.points if point[0] % self._stride == 0]
        self.span, self.frames = (self.span[0] if self.frames else time, time), self.frames + 1

    def plot(self, title: str) -> "Figure":
        """Return the figure of direction against time."""
        from mesa_jax.plots.tracks import plot_tracks

        _, times, ids, angles, elevations = np.reshape(self.points, (-1, 5)).T
        panels = {self.angle: angles} | ({"elevation": elevations} if self.has_elevations else {})
        return plot_tracks(times, ids, panels, self.span, "Time (s)" if self.is_timed else "Frame", title)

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
        return "\n".join([heading, "", *align_rows(rows), ""] if count else [heading])


@contextlib.contextmanager
def csv_writer(path: Path) -> Iterator[Callable[[TrackedFrame], None]]:
    """Give a function that writes a frame's rows. A file that exists is replaced only once there is a frame."""
    with open(path, "a", newline="", encoding="utf-8") as file:
        rows, is_started = csv.writer(file, lineterminator="\n"), False

        def write(frame: TrackedFrame) -> None:
            nonlocal is_started
            columns = frame.columns()
            if not is_started:
                file.truncate(0)
                rows.writerow(["time_s", *(name.replace("s_deg", "_deg").removesuffix("s") for name in columns)])
                is_started = True
            rows.writerows([frame.time, *row] for row in zip(*(one.tolist() for one in columns.values()), strict=True))
            file.flush()

        yield write
