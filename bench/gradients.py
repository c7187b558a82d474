"""The cost of the implicit derivative in Experiment 2, and that batches of it finish: `python -m bench.gradients`."""

import argparse
import faulthandler
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mesa_jax as mj

ARRAY = mj.mra(6)
FREQUENCIES = np.array([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42])
MAX_RATIO = 1.5
# Enough trials for jaxlib to split a batched LAPACK call over its threads, which is what can hang.
HANG_TRIALS = 300
# A run that takes this long, compilation included, has hung.
HANG_SECONDS = 900


def loss(covariance: Array, offsets: Array | None = None) -> Array:
    """The squared frequency error, summed over the trials that converged."""
    estimate = mj.mesa(covariance, ARRAY.with_errors(position_offsets=offsets), len(FREQUENCIES))
    errors = estimate.frequencies - jnp.broadcast_to(FREQUENCIES, estimate.frequencies.shape)
    return jnp.sum(jnp.where((estimate.status == mj.Status.CONVERGED)[..., None], errors, 0) ** 2)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """The wall and processor seconds of one call."""
    wall, processor = time.perf_counter(), time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - wall, time.process_time() - processor


def cost_ratio(covariances: Array, repeats: int) -> float:
    """The best wall time of value and gradient over that of the value. The two alternate, to share any drift."""
    programs = {"value": jax.jit(loss), "value and gradient": jax.jit(jax.value_and_grad(loss))}
    times = np.array([[timed(program, covariances) for program in programs.values()] for _ in range(1 + repeats)])
    best = times[1:].min(0)
    for name, first, (wall, processor) in zip(programs, times[0, :, 0], best, strict=True):
        print(f"{name:<20}{wall:8.3f} s wall {processor:8.3f} s processor   (first call {first:.0f} s)", flush=True)
    return best[1, 0] / best[0, 0]


def batches_finish(covariances: Array) -> bool:
    """Whether batched first and second derivatives in the sensor positions are finite. A hang ends the process."""
    finite = True
    for derivative in (jax.grad, jax.hessian):
        program = jax.jit(jax.vmap(derivative(loss, argnums=1), (0, None)))
        arguments = covariances, jnp.zeros(ARRAY.num_sensors)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        finite &= bool(jnp.isfinite(program(*arguments)).all())
        seconds = timed(program, *arguments)[0]
        faulthandler.cancel_dump_traceback_later()
        print(f"jit(vmap({derivative.__name__})) on {len(covariances)} trials: {seconds:.3f} s", flush=True)
    return finite


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    scene, trials = mj.Scene(FREQUENCIES, noise_power=0.1), max(arguments.trials, HANG_TRIALS)
    covariances = mj.sample_covariance(mj.simulate(jax.random.key(0), scene, ARRAY, 200, num_trials=trials))
    ratio = cost_ratio(covariances[: arguments.trials], arguments.repeats)
    met = batches_finish(covariances[:HANG_TRIALS]) and ratio <= MAX_RATIO
    print(
        f"JAX {jax.__version__}. Ratio {ratio:.2f}; at most {MAX_RATIO} and all finite: {'met' if met else 'NOT MET'}."
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
