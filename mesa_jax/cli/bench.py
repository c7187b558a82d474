"""`mesa-jax bench`: trials a second on this device, beside the error and the first call's time."""

import json
from pathlib import Path
from typing import Annotated, NamedTuple

import jax

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import count_workers
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import flag, parse_numbers, switch
from mesa_jax.cli.study import parse_methods
from mesa_jax.cli.study_table import align_table
from mesa_jax.io.writers import check_target
from mesa_jax.studies import validators
from mesa_jax.studies.pools import describe_machine
from mesa_jax.studies.study import MAX_TRIALS, Study
from mesa_jax.studies.throughput import PRECISIONS, SAMPLE_SIZE, Row, benchmark_study, measure_all

_FORMAT_VERSION = 1


class _Defaults(NamedTuple):
    batches: str
    precisions: str
    repeats: int


# Each row compiles for seconds, so a quick run has few.
_FULL, _QUICK = _Defaults("1,64,4096,65536", "double,single", 5), _Defaults("1,4096", "double", 3)


def bench(
    array: Annotated[str, flag("INDICES|NAME", "As for estimate, with lengths in wavelengths.")] = "mra:6",
    angles: Annotated[str | None, flag("LIST", "The sources' azimuths. The default is Experiment 2's seven.")] = None,
    snr: Annotated[float, flag("DB", "Each source over the noise.")] = 10.0,
    snapshots: Annotated[int, flag("L", "The snapshots behind each covariance.")] = 200,
    batch: Annotated[str | None, flag("LIST", f"Trials in a call. The default is {_FULL.batches}.")] = None,
    methods: Annotated[
        str | None, flag("A,B", "Methods, as a study names them. The default is MESA and MUSIC.")
    ] = None,
    precision: Annotated[str | None, flag("LIST", f"The default is {_FULL.precisions}.")] = None,
    quick: Annotated[
        bool, switch("--quick", f"Fewer repeats, and by default batches {_QUICK.batches} in double.")
    ] = False,
    as_json: Annotated[bool, switch("--json", "Print one JSON object, with the device and the versions.")] = False,
    plot: Annotated[Path | None, flag("IMAGE", "Draw speed and error against the batch: .png, .pdf or .svg.")] = None,
    overwrite: Annotated[bool, switch("--overwrite", "Let --plot replace a file.")] = False,
) -> None:
    """Measure trials a second on this machine's GPU or CPU.

    Beside each figure stand the error over the Cramer-Rao bound and the time of the first call, which compiles.
    """
    defaults = _QUICK if quick else _FULL
    with naming_flags():
        if plot is not None:
            check_target(plot, overwrite, options.PLOT_FORMATS)
        angles_deg = None if angles is None else parse_numbers("--angles", angles, "-20,5,30")
        study = benchmark_study(array, angles_deg, snr, snapshots, parse_methods(methods))
        precisions = _parse_precisions(defaults.precisions if precision is None else precision)
        batches = _parse_batches(defaults.batches if batch is None else batch)
    num_sources = study.points[0].num_sources
    scene = f"{num_sources} source{'s' * (num_sources > 1)} on {array}, {snr:g} dB, {snapshots:,} snapshots"
    rows: list[Row] = []
    try:
        with _progress.showing():
            for row in measure_all(study, precisions, batches, defaults.repeats):
                rows.append(row)
    finally:  # after Ctrl-C, the rows so far
        if rows:
            print(_as_json(study, rows) if as_json else _as_table(scene, rows, defaults.repeats), flush=True)
    for row in rows:
        if row.differing_from_cpu:
            case = f"{row.method}, {row.precision}, batch {row.batch:,}"
            say(f"Warning: {case}: {row.differing_from_cpu} of {SAMPLE_SIZE} answers differ from the CPU's.")
    if plot is not None:
        _save_plot(rows, f"{scene}\n{_device_name()}", plot)


def _parse_batches(text: str) -> list[int]:
    numbers = parse_numbers("--batch", text, "1,64,4096")
    return sorted({validators.integer("--batch", number, high=MAX_TRIALS) for number in numbers})


def _parse_precisions(text: str) -> list[str]:
    names = list(dict.fromkeys(text.lower().replace(",", " ").split()))
    if not names or not PRECISIONS.keys() >= set(names):
        raise InputError(f"--precision takes double, single or both; got {text!r}.")
    return names


def _device_name() -> str:
    device = jax.local_devices()[0]
    cores = count_workers([device])
    return f"CPU, {cores} core{'s' * (cores > 1)}" if device.platform == "cpu" else str(device.device_kind)


def _as_json(study: Study, rows: list[Row]) -> str:
    machine, scene = describe_machine(), study.data_record()
    record = {"format_version": _FORMAT_VERSION, "device": _device_name(), "system": machine["system"]}
    record |= {"versions": machine["versions"], "scene": {key: scene[key] for key in scene if key != "precision"}}
    return json.dumps(record | {"rows": [row._asdict() for row in rows]}, indent=1)


def _as_table(scene: str, rows: list[Row], repeats: int) -> str:
    is_checked = any(row.differing_from_cpu is not None for row in rows)
    headings = ["method", "precision", "batch", "trials/s", "spread", "RMSE/bound", "first call s", "memory MB"]
    headings += ["unlike CPU"] * is_checked
    table = [[row.method, row.precision, f"{row.batch:,}", *_cells(row)][: len(headings)] for row in rows]
    versions = describe_machine()["versions"]
    notes = [f"trials/s is the median of {repeats} repeats, and the spread runs from the slowest to the fastest."]
    notes += [f"'unlike CPU' counts the answers that differ from the CPU's, among {SAMPLE_SIZE}."] * is_checked
    title = f"{scene}\n{_device_name()}; mesa-jax {versions['mesa-jax']}, JAX {versions['jax']}"
    return "\n\n".join([title, align_table([headings, *table]), "\n".join(notes)])


def _cells(row: Row) -> list[str]:
    """Return a row's measurements as the cells of the table."""
    if row.memory_bytes is None:
        return ["does not fit", *"-" * 5]
    return [
        _three_digits(row.trials_per_second),
        f"{_three_digits(row.slowest_trials_per_second)} - {_three_digits(row.fastest_trials_per_second)}",
        "-" if row.rmse_over_bound is None else f"{row.rmse_over_bound:.2f}",
        f"{row.first_call_seconds:.1f}",
        _three_digits(row.memory_bytes / 1e6),
        str(row.differing_from_cpu),
    ]


def _three_digits(value: float | None) -> str:
    """Return the value to three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def _save_plot(rows: list[Row], title: str, path: Path) -> None:
    from mesa_jax.plots.style import save_figure
    from mesa_jax.plots.throughput import plot_throughput

    if all(row.trials_per_second is None for row in rows):
        say(f"No batch fits in memory, so {path} was not drawn.")
    else:
        say(f"Wrote {save_figure(plot_throughput(rows, title), path)}")
