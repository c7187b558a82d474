"""What `analyse` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mesa_jax._checks import InputError, whole_number
from mesa_jax._settings import double_precision
from mesa_jax.analysis import cache, fields, report
from mesa_jax.analysis.job import Job
from mesa_jax.analysis.reading import Observed
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.frontend.load import Recording
from mesa_jax.inference.emitters import Emitters
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.fit import GoodnessOfFit
from mesa_jax.model.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The answer for a recording, in NumPy arrays. It prints as the table of `mesa-jax estimate`.

    A stack's results have a leading axis of frames. If its sources were counted, each frame's own come first, and NaN
    fills the row.

    Attributes:
        warnings: Every reason that was found not to take the answer at face value.
    """

    warnings: tuple[str, ...]
    _job: Job
    _observed: Observed
    _found: fields.Fields
    _title: str

    @property
    def estimate(self) -> Estimate:
        """The sources and the noise."""
        return fields.as_estimate(self._found, self._job.model)

    @property
    def errors(self) -> StandardErrors | None:
        """The estimate's standard errors; None for a covariance whose snapshot count is unknown."""
        return fields.as_errors(self._found)

    @property
    def outlier_probability(self) -> np.ndarray | None:
        """Each source's chance of being in the wrong lobe; None where `errors` is."""
        return self._found["outlier_probability"]

    @property
    def fit(self) -> GoodnessOfFit:
        """The test of whether the estimate explains the data."""
        return GoodnessOfFit(**self._found["goodness_of_fit"])

    @property
    def emitters(self) -> Emitters:
        """How many emitters there are, and to which each source belongs."""
        return Emitters(self._found["num_emitters"], self._found["emitters"])

    @property
    def recording(self) -> Recording:
        """What was read. Its notes hold every assumption, those about the array included."""
        return self._observed.recording

    @property
    def array(self) -> AnyArray:
        """The array that was solved: the live channels, at the recording's wavelengths, with any calibration."""
        return self._job.array

    @property
    def covariance(self) -> np.ndarray:
        """The covariance that goes with `array`."""
        return self._job.covariance

    def to_dict(self) -> dict[str, Any]:
        """What `mesa-jax estimate --json` prints, as plain lists, numbers and text."""
        return report.as_record(self._found, self._job, self._observed)

    def plot(self, frame: int = 0) -> "Figure":
        """The spectrum with the estimates and their intervals; of a stack, this frame's."""
        from mesa_jax.analysis.drawing import draw

        check_frame("`frame`", frame, self.recording)
        style = {"bearings": "bearings_deg" in self._found, "frequencies_hz": self.recording.frequencies_hz}
        with double_precision(), cache.in_use():
            return draw(self._job, self._found, frame, self._title, **style)

    def __repr__(self) -> str:
        return report.as_table(self._found, self._job, self._observed)


def check_frame(name: str, frame: int, recording: Recording) -> None:
    """Refuse a frame that the recording does not have."""
    (count,) = recording.covariance.shape[: -2 if recording.frequencies_hz is None else -3] or (1,)
    if whole_number(name, frame, 0) >= count:
        raise InputError(f"{name} must be from 0 to {count - 1}; got {frame}.")
