"""The wording that the stages of reading share."""

import numpy as np
from numpy.typing import ArrayLike

REAL_SNAPSHOTS = (
    "The values are real, and real snapshots cannot tell an angle from its mirror image: that takes complex (I/Q) "
    "data. If they are sampled signals, give `sample_rate_hz` to take one frequency from them. If they are real and "
    "imaginary parts in turn, give `columns=real-imag`. If the imaginary parts were lost in saving, save them again."
)
SILENT = "The recording is silent: every channel is constant."
TOO_FEW_ALIVE = "Fewer than two channels are alive, so no direction can be found."


def name_channels(channels: ArrayLike) -> str:
    """Return text such as "channel 2" or "channels 0, 3"."""
    numbers = np.atleast_1d(channels)
    return f"channel{'s' * (numbers.size > 1)} {', '.join(map(str, numbers))}"
