"""`analyse`: the whole answer for a recording, in one call."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mesa_jax._checks import InputError, checked_flag, whole_number
from mesa_jax._progress import doing, showing
from mesa_jax._settings import double_precision
from mesa_jax.analysis import cache, cautions, reading, solving
from mesa_jax.analysis.describing import described
from mesa_jax.analysis.findings import bearings_deg
from mesa_jax.analysis.job import Job
from mesa_jax.analysis.result import Analysis
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.frontend.load import Recording
from mesa_jax.inference.calibration import Calibration
from mesa_jax.inference.emitters import checked_range
from mesa_jax.io.calibration import load_calibration
from mesa_jax.io.readers import listed_paths
from mesa_jax.io.stored import is_in_memory
from mesa_jax.model.estimate import IDEAL, Model, named_model, plain
from mesa_jax.model.prior import Prior
from mesa_jax.solver.options import MesaOptions

_PRECISIONS = {"double": np.complex128, "single": np.complex64}


def analyse(
    recording: Any,
    array: AnyArray | str | None = None,
    *,
    num_sources: int | None = None,
    max_sources: int | None = None,
    dynamic_range_db: float | None = None,
    positions: Any = None,
    spacing: float | str | None = None,
    speed: float | None = None,
    elevation: bool = False,
    distance: bool = False,
    response: str | os.PathLike[str] | None = None,
    bearings: bool = False,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    model: Model | str | None = None,
    prior: Prior | None = None,
    sector_deg: Any = None,
    power_spread_db: float | None = None,
    min_separation_deg: float | None = None,
    options: MesaOptions | None = None,
    effort: float | None = None,
    precision: str = "double",
    progress: bool = True,
    on_read: Callable[[Recording], None] | None = None,
    **how: Any,
) -> Analysis:
    """Read a recording, count and locate its sources, and judge the result, as `mesa-jax estimate` does.

    It shares the command's compiled programs, and leaves JAX's settings as they were. It is not for use under `jit`.

    Args:
        recording: A path, several whose channels follow each other, a `Recording`, or a NumPy or JAX array of samples
            or covariances.
        array: All of the file's channels, or just those that are read: an array, or text such as "circular:6,46mm".
            By default the file's own.
        num_sources: Left out, the sources are counted.
        max_sources: The largest count to try.
        dynamic_range_db: As in `emitters`.
        positions: In place of `array`: numbers as for `SensorArray`, text such as "-113,36,76mm", or a CSV file.
        spacing: The step of a grid that is given as text: 0.5 by default, or such as "40mm".
        speed: In metres a second. With it, lengths with no unit are metres, those of an array object too.
        elevation: Whether to estimate elevations too.
        distance: Whether to estimate distances too, in the unit of the array's lengths.
        response: In place of `array`: a file of measured responses, as for `load_response`.
        bearings: Show compass bearings in the table, the dict and the plot.
        calibration: Of all the channels, or its file.
        model: "auto", "ideal" or a `Model`. The default is "auto" if the snapshot count is known.
        prior: As in `mesa`.
        sector_deg: Sets this part of the prior.
        power_spread_db: Likewise.
        min_separation_deg: Likewise.
        options: As in `mesa`.
        effort: Sets this part of the options.
        precision: The solver's arithmetic: "double" or "single".
        progress: Whether work that takes over two seconds says on standard error what it is doing.
        on_read: Called with the `Recording` and all its notes, once it is accepted and before it is solved.
        how: Any keyword of `load_recording`, such as `sample_rate_hz` or `channels`.
    """
    _check_choices(num_sources, max_sources, precision, model)
    dynamic_range_db = checked_range(dynamic_range_db)
    parts = {"sector_deg": sector_deg, "power_spread_db": power_spread_db, "min_separation_deg": min_separation_deg}
    prior, options = (
        _amended("prior", Prior, prior, parts),
        _amended("options", MesaOptions, options, {"effort": effort}),
    )
    paths = [] if isinstance(recording, Recording) or is_in_memory(recording) else listed_paths(recording)
    source, heard = paths or recording, dict[str, None]()
    with contextlib.ExitStack() as stack:
        stack.enter_context(double_precision())
        stack.enter_context(showing() if progress else contextlib.nullcontext())
        with _noting_warnings(heard):
            stack.enter_context(cache.in_use())
            doing("reading")
            geometry = described(array, positions, spacing, speed, elevation, source, how.get("variable"), response)
            geometry = geometry._replace(distance=geometry.distance or checked_flag("`distance`", distance))
            if calibration is not None and not isinstance(calibration, Calibration):
                calibration = load_calibration(calibration)
            read = reading.read(source, geometry, in_bands=reading.holds_in_bands(calibration), **how)
            observed = reading.observe(read, geometry, calibration)
            allowed, limits = _chosen_model(model, observed.array, read.num_snapshots)
            observed = observed.noting(*limits)
            covariance: np.ndarray = observed.covariance.astype(_PRECISIONS[precision])
            job = Job(covariance, read.num_snapshots, observed.array, allowed, prior)
            job.check(num_sources, max_sources)
            doing("checking the array")
            _warn(cautions.of_array(job, bearings))
        if on_read is not None:
            on_read(observed.recording)
        with _noting_warnings(heard):
            doing("fitting" if num_sources else "counting")
            found = solving.solve(job, num_sources, max_sources, options, dynamic_range_db)
            found |= {"bearings_deg": bearings_deg(found["angles_deg"])} if bearings else {}
            doing("checking the result")
            _warn(cautions.of_fit(found, job, observed.is_grid, is_explained=bool(observed.recording.faults)))
    names = dict.fromkeys(map(os.path.basename, paths[:1] + paths[-1:]))
    job = job._replace(array=jax.device_get(job.array))  # JAX's 64-bit arrays are of no use if the caller has them off.
    return Analysis(tuple(heard), job, observed, found, " to ".join(names))


def _check_choices(num_sources: int | None, max_sources: int | None, precision: str, model: Model | str | None) -> None:
    for name, value in (("`num_sources`", num_sources), ("`max_sources`", max_sources)):
        if value is not None:
            whole_number(name, value, 1)
    if num_sources is not None and max_sources is not None:
        raise InputError("`max_sources` limits counting, which `num_sources` turns off. Give one of them.")
    if precision not in _PRECISIONS:
        raise InputError(f"`precision` must be double or single; got {precision!r}.")
    if model is not None and not isinstance(model, Model):
        named_model(model)


def _amended(name: str, kind: Any, given: Any, parts: dict[str, Any]) -> Any:
    """The settings that were given, or the default ones, with those parts that have keywords of their own."""
    if given is not None and not isinstance(given, kind):
        raise InputError(f"`{name}` must be a {kind.__name__}; got {type(given).__name__}.")
    return dataclasses.replace(given or kind(), **{part: value for part, value in parts.items() if value is not None})


def _chosen_model(asked: Model | str | None, array: AnyArray, num_snapshots: Any) -> tuple[Model, list[str]]:
    """The model that is asked for, by default auto where the snapshot count allows it; and notes on it."""
    if asked in ("ideal", IDEAL) or (asked is None and num_snapshots is None):
        return IDEAL, []
    if num_snapshots is None:
        raise InputError(
            '`model="auto"` weighs imperfections against chance, so it needs `num_snapshots` for a covariance.'
        )
    if isinstance(asked, Model):
        return plain(asked), []
    model = solving.affordable_model(array)
    if model.sensor_errors:
        return model, []
    return model, ["On an array this large, each channel's own gain, phase and noise are not fitted."]


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=1)


@contextlib.contextmanager
def _noting_warnings(heard: dict[str, None]) -> Iterator[None]:
    """Note the block's warnings whatever the caller's filters are, and then give each once, from the caller's line."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        for one in caught:
            if not issubclass(one.category, UserWarning):
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
            elif str(one.message) not in heard:
                heard[str(one.message)] = None
                warnings.warn(one.message, stacklevel=4)
