"""Train a small network to weigh sensors whose noise is unequal, through `mesa`.

The network sees each channel's power and returns its weight. The weighted data go to `mesa` with the weights as the
array's gains. Run `python examples/learn_front_end.py [FOLDER]`. It writes `learn_front_end.png` there.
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
SCENE = mj.Scene([-0.2, -0.1, 0.2], noise_power=0)
HIDDEN = 8
Network = dict[str, Array]


@jax.jit(static_argnums=1)
def record(seed: int, trials: int) -> Array:
    """Covariances in which each sensor's noise power is drawn anew, from -10 to 15 dB."""
    power_key, signal_key, noise_key = jax.random.split(jax.random.key(seed), 3)
    noise_powers = 10 ** jax.random.uniform(power_key, (trials, 6, 1), minval=-1, maxval=1.5)
    signals = mj.simulate(signal_key, SCENE, ARRAY, 200, num_trials=trials)
    noise = jax.random.normal(noise_key, signals.shape, signals.dtype)
    return mj.sample_covariance(signals + jnp.sqrt(noise_powers) * noise)


def weigh(network: Network, excess: Array) -> Array:
    """The weights of channels whose powers exceed the quietest one's by these natural logarithms."""
    return jnp.exp(jnp.tanh(jnp.outer(excess, network["slopes"]) + network["biases"][None]) @ network["outputs"])


def log_error(network: Network, covariance: Array) -> Array:
    """The logarithm of one trial's RMS angle error."""
    powers = jnp.diagonal(covariance).real
    weights = weigh(network, jnp.log(powers / powers.min()))
    estimate = mj.mesa(covariance * jnp.outer(weights, weights), ARRAY.with_errors(gains=weights), 3)
    errors = jnp.nan_to_num(mj.paired_errors(estimate, SCENE, ARRAY), nan=180)
    return jnp.log(jnp.mean(errors**2)) / 2


def main(out: str | Path, *, trials: int = 256, updates: int = 100) -> tuple[float, float]:
    """Train from equal weights, and return the typical error in degrees on unseen trials before and after."""
    slope = jax.jit(jax.value_and_grad(lambda network, data: jax.vmap(log_error, (None, 0))(network, data).mean()))
    start = network = {"slopes": jnp.ones(HIDDEN), "biases": jnp.linspace(-2, 1, HIDDEN), "outputs": jnp.zeros(HIDDEN)}
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adam(0.02))
    update, state = jax.jit(optimiser.update), optimiser.init(network)
    for seed in range(1, updates + 1):
        change, state = update(slope(network, record(seed, trials))[1], state)
        network = optax.apply_updates(network, change)
    before, after = (float(jnp.exp(slope(tried, record(0, trials))[0])) for tried in (start, network))

    figure = Figure(figsize=(4.8, 3.2), layout="constrained")
    excess, axes = jnp.linspace(0, 2.4, 50), figure.subplots()
    for tried, style, label in [(start, "k--", f"equal: {before:.2f}"), (network, "-", f"learned: {after:.2f}")]:
        weights = weigh(tried, excess)
        axes.plot(10 * excess / np.log(10), 20 * np.log10(weights / weights[0]), style, label=label)
    axes.set(xlabel="channel power over the quietest (dB)", ylabel="weight (dB)")
    axes.legend(title="typical error (degrees)")
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "learn_front_end.png", dpi=150)
    return before, after


if __name__ == "__main__":
    before, after = main(sys.argv[1] if len(sys.argv) > 1 else ".")
    print(f"Typical angle error on unseen trials: {before:.3f} degrees with equal weights, {after:.3f} as learned.")
