"""Place five sensors on a line by descending the predicted error, and by descending the bound, and try both.

Run `python examples/design_array.py [FOLDER]`. It writes `design_array.png` there.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import mesa_jax as mj

SNR_DB, NUM_SNAPSHOTS, MAX_WAVELENGTHS = 0, 30, 8
jit = partial(jax.jit, compiler_options=mj.compiler_options())


def random_angles(random: np.random.Generator, count: int) -> np.ndarray:
    """Pairs of sources within 60 degrees of broadside, and at least 30 degrees apart."""
    return np.sort(random.uniform(-60, 30, (count, 2))) + np.array([[0, 30]])


def predicted_error(array: mj.SensorArray, scene: mj.Scene) -> Array:
    """The mean squared error to expect, outliers included."""
    return mj.predict_errors(scene, array, NUM_SNAPSHOTS).rmse_deg ** 2


def bound(array: mj.SensorArray, scene: mj.Scene) -> Array:
    """The Cramer-Rao bound on it, which sees no outlier."""
    return jnp.diagonal(mj.crb(scene, array, NUM_SNAPSHOTS)).mean()


def design(error: Callable[..., Array], positions: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """Descend a mean squared error, on new scenes at each update. The angles are `(updates, scenes, sources)`."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, len(angles_deg)))

    def loss(positions: Array, angles_deg: Array) -> Array:
        scenes = jax.vmap(lambda angles: mj.Scene.from_angles(angles, SNR_DB))(angles_deg)
        return jnp.log(jax.vmap(partial(error, mj.SensorArray(positions)))(scenes).mean())

    @jit
    def update(positions: Array, state: optax.OptState, angles_deg: Array) -> tuple[Array, optax.OptState]:
        change, state = optimiser.update(jax.grad(loss)(positions, angles_deg), state)
        return jnp.clip(positions + change, -MAX_WAVELENGTHS / 2, MAX_WAVELENGTHS / 2), state

    moved, state = jnp.asarray(positions), optimiser.init(positions)
    for batch in angles_deg:
        moved, state = update(moved, state, batch)
    return np.sort(moved)


@jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def errors_in_trials(positions: Array, key: Array, angles_deg: Array) -> Array:
    """Each source's error in degrees, for MESA on one sample covariance. A failure costs more than any answer."""
    array, scene = mj.SensorArray(positions), mj.Scene.from_angles(angles_deg, SNR_DB)
    estimate = mj.mesa(mj.simulate_covariance(key, scene, array, NUM_SNAPSHOTS), array, scene.num_sources)
    return jnp.abs(jnp.nan_to_num(mj.paired_errors(estimate, scene, array), nan=180))


def main(out: str | Path, *, trials: int = 20_000, updates: int = 200, seed: int = 0) -> dict[str, float]:
    """Design from a roughly uniform line, and return each array's RMSE in degrees, in trials on unseen scenes."""
    random = np.random.default_rng(seed)
    start = np.linspace(-1, 1, 5) + random.uniform(-0.1, 0.1, 5)
    training = random_angles(random, 16 * updates).reshape(updates, 16, 2)
    designs = {
        "start": start,
        "by the bound": design(bound, start, training),
        "by the prediction": design(predicted_error, start, training),
    }
    unseen = jax.random.split(jax.random.key(seed), trials), random_angles(random, trials)
    errors = {name: np.ravel(errors_in_trials(positions, *unseen)) for name, positions in designs.items()}
    rmse = {name: float(np.sqrt(np.mean(values**2))) for name, values in errors.items()}

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, positions in designs.items():
        left.plot(positions, [name] * len(positions), "o", alpha=0.6)
        right.ecdf(errors[name], complementary=True, label=f"{name}: {rmse[name]:.2f}")
    left.set(xlabel="position (wavelengths)", ylim=(2.5, -0.5))
    right.set(xlabel="error (degrees)", ylabel="share of errors that are larger", xscale="log", yscale="log")
    right.set_xlim(0.01, 180)
    figure.legend(title="RMSE (degrees)", loc="outside right upper")
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "design_array.png", dpi=150)
    return rmse


if __name__ == "__main__":
    for name, value in main(sys.argv[1] if len(sys.argv) > 1 else ".").items():
        print(f"RMSE on unseen scenes, {name}: {value:.2f} degrees")
