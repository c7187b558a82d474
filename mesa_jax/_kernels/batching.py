"""Many trials in the lanes of one program (see `lanes`), scheduled so that none waits for a slower one.

`lanewise` wraps lane code as a function of one trial, whose `vmap` puts the trials in the lanes. Inside it,
`map_blocks` and `while_regrouped` advance a block of lanes at a time, and `update_where` runs a costly step in the few
lanes that need it.

`jax.custom_batching.custom_vmap` would trace the code for one trial, and again for every `vmap` around it. The
primitive behind `lanewise` is given its result's shapes, so the code is traced once, when the lanes and the platform
are known.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from mesa_jax._kernels.compiling import standard_promotion, varying_with
from mesa_jax._kernels.lanes import for_cpu, select, targeting

Result = TypeVar("Result")
State = TypeVar("State")
Rows = dict[str, Array]

# The values of `MesaOptions.schedule`.
SCHEDULES = ("auto", "cpu", "accelerator")
# A loop over more lanes than this takes them all until half have finished, and then blocks that are this many times
# narrower. Each width is one more copy of the loop to compile.
_MAX_LANES_UNGROUPED, _NARROWING = 128, 8
# A GPU takes longer to launch a step's kernels than to run them on this many small matrices. So blocks are no narrower,
# up to a quarter of the lanes.
_LAUNCH_BOUND_LANES = 1024
# A product reads each entry of its factors many times. In a wider block they leave a GPU's second cache, and on an H100
# the largest product then takes four times as long for each lane.
_ACCELERATOR_LANES = 8192
# A block of 5,042 lanes was a fifth slower there than one of 4,096, whose rows are aligned.
_ALIGNED_LANES = 256
# A costly update is made in a block of this share of the lanes, up to `_MAX_LANES_UNGROUPED` of them.
_UPDATED_SHARE = 1 / 8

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
    results = _on_lanes.bind(*varying_with(lanes, lanes + whole), run=run, types=types, num_with_lanes=len(lanes))
    return jax.tree.unflatten(result_structure, [leaf[..., 0] for leaf in results])


def _evaluate(*lanes: Array, run: Callable[..., list[Array]], types: Any, num_with_lanes: int) -> list[Array]:
    if not lanes[0].shape[-1]:
        return [jnp.zeros((*shape, 0), dtype) for shape, dtype in types]
    return run(*lanes)


def _result_types(*lanes: Any, run: Any, types: Any, num_with_lanes: int) -> list[Any]:
    count = min(lanes[:num_with_lanes], key=lambda leaf: leaf.ndim)
    return [count.update(shape=(*shape, count.shape[-1]), dtype=dtype, weak_type=False) for shape, dtype in types]


def _merge_into_lanes(leaves: Sequence[Array], axes: Sequence[Any], **parameters: Any) -> tuple[list[Array], list[int]]:
    """Batch the primitive: fold the mapped axis into the lanes, or loop over it if the shared argument is mapped."""
    num_with_lanes = parameters["num_with_lanes"]
    if any(axis is not None for axis in axes[num_with_lanes:]):
        mapped = {at: jnp.moveaxis(leaves[at], axis, 0) for at, axis in enumerate(axes) if axis is not None}
        results = lax.map(lambda own: _on_lanes.bind(*(dict(enumerate(leaves)) | own).values(), **parameters), mapped)
        return results, [0] * len(results)
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    count = leaves[0].shape[-2 if axes[0] == leaves[0].ndim - 1 else -1]

    def merge(leaf: Array, axis: int | None) -> Array:
        leaf = jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)) if axis is None else jnp.moveaxis(leaf, axis, -1)
        return lax.collapse(leaf, leaf.ndim - 2)

    results = _on_lanes.bind(*map(merge, leaves[:num_with_lanes], axes), *leaves[num_with_lanes:], **parameters)
    return [jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, size), -1, 0) for leaf in results], [0] * len(results)


def _lowering(*, cpu: bool) -> Any:
    """Return the primitive's lowering rule, which traces the lane code for a CPU or for an accelerator."""

    def evaluate(*lanes: Array, **parameters: Any) -> list[Array]:
        with targeting(cpu=cpu):
            return _evaluate(*lanes, **parameters)

    return mlir.lower_fun(evaluate, multiple_results=True)


_on_lanes.def_impl(_evaluate)
_on_lanes.def_abstract_eval(_result_types)
mlir.register_lowering(_on_lanes, _lowering(cpu=True), platform="cpu")
mlir.register_lowering(_on_lanes, _lowering(cpu=False))
batching.primitive_batchers[_on_lanes] = _merge_into_lanes


def is_narrow(schedule: str) -> bool:
    """Return whether the schedule is the CPU's, which advances a few lanes at a time."""
    return for_cpu() if schedule == "auto" else schedule == "cpu"


def block_width(lanes: int, on_cpu: int, schedule: str = "auto") -> int:
    """Return the most lanes to advance at once: few enough for the device's cache."""
    if is_narrow(schedule):
        return min(lanes, on_cpu)
    even_share = lanes / math.ceil(lanes / _ACCELERATOR_LANES)
    return min(lanes, math.ceil(even_share / _ALIGNED_LANES) * _ALIGNED_LANES)


def map_blocks(function: Callable[[Any], State], tree: Any, width: int) -> State:
    """Apply lane code to `width` lanes at a time."""
    lanes = jax.tree.leaves(tree)[0].shape[-1]
    if lanes <= width:
        return function(tree)

    def in_blocks(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, -lanes % width)], mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -1, width), -2, 0)

    results = lax.map(function, jax.tree.map(in_blocks, tree))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :lanes], results)


def while_regrouped(
    unfinished: Callable[[State], Array],
    advance: Callable[[Any, State], State],
    problem: Any,
    state: State,
    width: int,
    *,
    kind: Callable[[Any, State], Array] | None = None,
) -> State:
    """Run `while unfinished(state): state = advance(problem, state)` in every lane.

    Each pass gathers the unfinished lanes into blocks of at most `width`, so `advance` should do enough work to pay
    for a gather. It must finish every lane in a bounded number of calls. Wide blocks narrow as the trials run out.
    `kind(problem, state)` is a small whole number for each lane, and lanes of one kind are kept together.
    """
    lanes = jax.tree.leaves(state)[0].shape[-1]
    widths = _narrower_widths(lanes) if lanes <= width else (width, *_narrower_widths(width))
    if lanes <= width:
        state = lax.while_loop(
            lambda state: unfinished(state).sum() > (lanes // 2 if widths else 0),
            lambda state: select(unfinished(state), advance(problem, state), state),
            state,
        )
    if not widths:
        return state
    problem_rows = _pack(problem)

    def priority_of(problem: Any, state: State) -> Array:
        return jnp.where(unfinished(state), 0 if kind is None else kind(problem, state), -1).astype(jnp.int32)

    def advance_block(chosen: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
        # A short block is filled with all its lanes in turn, since `advance` may do what most of them need.
        sources = chosen[jnp.arange(chosen.size) % (chosen < lanes).sum()]
        taken = jax.tree.map(lambda rows: rows.at[sources].get(mode="promise_in_bounds"), (problem_rows, carry[0]))
        part = _unpack(taken[0], problem)
        advanced = advance(part, _unpack(taken[1], state))
        updates = _pack(advanced), priority_of(part, advanced)
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), carry, updates)

    def run_until_few(carry: tuple[Rows, Array], width: int, few: int) -> tuple[Rows, Array]:
        def one_pass(carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
            return _for_blocks(carry[1], width, advance_block, carry)

        return lax.while_loop(lambda carry: (carry[1] >= 0).sum() > few, one_pass, carry)

    carry = _pack(state), priority_of(problem, state)
    for block, narrower in zip(widths, (*widths[1:], 0), strict=True):
        carry = run_until_few(carry, block, 2 * narrower)
    return _unpack(carry[0], state)


def each_lane(function: Callable[..., State], *trees: Any) -> State:
    """Apply a function of one trial in every lane."""
    if jax.tree.leaves(trees)[0].shape[-1] > 1:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*trees)
    alone = function(*jax.tree.map(lambda leaf: leaf[..., 0], trees))
    return jax.tree.map(lambda leaf: leaf[..., None], varying_with(trees, alone))


def update_where(
    wanted: Array, update: Callable[[Any, State], State], problem: Any, state: State, schedule: str = "auto"
) -> State:
    """Run `state = update(problem, state)`, a costly function of one trial, in the few lanes that want it.

    A `cond` would run it in all of them. Here those lanes are gathered: one at a time on a CPU, and in a narrow block
    on an accelerator.
    """
    width = min(block_width(math.ceil(_UPDATED_SHARE * wanted.size), 1, schedule), _MAX_LANES_UNGROUPED)

    def advance(problem: Any, flagged: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.zeros_like(flagged[0]), each_lane(update, problem, flagged[1])

    def gathered() -> State:
        if wanted.size == 1:
            return each_lane(update, problem, state)
        return while_regrouped(lambda flagged: flagged[0], advance, problem, (wanted, state), width)[1]

    return lax.cond(wanted.any(), gathered, lambda: state)


def _narrower_widths(width: int) -> tuple[int, ...]:
    """Return the width of the blocks that follow ones of this width as the trials run out, if any do."""
    if width <= _MAX_LANES_UNGROUPED:
        return ()
    return (max(width // _NARROWING, min(width // 4, _LAUNCH_BOUND_LANES)),)


def _for_blocks(priorities: Array, width: int, update: Callable[[Array, State], State], carry: State) -> State:
    """Run `carry = update(chosen, carry)` for each block of lanes, in ascending order of priority.

    A lane whose priority is negative is left out, and indices out of range fill the last block.
    """
    lanes, never = priorities.size, jnp.iinfo(jnp.int32).max
    keys = jnp.where(priorities >= 0, priorities * lanes + jnp.arange(lanes, dtype=jnp.int32), never)
    keys = lax.sort(jnp.pad(keys, (0, -lanes % width), constant_values=never)).reshape(-1, width)
    queue = jnp.where(keys < never, keys % lanes, lanes)
    return lax.fori_loop(0, (keys[:, 0] < never).sum(), lambda block, carry: update(queue[block], carry), carry)


def _pack(tree: Any) -> Rows:
    """Return a tree as one table for each dtype, with a row for each lane: moving a lane is a few contiguous copies.

    This layout is for moving lanes between blocks, and is exact for any dtype. Kernels cannot be vectorised on it, so
    the state inside a hot loop uses `vectorised.stacked`, which keeps the lanes last.
    """
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        for part in (leaf.real, leaf.imag) if _is_split(leaf) else (leaf,):
            groups.setdefault(part.dtype.name, []).append(part.reshape(-1, part.shape[-1]))
    return {name: jnp.concatenate(leaves).T for name, leaves in groups.items()}


def _unpack(rows: Rows, like: State) -> State:
    """Return the tree that `_pack` made these tables from. `like` gives its structure, and all shapes but the lanes."""
    tables, used = {name: table.T for name, table in rows.items()}, dict.fromkeys(rows, 0)

    def next_leaf(leaf: Array) -> Array:
        if _is_split(leaf):
            return lax.complex(next_leaf(leaf.real), next_leaf(leaf.imag))
        name, start = leaf.dtype.name, used[leaf.dtype.name]
        used[name] += math.prod(leaf.shape[:-1])
        return lax.slice_in_dim(tables[name], start, used[name]).reshape(*leaf.shape[:-1], tables[name].shape[1])

    return jax.tree.map(next_leaf, like)


def _is_split(leaf: Array) -> bool:
    """Return whether a leaf is packed as its real and imaginary parts.

    A GPU would scatter entries of 128 bits in a loop, with several launches for each lane.
    """
    return leaf.dtype == jnp.complex128 and not for_cpu()
