"""Context managers that change JAX's settings, or other state of the process, and then restore them."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Value = TypeVar("Value")


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Use 64-bit types and JAX's standard dtype promotion, on this thread alone."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def jax_settings(settings: dict[str, object]) -> Iterator[None]:
    """Change JAX's settings on every thread, skipping any that this version of JAX lacks."""
    before = {name: getattr(jax.config, name) for name in settings if name in jax.config.values}
    try:
        for name in before:
            jax.config.update(name, settings[name])
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def reference_counted(
    generator: Callable[[], Iterator[Value]],
) -> Callable[[], contextlib.AbstractContextManager[Value]]:
    """Make a reference-counted context manager from a generator, for state that belongs to the whole process.

    Uses may nest, and may overlap on several threads. The first to enter sets the state up, and the last to leave
    tears it down.
    """
    lock, teardown = threading.Lock(), contextlib.ExitStack()
    users: list[Value] = []

    @contextlib.contextmanager
    @functools.wraps(generator)
    def use() -> Iterator[Value]:
        with lock:
            users.append(users[0] if users else teardown.enter_context(contextlib.contextmanager(generator)()))
        try:
            yield users[0]
        finally:
            with lock:
                users.pop()
                if not users:
                    teardown.close()

    return use
