"""What loops need in order to run inside `shard_map`."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def varying_with(data: Any, start: Tree) -> Tree:
    """A loop's start, typed as varying over the devices that `data` varies over. No value changes.

    Inside `shard_map`, JAX refuses a loop whose state begins as a constant and then comes to depend on the data.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    flag = jnp.stack([jnp.ravel(leaf)[0] == 0 for leaf in jax.tree.leaves(data)]).any()
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), start)
