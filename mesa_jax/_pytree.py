"""Frozen dataclasses as pytrees whose constructors may validate."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Class = TypeVar("Class", bound=type)
Node = TypeVar("Node")


def pytree(*static: str) -> Callable[[Class], Class]:
    """Register a dataclass with these fields static and the rest leaves.

    JAX rebuilds trees around tracers, gradients and placeholders, so rebuilding skips the constructor.
    """

    def register(cls: Class) -> Class:
        leaves = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, tuple(getattr(node, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], children: Iterable[Any]) -> Any:
            node: Any = object.__new__(cls)
            node.__dict__.update(zip((*static, *leaves), (*fixed, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while any of it is traced and so cannot be checked."""
    return None if _is_traced(value) else np.asarray(value)


def numpy_for(tree: Any) -> Any:
    """`jax.numpy` if any leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if _is_traced(tree) else np


def fixed(values: Node) -> Node:
    """`stop_gradient`, which leaves known values as they are."""
    return jax.lax.stop_gradient(values) if _is_traced(values) else values


def replaced(node: Node, **fields: Any) -> Node:
    """A copy with these fields changed, which skips the constructor's checks."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy
