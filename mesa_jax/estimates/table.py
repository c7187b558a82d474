"""Estimates as short tables of text."""

import math
from collections import Counter
from typing import Any

import jax
import numpy as np

# The heading and the format of each field that has a value for each source.
_COLUMNS = {
    "angles_deg": ("angle (deg)", "z.3f"),
    "elevations_deg": ("elevation (deg)", "z.3f"),
    "distances": ("distance", ".4g"),
    "frequencies": ("frequency", "z.5f"),
    "powers": ("power", ".4g"),
}
_MOST_TRIALS = 4


def cell(value: Any, form: str) -> str:
    """A number in this format, or a dash for NaN."""
    if form == ".2g" and 99 < value < math.inf:  # an error in degrees reads better without an exponent
        form = ".0f"
    return "-" if math.isnan(value) else format(float(value), form)


def aligned(rows: list[list[str]]) -> list[str]:
    """Numbers to the right, and the last column, which is words, to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]


def estimate_table(estimate: Any, statuses: dict[int, str]) -> str:
    """A row for each source of the first few trials. A tree that holds no estimate's numbers is given as its `repr`."""
    names = [name for name in _COLUMNS if getattr(estimate, name) is not None]
    parts = [estimate.status, estimate.noise_power, *(getattr(estimate, name) for name in names)]
    if not names or not all(isinstance(part, jax.Array | np.ndarray | np.generic) for part in parts):
        return repr(estimate)
    trials, shape = estimate.status.shape, parts[-1].shape
    if not shape or [part.shape for part in parts] != [trials] * 2 + [(*trials, shape[-1])] * len(names):
        return repr(estimate)
    heading = f"{shape[-1]} source{'s' * (shape[-1] != 1)}"
    heading += f" in each of {' x '.join(map(str, trials))} trial{'s' * (trials != (1,))}" if trials else ""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(estimate)):
        return f"{heading}, traced: the values are not known yet."
    if estimate.status.dtype.kind not in "iu" or not np.isin(np.asarray(estimate.status), list(statuses)).all():
        return repr(estimate)
    estimate, rows = jax.device_get(estimate), [["trial", "source", *(_COLUMNS[name][0] for name in names), ""]]
    for _, trial in zip(range(_MOST_TRIALS), np.ndindex(trials), strict=False):
        for source in range(shape[-1]):
            cells = [cell(getattr(estimate, name)[trial][source], _COLUMNS[name][1]) for name in names]
            is_doubtful = estimate.doubtful is not None and bool(estimate.doubtful[trial][source])
            rows.append([",".join(map(str, trial)), str(source + 1), *cells, "doubtful" * is_doubtful])
    lines = [f"{heading}.", *(aligned([row[not trials :] for row in rows]) if len(rows) > 1 else [])]
    if not trials:
        noise = cell(estimate.noise_power, ".4g")
        return "\n".join([*lines, f"Noise power {noise}. Status {statuses[int(estimate.status)]}."])
    counts = sorted(Counter(estimate.status.ravel().tolist()).items())
    lines += [f"... and {more:,} more."] if (more := estimate.status.size - _MOST_TRIALS) > 0 else []
    return "\n".join([*lines, f"Status: {', '.join(f'{count:,} {statuses[code]}' for code, count in counts)}."])
