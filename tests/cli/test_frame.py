"""What every command shares: exit statuses, settings and the cache."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli import cache, messages, programs, reading, simulate


def test_version_from_the_module():
    result = subprocess.run([sys.executable, "-m", "mesa_jax", "--version"], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, f"mesa-jax {mj.__version__}\n", "")


def test_help_lists_every_command(command):
    status, out, _ = command("")
    assert status == 0 and all(name in out for name in ("estimate", "simulate", "calibrate", "study", "paper"))


def test_interrupt(command, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(reading, "load_recording", interrupted)
    status, out, err = command("estimate a.npy --array mra:6")
    assert (status, out, err.strip()) == (130, "", "Interrupted.")


def test_settings_last_only_as_long_as_the_command(tmp_path, monkeypatch):
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    with cache.command_settings():
        assert jax.config.jax_compilation_cache_dir == str(tmp_path)
    assert jax.config.jax_compilation_cache_dir == before


@pytest.mark.skipif(os.name == "nt", reason="permissions are POSIX's")
def test_cache_folder_is_private_movable_and_optional(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "mesa-jax" and (tmp_path / "mesa-jax").stat().st_mode & 0o077 == 0
    (tmp_path / "mesa-jax").chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert cache.cache_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path / "file/cache"))
    with pytest.warns(UserWarning, match="cannot be created"):
        assert cache.cache_folder() is None
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "off")
    assert cache.cache_folder() is None


def test_a_program_is_traced_once_and_again_if_damaged(tmp_path, monkeypatch):
    traces = []

    def job(covariance, count, array, *, power):
        traces.append(power)
        return {"value": jnp.trace(covariance).real ** power * count * array.spacing}

    def run(scale, power=1, spacing=0.5):
        return programs.run_on_frames(job, scale * np.eye(2, dtype=complex), 3, mj.ula(2, spacing), power=power)[
            "value"
        ]

    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    with cache.command_settings():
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
    np.testing.assert_array_equal(programs.run_on_frames(job, stack, numbers), numbers**2)


def fail_in_python():
    mj.Status(7)


def fail_in_a_call_of_ours():
    mj.ula(2).steering(np.zeros((2, 2)).reshape(3))


def fail_behind_a_file_name():
    try:
        int("x")
    except ValueError as error:
        with messages.naming_flags():
            raise ValueError(f"a.npy: {error}") from None


@pytest.mark.parametrize("fault", [fail_in_python, fail_in_a_call_of_ours, fail_behind_a_file_name, lambda: {}[0]])
def test_a_fault_is_not_called_bad_input(command, monkeypatch, fault):
    monkeypatch.setattr(simulate, "parse_numbers", lambda *_, **__: fault())
    status, _, err = command("simulate --out a.npy --array mra:4 --angles 10")
    assert status == 1 and "Traceback" in err and "a fault in mesa-jax" in err


def test_a_refusal_is_one_even_from_inside_jit():
    with pytest.raises(ValueError, match="static") as caught:
        jax.jit(mj.ula)(3)
    assert messages.is_refusal(caught.value)


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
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
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    with cache.command_settings():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {names[0], names[1], names[4]}

    monkeypatch.setattr(cache, "_MOST_BYTES", 0)
    monkeypatch.delenv("MESA_JAX_CACHE_DIR")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    with cache.command_settings():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {names[0], names[4]}


def test_a_lack_of_memory_in_xla_is_no_fault():
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8000000000000 bytes.")
    assert messages.is_refusal(error) and "not enough memory" in messages.describe(error)
