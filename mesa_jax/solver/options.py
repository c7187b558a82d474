"""The solver's settings."""

from dataclasses import dataclass
from typing import Any

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax._kernels.batching import SCHEDULES
from mesa_jax._pytree import known, pytree

# The search's length grows in proportion, and it has stopped finding anything long before this.
MAX_EFFORT = 1000


@pytree("max_outer", "history", "published", "exact_projection", "schedule")
@dataclass(frozen=True, kw_only=True)
class MesaOptions:
    """Settings of `mesa`. The defaults suit every array; `MesaOptions.paper()` is the published algorithm.

    `effort`, `max_inner` and the tolerances are traced, so changing one compiles nothing. The rest are static.

    Args:
        effort: How hard to search for a better optimum. 0 keeps the first one found, 1 searches on the trials
            whose misfit suggests one, and larger values (up to 1000) search longer and on more trials.
            Paper mode does not search.
        max_outer: The most MM steps. With an effort of 1 or more, the default path stops after the first where that
            has found every source clearly.
        max_inner: The most ADMM iterations in one MM step.
            The default path runs this many in the last, and half as many in each as in the next.
        outer_tolerance: In paper mode, MM stops when the likelihood changes by less than this share.
        absolute_tolerance: In paper mode, ADMM's absolute tolerance (Boyd and others, 2011, section 3.3.1).
        relative_tolerance: In paper mode, ADMM's relative tolerance.
        history: Whether to record the likelihood of each MM step in `Estimate.info.nll_history`. The default
            path then takes all `max_outer` of them.
        published: Whether to run Algorithm 1 alone, with no refinement.
        exact_projection: In paper mode, whether every projection is an eigendecomposition. Otherwise it is tracked
            from the one before, and made exactly only where a test doubts that.
        schedule: How trials share the device: "cpu" in narrow blocks, "accelerator" in wide ones, or "auto" by the
            platform being compiled for. The results are the same.

    Examples:
        >>> MesaOptions.paper(max_outer=1).max_inner
        1000
    """

    effort: Any = 1.0
    max_outer: int = 3
    max_inner: Any = 4
    outer_tolerance: Any = 1e-5
    absolute_tolerance: Any = 1e-4
    relative_tolerance: Any = 1e-5
    history: bool = False
    published: bool = False
    exact_projection: bool = False
    schedule: str = "auto"

    def __post_init__(self) -> None:
        whole_number("max_outer", self.max_outer, 1)
        if self.schedule not in SCHEDULES:
            raise InputError(f"schedule must be one of {', '.join(map(repr, SCHEDULES))}; got {self.schedule!r}.")
        if known(self.max_inner) is not None:
            whole_number("max_inner", self.max_inner, 1)
        for name in ("effort", "outer_tolerance", "absolute_tolerance", "relative_tolerance"):
            value = getattr(self, name)
            check_positive(f"`{name}`", value, or_zero=True)
            if known(value) is not None:  # 2 and 2.0 then share a compilation
                object.__setattr__(self, name, float(value))
        if known(self.effort) is not None and self.effort > MAX_EFFORT:
            raise InputError(f"`effort` must be at most {MAX_EFFORT}; got {self.effort:g}. Even 10 is a long search.")

    @classmethod
    def paper(cls, **changes: Any) -> "MesaOptions":
        """Return the options of Algorithm 1 with the paper's start and stopping rules. `max_outer=1` gives MESA-1."""
        return cls(**{"max_outer": 20, "max_inner": 1000, "published": True, **changes})


def checked_options(options: Any) -> MesaOptions:
    """Return the options, or the defaults for None, and refuse anything else."""
    if not isinstance(options, MesaOptions | None):
        raise InputError(f"options must be a MesaOptions, such as MesaOptions(effort=2); got {type(options).__name__}.")
    return MesaOptions() if options is None else options
