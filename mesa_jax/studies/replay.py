"""Drawing one trial of a stored study again, from the study's record alone wherever that describes its array."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.simulation.scene import Scene
from mesa_jax.studies import storage
from mesa_jax.studies.arrays import array_record, recorded_array
from mesa_jax.studies.blocks import Span
from mesa_jax.studies.records import StudyRecord
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import as_study
from mesa_jax.studies.worker import draw_again, excerpt_for

Replayed = tuple[np.ndarray, Scene, AnyArray]


def study_for_replay(
    folder: Path, record: StudyRecord, given: Study | str | os.PathLike[str] | None, split_value: Any
) -> Study:
    """Return the study of one part's folder: that part of the given one, which must agree, or else the record's."""
    if given is not None:
        study = as_study(given)
        part = study.parts.get(split_value, study)
        storage.check_same_study(folder, record, part, "Give the study that was run.")
        return part
    if (array := recorded_array(record["study"], record.get("exact_array", {}))) is None:
        raise InputError(
            f"{folder} holds only a digest of the array's coupling or measured response. Pass the study that was run, "
            "as study=."
        )
    of_array = array_record(array)
    settings = {name: _from_json(value) for name, value in record["study"].items() if name not in of_array}
    # No scene is refused for a function of the user's, whichever side of the array its sources are on.
    return Study(array=array, methods=lambda covariance, array, num_sources: None, **settings)


def replay_trial(study: Study, index: int, trial: int, is_robust: bool) -> Replayed:
    """Return the covariance, the scene and the array of this trial at the study's point number `index`."""
    point = study.points[index]
    group = study.points_by_count[point.num_sources]
    slot = trial * len(group) + group.index(point)
    span = Span(point.num_sources, slot, slot + 1)
    return *draw_again(excerpt_for(study, span), span, is_robust), study.array


def _from_json(value: Any) -> Any:
    """Return a recorded setting with infinity for `"inf"`."""
    if isinstance(value, dict):
        return {name: _from_json(item) for name, item in value.items()}
    return list(map(_from_json, value)) if isinstance(value, list) else math.inf if value == "inf" else value
