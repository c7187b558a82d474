"""Settings and fixtures for every test."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the tests' time. Programs that the tests jit themselves skip XLA's slowest steps; the package's
# own outermost programs set their own level, and test_devices.py starts a process with none of this.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["MESA_JAX_CACHE_DIR"] = "off"


@pytest.fixture(scope="session")
def data_folder():
    """The folder of measured recordings and published benchmarks, which is not part of the project."""
    folder = Path(os.environ.get("MESA_JAX_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "recordings").is_dir():
        pytest.skip("the measured data are absent: set MESA_JAX_DATA to their folder")
    return folder
