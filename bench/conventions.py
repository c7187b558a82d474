"""Draw the picture of the conventions in the docs. Run `python -m bench.conventions`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mesa_jax.plots.style import line_style, new_figure, paper_style, save_figure

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "conventions.png"
BLUE, ORANGE, GREEN = (line_style(index)["color"] for index in range(3))
# Where x, y and z point on the page, from above and obliquely.
ABOVE, OBLIQUE = np.eye(3)[:, :2], np.array([[0.96, -0.12], [0.28, 0.42], [0, 0.95]])
ORIGIN = np.zeros(2)


def towards(azimuth: Any, elevation: Any = 0, view: np.ndarray = ABOVE) -> np.ndarray:
    around, up = np.radians(np.broadcast_arrays(azimuth, elevation))
    return np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], axis=-1) @ view


def arrow(axes: Axes, start: np.ndarray, end: np.ndarray, colour: str = "k") -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0})


def label(axes: Axes, place: Any, text: str, colour: str = "k") -> None:
    axes.text(place[0], place[1], text, color=colour, ha="center", va="center")


def arc(axes: Axes, points: np.ndarray, colour: str) -> None:
    axes.plot(*points[:-1].T, color=colour)
    arrow(axes, points[-3], points[-1], colour)


def frame(axes: Axes, title: str, caption: str, view: np.ndarray, names: str = "xy") -> None:
    axes.set(xlim=(-1.3, 1.4), ylim=(-1.6, 1.4), aspect="equal", title=title)
    axes.axis("off")
    label(axes, (0, -1.4), caption)
    for name, way in zip(names, view, strict=False):
        arrow(axes, ORIGIN, 1.2 * way, "0.4")
        label(axes, 1.2 * way + 0.1 * way / np.linalg.norm(way), f"${name}$")


def source(axes: Axes, place: np.ndarray, *, image: bool = False) -> None:
    axes.plot(*np.stack([ORIGIN, place]).T, color="0.6" if image else "k", linestyle=":" if image else "-")
    axes.plot(*place, "*", markersize=10, color="0.6" if image else "k", markerfacecolor="w" if image else "k")


def ring(axes: Axes) -> None:
    frame(axes, "A ring, from above", "Sensor 0 of circular() is on $+x$.\nBearings run from 0° to 360°.", ABOVE)
    for number, way in enumerate(towards(np.arange(5) * 72)):
        axes.plot(*0.3 * way, "ko", markersize=3.5)
        label(axes, 0.43 * towards(72 * number - 14 * (number == 0)), str(number), "0.3")
    source(axes, 1.15 * towards(50))
    arc(axes, 0.62 * towards(np.linspace(0, 50)), BLUE)
    arc(axes, 0.88 * towards(np.linspace(0, -310, 200)), GREEN)
    label(axes, (1.03, 0.36), "azimuth\n50°", BLUE)
    label(axes, (0, -1.02), "bearing 310°", GREEN)


def line(axes: Axes) -> None:
    frame(axes, "A line, from above", "A LinearArray lies along $y$,\nand reports the front, $x \\geq 0$.", ABOVE)
    axes.fill(*1.05 * towards(np.linspace(-90, 90)).T, color=BLUE, alpha=0.1, linewidth=0)
    for index in (0, 1, 4, 6):
        axes.plot(0, 0.25 * index - 0.8, "ko", markersize=3.5)
        label(axes, (-0.12, 0.25 * index - 0.8), str(index), "0.3")
    source(axes, 1.05 * towards(40))
    source(axes, 1.05 * towards(140), image=True)
    arc(axes, 0.45 * towards(np.linspace(0, 40)), BLUE)
    label(axes, (0.74, 0.2), "azimuth", BLUE)
    label(axes, (0.55, -0.12), "broadside", "0.3")
    label(axes, (-0.85, 0.9), "mirror image", "0.5")


def plane(axes: Axes) -> None:
    frame(axes, "A plane, with elevation", "A horizontal array reports\nthe upper half, $z \\geq 0$.", OBLIQUE, "xyz")
    axes.fill(*towards(np.linspace(0, 360, 99), 0, OBLIQUE).T, facecolor="none", edgecolor="0.6", linewidth=0.6)
    dome = np.concatenate([towards(np.linspace(0, 180)) * [1, 1.04], towards(np.linspace(196, 376), 0, OBLIQUE)])
    axes.fill(*dome.T, color=BLUE, alpha=0.1, linewidth=0)
    up, foot, down = (towards(140, elevation, OBLIQUE) for elevation in (45, 0, -45))
    source(axes, up)
    source(axes, down, image=True)
    axes.plot(*np.stack([ORIGIN, foot]).T, color="0.4", linewidth=0.6)
    arc(axes, 0.45 * towards(np.linspace(0, 140), 0, OBLIQUE), BLUE)
    arc(axes, 0.8 * towards(140, np.linspace(0, 45), OBLIQUE), ORANGE)
    label(axes, (0.66, 0.14), "azimuth", BLUE)
    label(axes, (-0.85, 0.56), "elevation", ORANGE)
    label(axes, down - [0.1, 0.2], "mirror image", "0.5")


def main() -> None:
    with paper_style():
        figure = new_figure(8.4, 3.7)
        for draw, axes in zip((ring, line, plane), figure.subplots(1, 3), strict=True):
            draw(axes)
    print(f"Wrote {save_figure(figure, PICTURE, dpi=150)}.")


if __name__ == "__main__":
    main()
