"""The ways in which real data may depart from the ideal model, and what one trial made of them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.coupling import REACH
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.likelihood.point import Point, groups_of
from mesa_jax.pytree import pytree

_PARTS = ("correlation", "unequal_noise", "sensor_errors", "diffuse_noise", "coupling", "unstructured")
# Every pair among five echoes. Each slot adds two unknowns to every step, in use or not.
_MOST_PAIRS = 10


@pytree(*_PARTS)
@dataclass(frozen=True, kw_only=True)
class Model:
    """The imperfections to allow. Each trial takes on only those that its data ask for. All fields are static.

    Args:
        correlation: Sources may be correlated, in pairs or in groups of echoes. With bands they never are.
        unequal_noise: Each sensor may have a noise power of its own.
        sensor_errors: Each sensor may have an unknown gain and phase, on top of the array's own gains.
        diffuse_noise: Noise may also arrive from all directions, as in a room.
        coupling: Near sensors may couple, by an amount that depends on their distance. With bands they never do.
        unstructured: There may be errors that no other term describes. They move no angle and widen the intervals, and
            another term is taken on only if it explains the data better than they do.

    Example:
        >>> Model.auto().sensor_errors
        True
    """

    correlation: bool = False
    unequal_noise: bool = False
    sensor_errors: bool = False
    diffuse_noise: bool = False
    coupling: bool = False
    unstructured: bool = False

    def __post_init__(self) -> None:
        for name in _PARTS:
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} says whether to allow it: pass True or False; got {value!r}.")
            object.__setattr__(self, name, bool(value))

    @classmethod
    def auto(cls) -> "Model":
        """Allow all six: coupling only where the shortest distances repeat, as on grids and circles."""
        return cls(**dict.fromkeys(_PARTS, True))


IDEAL = Model()


@pytree(*_PARTS)
@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel(Model):
    """An estimate's `Model`, with what is needed beside its public fields to rebuild its covariance exactly.

    These fields are those of `Point`, with the trial axes in front and powers in the input's units.
    """

    pairs: Array | None
    cross: Array | None
    sensors: Array | None
    widths: Array | None
    diffuse_on: Array | None
    coefficients: Array | None = None


def plain(model: Model | None) -> Model:
    """The flags alone; ideal for None."""
    return IDEAL if model is None else Model(**{name: getattr(model, name) for name in _PARTS})


def allowing(point: Point, model: Model, manifold: Manifold, num_sources: int) -> Point:
    """An ideal point of one trial, with room for the model's imperfections and none of them in use."""
    real, bands, sensors = point.noise.dtype, len(point.noise), len(manifold.cycles)
    if manifold.coherence is not None:
        point = point._replace(diffuse=jnp.zeros_like(point.noise), diffuse_on=jnp.zeros(1, bool))
    # With bands a pair has two unknowns in each. Talkers do not earn them, and surplus sources take minutes to pair.
    if model.correlation and bands == 1 and (slots := min(num_sources * (num_sources - 1) // 2, _MOST_PAIRS)):
        point = point._replace(pairs=jnp.full((2, slots, 1), -1, jnp.int32), cross=jnp.zeros((2, slots, bands), real))
    if groups := 2 * model.sensor_errors + model.unequal_noise:
        point = point._replace(sensors=jnp.zeros((groups, sensors, 1), real))
    if manifold.neighbours is not None:
        point = point._replace(coefficients=jnp.zeros((2, REACH, 1), real))
    return point._replace(widths=jnp.zeros((len(groups_of(point)), 1), real)) if groups_of(point) else point
