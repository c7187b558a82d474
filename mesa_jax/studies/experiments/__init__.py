"""The seven experiments of Yang, Chen and Wu's paper, as ordinary study files, and the time that they take."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mesa_jax._checks import InputError
from mesa_jax.studies.blocks import source_counts
from mesa_jax.studies.methods import select_methods
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import load_study

# For each experiment, the paper's numbers for the figures that it yields.
FIGURES = {
    1: {"likelihood": 1},
    2: {"error": 2},
    3: {"error": 3},
    4: {"error": 4},
    5: {"error": 5, "sources": 6},
    6: {"error": 7},
    7: {"error": 8},
}
# On one core: compiling a method for one source count, and a trial of the published algorithm on close sources.
_COMPILE_SECONDS, _CLOSE_SOURCES_SECONDS = 5.0, 0.25


def load_experiment(number: int) -> Study:
    """Return the study for one of the paper's experiments."""
    if number not in FIGURES:
        raise InputError(f"The paper has experiments 1 to {len(FIGURES)}; got {number}.")
    return load_study(Path(__file__).with_name(f"experiment{number}.toml"))


def reduce_experiment(
    study: Study, num_trials: int | None, method_names: Sequence[str] | None, without_slow: bool
) -> Study | None:
    """Return the experiment with this many trials and those of the named methods that apply, or None if none does.

    None for `num_trials` or `method_names` keeps the experiment's own.
    """
    named = study.methods if method_names is None else select_methods(study.methods, method_names)
    kept = [method for method in named if not (without_slow and method.is_slow) and not study.why_inapplicable(method)]
    return dataclasses.replace(study, methods=kept, num_trials=num_trials or study.num_trials) if kept else None


class Workload(NamedTuple):
    """The rough time of some experiments on one core, with and without their slow methods, and what those are."""

    seconds: float
    fast_seconds: float
    slow_trials: int
    slow_methods: list[str]


def estimate_workload(studies: Sequence[Study]) -> Workload:
    """Return the work in running these experiments from the start."""
    total_seconds, fast_seconds, slow_trials, slow_methods = 0.0, 0.0, 0, []
    for study in studies:
        for method in study.methods:
            counts = source_counts(study, method)
            trials = study.num_trials * sum(len(study.points_by_count[count]) for count in counts)
            is_close = study.swept == "separation" and method.estimator == "mesa_paper"
            seconds = trials * (_CLOSE_SOURCES_SECONDS if is_close else method.rough_seconds)
            seconds += len(counts) * _COMPILE_SECONDS
            total_seconds += seconds
            if method.is_slow:
                slow_trials += trials
                slow_methods.append(method.key)
            else:
                fast_seconds += seconds
    return Workload(total_seconds, fast_seconds, slow_trials, list(dict.fromkeys(slow_methods)))
