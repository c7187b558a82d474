"""Arrays from their names in text."""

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
    with pytest.raises(mj.InputError, match="in metres"):
        parse_array(text)


@pytest.mark.parametrize(
    "text",
    ["circular:5", "circular:5,0", "circular:5,nan", "circular:5.5,1", "circular:5,1km", "ula:4mm", "0,0.5", "4"],
)
def test_text_that_is_no_array(text):
    with pytest.raises(mj.InputError, match="Cannot read the array"):
        parse_array(text)
