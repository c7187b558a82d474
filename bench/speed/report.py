"""The benchmark's results as tables and as a figure."""

from pathlib import Path

from matplotlib.axes import Axes

from bench.scenes import print_row
from bench.speed.timing import Row
from mesa_jax.plots.style import line_style, new_figure, paper_style, save_figure


def print_table(title: str, rows: list[Row]) -> None:
    """Rows with the same keys as a Markdown table, to three figures."""
    if rows:
        print(f"\n## {title}\n")
        print_row(list(rows[0]), heading=True)
    for row in rows:
        print_row([_text(value) for value in row.values()])


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:#.3g}"
    return "" if value is None else str(value)


def plot(results: dict[str, list[Row]], path: Path) -> None:
    """A panel for each of the rivals and the aperture sweep that was run."""
    panels = {name: draw for name, draw in _PANELS.items() if results.get(name)}
    if not panels:
        return
    with paper_style():
        figure = new_figure(3.6 * len(panels), 2.9)
        for axes, (name, draw) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
            draw(axes, results[name])
    save_figure(figure, path, dpi=130)


def _rivals(axes: Axes, rows: list[Row]) -> None:
    rows = sorted((row for row in rows if row["scene"] == rows[0]["scene"]), key=lambda row: row["trials/s"])
    names = [row["method"].replace(" of ", " of\n") for row in rows]
    bars = axes.barh(names, [row["trials/s"] for row in rows], color=line_style(0)["color"], log=True)
    axes.bar_label(bars, [_text(row["trials/s"]) for row in rows], padding=2)
    axes.set(xlabel="Trials a second", title=rows[0]["scene"], xlim=(1, 100 * rows[-1]["trials/s"]))


def _apertures(axes: Axes, rows: list[Row]) -> None:
    apertures = [row["aperture"] for row in rows]
    axes.loglog(apertures, [1e3 / row["trials/s"] for row in rows], **line_style(0))
    axes.set_xticks(apertures, map(str, apertures))
    axes.set_xticks([], minor=True)
    axes.set(
        xlabel="Aperture N", ylabel="Milliseconds a trial", title=f"Growth exponent {rows[-1]['growth exponent']:.1f}"
    )


_PANELS = {"rivals": _rivals, "aperture": _apertures}
