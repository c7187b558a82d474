"""The compiler's settings."""

import jax
import jax.numpy as jnp

import mesa_jax as mj
from mesa_jax._kernels import compiling


def test_an_unknown_setting_costs_only_itself(monkeypatch):
    known = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_cpu_withdrawn_setting": True, **known})
    assert compiling._known_cpu_options.__wrapped__() == known


def test_the_options_suit_a_callers_jit_and_are_the_callers_to_change():
    options = mj.compiler_options()
    assert jax.jit(jax.grad(jnp.square), compiler_options=options)(3.0) == 6
    assert bool(options) == (jax.default_backend() == "cpu")
    mj.compiler_options("cpu").clear()
    assert mj.compiler_options("cpu") and mj.compiler_options("gpu") == {}
    with jax.default_device(jax.devices("cpu")[0]):
        assert mj.compiler_options() == mj.compiler_options("cpu")
