"""Settings and fixtures for every test."""

import gc
import importlib.util
import itertools
import json
import operator
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from xdist.scheduler import LoadFileScheduling

import mesa_jax as mj
from mesa_jax._kernels import compiling, programs
from mesa_jax.analysis import cache
from mesa_jax.cli import main

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the tests' time. Programs that the tests jit themselves skip XLA's slowest steps; the package's
# own outermost programs set their own level, and test_devices.py starts a process with none of this. Not so where JAX
# may use a card, for which XLA then miscompiles some derivatives.
if os.environ.get("JAX_PLATFORMS") == "cpu" or not importlib.util.find_spec("jax_plugins"):
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    # The workers keep every core busy, so a program that is compiled in parts only costs more.
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    compiling._CPU_OPTIONS["xla_cpu_parallel_codegen_split_count"] = 1
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# A program's operations need not record where in Python they came from, which is a tenth of tracing and lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Nor is there a core for BLAS's threads to spin on. The workers, which start later, inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a card, pytest's workers and the tests' child processes must all find memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["MESA_JAX_CACHE_DIR"] = "off"
# The tests go back to more of the commands' programs than a user does.
cache._MAX_LOADED = 64
# Tracing makes millions of objects that last, and by default the collector takes two fifths of its time.
gc.set_threshold(100_000, 20, 100)
_tests_run = itertools.count()

# The files of a group share programs, so one worker runs them all.
GROUPS = {
    "commands": ("tests/analysis/", "tests/cli/", "tests/release/test_commands.py"),
    "documented shapes": (
        "tests/test_package.py",
        "tests/inference/",
        "tests/simulation/",
        "tests/solver/test_geometry.py",
        "tests/solver/test_refine.py",
    ),
}
# These have no long test, and go last so that the workers end together.
SHORT = ("tests/kernels/", "tests/frontend/", "tests/io/")


def group_of(nodeid):
    return next((group for group, paths in GROUPS.items() if nodeid.startswith(paths)), None)


class GroupScheduling(LoadFileScheduling):
    def _split_scope(self, nodeid):
        return group_of(nodeid) or super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return GroupScheduling(config, log) if config.getvalue("dist") == "loadfile" else None


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (group_of(item.nodeid) is None, item.nodeid.startswith(SHORT)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("this test is about the CPU: run it with JAX_PLATFORMS=cpu")


@pytest.fixture(autouse=True)
def tidy_process():
    """Keep what a test leaves out of later collections, until memory maps run short: XLA aborts at Linux's 65,530.

    The package bounds its programs from 40,000 maps on, but can free neither frozen ones nor the tests' own.
    """
    yield
    if next(_tests_run) % 5 == 0 and programs.count_memory_maps() > 35_000:
        gc.unfreeze()
        cache._loaded.clear()
        jax.clear_caches()
        gc.collect()
    gc.collect(0)
    gc.freeze()


@pytest.fixture(scope="module")
def unoptimised():
    """The package's own programs compile in half the time, and run up to ten times slower: for few trials."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(compiling._known_cpu_options(), "xla_backend_optimization_level", 0)
        patch.setitem(compiling._known_cpu_options(), "xla_cpu_copy_insertion_use_region_analysis", False)
        yield


@pytest.fixture(scope="module")
def without_predictions():
    """Studies leave out their predicted errors, which would be one more program for each array and source count."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mesa_jax.studies.run.unpredicted", lambda claim: ())
        yield


@pytest.fixture(scope="session")
def each_trial():
    """Apply a function to stacks a trial at a time, so that the program for one trial serves any number."""

    def apply(function, *stacks):
        stacks = jax.device_get(stacks)
        trials = range(len(jax.tree.leaves(stacks)[0]))
        results = [function(*jax.tree.map(operator.itemgetter(trial), stacks)) for trial in trials]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    return apply


@pytest.fixture(scope="session")
def data_folder():
    """The folder of measured recordings and published benchmarks, which is not part of the project."""
    folder = Path(os.environ.get("MESA_JAX_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "recordings").is_dir():
        pytest.skip("the measured data are absent: set MESA_JAX_DATA to their folder")
    return folder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture(scope="session")
def shared_cache(tmp_path_factory):
    """One folder for all of a run's workers."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    return os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(shared / "programs")


@pytest.fixture
def command(shared_cache, tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder. Tests share a cache, so each shape is compiled once."""
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", shared_cache)
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run


@pytest.fixture
def snapshots():
    """Two sources in noise, on 4 sensors with 120 snapshots, rounded so that text holds them exactly."""
    draws = np.random.default_rng(0).normal(size=(6, 120, 2)) @ np.array([1, 1j])
    steering = np.exp(2j * np.pi * np.outer([0, 1, 4, 6], [-0.17, 0.22]))
    return np.round(steering @ draws[:2] + 0.3 * draws[2:], 4)


@pytest.fixture
def reads_as():
    """The check that a file gives the covariance of these snapshots."""

    def check(path, expected, rtol=1e-9, **arguments):
        recording = mj.load_recording(path, **{"array": mj.ula(expected.shape[-2])} | arguments)
        count = expected.shape[-1]
        covariance = np.einsum("...ml,...nl->...mn", expected, expected.conj()) / count
        assert recording.covariance.shape == covariance.shape
        np.testing.assert_allclose(recording.covariance, covariance, rtol=0, atol=rtol * np.abs(covariance).max())
        assert recording.num_snapshots == (count if recording.kind == "snapshots" else None)
        return recording

    return check
