"""The standard geometries, and arrays from their names in text."""

import re

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.geometries import parse_array, parse_layout


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Circular: 5, 0.42", lambda: mj.circular(5, 0.42)),
        ("rectangular:4,3", lambda: mj.rectangular(4, 3, 0.3)),
        ("rectangular:4,3,.4", lambda: mj.rectangular(4, 3, 0.4)),
        ("0,1,1,3", lambda: mj.SensorArray([0, 0.3, 0.3, 0.9])),
    ],
)
def test_arrays_off_a_grid(text, expected):
    np.testing.assert_allclose(parse_array(text, 0.3).positions, expected().positions)


@pytest.mark.parametrize("text", ["circular:6,46mm", "circular:6,4.6 cm", "circular:6 0.046M", "rectangular:2,3,46mm"])
def test_a_size_in_metres(text):
    assert parse_layout(text).size == (pytest.approx(0.046), True)
    with pytest.raises(mj.InputError, match="metres"):
        parse_array(text)


@pytest.mark.parametrize(
    "text",
    [
        "circular:5",
        "circular:5,0",
        "circular:5,nan",
        "circular:5.5,1",
        "circular:5,1km",
        "ula:4mm",
        "0,0.5",
        "4",
        "nested:4",
    ],
)
def test_text_that_is_no_array(text):
    with pytest.raises(mj.InputError, match=f"'{re.escape(text)}'.*nested:4,4"):
        parse_array(text)


def test_the_papers_arrays():
    assert np.array_equal(mj.mra(6).indices, np.array([1, 2, 7, 10, 12, 14]) - 1)
    assert np.array_equal(mj.nested(4, 4).indices, np.array([1, 2, 3, 4, 5, 10, 15, 20]) - 1)
    assert mj.ula(10).indices == tuple(range(10))


@pytest.mark.parametrize(("sensors", "span"), list(enumerate([1, 3, 6, 9, 13, 17, 23, 29, 36, 43, 50, 58, 68, 79], 2)))
def test_minimum_redundancy_arrays_have_the_known_span_and_no_hole(sensors, span):
    array = mj.mra(sensors)
    assert (array.num_sensors, array.coarray) == (sensors, tuple(range(span + 1)))


def test_a_coprime_coarray_has_holes():
    assert mj.coprime(3, 5).coarray == (0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 12)
    assert mj.coprime(5, 3, extended=True).coarray[:18] == tuple(range(18))


@pytest.mark.parametrize(
    ("text", "indices"),
    [("3, -1,0", (3, -1, 0)), ("ULA:3", (0, 1, 2)), ("nested:1,2", (0, 1, 3)), ("mra:4", (0, 1, 4, 6))],
)
def test_arrays_by_name(text, indices):
    assert parse_array(text).indices == indices


def test_a_coprime_pair_with_a_common_factor_is_refused():
    with pytest.raises(mj.InputError, match=r"factor.*4 and 6"):
        mj.coprime(4, 6)
