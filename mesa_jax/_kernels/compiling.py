"""`jit` with the compiler settings that suit many small kernels on a CPU."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mesa_jax._kernels.lanes import FUSES_LOOPS

_WHOLE_LOOPS = ",small-while-loop-hoisting" if FUSES_LOOPS else ""
# The settings hold for one program only, and change nothing else in the process.
_CPU_OPTIONS: dict[str, Any] = {
    # XLA's older code generator compiles these kernels in half the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Another quarter off the compile, for 7% of the speed; and each of the default 32 parts has a cost of its own.
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 8,
    # The widest vectors run a fifth faster.
    "xla_cpu_prefer_vector_width": 512,
    # Kernels this small lose a fifth when they are spread over threads, or reordered so that they can be.
    # Hoisting from loops takes a tenth of the compile, and finds nothing worth it here.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion" + _WHOLE_LOOPS,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # its successor, from JAX 0.10
    # Fewer copies of a loop's state.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


def compiler_options(platform: str | None = None) -> dict[str, Any]:
    """The XLA settings under which the solver runs fastest, for the outermost `jax.jit` of your own.

    JAX refuses them on a `jit` inside another transformation. They hold for that whole program, and on a CPU can slow
    a large network in it. Other platforms need none, and get an empty dictionary.

    Args:
        platform: "cpu", "gpu" or "tpu". The default is that of JAX's default device.

    Example:
        >>> float(jax.jit(jnp.square, compiler_options=compiler_options())(3.0))
        9.0
    """
    chosen = platform or jax.config.values["jax_default_device"] or jax.default_backend()
    return dict(_known_cpu_options()) if getattr(chosen, "platform", chosen) == "cpu" else {}


@cache
def _known_cpu_options() -> dict[str, Any]:
    """Those of the CPU's settings that this version of XLA knows."""
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with `compiler_options` when it is the outermost transformation: JAX refuses them inside one."""
    inner = jax.jit(function, static_argnums=static_argnums)

    @cache
    def outermost(**options: Any) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        # Under another jit even constant arguments are staged, which shows in any operation on them.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in [*jax.tree.leaves(arguments), jnp.negative(0)])
        return (inner if traced else outermost(**compiler_options(_platform_of(arguments))))(*arguments)

    return call


def _platform_of(arguments: Any) -> str | None:
    """The platform of any argument that is tied to a device, where `jit` will then run."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return None


# ~ The package's own rules for mixing dtypes, whatever its caller has chosen.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function under standard dtype promotion: the strict rules refuse even a complex times a real.

    It belongs on every public numerical function, and on whatever JAX traces after that has returned, such as a
    custom derivative.
    """

    @wraps(function)
    def promoted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return promoted


# ~ What loops need in order to run inside `shard_map`.

Tree = TypeVar("Tree")


def varying_with(data: Any, start: Tree) -> Tree:
    """A loop's start, typed as varying over the devices that `data` varies over. No value changes.

    Inside `shard_map`, JAX refuses a loop whose state begins as a constant and then comes to depend on the data.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    flag = jnp.stack([jnp.ravel(leaf)[0] == 0 for leaf in jax.tree.leaves(data)]).any()
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), start)
