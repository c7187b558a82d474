"""The example finds the sounds in the WAV file that it writes, and draws them."""

import numpy as np
import pytest

from examples import wideband

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_from_a_wav_file_to_a_plot(tmp_path):
    estimate = wideband.main(["--out", str(tmp_path / "plot.png")])
    np.testing.assert_allclose(estimate.angles_deg, [-110, 40], atol=1)
    low, high = np.argmax(estimate.band_powers, axis=0)
    assert low < high
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
