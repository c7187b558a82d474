"""Whether the code being traced is for a CPU. A kernel gives the same values either way, in the form that suits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# From JAX 0.12, a CPU compiles even a large loop as a single kernel, which it then vectorises half as well.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)
# Part of the key of JAX's caches. It is set only where the default backend would mislead, which saves tracing twice.
_overruled = jax.make_user_context(False)


def for_cpu() -> bool:
    """The platform being compiled for, within `batching.lanewise`; elsewhere, JAX's default backend."""
    return (jax.default_backend() == "cpu") != _overruled.value


def targeting(*, cpu: bool) -> Any:
    """A context in which `for_cpu` gives this answer."""
    return _overruled((jax.default_backend() == "cpu") != cpu)


def splitting_loop(scalar: Array) -> Array:
    """The same number, by way of a sort, which XLA cannot put in a single kernel with the loops around it.

    Our own compiler settings forbid that kernel, but a caller's `jit` may not have them.
    """
    return lax.sort(jnp.stack([scalar, scalar]))[0] if FUSES_LOOPS and for_cpu() else scalar
