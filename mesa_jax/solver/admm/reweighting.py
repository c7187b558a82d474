"""Reweighting around ADMM as one flat loop, so that no trial waits for another's inner or outer loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise, update_where, while_regrouped
from mesa_jax._kernels.lanes import select
from mesa_jax.model.estimate import Info
from mesa_jax.solver.admm.iteration import AdmmState, StepInfo
from mesa_jax.solver.admm.updates import Primal

# Enough iterations to hide the cost of regrouping the unfinished trials.
_ITERATIONS_A_VISIT = 32


class Progress(NamedTuple):
    """One trial between two iterations. `state`, `problem` (this pass's) and `record` are the method's own."""

    state: Any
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


def run_passes(
    iterate: Stage, reweight: Stage, settings: Any, progress: Progress, schedule: str = "auto", lanes_on_cpu: int = 1
) -> Progress:
    """Repeat `iterate` until it sets `pass_ended`, then `reweight`, and so on until that sets `finished`.

    Both take `(settings, progress)`, find the counters already advanced, and close over nothing traced. They must
    set their flags within a bounded count. `iterate` is lane code and `reweight` is for one trial. The result carries
    no derivative, and its `state` means nothing. Blocks wider than one lane pay on a CPU only where `eigh` is rare.
    """

    def iterating(carry: tuple[Array, Progress]) -> Array:
        return (carry[0] < _ITERATIONS_A_VISIT) & ~carry[1].finished.all()

    def counted_reweight(settings: Any, trial: Progress) -> Progress:
        fresh = reweight(settings, trial._replace(passes=trial.passes + 1))
        return fresh._replace(pass_iterations=jnp.int32(0), pass_ended=jnp.bool_(False))

    def visit(settings: Any, lanes: Progress) -> Progress:
        def iterate_all(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            return carry[0] + 1, _counted(iterate, settings, carry[1])

        def to_next_weight(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            count, lanes = lax.while_loop(lambda c: iterating(c) & ~c[1].pass_ended.any(), iterate_all, carry)
            return count, update_where(lanes.pass_ended, counted_reweight, settings, lanes, schedule)

        return lax.while_loop(iterating, to_next_weight, (jnp.int32(0), lanes))[1]

    def run(tree: tuple[Any, Progress]) -> Progress:
        width = block_width(tree[1].finished.size, lanes_on_cpu, schedule)
        return while_regrouped(lambda lanes: ~lanes.finished, visit, *tree, width)

    return lanewise(run, (settings, progress), like=progress)


def _counted(iterate: Stage, settings: Any, lanes: Progress) -> Progress:
    """One iteration. A finished lane keeps all but its state, which is large and no longer read."""
    counted = lanes._replace(iterations=lanes.iterations + 1, pass_iterations=lanes.pass_iterations + 1)
    moved = iterate(settings, counted)
    kept = select(lanes.finished, *(tree._replace(state=None, problem=None) for tree in (lanes, moved)))
    return kept._replace(state=moved.state, problem=lanes.problem)


def work_done(end: Progress, nll_history: Array | None = None) -> Info:
    """A finished trial's counts and last residuals."""
    return Info(
        iterations=end.iterations,
        mm_steps=end.passes,
        primal_residual=end.info.primal_residual,
        dual_residual=end.info.dual_residual,
        nll_history=nll_history,
    )
