"""Naming the loops and branches whose course depends on the data, and counting their passes on the CPU."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
from jax import lax

SITE = r"site_[0-9a-f]{8}"


@contextlib.contextmanager
def named_sites(tally: Counter[str] | None = None) -> Iterator[None]:
    """Trace each such loop and branch under a name, which is the same for any platform.

    When the program runs, `tally[name]` counts its entries, and `tally[name + "/pass"]` the passes of its body or of
    its true branch.
    """
    enclosing, seen = [""], Counter[str]()

    def note(key: str) -> None:
        if tally is not None:
            tally[key] = 0
            jax.debug.callback(lambda: tally.update([key]))

    def at_site(construct: Callable[[Any], Any], body: Callable[..., Any]) -> Any:
        place = f"{enclosing[-1]}/{getattr(body, 'func', body).__qualname__}"
        seen[place] += 1
        name = f"site_{hashlib.sha256(f'{place}/{seen[place]}'.encode()).hexdigest()[:8]}"

        def counted(*arguments: Any) -> Any:
            note(f"{name}/pass")
            enclosing.append(name)
            try:
                return body(*arguments)
            finally:
                enclosing.pop()

        note(name)
        with jax.named_scope(name):
            return construct(counted)

    plain_while, plain_for, plain_cond = lax.while_loop, lax.fori_loop, lax.cond

    def while_loop(test: Any, body: Any, state: Any) -> Any:
        return at_site(lambda counted: plain_while(test, counted, state), body)

    def fori_loop(start: Any, stop: Any, body: Any, state: Any, **settings: Any) -> Any:
        loop = partial(plain_for, start, stop, init_val=state, **settings)
        return loop(body) if isinstance(start, int) and isinstance(stop, int) else at_site(loop, body)

    def cond(test: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
        return at_site(lambda counted: plain_cond(test, counted, if_false, *operands), if_true)

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=while_loop, fori_loop=fori_loop, cond=cond):
        yield
    jax.clear_caches()
