"""The solver under a caller's own `jit`, with and without `compiler_options`: alone, and inside a training step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mesa_jax as mj
from bench.scenes import experiment
from bench.speed.timing import Row, best_seconds, seconds

_ARRAY, _SOURCES, _TRAINING_BATCH = mj.mra(6), 7, 256
_OPTIMISER = optax.adam(1e-4)


def compare(count: int) -> list[Row]:
    """Milliseconds a call on Experiment 2 at 10 dB. The solver alone is also timed under the package's own `jit`."""
    trials = experiment(2, 10, max(count // 2, _TRAINING_BATCH))
    covariances, truth = jnp.asarray(trials.covariances), trials.frequencies[0]

    def loss(covariances: jax.Array) -> jax.Array:
        return jnp.mean((_solve(covariances) - truth[None]) ** 2)

    def train(network: Callable[..., jax.Array], weights: Any, state: Any, batch: jax.Array) -> Any:
        gradient = jax.grad(lambda weights: loss(_filtered(batch, partial(network, weights))))(weights)
        change, state = _OPTIMISER.update(gradient, state)
        return optax.apply_updates(weights, change), state

    programs = {"solve": (_solve, covariances), "gradient": (jax.grad(loss), covariances)}
    for name, (network, shapes) in _NETWORKS.items():
        random = np.random.default_rng(0)
        weights = [jnp.asarray(random.standard_normal(shape) / np.prod(shape[:-1]) ** 0.5, "f4") for shape in shapes]
        title = f"training step, {name} of {sum(layer.size for layer in weights):,} weights"
        programs[title] = partial(train, network), weights, _OPTIMISER.init(weights), covariances[:_TRAINING_BATCH]
    rows = []
    for name, (function, *arguments) in programs.items():
        plain, tuned = (
            partial(jax.jit(function, compiler_options=on), *arguments) for on in ({}, mj.compiler_options())
        )
        firsts = seconds(plain), seconds(tuned)
        *times, own = best_seconds([plain, tuned, partial(_solve, arguments[-1])])
        rows.append(
            {
                "program": name,
                "trials": len(arguments[-1]),
                "plain jit (ms)": 1e3 * times[0],
                "with the options (ms)": 1e3 * times[1],
                "mesa alone, by its own jit (ms)": 1e3 * own,
                "first call, plain (s)": firsts[0],
                "first call, with the options (s)": firsts[1],
            }
        )
    return rows


def _solve(covariances: jax.Array) -> jax.Array:
    return mj.mesa(covariances, _ARRAY, _SOURCES).frequencies


def _filtered(covariances: jax.Array, network: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """`F R F^H`, with F the identity and a little of what the network makes of R."""
    planes = network(jnp.stack([covariances.real, covariances.imag], -1).astype(jnp.float32) / _SOURCES)
    mixing = jnp.eye(_ARRAY.num_sensors)[None] + 0.01 * jax.lax.complex(planes[..., 0], planes[..., 1])
    return mixing @ covariances @ mixing.conj().mT


def _perceptron(weights: list[jax.Array], planes: jax.Array) -> jax.Array:
    values = planes.reshape(len(planes), -1)
    for layer in weights[:-1]:
        values = jax.nn.gelu(values @ layer)
    return (values @ weights[-1]).reshape(planes.shape)


def _convolutional(weights: list[jax.Array], planes: jax.Array) -> jax.Array:
    layout = ("NHWC", "HWIO", "NHWC")
    convolve = partial(jax.lax.conv_general_dilated, window_strides=(1, 1), padding="SAME", dimension_numbers=layout)
    for layer in weights[:-1]:
        planes = jax.nn.gelu(convolve(planes, layer))
    return convolve(planes, weights[-1])


_NETWORKS = {
    "small perceptron": (_perceptron, [(72, 256), (256, 256), (256, 72)]),
    "large perceptron": (_perceptron, [(72, 2048), (2048, 2048), (2048, 2048), (2048, 72)]),
    "convolutional network": (_convolutional, [(3, 3, 2, 128), (3, 3, 128, 128), (3, 3, 128, 128), (3, 3, 128, 2)]),
}
