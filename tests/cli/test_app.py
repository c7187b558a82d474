"""What every command shares: exit statuses, settings and the cache."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.analysis import observation
from mesa_jax.cli import app, messages, simulate


def test_version_from_the_module():
    result = subprocess.run([sys.executable, "-m", "mesa_jax", "--version"], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, f"mesa-jax {mj.__version__}\n", "")


def test_help_lists_every_command(command):
    status, out, _ = command("")
    assert status == 0 and all(name in out for name in ("estimate", "simulate", "calibrate", "study", "paper"))


def test_a_missing_option_is_named(command):
    outcome = command("simulate --array ula:4")
    assert outcome.status == 2 and "--angles" in outcome.err


def test_interrupt(command, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(observation, "read_recording", interrupted)
    status, out, err = command("estimate a.npy --array mra:6")
    assert (status, out, err.strip()) == (130, "", "Interrupted.")


def test_settings_last_only_as_long_as_the_command(tmp_path, monkeypatch):
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    with app.command_settings():
        assert jax.config.jax_compilation_cache_dir == str(tmp_path)
    assert jax.config.jax_compilation_cache_dir == before


def fail_in_python():
    mj.Status(7)


def fail_in_a_call_of_ours():
    mj.ula(2).steering(np.zeros((2, 2)).reshape(3))


def fail_among_flags():
    with messages.naming_flags():
        int("x")


@pytest.mark.parametrize("fault", [fail_in_python, fail_in_a_call_of_ours, fail_among_flags, lambda: {}[0]])
def test_a_fault_is_not_called_bad_input(command, monkeypatch, fault):
    monkeypatch.setattr(simulate, "parse_numbers", lambda *_, **__: fault())
    status, _, err = command("simulate --out a.npy --array mra:4 --angles 10")
    assert status == 1 and "Traceback" in err and "a fault in mesa-jax" in err


def test_a_refusal_is_one_even_from_inside_jit():
    with pytest.raises(mj.InputError, match="static"):
        jax.jit(mj.ula)(3)


def test_a_lack_of_memory_in_xla_is_no_fault(command, monkeypatch):
    def run_out(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8000000000000 bytes.")

    monkeypatch.setattr(simulate, "parse_numbers", run_out)
    status, _, err = command("simulate --out a.npy --array mra:4 --angles 10")
    assert status == 2 and "not enough memory" in err and "Traceback" not in err
