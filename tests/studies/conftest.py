"""One small study that most tests vary, so that they share its compilations."""

import os

import jax.numpy as jnp
import pytest

import mesa_jax as mj


def _first_lag(covariance, array, num_sources):
    """A cheap function of the data, near the true frequencies."""
    return jnp.array([-0.2, 0.1]) + 1e-3 * jnp.stack([covariance[1, 0].real, covariance[1, 0].imag])


@pytest.fixture(scope="module", autouse=True)
def _all_unoptimised(unoptimised):
    """Every study here has few trials, or a cheap method."""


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


@pytest.fixture(scope="session")
def child_preamble():
    """Code that makes a child process compile as `unoptimised` does, so that it gives this process's bits."""
    return """
from mesa_jax.studies import worker

def unoptimised(platform, options=worker.compiler_options):  # bound at once, since Dask runs this text twice
    return options(platform) | ({"xla_backend_optimization_level": 0} if platform == "cpu" else {})

worker.compiler_options = unoptimised
"""
