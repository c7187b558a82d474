"""What `solve` found, as a dict of NumPy arrays: its frames, and the library's own results made from it.

The keys are `Estimate`'s fields, `standard_errors`, `goodness_of_fit`, `on_sector_edge`, `unresolved`, `num_emitters`,
`emitters` and those in `OF_OUTLIERS`; `source_count` if the sources were counted; `ideal` if the ideal model gives
another answer; and `model_state`, the arrays of a `FittedModel`. A stack has a leading axis of frames, and room for the
largest count of any frame. Each frame's own sources come first, and after them NaN, False for a mark or -1 for a label.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from mesa_jax.inference.errors import StandardErrors
from mesa_jax.model.estimate import Estimate, FittedModel, Info, Model

Fields = dict[str, Any]

OF_OUTLIERS = ("outlier_probability", "rival_angles_deg", "rival_elevations_deg")
# Their last axis is the sources.
_OF_SOURCES = (
    *("frequencies", "angles_deg", "elevations_deg", "bearings_deg", "powers", "band_powers", "correlation"),
    *("standard_errors", "doubtful", "on_sector_edge", "emitters", "unresolved", "distances"),
    *OF_OUTLIERS,
)
_OF_BANDS = ("band_noise_powers", "diffuse_power")


def own_counts(found: Fields) -> np.ndarray:
    """The number of sources in each frame; 0 in an invalid one."""
    return np.sum(~np.isnan(found["powers"]), axis=-1)


def trimmed(found: Fields, counts: np.ndarray, bands: int | None = None) -> Fields:
    """A program's fields without the slots that no frame uses, nor the bands that were only filled in."""
    largest = max(int(counts.max()), 0)
    own = np.arange(largest) < counts[..., None]

    def of_sources(leaf: np.ndarray) -> np.ndarray:
        mask = own if leaf.ndim == own.ndim else own[..., None, :]
        return np.where(mask, leaf[..., :largest], {"b": False, "i": -1}.get(leaf.dtype.kind, np.nan))

    found = found | {name: jax.tree.map(of_sources, found[name]) for name in found.keys() & _OF_SOURCES}
    if found["correlation"] is not None:
        found["correlation"] = np.where(own[..., None], found["correlation"][..., :largest, :], np.nan)
    if bands is not None:
        found |= jax.tree.map(lambda leaf: leaf[..., :bands], {name: found[name] for name in _OF_BANDS})
        found["band_powers"] = found["band_powers"][..., :bands, :]
    if largest < 2 and found["model_state"] is not None:
        found["model_state"] |= {"pairs": None, "cross": None}
    return found


def some_frames(found: Fields, which: Any, count: int | None = None) -> Fields:
    """The frames at this index of a stack, with the first `count` sources or with all."""
    chosen = jax.tree.map(lambda leaf: leaf[which], found | {"source_count": None, "model_state": None, "ideal": None})
    for name in chosen.keys() & _OF_SOURCES:
        chosen[name] = jax.tree.map(lambda leaf: leaf[..., :count], chosen[name])
    if chosen["correlation"] is not None:
        chosen["correlation"] = chosen["correlation"][..., :count, :]
    return chosen


def one_frame(found: Fields, frame: int) -> Fields:
    """One frame of a stack, with its own sources alone if they were counted."""
    is_counted = found.get("source_count") is not None
    return some_frames(found, frame, np.sum(~np.isnan(found["powers"][frame])) if is_counted else None)


def as_estimate(found: Fields, model: Model) -> Estimate:
    """The `Estimate`, whose model is the one allowed with what was made of it."""
    values = {field.name: found.get(field.name) for field in dataclasses.fields(Estimate)}
    fitted = None
    if (state := found.get("model_state")) is not None:
        given = vars(model) | state
        fitted = FittedModel(**{field.name: given.get(field.name) for field in dataclasses.fields(FittedModel)})  # type: ignore[arg-type]
    return Estimate(**values | {"info": Info(**found["info"]), "model": fitted})  # type: ignore[arg-type]


def as_errors(found: Fields) -> StandardErrors | None:
    """None if the snapshot count is unknown."""
    errors = found["standard_errors"]
    return errors and StandardErrors(**{"frequencies": None} | errors)
