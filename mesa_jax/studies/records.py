"""The types of what a study stores: `study.json`, `method.json` and the arrays of a block.

Their field names are the file format. A field may be added, but never renamed.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import jax
import numpy as np


class PointRecord(TypedDict):
    """One point of a sweep. An infinite `value` is written `"inf"`.

    `predicted` has the summary's predicted columns, and the flags of the `model` for which they hold.
    """

    value: float | str
    num_sources: int
    predicted: NotRequired[dict[str, Any]]


class StudyRecord(TypedDict):
    """The content of `study.json`.

    `study` is the `Study.data_record`, `methods` lists the keys in the order first run, and `runs` describes each
    run's machine. A study in parts has `split` and `sweep`. Any other has `points`, and unless its array is a
    `LinearArray`, the `FieldOfView` as `view`. `exact_array` has the values that `study` rounds.
    """

    format: str
    format_version: int
    title: str | None
    study: dict[str, Any]
    swept: str
    in_degrees: bool
    methods: list[str]
    runs: list[dict[str, Any]]
    points: NotRequired[list[PointRecord]]
    view: NotRequired[dict[str, Any]]
    exact_array: NotRequired[dict[str, Any]]
    split: NotRequired[str]
    sweep: NotRequired[dict[str, list[Any]]]


class MethodRecord(TypedDict):
    """The content of `method.json`. An absent `revision` is 1, `locates` true, and `keep` "all".

    `definition` is the `Method.definition`, and `source_counts` lists the source counts to which the method applies.
    With `min_outliers`, `stops` has each point's trial count, which is an upper limit until the point has stopped.
    """

    key: str
    title: str
    definition: dict[str, Any]
    revision: NotRequired[int]
    num_trials: int
    locates: NotRequired[bool]
    source_counts: list[int]
    keep: NotRequired[str]
    min_outliers: NotRequired[int]
    stops: NotRequired[list[int]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trials:
    """The results of a block of trials, as JAX or NumPy arrays whose first axis is the trial.

    A field is None where it does not apply or was not read. docs/studies.md describes each.
    """

    # The estimate, with its sources in the order of the true ones.
    frequencies: Any = None
    angles_deg: Any = None
    elevations_deg: Any = None
    powers: Any = None
    standard_errors_deg: Any = None
    elevation_standard_errors_deg: Any = None
    errors: Any = None
    errors_deg: Any = None
    noise_power: Any = None
    nll: Any = None
    status: Any = None
    count: Any = None
    iterations: Any = None
    mm_steps: Any = None
    nll_history: Any = None
    search_miss: Any = None
    # The truth, from the trial's `Draw`.
    true_frequencies: Any = None
    true_angles_deg: Any = None
    true_elevations_deg: Any = None
    true_powers: Any = None
    true_noise_power: Any = None
    true_gains: Any = None
    true_noise_powers: Any = None
    true_nll: Any = None
    sample_powers: Any = None
    crb: Any = None
    # For the whole block. Only a summed one has `sums`.
    sums: Any = None
    seconds_per_trial: Any = None
    compile_seconds: Any = None
    device: Any = None
    # The trial's number. It follows from the block's name, so only a summed block stores it.
    trial: Any = None

    def arrays(self) -> dict[str, Any]:
        """Return the fields that are present, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def per_trial(self) -> dict[str, Any]:
        """Return the fields that have a value for each trial, by name."""
        return {name: values for name, values in self.arrays().items() if values.ndim and name != "sums"}

    def select(self, index: np.ndarray | int) -> "Trials":
        """Return the trials at this index or mask. The values for the whole block are kept."""
        return dataclasses.replace(self, **{name: values[index] for name, values in self.per_trial().items()})


def join_trials(blocks: Sequence[Trials]) -> Trials:
    """Return the blocks end to end, with the fields that each has for every trial."""
    arrays = [block.per_trial() for block in blocks]
    names = [name for name in arrays[0] if all(name in each for each in arrays)]
    return Trials(**{name: np.concatenate([each[name] for each in arrays]) for name in names})


def as_json(value: Any) -> Any:
    """Return the value with lists for tuples, and `"inf"` for infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(as_json, value))
    return "inf" if value == math.inf else value
