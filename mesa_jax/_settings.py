"""JAX's settings, changed for a while and then put back."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

Value = TypeVar("Value")


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """64-bit types and JAX's usual promotion, on this thread alone."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def jax_settings(settings: dict[str, object]) -> Iterator[None]:
    """Change settings on every thread. Those that this version of JAX lacks are passed over."""
    before = {name: getattr(jax.config, name) for name in settings if name in jax.config.values}
    try:
        for name in before:
            jax.config.update(name, settings[name])
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def shared(steps: Callable[[], Iterator[Value]]) -> Callable[[], contextlib.AbstractContextManager[Value]]:
    """As `contextmanager`, for state of the whole process: the first user to come sets it up, and the last ends it."""
    lock, ending = threading.Lock(), contextlib.ExitStack()
    users: list[Value] = []

    @contextlib.contextmanager
    @functools.wraps(steps)
    def use() -> Iterator[Value]:
        with lock:
            users.append(users[0] if users else ending.enter_context(contextlib.contextmanager(steps)()))
        try:
            yield users[0]
        finally:
            with lock:
                users.pop()
                if not users:
                    ending.close()

    return use
