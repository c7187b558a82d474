"""The questions that tell the kinds of array apart, and that nothing else asks them."""

import re
from pathlib import Path

import numpy as np

import mesa_jax as mj
from mesa_jax.arrays import kinds


def test_each_array_is_of_one_kind():
    angles = np.arange(-60, 61, 10)
    table = mj.MeasuredArray(np.exp(1j * np.outer([0, 1], np.sin(np.radians(angles)))), angles)
    questions = kinds.has_grid, kinds.has_positions, kinds.is_measured, kinds.is_array
    answers = [[ask(value) for ask in questions] for value in (mj.ula(3), mj.circular(3, 0.3), table, "ula:3")]
    assert answers == [[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 0]]


def test_no_other_module_tests_an_arrays_class():
    for path in Path(mj.__file__).parent.rglob("*.py"):
        if path != Path(kinds.__file__):
            assert not re.search(r"isinstance\([^)]*(Any|Linear|Sensor|Measured)Array", path.read_text()), path
