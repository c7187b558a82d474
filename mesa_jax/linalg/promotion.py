"""The package's own rules for mixing dtypes, whatever its caller has chosen."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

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
