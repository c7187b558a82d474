"""The cache of compiled programs, in memory and in its folder."""

import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis import cache
from mesa_jax.analysis.search import in_blocks, one_by_one
from mesa_jax.arrays.geometries import Length


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    return tmp_path


def cache_folder():
    with cache.in_use() as folder:
        return folder


@pytest.mark.skipif(os.name == "nt", reason="permissions are POSIX's")
def test_cache_folder_is_private_movable_and_optional(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "mesa-jax" and (tmp_path / "mesa-jax").stat().st_mode & 0o077 == 0
    (tmp_path / "mesa-jax").chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert cache_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path / "file/cache"))
    with pytest.warns(UserWarning, match="cannot be created"):
        assert cache_folder() is None
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "off")
    assert cache_folder() is None


def test_a_program_is_traced_once_and_again_if_damaged(tmp_path, monkeypatch):
    traces = []

    def job(covariance, count, array, *, power):
        traces.append(power)
        return {"value": jnp.trace(covariance).real ** power * count * array.spacing}

    def run(scale, power=1, spacing=0.5):
        cache._loaded.clear()
        arguments = scale * np.eye(2, dtype=complex), 3, mj.ula(2, spacing)
        return cache.program(job, "job", *arguments, power=power)(*arguments)["value"]

    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    with cache.in_use():
        assert (run(1), run(2), len(traces)) == (3, 6, 1)
        assert (run(1, power=2), run(1, spacing=0.25), len(traces)) == (6, 1.5, 3)
        for path in tmp_path.glob("*.program"):
            path.write_bytes(path.read_bytes()[:-9])
        assert (run(1), run(1), len(traces)) == (3, 3, 4)


@pytest.mark.parametrize("frames", [1, 3, 300])
def test_each_frame_gets_its_own_result(frames):
    def job(covariance, count):
        return covariance[0, 0].real * count

    numbers = np.arange(frames)
    stack = numbers[:, None, None] * np.ones((1, 2, 2), complex)
    for run in (in_blocks, one_by_one):
        np.testing.assert_array_equal(run(job, (stack, numbers)), numbers**2)


def test_the_least_recently_used_files_are_deleted(tmp_path, monkeypatch):
    names = [
        "notes.txt",
        f"{'a' * 64}.program",
        f"jit_f-{'b' * 64}-cache",
        f"{'c' * 64}.program",
        f"jit_g-{'d' * 64}-cache",
    ]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 + age, 1000 + age))
    os.utime(tmp_path / names[1], (2000, 1001))  # written first, and read since
    monkeypatch.setattr(cache, "_MAX_BYTES", 250)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    with cache.in_use():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {names[0], names[1], names[4]}

    monkeypatch.setattr(cache, "_MAX_BYTES", 0)
    monkeypatch.delenv("MESA_JAX_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    with cache.in_use():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {names[0], names[4]}


def test_any_tree_comes_back_from_the_file_in_double_precision(folder):
    def function(length, *, factor):
        return {"fit": mj.GoodnessOfFit(length.value * factor, None, jnp.zeros(0)), "both": (length, mj.ula(2))}

    argument = Length(np.array([1 + 1e-12]), True)
    with jax.enable_x64(False):
        first = cache.program(function, "trees", argument, factor=2)(argument)
        cache._loaded.clear()
        program = cache.program(None, "trees", argument, factor=2)
        again = program(argument)
    assert jax.tree.structure(again) == jax.tree.structure(first) and isinstance(again["both"][0], Length)
    assert type(again["fit"].statistic) is np.ndarray and again["fit"].statistic == 2 + 2e-12
    with pytest.raises(TypeError, match="compiled for"):
        program(Length(np.ones(2), True))


def test_the_least_recently_used_program_is_freed(monkeypatch):
    def power(n):
        return weakref.ref(cache.program(lambda x, n: x**n, "bounded", 2.0, n=n).compiled)

    monkeypatch.setattr(cache, "_MAX_LOADED", 2)
    monkeypatch.setattr(cache, "_loaded", {})
    first, second, again, third = map(power, [1, 2, 1, 3])
    assert first() is again() is not None and second() is None and third() is not None


def test_programs_compile_side_by_side_and_leave_the_settings(folder):
    before = dict(jax.config.values)
    with ThreadPoolExecutor(3) as pool:
        programs = list(pool.map(lambda n: cache.program(lambda x, n: x**n, "power", 2.0, n=n), range(3)))
    assert [program(3.0) for program in programs] == [1, 3, 9] and len(list(folder.glob("*.program"))) == 3
    assert dict(jax.config.values) == before


@pytest.mark.gpu
def test_a_new_process_runs_a_kept_program_that_calls_lapack(folder):
    script = """
import sys, numpy as np
from mesa_jax.analysis import cache
from mesa_jax._kernels.factorisations import eigh
matrix = np.diag([3, 1, 2 + 0j])
print(cache.program(eigh if sys.argv[1:] else None, "eigh", matrix)(matrix)[0])
"""
    for more in (["compile"], []):
        run = subprocess.run([sys.executable, "-c", script, *more], capture_output=True, text=True, timeout=100)
        assert run.stdout == "[1. 2. 3.]\n", run.stderr


def test_the_name_follows_the_imported_code_its_version_and_the_settings(monkeypatch):
    name = cache._file_name("job")
    with monkeypatch.context() as upgrade:
        upgrade.setattr(Path, "read_bytes", lambda _: b"a later release")
        assert cache._file_name("job") == name
    with jax.default_matmul_precision("bfloat16"):
        assert cache._file_name("job") != name
    monkeypatch.setattr(mj, "__version__", "99")
    assert cache._file_name("job") != name


def test_a_url_does_not_become_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "gs://bucket/programs")
    with pytest.warns(UserWarning, match=r"local folder.*gs://bucket"):
        assert cache_folder() is None
    monkeypatch.delenv("MESA_JAX_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "mesa-jax" and os.listdir() == ["mesa-jax"]
