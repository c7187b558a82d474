"""Frozen dataclasses as pytrees whose constructors may validate."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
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


def known(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while any of it is traced and so cannot be checked."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def replaced(node: Node, **fields: Any) -> Node:
    """A copy with these fields changed, which skips the constructor's checks."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy


class Triple:
    """A base for a result that unpacks as its first three fields, and may have optional ones after them."""

    @property
    def _fields(self) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(self))[:3]  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, place: Any) -> Any:
        return tuple(self)[place]

    def _asdict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self._fields or value is not None}

    def _replace(self: Node, **fields: Any) -> Node:
        return replaced(self, **fields)
