"""Which of a file's variables holds the recording."""

import math

from mesa_jax.recordings.formats.stored import Stored, listed


def choose_variable(
    arrays: list[Stored], variable: str | None, num_sensors: int | None, may_hold_more: bool = False
) -> Stored:
    """The variable that is named, or else the only one that fits. Complex ones come before real ones."""
    if not arrays:
        raise ValueError("The file holds no numeric array.")
    if variable is not None:
        if not arrays[0].name:
            raise ValueError("This format has no named variables; leave out `variable`.")
        for stored in arrays:
            if variable.strip("/") in (stored.name, stored.name.replace("/", ".")):
                return stored
        raise ValueError(f"There is no numeric variable {variable!r}. The file holds {listed(arrays)}.")
    if len(arrays) == 1:
        return arrays[0]
    plural = [stored for stored in arrays if math.prod(stored.shape) > 1]
    preferred = [stored for stored in plural if stored.is_complex] or plural
    fitting = [stored for stored in preferred if num_sensors is None or num_sensors in stored.shape]
    fitting = fitting or preferred * may_hold_more
    if len(fitting) > 1:
        raise ValueError(f"Several variables fit: {listed(fitting)}. Choose one with `variable`.")
    if not fitting:
        wanted = "a recording" if num_sensors is None else f"an array of {num_sensors} sensors"
        raise ValueError(f"No variable fits {wanted}. The file holds {listed(arrays)}. Check `array` or `variable`.")
    return fitting[0]
