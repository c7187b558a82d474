"""Lane code (see `lanes`) as a function of one trial, whose `vmap` puts the trials in the lanes.

`jax.custom_batching.custom_vmap` would trace the code for one trial, and again for every `vmap` around it. The
primitive here is told its result's shapes, so the code is traced once, when the lanes and the platform are known.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.linalg.target import targeting

Result = TypeVar("Result")

_on_lanes = Primitive("on_lanes")
_on_lanes.multiple_results = True


def lanewise(function: Callable[..., Result], trial: Any, like: Result, shared: Array | None = None) -> Result:
    """Apply a function of a tree with one trailing lane axis to one trial. The result carries no derivative.

    Under any number of `vmap`s, `function` is called once with all the trials as lanes. It must close over no
    traced value. `like` has the structure, shapes and dtypes of one trial's result. A `shared` array is a second
    argument that gets no lanes; trials that differ in it are solved one after another.
    """
    leaves, structure = jax.tree.flatten(trial)
    expected, result_structure = jax.tree.flatten(like)
    types = tuple((leaf.shape, leaf.dtype) for leaf in expected)
    double = bool(jax.config.read("jax_enable_x64"))

    @jax.jit
    def on_leaves(*lanes: Array) -> list[Array]:
        results, found = jax.tree.flatten(
            function(jax.tree.unflatten(structure, lanes[: len(leaves)]), *lanes[len(leaves) :])
        )
        assert (found, tuple((leaf.shape[:-1], leaf.dtype) for leaf in results)) == (result_structure, types)
        return results

    @standard_promotion
    def run(*lanes: Array) -> list[Array]:
        with jax.enable_x64(double):  # by the time of lowering, the caller's setting may have ended
            return on_leaves(*lanes)

    lanes = [lax.stop_gradient(jnp.asarray(leaf))[..., None] for leaf in leaves]
    whole = [] if shared is None else [lax.stop_gradient(jnp.asarray(shared))]
    results = _on_lanes.bind(*varying_with(lanes, lanes + whole), run=run, types=types, laned=len(lanes))
    return jax.tree.unflatten(result_structure, [leaf[..., 0] for leaf in results])


def _evaluate(*lanes: Array, run: Callable[..., list[Array]], types: Any, laned: int) -> list[Array]:
    if not lanes[0].shape[-1]:
        return [jnp.zeros((*shape, 0), dtype) for shape, dtype in types]
    return run(*lanes)


def _result_types(*lanes: Any, run: Any, types: Any, laned: int) -> list[Any]:
    count = min(lanes[:laned], key=lambda leaf: leaf.ndim)
    return [count.update(shape=(*shape, count.shape[-1]), dtype=dtype, weak_type=False) for shape, dtype in types]


def _merge_into_lanes(leaves: Sequence[Array], axes: Sequence[Any], **parameters: Any) -> tuple[list[Array], list[int]]:
    laned = parameters["laned"]
    if any(axis is not None for axis in axes[laned:]):
        mapped = {at: jnp.moveaxis(leaves[at], axis, 0) for at, axis in enumerate(axes) if axis is not None}
        results = lax.map(lambda own: _on_lanes.bind(*(dict(enumerate(leaves)) | own).values(), **parameters), mapped)
        return results, [0] * len(results)
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    count = leaves[0].shape[-2 if axes[0] == leaves[0].ndim - 1 else -1]

    def merge(leaf: Array, axis: int | None) -> Array:
        leaf = jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)) if axis is None else jnp.moveaxis(leaf, axis, -1)
        return lax.collapse(leaf, leaf.ndim - 2)

    results = _on_lanes.bind(*map(merge, leaves[:laned], axes), *leaves[laned:], **parameters)
    return [jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, size), -1, 0) for leaf in results], [0] * len(results)


def _lowering(*, cpu: bool) -> Any:
    def evaluate(*lanes: Array, **parameters: Any) -> list[Array]:
        with targeting(cpu=cpu):
            return _evaluate(*lanes, **parameters)

    return mlir.lower_fun(evaluate, multiple_results=True)


_on_lanes.def_impl(_evaluate)
_on_lanes.def_abstract_eval(_result_types)
mlir.register_lowering(_on_lanes, _lowering(cpu=True), platform="cpu")
mlir.register_lowering(_on_lanes, _lowering(cpu=False))
batching.primitive_batchers[_on_lanes] = _merge_into_lanes
