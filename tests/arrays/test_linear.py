"""Lines on a grid: their conventions, refusals and warnings."""

import numpy as np
import pytest

import mesa_jax as mj


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"indices": [0, 1, 1, 4]}, r"indices \[1\].*repeated"),
        ({"indices": [0]}, "indices.*two"),
        ({"indices": 6}, "indices.*two"),
        ({"indices": [0, 0.5, 2]}, "indices.*whole"),
        ({"spacing": 0}, "spacing.*positive"),
        ({"gains": [1, 0]}, "gain.*zero"),
        ({"position_offsets": [0.0]}, "position_offsets.*2 sensors"),
    ],
)
def test_mistakes_are_refused_with_their_cause(arguments, cause):
    with pytest.raises(mj.InputError, match=cause):
        mj.LinearArray(**{"indices": [0, 1]} | arguments)


def test_ambiguous_arrays_draw_a_warning():
    with pytest.warns(UserWarning, match="factor 2"):
        mj.LinearArray([1, 3, 9])
    with pytest.warns(UserWarning, match="aliasing"):
        mj.ula(4, spacing=0.7)


def test_steering_follows_the_conventions():
    offsets, gains = np.array([0.01, 0, -0.02]), np.array([1, 2j, 0.5])
    array = mj.LinearArray([4, -1, 0], 0.4, position_offsets=offsets, gains=gains)
    wavelengths = 0.4 * np.array([4, -1, 0]) + offsets
    expected = gains * np.exp(2j * np.pi * wavelengths * np.sin(np.deg2rad(25)))
    np.testing.assert_allclose(array.steering(array.to_frequencies(25.0))[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(array.to_angles_deg(np.array([0.2, -0.4])), [30, -90])
