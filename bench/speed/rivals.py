"""The default solver beside other ways to the same answer, on the same trials."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mesa_jax as mj
from bench import reference
from bench.scenes import Trials, draw, experiment, rmse_over_bound, solver
from bench.speed.stacked_music import stacked_music
from bench.speed.timing import Row, best_seconds
from mesa_jax import solver as parts
from mesa_jax._kernels.factorisations import cholesky, inverse
from mesa_jax._kernels.subspace import root_music
from mesa_jax._kernels.toeplitz import restrict, toeplitz
from mesa_jax.model.likelihood import gaussian_nll

# A method and how many trials it gets: a slow one is timed on few, which makes its RMSE rough.
Entrant = tuple[Callable[[np.ndarray], Any], int]


def compare(count: int) -> list[Row]:
    """One row for each method in each of three scenes."""
    few, some = min(count, 12), min(count, 512)
    seven, coherent = experiment(2, 10, count), experiment(5, 20, count)
    uniform = draw(mj.ula(10), [-0.2, -0.1, 0.2], 10, 100, count)
    paper, exact = (solver(seven.array, 7, options=mj.MesaOptions.paper(exact_projection=on)) for on in (False, True))
    rows = _race(
        "Experiment 2, 10 dB",
        seven,
        {
            "NumPy loop of Algorithm 1": (_looped(lambda *trial: reference.mesa(*trial).frequencies, seven), few),
            "NumPy loop of coarray root-MUSIC": (_looped(reference.coarray_root_music, seven), some),
            "plain vmap of Algorithm 1, with eigh": (jax.jit(jax.vmap(partial(_plain_mesa, seven))), few),
            "paper mode, exact projection": (lambda block: mj.map_trials(exact, block).frequencies, few),
            "paper mode": (lambda block: mj.map_trials(paper, block).frequencies, some),
            "stacked NumPy coarray MUSIC": (lambda block: stacked_music(block, seven.array.indices, 7), count),
        },
    )
    loop = _looped(lambda *trial: reference.mesa(*trial).frequencies, coherent)
    rows += _race("Experiment 5, 20 dB", coherent, {"NumPy loop of Algorithm 1": (loop, min(few, 6))})
    if find_spec("doa_py") is None:
        print("doa_py is left out: install it with `pip install doa_py`.")
        return rows
    return rows + _race("ula(10), 3 sources, 10 dB", uniform, {"doa_py root-MUSIC": (_doa_py(uniform, some), some)})


def _race(scene: str, trials: Trials, others: dict[str, Entrant]) -> list[Row]:
    default = solver(trials.array, trials.num_sources)
    entrants = {"mesa": (lambda block: mj.map_trials(default, block).frequencies, len(trials.covariances)), **others}
    found: dict[str, Any] = {}

    def work(name: str) -> None:
        method, count = entrants[name]
        found[name] = np.asarray(method(trials.covariances[:count]))

    times = best_seconds([partial(work, name) for name in entrants], repeats=3)
    rates = {name: len(found[name]) / time for name, time in zip(entrants, times, strict=True)}
    return [
        {
            "scene": scene,
            "method": name,
            "trials": len(found[name]),
            "trials/s": rate,
            "mesa's speed-up": rates["mesa"] / rate,
            "RMSE / bound": rmse_over_bound(found[name], trials),
        }
        for name, rate in rates.items()
    ]


def _looped(method: Callable[..., np.ndarray], trials: Trials) -> Callable[[np.ndarray], Any]:
    return lambda block: [method(covariance, trials.array.indices, trials.num_sources) for covariance in block]


def _plain_mesa(trials: Trials, covariance: jax.Array) -> jax.Array:
    """Algorithm 1 as two nested `while_loop`s, which `vmap` makes wait for the slowest trial of each."""
    grid, count, eye = trials.array.indices, trials.num_sources, jnp.eye(len(covariance))
    sample = covariance * count / jnp.mean(jnp.diagonal(covariance).real)
    data = cholesky(sample)

    def mm_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, state, model, _, value, _ = carry
        surrogate = parts.majorize(data, inverse(model), grid)

        def admm_step(inner: tuple[Any, ...]) -> tuple[Any, ...]:
            state, info = parts.step(inner[1], surrogate, grid, count)
            return inner[0] + 1, parts.balance_penalty(state, info), info, parts.has_converged(state, info, 1e-4, 1e-5)

        _, state, info, _ = jax.lax.while_loop(lambda c: (c[0] < 1000) & ~c[3], admm_step, admm_step((0, state)))
        noise_power = parts.update_noise(info.primal.z, data, grid, surrogate.weight_trace)
        model = restrict(info.primal.t, grid) + noise_power * eye
        return number + 1, state, model, info.primal.t, gaussian_nll(model, sample), value

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        return (carry[0] < 2) | ((carry[0] < 20) & (jnp.abs(carry[4] - carry[5]) > 1e-5 * jnp.abs(carry[4])))

    first = 0, parts.init(data, grid), sample, jnp.zeros(trials.array.aperture, complex), 0.0, 0.0
    return root_music(toeplitz(jax.lax.while_loop(unfinished, mm_step, first)[3]), count)


def _doa_py(trials: Trials, count: int) -> Callable[[np.ndarray], Any]:
    """It takes snapshots, so it is given the fewest whose covariance about their mean is the trial's."""
    from doa_py.algorithm import root_music as their_root_music
    from doa_py.arrays import C, UniformLinearArray

    array = UniformLinearArray(m=trials.array.num_sensors, dd=0.5)
    roots = np.linalg.cholesky(trials.covariances[:count].conj())  # its steering vectors have the opposite sign
    snapshots = np.concatenate([roots, -roots], axis=2)
    return lambda _: [np.sin(their_root_music(data, trials.num_sources, array, C, "rad")) / 2 for data in snapshots]
