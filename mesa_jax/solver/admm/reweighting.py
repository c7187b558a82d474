"""Reweighting around ADMM as one flat loop, so that no trial waits for another's inner or outer loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.batching.lanewise import lanewise
from mesa_jax.batching.scheduling import block_width, while_regrouped
from mesa_jax.linalg.lanes import select
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.model.estimate import Info
from mesa_jax.solver.admm.iteration import AdmmState, StepInfo
from mesa_jax.solver.admm.updates import Primal

# A CPU takes each `eigh` alone, so a wider block would share little work and pay for its idle lanes in full.
_CPU_LANES = 1
# Enough iterations to hide the cost of regrouping the unfinished trials.
_ITERATIONS_A_VISIT = 64


class Progress(NamedTuple):
    """One trial, between two ADMM iterations. `problem` (this pass's) and `record` are the method's own."""

    state: AdmmState
    problem: Any
    info: StepInfo
    record: Any
    iterations: Array
    pass_iterations: Array
    passes: Array
    pass_ended: Array
    finished: Array


Stage = Callable[[Any, Progress], Progress]


def begin(state: AdmmState, problem: Any, record: Any) -> Progress:
    """A trial before its first iteration. `problem.data` is Y."""
    columns, zero = problem.data.shape[1], jnp.zeros_like(state.penalty)
    left = state.projected[:, :columns]
    info = StepInfo(Primal(left[:columns], left[columns:], left[columns:, 0]), zero, zero)
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(state, problem, info, record, none, none, none, no, no)


def run_passes(iterate: Stage, reweight: Stage, settings: Any, progress: Progress, schedule: str = "auto") -> Progress:
    """Repeat `iterate` until it sets `pass_ended`, then `reweight`, and so on until that sets `finished`.

    Both take `(settings, progress)` for one trial, find the counters already advanced, and close over nothing
    traced. They must set their flags within a bounded count. The result carries no derivative.
    """

    def counted_iterate(settings: Any, trial: Progress) -> Progress:
        counted = trial._replace(iterations=trial.iterations + 1, pass_iterations=trial.pass_iterations + 1)
        return iterate(settings, counted)

    def counted_reweight(settings: Any, trial: Progress) -> Progress:
        fresh = reweight(settings, trial._replace(passes=trial.passes + 1))
        return fresh._replace(pass_iterations=jnp.int32(0), pass_ended=jnp.bool_(False))

    def visit(settings: Any, lanes: Progress) -> Progress:
        def iterating(carry: tuple[Array, Progress]) -> Array:
            return (carry[0] < _ITERATIONS_A_VISIT) & ~carry[1].pass_ended.any()

        def iterate_all(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            return carry[0] + 1, _in_lanes(counted_iterate, ~carry[1].finished, settings, carry[1])

        lanes = lax.while_loop(iterating, iterate_all, (jnp.int32(0), lanes))[1]
        return lax.cond(
            lanes.pass_ended.any(),
            lambda: _in_lanes(counted_reweight, lanes.pass_ended, settings, lanes),
            lambda: lanes,
        )

    def run(tree: tuple[Any, Progress]) -> Progress:
        width = block_width(tree[1].finished.size, _CPU_LANES, schedule)
        return while_regrouped(lambda lanes: ~lanes.finished, visit, *tree, width)

    return lanewise(run, (settings, progress), like=progress)


def work_done(end: Progress, nll_history: Array | None = None) -> Info:
    """A finished trial's counts and last residuals."""
    return Info(
        iterations=end.iterations,
        mm_steps=end.passes,
        primal_residual=end.info.primal_residual,
        dual_residual=end.info.dual_residual,
        nll_history=nll_history,
    )


def _in_lanes(stage: Stage, wanted: Array, settings: Any, lanes: Progress) -> Progress:
    """Apply a stage in the lanes that want it. A lone lane is taken to want it."""
    if wanted.size == 1:
        alone = jax.tree.map(lambda leaf: leaf[..., 0], (settings, lanes))
        return jax.tree.map(lambda leaf: leaf[..., None], varying_with(lanes, stage(*alone)))
    return select(wanted, jax.vmap(stage, in_axes=-1, out_axes=-1)(settings, lanes), lanes)
