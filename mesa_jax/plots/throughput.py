"""The figure of `mesa-jax bench`: speed and error against the batch size."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mesa_jax.plots.style import line_style, new_figure, paper_style, plain_text
from mesa_jax.studies.throughput import Row

# Above this, errors span enough to need a logarithmic axis.
_MAX_LINEAR_RATIO = 10


def plot_throughput(rows: Sequence[Row], title: str) -> Figure:
    """Draw the trials solved in a second, with the range of the repeats, and below them the RMSE over the bound."""
    curves: dict[str, list[Row]] = {}
    for row in rows:
        if row.trials_per_second is not None:
            curves.setdefault(f"{row.method}, {row.precision}", []).append(row)
    with paper_style():
        figure = new_figure(4.6, 4.8)
        speed, error = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
        for index, (label, curve) in enumerate(curves.items()):
            batches, style = [row.batch for row in curve], line_style(index)
            ranges = [row.slowest_trials_per_second for row in curve], [row.fastest_trials_per_second for row in curve]
            speed.loglog(batches, [row.trials_per_second for row in curve], label=label, **style)
            speed.vlines(batches, *ranges, color=style["color"])
            error.plot(batches, [row.rmse_over_bound for row in curve], **style)
        error.axhline(1, color="black", linewidth=0.6)
        if max(row.rmse_over_bound or 0 for row in rows) > _MAX_LINEAR_RATIO:
            error.set_yscale("log")
        else:
            error.set_ylim(0, 1.1 * error.get_ylim()[1])
        sizes = sorted({row.batch for row in rows})
        error.set_xticks(sizes, [f"{size:,}" for size in sizes])
        error.set_xticks([], minor=True)
        error.set(xlabel="Trials in a batch", ylabel="RMSE / bound")
        speed.set(ylabel="Trials a second", title=plain_text(title))
        figure.legend(loc="outside lower center", ncols=2)
    return figure
