"""One small study that most tests vary, so that they share its compilations."""

import os

import jax.numpy as jnp
import pytest

import mesa_jax as mj


def _first_lag(covariance, array, num_sources):
    """A cheap function of the data, near the true frequencies."""
    return jnp.array([-0.2, 0.1]) + 1e-3 * jnp.stack([covariance[1, 0].real, covariance[1, 0].imag])


@pytest.fixture(scope="module", autouse=True)
def _little_compiling(unoptimised, without_predictions):
    """Every study here has few trials, or a cheap method."""


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """These tests write thousands of blocks, and none can lose power."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def cheap():
    return mj.Method(_first_lag, label="cheap")


@pytest.fixture(scope="session")
def make_study(cheap):
    def make(**changes):
        settings = {
            "array": "mra:6",
            "frequencies": [-0.2, 0.1],
            "num_snapshots": 100,
            "sweep": {"snr_db": [0, 10, 20]},
            "methods": [cheap],
            "num_trials": 100,
        }
        return mj.Study(**settings | changes)

    return make


@pytest.fixture(scope="session")
def numbers():
    """A summary without its timings."""
    return lambda results: [{k: v for k, v in row.items() if "second" not in k} for row in results.summary]


@pytest.fixture(scope="session")
def child_environment(tmp_path_factory):
    """Settings with which the tests' child processes share their compilations."""
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))
    return {
        "MESA_JAX_CACHE_DIR": cache,
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }


@pytest.fixture
def child_preamble():
    """Code that makes a child process compile as this one does, so that it gives the same bits."""
    return f"""
from mesa_jax.studies import run, worker

worker.compiler_options = lambda platform: {mj.compiler_options("cpu")} if platform == "cpu" else {{}}
run.unpredicted = lambda claim: ()
"""


@pytest.fixture
def cpu_blocks(monkeypatch):
    """A card's blocks are as small as a CPU's, for a test that needs several."""
    monkeypatch.setattr("mesa_jax.studies.blocks._ACCELERATOR_FACTOR", 1)
