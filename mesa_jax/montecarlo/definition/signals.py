"""Signals and noise that are not Gaussian, whose covariances have to be summed from their snapshots."""

from functools import partial
from typing import Any, NamedTuple

from mesa_jax.montecarlo.definition import values

_IMPULSE_READERS: values.Readers = {
    "share": partial(values.number, low=0, high=1),
    "power_db": partial(values.number, low=0, high=100),
}


class Signals(NamedTuple):
    """Whether the sources send QPSK; and the chance that a snapshot's noise is `power_db` stronger."""

    qpsk: bool = False
    share: float = 0.0
    power_db: float = 0.0

    @property
    def gaussian(self) -> bool:
        """Whether a covariance can be drawn without its snapshots."""
        return not (self.qpsk or self.share)


def read_signals(key: str, value: Any) -> str | None:
    """None for Gaussian signals, so that a study which names them is the same as one that does not."""
    name = values.text(key, value).lower()
    if name not in ("gaussian", "qpsk"):
        raise ValueError(f"{key} must be 'gaussian' or 'qpsk'; got {value!r}.")
    return name if name == "qpsk" else None


def read_impulses(key: str, value: Any) -> dict[str, float]:
    """The settings of impulsive noise."""
    given = values.settings(key, value, _IMPULSE_READERS)
    if given.keys() != _IMPULSE_READERS.keys():
        raise ValueError(f"{key} needs both of its keys, as in {{ share = 0.02, power_db = 30 }}; got {value!r}.")
    return given
