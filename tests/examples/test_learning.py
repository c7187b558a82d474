"""The examples that train through the solver and the bound learn something at a small size, and draw it."""

import numpy as np
import pytest

from examples import design_array, learn_calibration, learn_front_end

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    "example, size, max_ratio",
    [
        (learn_calibration, {"trials": 16, "updates": 30}, 0.5),
        (learn_front_end, {"trials": 32, "updates": 15}, 0.8),
    ],
    ids=["calibration", "front end"],
)
def test_the_error_falls(tmp_path, example, size, max_ratio):
    before, *after = example.main(tmp_path, **size)
    assert max(after) < max_ratio * before
    (plot,) = tmp_path.iterdir()
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_bound_draws_sensors_apart():
    """Only the example's descent, since its other programs are slow to compile. `bench.prediction` runs all of it."""
    start, angles_deg = np.linspace(-1, 1, 5), design_array.random_angles(np.random.default_rng(0), 20)
    assert np.ptp(design_array.design(design_array.bound, start, angles_deg[:, None])) > 1.5 * np.ptp(start)
