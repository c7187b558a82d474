"""Experiment 2 on an A100, estimated without one: `JAX_PLATFORMS=cpu python -m bench.gpu`, with JAX's CUDA plug-in.

Each program is compiled for that card, and its loops' passes are counted in a run of the same schedule on the CPU.
Given a GPU, leave out the variable: `mesa-jax bench` then measures the two solvers beside their estimates.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mesa_jax as mj
from bench.accelerator import a100
from bench.accelerator.program import Program
from bench.accelerator.trips import named_sites
from bench.draws import sample_covariances
from bench.scenes import SEVEN_SOURCES, print_row
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.lanes import targeting
from mesa_jax.cli import main as command
from mesa_jax.simulation.pairing import Bearings, pair_sources

ARRAY, SNAPSHOTS, NOISE_POWER = mj.mra(6), 200, 0.1
# Paper mode gets fewer trials, since the CPU must run them all to count the passes.
TRIALS = {"default": 65536, "paper": 4096, "gradient": 65536, "study": 65536}
METHODS = {"default": "mesa", "paper": "mesa_paper"}


def frequencies(covariance: jax.Array, options: Callable[..., mj.MesaOptions] = mj.MesaOptions) -> jax.Array:
    return mj.mesa(covariance, ARRAY, len(SEVEN_SOURCES), options=options(schedule="accelerator")).frequencies


def squared_error(covariance: jax.Array) -> jax.Array:
    return jnp.sum((frequencies(covariance) - np.array(SEVEN_SOURCES)) ** 2)


def study_trial(number: jax.Array) -> jax.Array:
    """From a trial's number to its errors, paired as a study pairs them."""
    scene = mj.Scene(SEVEN_SOURCES, noise_power=NOISE_POWER)
    found = frequencies(mj.simulate_covariance(jax.random.fold_in(jax.random.key(0), number), scene, ARRAY, SNAPSHOTS))
    return pair_sources(Bearings(found, None), Bearings(scene.frequencies, None), ARRAY, complete=True).errors


def case(name: str, trials: int) -> tuple[Callable[..., Any], np.ndarray]:
    """A function of all the trials, and its input."""
    if name == "study":
        return jax.vmap(study_trial), np.arange(trials, dtype=np.uint32)
    exact = np.asarray(mj.Scene(SEVEN_SOURCES, noise_power=NOISE_POWER).covariance(ARRAY))
    covariances = sample_covariances(np.random.default_rng(0), np.tile(exact, (trials, 1, 1)), SNAPSHOTS)
    paper = partial(frequencies, options=mj.MesaOptions.paper)
    return jax.vmap({"default": frequencies, "paper": paper, "gradient": jax.grad(squared_error)}[name]), covariances


def counted_on_cpu(function: Callable[..., Any], inputs: np.ndarray) -> Counter[str]:
    """The passes of each loop."""
    tally: Counter[str] = Counter()
    with named_sites(tally), jax.default_device(jax.devices("cpu")[0]), targeting(cpu=True):
        jax.block_until_ready(jax.jit(function, compiler_options=compiler_options("cpu"))(inputs))
        jax.effects_barrier()
    return tally


def compiled_for_a100(function: Callable[..., Any], inputs: np.ndarray) -> Any:
    sharding = jax.sharding.make_single_device_sharding(a100.device())
    shape = jax.ShapeDtypeStruct(inputs.shape, inputs.dtype, sharding=sharding)
    with named_sites(), targeting(cpu=False):
        return jax.jit(function).lower(shape).compile()


def print_estimate(program: Program, trials: int) -> None:
    seconds = program.work.seconds
    parts = zip(("launches", "reads by the host", "bytes", "arithmetic"), seconds, strict=True)
    print(f"Estimate: {trials / sum(seconds):,.0f} trials a second, from", end=" ")
    print(", ".join(f"{1e3 * part:.1f} ms of {name}" for name, part in parts) + ".")
    print(f"The largest constant has {program.largest_constant:,} bytes.\n")
    print_row(["Loop that the host tests", "Passes", "Launches a pass", "MB a pass", "ms in all"], heading=True)
    for depth, passes, work in program.loops:
        figures = passes, work.launches, work.moved / 1e6, 1e3 * passes * sum(work.seconds)
        print_row(["- " * depth + "loop", *(f"{figure:,.1f}" for figure in figures)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--trials", type=int, help="in place of each program's own number")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        a100.device()
    except RuntimeError as error:
        parser.error(f"{error}. Install the extra [cuda12]; and with no GPU, set JAX_PLATFORMS=cpu.")
    for name in arguments.only:
        function, inputs = case(name, arguments.trials or TRIALS[name])
        tally, compiled = counted_on_cpu(function, inputs), compiled_for_a100(function, inputs)
        memory = compiled.memory_analysis().temp_size_in_bytes / len(inputs)
        print(f"\n## {name}: {len(inputs):,} trials, with {memory:,.0f} bytes of working memory each\n")
        print_estimate(Program(compiled.as_text(), tally), len(inputs))
        if name in METHODS and jax.default_backend() != "cpu":
            print()
            command(["bench", f"--methods={METHODS[name]}", f"--batch={len(inputs)}", "--precision=double"])


if __name__ == "__main__":
    main()
