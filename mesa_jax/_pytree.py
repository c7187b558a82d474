"""Frozen dataclasses as pytrees whose constructors may validate, and helpers for values that may be traced."""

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
            return [getattr(node, name) for name in leaves], tuple([getattr(node, name) for name in static])

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], children: Iterable[Any]) -> Any:
            node: Any = object.__new__(cls)
            node.__dict__.update(zip((*static, *leaves), (*constants, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        return cls

    return register


def replaced(node: Node, **fields: Any) -> Node:
    """Return a copy of a dataclass with these fields changed, without the constructor's checks."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy


def is_traced(tree: Any) -> bool:
    """Return whether any leaf of the tree is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(value: Any) -> np.ndarray | None:
    """Return `value` as a NumPy array, or None while any of it is traced and so cannot be checked."""
    return None if is_traced(value) else np.asarray(value)


def numpy_for(tree: Any) -> Any:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def fixed(values: Node) -> Node:
    """Stop the gradient of traced values. Concrete values stay as they are, and nothing is compiled for them."""
    return jax.lax.stop_gradient(values) if is_traced(values) else values
