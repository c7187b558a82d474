"""`mesa-jax bench`: trials a second on this device, beside the error and the first call's time."""

import dataclasses
import itertools
import json
from pathlib import Path
from typing import Annotated, Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import count_workers
from mesa_jax._settings import jax_settings
from mesa_jax.arrays.geometries import parse_array
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import flag, parse_numbers, switch
from mesa_jax.cli.study import method_names
from mesa_jax.cli.study_table import aligned
from mesa_jax.io.writers import check_target
from mesa_jax.studies import settings
from mesa_jax.studies.experiments import load_experiment
from mesa_jax.studies.methods import Method
from mesa_jax.studies.pools import describe_machine
from mesa_jax.studies.study import MAX_TRIALS, Study
from mesa_jax.studies.throughput import PRECISIONS, SAMPLE, Row, measure

_FORMAT_VERSION = 1
# The batches, the precisions and the repeats. Each row compiles for seconds, so a quick run has few.
_FULL, _QUICK = ("1,64,4096,65536", "double,single", 5), ("1,4096", "double", 3)


def bench(
    array: Annotated[str, flag("INDICES|NAME", "As for estimate, with lengths in wavelengths.")] = "mra:6",
    angles: Annotated[str | None, flag("LIST", "The sources' azimuths. The default is Experiment 2's seven.")] = None,
    snr: Annotated[float, flag("DB", "Each source over the noise.")] = 10.0,
    snapshots: Annotated[int, flag("L", "The snapshots behind each covariance.")] = 200,
    batch: Annotated[str | None, flag("LIST", f"Trials in a call. The default is {_FULL[0]}.")] = None,
    methods: Annotated[
        str | None, flag("A,B", "Methods, as a study names them. The default is MESA and MUSIC.")
    ] = None,
    precision: Annotated[str | None, flag("LIST", f"The default is {_FULL[1]}.")] = None,
    quick: Annotated[bool, switch("--quick", f"Fewer repeats, and by default batches {_QUICK[0]} in double.")] = False,
    as_json: Annotated[bool, switch("--json", "Print one JSON object, with the device and the versions.")] = False,
    plot: Annotated[Path | None, flag("IMAGE", "Draw speed and error against the batch: .png, .pdf or .svg.")] = None,
    overwrite: Annotated[bool, switch("--overwrite", "Let --plot replace a file.")] = False,
) -> None:
    """Measure trials a second on this machine's GPU or CPU.

    Beside each figure stand the error over the Cramer-Rao bound and the time of the first call, which compiles.
    """
    batches, precisions, repeats = _QUICK if quick else _FULL
    with naming_flags():
        if plot is not None:
            check_target(plot, overwrite, options.PLOT_FORMATS)
        study = _study(array, angles, snr, snapshots, methods)
        chosen = _precisions(precisions if precision is None else precision)
        cases = [*itertools.product(study.methods, chosen, _batches(batches if batch is None else batch))]
    count = study.points[0].num_sources
    scene = f"{count} source{'s' * (count > 1)} on {array}, {snr:g} dB, {snapshots:,} snapshots"
    reference = _reference()
    rows: list[Row] = []
    try:
        with jax_settings({"jax_enable_compilation_cache": False}), _progress.showing():
            compilation_cache.reset_cache()  # or it would stay in use, and a first call would not compile
            for method, kind, size in cases:
                _progress.doing(f"timing {method.key}, {kind}, batch {size:,}", len(rows) + 1, len(cases))
                rows.append(measure(study, method, kind, size, repeats, reference))
    finally:  # after Ctrl-C, the rows so far
        if rows:
            print(_as_json(study, rows) if as_json else _as_table(scene, rows, repeats), flush=True)
    for row in rows:
        if row.differing_from_cpu:
            case = f"{row.method}, {row.precision}, batch {row.batch:,}"
            say(f"Warning: {case}: {row.differing_from_cpu} of {SAMPLE} answers differ from the CPU's.")
    if plot is not None:
        _draw(rows, f"{scene}\n{_device()}", plot)


def _study(array: str, angles: str | None, snr: float, snapshots: int, methods: str | None) -> Study:
    sensors, seven = parse_array(array), load_experiment(2)
    if angles is not None:
        directions = parse_numbers("--angles", angles, "-20,5,30")
    elif len(seven.frequencies) <= sensors.max_sources:
        directions = seven.array.to_angles_deg(seven.frequencies).tolist()
    else:
        raise InputError(f"{array} cannot locate the seven default sources. Give fewer, such as --angles=-20,30.")
    study = Study(array=sensors, angles_deg=directions, snr_db=snr, num_snapshots=snapshots)
    if methods is None:
        rivals = [method for method in map(Method, ("ss_music", "music")) if not study.obstacle(method)]
        return dataclasses.replace(study, methods=["mesa", *rivals[:1]])
    study = study.with_methods(method_names(methods))
    for method in study.methods:
        if not method.locates:
            raise InputError(f"{method.key} only counts the sources, so it has no error to set beside its speed.")
    return study


def _batches(text: str) -> list[int]:
    numbers = parse_numbers("--batch", text, "1,64,4096")
    return sorted({settings.whole("--batch", number, high=MAX_TRIALS) for number in numbers})


def _precisions(text: str) -> list[str]:
    names = list(dict.fromkeys(text.lower().replace(",", " ").split()))
    if not names or not PRECISIONS.keys() >= set(names):
        raise InputError(f"--precision takes double, single or both; got {text!r}.")
    return names


def _reference() -> Any:
    """The CPU, if the default device is another."""
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        say("Warning: The answers are not checked against the CPU's, since JAX_PLATFORMS leaves it out.")
        return None


def _device() -> str:
    device = jax.local_devices()[0]
    cores = count_workers([device])
    return f"CPU, {cores} core{'s' * (cores > 1)}" if device.platform == "cpu" else str(device.device_kind)


def _as_json(study: Study, rows: list[Row]) -> str:
    machine, scene = describe_machine(), study.data_record()
    record = {"format_version": _FORMAT_VERSION, "device": _device(), "system": machine["system"]}
    record |= {"versions": machine["versions"], "scene": {key: scene[key] for key in scene if key != "precision"}}
    return json.dumps(record | {"rows": [row._asdict() for row in rows]}, indent=1)


def _as_table(scene: str, rows: list[Row], repeats: int) -> str:
    checked = any(row.differing_from_cpu is not None for row in rows)
    headings = ["method", "precision", "batch", "trials/s", "spread", "RMSE/bound", "first call s", "memory MB"]
    headings += ["unlike CPU"] * checked
    table = [[row.method, row.precision, f"{row.batch:,}", *_figures(row)][: len(headings)] for row in rows]
    versions = describe_machine()["versions"]
    notes = [f"trials/s is the median of {repeats} repeats, and the spread runs from the slowest to the fastest."]
    notes += [f"'unlike CPU' counts the answers that differ from the CPU's, among {SAMPLE}."] * checked
    title = f"{scene}\n{_device()}; mesa-jax {versions['mesa-jax']}, JAX {versions['jax']}"
    return "\n\n".join([title, aligned([headings, *table]), "\n".join(notes)])


def _figures(row: Row) -> list[str]:
    if row.memory_bytes is None:
        return ["does not fit", *"-" * 5]
    return [
        _three_figures(row.trials_per_second),
        f"{_three_figures(row.slowest_trials_per_second)} - {_three_figures(row.fastest_trials_per_second)}",
        "-" if row.rmse_over_bound is None else f"{row.rmse_over_bound:.2f}",
        f"{row.first_call_seconds:.1f}",
        _three_figures(row.memory_bytes / 1e6),
        str(row.differing_from_cpu),
    ]


def _three_figures(value: float | None) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _draw(rows: list[Row], title: str, path: Path) -> None:
    from mesa_jax.plots.style import save_figure
    from mesa_jax.plots.throughput import plot_throughput

    if all(row.trials_per_second is None for row in rows):
        say(f"No batch fits in memory, so {path} was not drawn.")
    else:
        say(f"Wrote {save_figure(plot_throughput(rows, title), path)}")
