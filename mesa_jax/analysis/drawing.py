"""One frame's spectrum with its estimates and their intervals."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mesa_jax.analysis import cache
from mesa_jax.analysis.fields import Fields, as_errors, as_estimate, one_frame
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.kinds import has_grid
from mesa_jax.inference.spectrum import Spectrum, spectrum
from mesa_jax.plots.spectrum import plot_spectrum


def draw(job: Job, found: Fields, frame: int, title: str, **style: Any) -> Figure:
    """The figure of `plot_spectrum`, which takes `style`."""
    covariance: np.ndarray = job.covariance
    if job.frames:
        covariance, found = covariance[frame], one_frame(found, frame)
        title = f"{title}, frame {frame}" if title else f"Frame {frame}"
    if has_grid(job.array):
        curve: Spectrum = cache.program(spectrum, "spectrum", covariance, job.array)(covariance, job.array)
    else:  # Its grid follows from the positions, so they cannot be traced.
        curve = spectrum(covariance, job.array)
    return plot_spectrum(
        curve, as_estimate(found, job.model), as_errors(found), title=title, labels=found["emitters"], **style
    )
