"""Whether the code being traced is for a CPU. A kernel gives the same values either way, in the form that suits."""

from typing import Any

import jax

# Part of the key of JAX's caches. It is set only where the default backend would mislead, which saves tracing twice.
_overruled = jax.make_user_context(False)


def for_cpu() -> bool:
    """The platform being compiled for, within `batching.lanewise`; elsewhere, JAX's default backend."""
    return (jax.default_backend() == "cpu") != _overruled.value


def targeting(*, cpu: bool) -> Any:
    """A context in which `for_cpu` gives this answer."""
    return _overruled((jax.default_backend() == "cpu") != cpu)
