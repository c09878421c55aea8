"""Two ways to run the same stages: as one program, or one by one from the host.

A stage is a pure function of arrays. Within `on_host` each compiles apart, so those that are given
no objectives serve every problem of the same shapes. Anywhere else a stage is a plain call, and the
loops below are those of `lax`. Code between stages only passes arrays on: on the host, anything
that it computed would compile on its own.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smgjax._host import backend, devices
from smgjax._maths import settings

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

STATIC = {"static": True}  # marks the fields of a stage's settings that fix shapes


class Host(NamedTuple):
    mesh: Mesh | None
    splits_rows: bool  # the devices share the rows of the data, and not the points


_host: ContextVar[Host | None] = ContextVar("host", default=None)


@contextmanager
def _on(host: Host | None) -> Iterator[None]:
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


def on_host(mesh: Mesh | None = None, splits_rows: bool = False) -> AbstractContextManager[None]:
    return _on(Host(mesh, splits_rows))


def inline() -> AbstractContextManager[None]:
    return _on(None)


def is_on_host() -> bool:
    return _host.get() is not None


@cache
def _compiled(function: Callable[..., T], host: Host, compiles_quickly: bool) -> Callable[..., T]:
    function, options = _on(None)(function), backend.compiler_options() if compiles_quickly else {}
    if host.mesh is not None and host.splits_rows:
        on_all = NamedSharding(host.mesh, PartitionSpec())
        return settings.jit(function, out_shardings=on_all, compiler_options=options)
    return settings.jit(devices.on_each(function, host.mesh), compiler_options=options)


def call(function: Callable[..., T], *args: Any, compiles_quickly: bool = True) -> T:
    """Run a function of a module or a class as a stage. A closure would compile every time."""
    if (host := _host.get()) is None:
        return function(*args)
    compiled = _compiled(function, host, compiles_quickly)
    if jax.debug_nans.value:  # a search makes NaN on purpose; `nans` finds the user's own
        compiled = jax.debug_nans(False)(compiled)
    result = compiled(*args)
    # Queued stages that exchange rows can deadlock the threads which stand for CPU devices.
    return result if host.mesh is None else jax.block_until_ready(result)


def stage(function: F) -> F:
    return cast(F, wraps(function)(lambda *args: call(function, *args)))


def read(scalar: Any) -> Any:
    """An integer, fit for the sums and comparisons that steer a loop. On the host this waits for
    all stages so far, where otherwise the next ones are queued while they run."""
    return int(scalar) if is_on_host() else scalar


def repeat(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    """As `lax.fori_loop` from zero."""
    if not is_on_host():
        return lax.fori_loop(0, count, body, carry)
    for k in range(count):
        carry = body(k, carry)
    return carry


def repeat_while(holds: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """As `lax.while_loop`."""
    if not is_on_host():
        return lax.while_loop(holds, body, carry)
    while holds(carry):
        carry = body(carry)
    return carry


def when(holds: Any, body: Callable[[T], T], carry: T) -> T:
    """A loop that runs once or never. Under `vmap`, `lax.cond` would run `body` even if no member
    of the batch were due."""
    return repeat(1 * holds, lambda _, carry: body(carry), carry)


def chain(count: int, body: Callable[[Any, T], tuple[T, Any]], carry: T) -> tuple[T, Any]:
    """As `lax.scan` over 0, ..., count − 1, but with only the last pass's output."""
    if not is_on_host():
        carry, outputs = lax.scan(lambda carry, k: body(k, carry), carry, jnp.arange(count))
        return carry, jax.tree.map(lambda a: a[-1], outputs)
    for k in range(count):
        carry, output = body(k, carry)
    return carry, output


@stage
def _interleaved(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: lax.collapse(jnp.stack(leaves, axis=1), 0, 2), *trees)


def interleave(count: int, body: Callable[[Any], T]) -> T:
    """The rows of `body(0)`, ..., `body(count − 1)`: all the first rows, then all the second, and
    so on. So padding stays at the end."""
    if count == 1:
        return body(0)
    if is_on_host():
        return _interleaved(*map(body, range(count)))
    stacked = lax.map(body, jnp.arange(count))
    return jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 0, 2), stacked)
