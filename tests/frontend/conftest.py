"""The frames of a file or a stream, as `mesa-jax track` reads them."""

import pytest

from mesa_jax.frontend.frames import plan_frames
from mesa_jax.frontend.recording import read_frames
from mesa_jax.frontend.source import ReadOptions, open_source


@pytest.fixture
def frames_of():
    """Return a generator of each frame's time and `Recording`. It takes the keywords of `load_recording`."""

    def read(origin, array=None, frame=None, **keywords):
        with open_source(origin, array, ReadOptions(**keywords)) as source:
            yield from read_frames(source, plan_frames(source, frame))

    return read
