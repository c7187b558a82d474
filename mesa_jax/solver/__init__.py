"""MESA and its parts, for those who unroll or change the algorithm."""

from mesa_jax._kernels.projection import project_psd_rank
from mesa_jax._kernels.toeplitz import average_diagonals
from mesa_jax.arrays.linear import grid_of
from mesa_jax.solver.admm import (
    AdmmState,
    Primal,
    StepInfo,
    Surrogate,
    balance_penalty,
    has_converged,
    init,
    majorize,
    shrink_residual,
    stack_primal,
    step,
    update_multiplier,
    update_noise,
    update_toeplitz,
    update_x,
    update_z,
)
from mesa_jax.solver.unrolled import Unrolled, unrolled_admm

__all__ = [
    "AdmmState",
    "Primal",
    "StepInfo",
    "Surrogate",
    "Unrolled",
    "average_diagonals",
    "balance_penalty",
    "grid_of",
    "has_converged",
    "init",
    "majorize",
    "project_psd_rank",
    "shrink_residual",
    "stack_primal",
    "step",
    "unrolled_admm",
    "update_multiplier",
    "update_noise",
    "update_toeplitz",
    "update_x",
    "update_z",
]
