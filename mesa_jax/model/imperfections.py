"""The ways in which real data may depart from the ideal model, and what one trial made of them."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from mesa_jax.model.pytree import pytree

_PARTS = ("correlation", "unequal_noise", "sensor_errors", "diffuse_noise")


@pytree(*_PARTS)
@dataclass(frozen=True, kw_only=True)
class Model:
    """The imperfections to allow. Each trial takes on only those that its data ask for. All fields are static.

    Args:
        correlation: Sources may be correlated, in pairs or in groups of echoes. With bands they never are.
        unequal_noise: Each sensor may have a noise power of its own.
        sensor_errors: Each sensor may have an unknown gain and phase, on top of the array's own gains.
        diffuse_noise: Noise may also arrive from all directions, as in a room.

    Example:
        >>> Model.auto().sensor_errors
        True
    """

    correlation: bool = False
    unequal_noise: bool = False
    sensor_errors: bool = False
    diffuse_noise: bool = False

    def __post_init__(self) -> None:
        for name in _PARTS:
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} says whether to allow it: pass True or False; got {value!r}.")
            object.__setattr__(self, name, bool(value))

    @classmethod
    def auto(cls) -> "Model":
        """Allow all four."""
        return cls(correlation=True, unequal_noise=True, sensor_errors=True, diffuse_noise=True)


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


def plain(model: Model | None) -> Model:
    """The flags alone; ideal for None."""
    return IDEAL if model is None else Model(**{name: getattr(model, name) for name in _PARTS})
