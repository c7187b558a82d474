"""The examples that train through the solver and the bound learn something at a small size, and draw it."""

import pytest

from examples import learn_calibration, learn_front_end, move_sensors

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize(
    "example, size, max_ratio",
    [
        (learn_calibration, {"trials": 16, "updates": 30}, 0.5),
        (learn_front_end, {"trials": 32, "updates": 15}, 0.8),
        (move_sensors, {"updates": 40}, 0.95),
    ],
    ids=["calibration", "front end", "sensors"],
)
def test_the_error_falls(tmp_path, example, size, max_ratio):
    before, *after = example.main(tmp_path, **size)
    assert max(after) < max_ratio * before
    (plot,) = tmp_path.iterdir()
    assert plot.read_bytes().startswith(b"\x89PNG")
