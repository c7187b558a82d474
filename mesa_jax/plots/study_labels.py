"""What the figures of a study share: the names and looks of its methods and keys, its title and its legend."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

from mesa_jax.montecarlo.definition.catalogue import CATALOGUE
from mesa_jax.montecarlo.results.reading import StudyResults
from mesa_jax.plots.style import line_style, plain_text

QUANTITIES = {
    "snr_db": ("SNR", "dB"),
    "num_snapshots": ("Snapshots", ""),
    "num_sources": ("Marked", ""),
    "separation": ("Separation", "cycles per grid step"),
    "separation_deg": ("Separation", "degrees"),
    "correlation": ("Modulus of the correlation", ""),
    "gain_error_db": ("Deviation of the sensors' gains", "dB"),
    "phase_error_deg": ("Deviation of the sensors' phases", "degrees"),
    "noise_spread_db": ("Deviation of the sensors' noise powers", "dB"),
    "coupling": ("Coupling of neighbours", ""),
    "array": ("Array", ""),
}
# The characters of a title that fit in an inch.
_TITLE_LETTERS = 12.2


def styles_of(results: StudyResults) -> dict[str, dict[str, Any]]:
    """A built-in method looks the same in every figure. Others take the looks that are left."""
    fixed = {key: number for number, key in enumerate(CATALOGUE) if key in results.methods}
    spare = (number for number in range(len(results.methods) + len(fixed)) if number not in fixed.values())
    return {key: line_style(fixed[key] if key in fixed else next(spare)) for key in results.methods}


def title_of(results: StudyResults, key: str) -> str:
    """A method's name in a figure."""
    return plain_text(results.methods[key]["title"])


def place_label(place: dict[str, Any]) -> str:
    """Swept values in words."""
    return ", ".join(
        plain_text(value) if key == "array" else f"{QUANTITIES[key][0]}: {value:g} {QUANTITIES[key][1]}".strip()
        for key, value in place.items()
    )


def finish(figure: Figure, results: StudyResults, handles: list[Any]) -> None:
    """The title, and a legend below the axes, where it can hide no data."""
    labels, width = [handle.get_label() for handle in handles], figure.get_figwidth()
    columns = max(1, min(int(width / 1.5), int(14.4 * width) // (max(map(len, labels), default=0) + 6)))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3.2)
    if results.record["title"]:
        title = plain_text(textwrap.fill(results.record["title"], int(_TITLE_LETTERS * width), max_lines=3))
        if figure.axes[0].get_title():
            figure.suptitle(title, fontsize=9)
        else:
            figure.axes[0].set_title(title)
