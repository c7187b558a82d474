"""Speed on a GPU: `python -m bench.gpu`. The programs compile side by side, and are then timed one at a time.

With no GPU, `JAX_PLATFORMS=cpu` and JAX's CUDA plug-in, it estimates an A100 instead. Each program is compiled for that
card, and its loops' passes are counted in a run of the same schedule on the CPU. A study has no estimate.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mesa_jax as mj
from bench.accelerator import a100
from bench.accelerator.program import Program
from bench.accelerator.trips import named_sites
from bench.draws import sample_covariances
from bench.scenes import SEVEN_SOURCES, print_row, random_scenes
from bench.speed import timing
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.lanes import targeting

ARRAY, RING, SNAPSHOTS = mj.mra(6), mj.circular(8, 0.6), 200
NAMES = ("default", "single", "noisy", "random", "gradient", "paper", "ring", "music", "study")
# Paper mode is a hundred times slower, and a study is timed with its summary and its files.
TRIALS = dict.fromkeys(NAMES, 65536) | {"paper": 32768, "study": 1_000_000}


def frequencies(covariance: jax.Array, options: Callable[..., mj.MesaOptions] = mj.MesaOptions) -> jax.Array:
    return mj.mesa(covariance, ARRAY, len(SEVEN_SOURCES), options=options(schedule="accelerator")).frequencies


def squared_error(covariance: jax.Array) -> jax.Array:
    return jnp.sum((frequencies(covariance) - np.array(SEVEN_SOURCES)) ** 2)


FUNCTIONS = {
    "single": lambda covariance: frequencies(covariance.astype(jnp.complex64)),
    "gradient": jax.grad(squared_error),
    "paper": partial(frequencies, options=mj.MesaOptions.paper),
    "ring": lambda covariance: mj.mesa(covariance, RING, 3, options=mj.MesaOptions(schedule="accelerator")).angles_deg,
    "music": lambda covariance: mj.ss_music(covariance, ARRAY, len(SEVEN_SOURCES)).frequencies,
}


def covariances(name: str, trials: int) -> np.ndarray:
    """Experiment 2 at 10 dB, or at -10 dB if noisy; seven sources anywhere; or three on a ring at 10 dB."""
    if name == "random":
        return random_scenes(ARRAY, len(SEVEN_SOURCES), trials).covariances
    exact = mj.Scene(SEVEN_SOURCES, noise_power=10 if name == "noisy" else 0.1).covariance(ARRAY)
    if name == "ring":
        exact = mj.Scene.from_angles([-100, 10, 60], snr_db=10).covariance(RING)
    return sample_covariances(np.random.default_rng(0), np.tile(np.asarray(exact), (trials, 1, 1)), SNAPSHOTS)


def measure(inputs: dict[str, np.ndarray]) -> None:
    """Print the median speed of five calls on data that are already on the card."""
    functions = {name: FUNCTIONS.get(name, frequencies) for name in inputs}
    lowered = {functions[name]: jax.jit(jax.vmap(functions[name])).lower(data) for name, data in inputs.items()}
    with ThreadPoolExecutor() as pool:
        programs = dict(zip(lowered, pool.map(lambda each: each.compile(), lowered.values()), strict=True))
    print_row(["Program", "Trials", "Trials a second", "Working memory a trial (KB)"], heading=True)
    for name, data in inputs.items():
        program, data = programs[functions[name]], jax.device_put(data)
        seconds = [timing.seconds(partial(program, data)) for _ in range(6)]
        memory = program.memory_analysis().temp_size_in_bytes / len(data) / 1e3
        print_row([name, f"{len(data):,}", f"{len(data) / np.median(seconds[1:]):,.0f}", f"{memory:.1f}"])


def measure_study(trials: int) -> None:
    """Print the time by the clock of Experiment 2 as a study, after a short one that compiles its programs."""
    scene = {"array": ARRAY, "frequencies": SEVEN_SOURCES, "snr_db": 10, "num_snapshots": SNAPSHOTS}
    print_row(["A study that keeps", "Trials", "Seconds", "Trials a second"], heading=True)
    for count, keep in ((1000, "all"), (trials, "all"), (trials, "outliers")):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            mj.run_study(mj.Study(**scene, methods=["mesa"], num_trials=count, keep=keep), out=Path(folder) / "study")
            seconds = time.perf_counter() - began
        print_row([keep, f"{count:,}", f"{seconds:.1f}", f"{count / seconds:,.0f}"])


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


def estimate(inputs: dict[str, np.ndarray]) -> None:
    for name, data in inputs.items():
        function = jax.vmap(FUNCTIONS.get(name, frequencies))
        tally, compiled = counted_on_cpu(function, data), compiled_for_a100(function, data)
        memory = compiled.memory_analysis().temp_size_in_bytes / len(data)
        print(f"\n## {name}: {len(data):,} trials, with {memory:,.0f} bytes of working memory each\n")
        print_estimate(Program(compiled.as_text(), tally), len(data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--trials", type=int, help="in place of each program's own number")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    trials = {name: arguments.trials or TRIALS[name] for name in arguments.only}
    inputs = {name: covariances(name, count) for name, count in trials.items() if name != "study"}
    if jax.default_backend() == "cpu":
        try:
            a100.device()
        except RuntimeError as error:
            parser.error(f"{error}. Install the extra [cuda12]; and with no GPU, set JAX_PLATFORMS=cpu.")
        estimate(inputs)
        return
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}\n")
    if inputs:
        measure(inputs)
    if "study" in trials:
        measure_study(trials["study"])


if __name__ == "__main__":
    main()
