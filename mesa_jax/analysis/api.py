"""`analyse`: the whole way from a recording to an answer, and the `Analysis` that it returns.

describe    geometry.describe_sensors       the caller's words for the sensors: a Geometry
read        observation.read                open, frame, form covariances and screen (`frontend/`): a Recording
observe     observation.observe             the live channels and their array: an Observation
solve       search.solve                    count and fit a Job: a Solution
report      warnings.py, report.py          the warnings, the table, the record and the figure of a Result
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mesa_jax._checks import InputError, whole_number
from mesa_jax._progress import doing, showing
from mesa_jax._settings import double_precision
from mesa_jax.analysis import cache, report, search
from mesa_jax.analysis.geometry import describe_sensors
from mesa_jax.analysis.observation import adopt, as_corrections, observe, read, screen_geometry
from mesa_jax.analysis.solution import Job, Result
from mesa_jax.analysis.warnings import each_warning_once, warn_of_array, warn_of_result
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.frontend.recording import Recording
from mesa_jax.frontend.source import ReadOptions
from mesa_jax.inference.calibration import Calibration
from mesa_jax.inference.emitters import Emitters, checked_dynamic_range
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.fit import GoodnessOfFit
from mesa_jax.io.readers import as_path_list
from mesa_jax.io.stored import is_in_memory
from mesa_jax.model.estimate import IDEAL, Estimate, Model, model_flags, named_model
from mesa_jax.model.prior import Prior
from mesa_jax.solver.options import MesaOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRECISIONS = {"double": np.complex128, "single": np.complex64}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The answer for a recording, in NumPy arrays. It prints as the table of `mesa-jax estimate`.

    A stack's results have a leading axis of frames. If its sources were counted, each frame's own come first, and NaN
    fills the row.

    Attributes:
        warnings: Every reason that was found not to take the answer at face value.
    """

    warnings: tuple[str, ...]
    _result: Result
    _title: str

    @property
    def estimate(self) -> Estimate:
        """The sources and the noise."""
        return self._result.solution.estimate

    @property
    def errors(self) -> StandardErrors | None:
        """The estimate's standard errors; None for a covariance whose snapshot count is unknown."""
        return self._result.solution.errors

    @property
    def outlier_probability(self) -> np.ndarray | None:
        """Each source's chance of being in the wrong lobe; None where `errors` is."""
        outliers = self._result.solution.outliers
        return None if outliers is None else outliers.probability

    @property
    def fit(self) -> GoodnessOfFit:
        """The test of whether the estimate explains the data."""
        return self._result.solution.fit

    @property
    def emitters(self) -> Emitters:
        """How many emitters there are, and to which each source belongs."""
        return self._result.solution.emitters

    @property
    def recording(self) -> Recording:
        """What was read. Its notes hold every assumption, those about the array included."""
        return self._result.observation.recording

    @property
    def array(self) -> AnyArray:
        """The array that was solved: the live channels, at the recording's wavelengths, with any calibration."""
        return self._result.job.array

    @property
    def covariance(self) -> np.ndarray:
        """The covariance that goes with `array`: without `gains`, or any miswiring that was undone."""
        return self._result.job.covariance

    def to_dict(self) -> dict[str, Any]:
        """Return what `mesa-jax estimate --json` prints, as plain lists, numbers and text."""
        return report.as_record(self._result)

    def plot(self, frame: int = 0) -> "Figure":
        """Return a figure of the spectrum with the estimates and their intervals; of a stack, this frame's."""
        check_frame("`frame`", frame, self.recording)
        with double_precision(), cache.in_use():
            return report.as_figure(self._result, frame, self._title)

    def __repr__(self) -> str:
        return report.as_table(self._result)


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
    gains: Any = None,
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
        gains: The known complex gain of each channel that is read, such as -1 for an inverted receiver. They multiply
            any calibration's.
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
    parts = {"sector_deg": sector_deg, "power_spread_db": power_spread_db, "min_separation_deg": min_separation_deg}
    prior = _with_keywords("prior", Prior, prior, parts)
    effort = _with_keywords("options", MesaOptions, options, {"effort": effort}).effort
    range_db, read_options = checked_dynamic_range(dynamic_range_db), _read_options(recording, how)
    paths = [] if isinstance(recording, Recording) or is_in_memory(recording) else as_path_list(recording)
    issued: list[str] = []
    with double_precision(), showing() if progress else contextlib.nullcontext(), contextlib.ExitStack() as stack:
        with each_warning_once(issued):
            stack.enter_context(cache.in_use())
            doing("reading")
            geometry = describe_sensors(
                array,
                positions,
                spacing,
                speed,
                elevation=elevation,
                distance=distance,
                response=response,
                recording=paths or recording,
                variable=read_options.variable,
            )
            corrections = as_corrections(calibration, gains)
            if isinstance(recording, Recording):
                recording = adopt(recording, geometry)
            else:
                recording = read(
                    paths or recording, geometry, read_options, corrections, in_bands=corrections.allows_bands
                )
            observation = screen_geometry(observe(recording, geometry, corrections))
            allowed, notes = _choose_model(model, observation.array, recording.num_snapshots)
            observation = observation.with_notes(*notes)
            job = Job(
                covariance=observation.covariance.astype(_PRECISIONS[precision]),
                num_snapshots=recording.num_snapshots,
                array=observation.array,
                model=allowed,
                prior=prior,
                num_sources=num_sources,
                max_sources=max_sources,
                effort=effort,
                dynamic_range_db=range_db,
            )
            search.check_job(job)
            doing("checking the array")
            warn_of_array(job.array, prior.sector_deg, geometry.north_deg if bearings else None)
        if on_read is not None:
            on_read(observation.recording)
        with each_warning_once(issued):
            doing("fitting" if num_sources else "counting")
            result = Result(observation, job, search.solve(job), bearings)
            doing("checking the result")
            warn_of_result(result)
    on_host = jax.device_get(job.array)  # JAX's 64-bit arrays are of no use if the caller has them off.
    result = result._replace(observation=observation._replace(array=on_host), job=job._replace(array=on_host))
    title = " to ".join(dict.fromkeys(map(os.path.basename, paths[:1] + paths[-1:])))
    return Analysis(tuple(issued), result, title)


def check_frame(name: str, frame: int, recording: Recording) -> None:
    """Refuse a frame that the recording does not have."""
    (count,) = recording.covariance.shape[: -2 if recording.frequencies_hz is None else -3] or (1,)
    if whole_number(name, frame, 0) >= count:
        raise InputError(f"{name} must be from 0 to {count - 1}; got {frame}.")


def _read_options(recording: Any, keywords: dict[str, Any]) -> ReadOptions:
    if not isinstance(recording, Recording):
        return ReadOptions(**keywords)
    if given := [name for name, value in keywords.items() if value is not None]:
        raise InputError(f"`{given[0]}` says how to read, and a Recording is read already. Give it to load_recording.")
    return ReadOptions()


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


def _with_keywords(name: str, kind: Any, given: Any, parts: dict[str, Any]) -> Any:
    """Return the given settings, or the default ones, with those parts that have keywords of their own."""
    if given is not None and not isinstance(given, kind):
        raise InputError(f"`{name}` must be a {kind.__name__}; got {type(given).__name__}.")
    return dataclasses.replace(given or kind(), **{part: value for part, value in parts.items() if value is not None})


def _choose_model(model: Model | str | None, array: AnyArray, num_snapshots: Any) -> tuple[Model, list[str]]:
    """Return the model, which by default is auto where the snapshot count allows it, and any note on it."""
    if model in ("ideal", IDEAL) or (model is None and num_snapshots is None):
        return IDEAL, []
    if num_snapshots is None:
        raise InputError(
            '`model="auto"` weighs imperfections against chance, so it needs `num_snapshots` for a covariance.'
        )
    if isinstance(model, Model):
        return model_flags(model), []
    affordable = search.affordable_model(array)
    if affordable.sensor_errors:
        return affordable, []
    return affordable, ["On an array this large, each channel's own gain, phase and noise are not fitted."]
