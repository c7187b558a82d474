"""Threads, several devices, and what an accelerator needs."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.scenes import draw
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.lanes import targeting

ARRAY, SOURCES = mj.mra(4), (-0.3, 0.05, 0.2)


def solve(covariance):
    return mj.mesa(covariance, ARRAY, 3).frequencies


def on_two_devices():
    """The body of the test below, which needs a process of its own to have two devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    trials = draw(ARRAY, SOURCES, 20, 200, 601)
    covariances, spec = trials.covariances.astype(np.complex64), jax.sharding.PartitionSpec("trials")
    mesh = jax.make_mesh((2,), ("trials",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.device_put(covariances[:600], jax.NamedSharding(mesh, spec))
    compiled = jax.jit(solve).lower(split).compile(compiler_options("cpu") | {"xla_backend_optimization_level": 0})
    assert "shard_map" in str(jax.make_jaxpr(solve)(split))
    assert not re.search("all-reduce|all-gather|collective-permute", compiled.as_text())
    np.testing.assert_allclose(compiled(split), trials.frequencies[:600], atol=3e-3)

    mapped = mj.map_trials(solve, covariances, block_size=300)
    np.testing.assert_allclose(mapped, trials.frequencies, atol=3e-3)
    with ThreadPoolExecutor(2) as pool:
        for again in pool.map(lambda _: mj.map_trials(solve, covariances, block_size=300), range(4)):
            np.testing.assert_array_equal(again, mapped)


@pytest.mark.cpu
def test_nothing_hangs_under_shard_map_or_from_two_threads_on_two_devices():
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "PJRT_"))}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    run = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr


@pytest.mark.gpu
@pytest.mark.parametrize("model", [None, mj.Model.auto()], ids=["tuned", "general"])
def test_the_default_device_gives_the_cpus_answers_and_gradients(model):
    if jax.default_backend() == "cpu":
        pytest.skip("there is no accelerator to compare with the CPU")

    def loss(covariances):
        frequencies = mj.mesa(covariances, ARRAY, 3, num_snapshots=200, model=model).frequencies
        return (frequencies**2).sum(), frequencies

    covariances, both = draw(ARRAY, SOURCES, 20, 200, 16).covariances, jax.jit(jax.grad(loss, has_aux=True))
    found = both(covariances)
    with jax.default_device(jax.devices("cpu")[0]), targeting(cpu=True):
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-7), found, both(covariances))


def test_the_path_from_key_to_error_exports_for_cuda():
    scene = mj.Scene(SOURCES, noise_power=0.1)

    def error(key):
        return solve(mj.simulate_covariance(key, scene, ARRAY, 100)) - scene.frequencies

    keys = jax.random.split(jax.random.key(0), 200)
    program = jax.export.export(jax.jit(jax.vmap(error)), platforms=["cuda"])(keys).mlir_module()
    assert not re.search("callback|lapack|geev", program)
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


if __name__ == "__main__":
    on_two_devices()
