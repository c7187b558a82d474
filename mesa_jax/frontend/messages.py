"""How the stages of reading issue a warning, and the wording that they share."""

import inspect
import traceback
import warnings

import numpy as np
from numpy.typing import ArrayLike

REAL_SNAPSHOTS = (
    "The values are real, and real snapshots cannot tell an angle from its mirror image: that takes complex (I/Q) "
    "data. If they are sampled signals, give `sample_rate_hz` to take one frequency from them. If they are real and "
    "imaginary parts in turn, give `columns=real-imag`. If the imaginary parts were lost in saving, save them again."
)
SILENT = "The recording is silent: every channel is constant."
TOO_FEW_ALIVE = "Fewer than two channels are alive, so no direction can be found."


def warn(message: str | Warning) -> None:
    """Issue a `UserWarning` from the line of the user's code that called into the package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    outside = (level for level, name in enumerate(modules, 1) if not name.startswith(("mesa_jax.", "contextlib")))
    warnings.warn(message, stacklevel=next(outside, 1))


def name_channels(channels: ArrayLike) -> str:
    """Return text such as "channel 2" or "channels 0, 3"."""
    numbers = np.atleast_1d(channels)
    return f"channel{'s' * (numbers.size > 1)} {', '.join(map(str, numbers))}"
