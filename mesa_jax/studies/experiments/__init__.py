"""The seven experiments of Yang, Chen and Wu's paper, as ordinary study files."""

from pathlib import Path

from mesa_jax._checks import InputError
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


def load_experiment(number: int) -> Study:
    """The study for one of the paper's experiments."""
    if number not in FIGURES:
        raise InputError(f"The paper has experiments 1 to {len(FIGURES)}; got {number}.")
    return load_study(Path(__file__).with_name(f"experiment{number}.toml"))
