"""Move each sensor by up to a fifth of a wavelength to lower the Cramer-Rao bound for seven sources.

Run `python examples/move_sensors.py [FOLDER]`. It writes `move_sensors.png` there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import mesa_jax as mj

ARRAY = mj.mra(6)
SCENE = mj.Scene([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42], noise_power=0.1)
# The solver starts on the nominal grid, so the sensors must stay near it.
MAX_WAVELENGTHS = 0.2


def log_bound(offsets: Array) -> Array:
    """The logarithm of the least RMS frequency error with the sensors moved by these offsets."""
    return jnp.log(jnp.diagonal(mj.crb(SCENE, ARRAY.with_errors(position_offsets=offsets), 200)).mean()) / 2


def main(out: str | Path, *, updates: int = 200) -> tuple[float, float]:
    """Descend from the grid, and return the bound on the RMS frequency error before and after."""
    slope, optimiser = jax.jit(jax.value_and_grad(log_bound)), optax.adam(0.005)
    path = [jnp.zeros(ARRAY.num_sensors)]
    state = optimiser.init(path[0])
    for _ in range(updates):
        change, state = optimiser.update(slope(path[-1])[1], state)
        path.append(jnp.clip(path[-1] + change, -MAX_WAVELENGTHS, MAX_WAVELENGTHS))
    bounds = np.exp([slope(offsets)[0] for offsets in path])

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    falling, moving = figure.subplots(1, 2, subplot_kw={"xlabel": "Adam update"})
    falling.plot(bounds)
    falling.set_ylabel("bound on the RMS frequency error")
    moving.plot(np.array(path), label=list(map(str, ARRAY.indices)))
    moving.set_ylabel("offset (wavelengths)")
    figure.legend(title="sensor", loc="outside right")
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "move_sensors.png", dpi=150)
    return float(bounds[0]), float(bounds[-1])


if __name__ == "__main__":
    before, after = main(sys.argv[1] if len(sys.argv) > 1 else ".")
    print(f"Bound on the RMS frequency error: {before:.2e} on the grid, {after:.2e} after moving.")
