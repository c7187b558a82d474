"""How the package's functions are traced and compiled: XLA's settings, dtype promotion, and loops in `shard_map`."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from mesa_jax._kernels.lanes import FUSES_LOOPS
from mesa_jax._kernels.programs import cached_program, signature_of
from mesa_jax._pytree import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Tree = TypeVar("Tree")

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


def quick_jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Return `bounded_jit(function)` with `compiler_options`, for a function of many small kernels.

    The options apply only when it is the outermost transformation: JAX refuses them inside another.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, with_options = _look_up(function, static_argnums, arguments)
        # Under another jit even constant arguments are staged, which shows in any operation on them.
        options = {} if is_traced([*leaves, jnp.negative(0)]) else compiler_options(_platform_of(leaves))
        return with_options(*options.items())(*arguments)

    return call


def bounded_jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Return `jax.jit(function)`, for positional arguments, with its programs in the package's bounded cache."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        _, with_options = _look_up(function, static_argnums, arguments)
        return with_options()(*arguments)

    return call


def _look_up(
    function: Callable[..., Any], static_argnums: tuple[int, ...], arguments: tuple[Any, ...]
) -> tuple[list[Any], Callable[..., Any]]:
    """Return the arguments' leaves, and a function from compiler options, as pairs, to the `jit` for their shapes."""

    def make() -> Any:
        own = partial(function)  # JAX keeps programs by the function's identity, and shares its trace among options

        @cache
        def with_options(*options: tuple[str, Any]) -> Any:
            return jax.jit(own, static_argnums=static_argnums, compiler_options=dict(options))

        return with_options

    static = tuple(arguments[at] for at in static_argnums if at < len(arguments))
    leaves, structure = jax.tree.flatten(arguments)
    return leaves, cached_program((function, static, structure, signature_of(leaves)), make)


def _platform_of(leaves: list[Any]) -> str | None:
    """Return the platform of any argument that is tied to a device, where `jit` will then run."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return None


def compiler_options(platform: str | None = None) -> dict[str, Any]:
    """Return the XLA settings under which the solver runs fastest, for the outermost `jax.jit` of your own.

    JAX refuses them on a `jit` inside another transformation. They hold for that whole program, and on a CPU can slow
    a large network in it. Other platforms need none, and get an empty dictionary.

    Args:
        platform: "cpu", "gpu" or "tpu". The default is that of JAX's default device.

    Examples:
        >>> float(jax.jit(jnp.square, compiler_options=compiler_options())(3.0))
        9.0
    """
    chosen = platform or jax.config.values["jax_default_device"] or jax.default_backend()
    return dict(_known_cpu_options()) if getattr(chosen, "platform", chosen) == "cpu" else {}


@cache
def _known_cpu_options() -> dict[str, Any]:
    """Return those of the CPU's settings that this version of XLA knows."""
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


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


def varying_with(data: Any, start: Tree) -> Tree:
    """Return a loop's start, typed as varying over the devices that `data` varies over. No value changes.

    Inside `shard_map`, JAX refuses a loop whose state begins as a constant and then comes to depend on the data.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    flag = jnp.stack([jnp.ravel(leaf)[0] == 0 for leaf in jax.tree.leaves(data)]).any()
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), start)
