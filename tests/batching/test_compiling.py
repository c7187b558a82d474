"""The compiler's settings."""

from mesa_jax.batching import compiling


def test_an_unknown_setting_costs_only_itself(monkeypatch):
    known = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_cpu_withdrawn_setting": True, **known})
    assert compiling._known_cpu_options.__wrapped__() == known
