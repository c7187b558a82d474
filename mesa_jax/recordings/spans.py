"""Times as people give them, and the part of a recording that they pick."""

import math
import re

from mesa_jax.recordings.formats.stored import ENDLESS
from mesa_jax.recordings.layout import Frames

Time = int | str
_SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_TIME = re.compile(rf"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*({'|'.join(_SECONDS)})?")


def count_in(name: str, time: Time, rate: float | None, unit: str = "samples", least: int = 1) -> int:
    """The samples in a time such as "0.25s", or a bare whole number as it is."""
    match = _TIME.fullmatch(str(time).strip().lower()[:100])
    if match is None or not math.isfinite(float(match[1])) or not (match[2] or float(match[1]).is_integer()):
        raise ValueError(f"`{name}` takes a time, such as 12s or 250ms, or a whole number of {unit}; got {time!r}.")
    if match[2] and rate is None:
        fix = "Give" if unit == "frames" else "Give `sample_rate_hz`, or"
        raise ValueError(f"`{name}` is a time, and these {unit} have no rate. {fix} a bare number of {unit}.")
    count = round(min(float(match[1]) * (_SECONDS[match[2]] * rate if match[2] and rate else 1), ENDLESS))
    if count < least:
        raise ValueError(f"`{name}` must hold at least one of the {unit}; got {time!r}.")
    return count


def chosen_span(
    total: int, start: Time | None, duration: Time | None, rate: float | None, unit: str
) -> tuple[range, list[str]]:
    """The samples or frames from `start` for `duration`, as far as there are any, and a note on them."""
    if start is None and duration is None:
        return range(total), []
    first = 0 if start is None else count_in("start", start, rate, unit, least=0)
    if first >= total:
        length = f"{total:,} {unit}" + (f", or {total / rate:.6g} s" if rate else "")
        raise ValueError(f"`start` of {start} is past the end: the recording has {length}.")
    wanted = total - first if duration is None else count_in("duration", duration, rate, unit)
    span = range(first, min(first + wanted, total))
    if span.stop == ENDLESS:
        return span, [f"Left out the first {first:,} {unit}."]
    times = f" ({span.start / rate:.6g} to {span.stop / rate:.6g} s)" if rate else ""
    ending = ", where the recording ends" * (len(span) < wanted)
    return span, [f"Used {unit} {span.start:,} to {span.stop - 1:,}{times}{ending}."]


def within(whole: Frames, frames: range, samples: range) -> Frames:
    """These frames and samples alone."""

    def moved(span: range, part: slice) -> slice:
        return slice(span[part].start, span[part].stop)

    shape = (len(frames), whole.shape[1], len(samples))
    return Frames(shape, lambda which, part: whole.read(moved(frames, which), moved(samples, part)), whole.cost)
