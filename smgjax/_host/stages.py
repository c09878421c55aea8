"""Compile `pareto_front` in stages, so that an edit of the objectives compiles only them.

A *stage* is a pure function of arrays. Within `on_host`, each is a program of its own, and the
loops below are Python's. The stages that are given no objectives then serve every problem of the
same shapes, and are kept on disk. Anywhere else, as under the caller's `jit`, a stage is a plain
call and the loops are those of `lax`.

Code between stages should only pass arrays on: on the host, each operation would compile apart.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import tree_flatten

from smgjax._host import backend, cache, devices, programs
from smgjax._host.backend import Effort
from smgjax._maths import settings
from smgjax._types import Bool, Int, PyTree

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

STATIC = {"static": True}  # marks the fields of a dataclass that `jit` does not trace
LARGE = 2**18  # numbers in an array, from which the work on it outweighs the compiling


@jax.tree_util.register_static
class Width(int):
    """A number of rows, as a static argument of a stage."""


class Host(NamedTuple):
    """Where stages run."""

    mesh: Mesh | None
    splits_rows: bool  # whether its devices share the rows of the data, and not the points
    settings: str | None  # JAX's; or `None` if `jax.jit` has to place the work, or is turned off


_host: ContextVar[Host | None] = ContextVar("host", default=None)


@contextmanager
def _on(host: Host | None) -> Iterator[None]:
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


@contextmanager
def on_host(
    given: PyTree = (), mesh: Mesh | None = None, splits_rows: bool = False
) -> Iterator[None]:
    """Run stages one by one, on the `given` arrays and on what is computed from them."""
    placed = (a.devices() for a in jax.tree.leaves(given) if getattr(a, "committed", False))
    is_plain = mesh is None and all(each == {backend.device()} for each in placed)
    is_plain &= jax.sharding.get_abstract_mesh().empty and not jax.config.values["jax_disable_jit"]
    host = Host(mesh, splits_rows, cache.jax_settings() if is_plain else None)
    # A search makes NaN and infinities on purpose. `_problem/nans.py` finds the user's own.
    with jax.debug_nans(False), jax.debug_infs(False), _on(host):
        yield


def off_host() -> AbstractContextManager[None]:
    """Leave `on_host` for a while, as for a user's callback."""
    return _on(None)


def is_on_host() -> bool:
    return _host.get() is not None


class _Program:
    """A stage for one signature, compiled by the first thread that asks for it."""

    def __init__(self, compile: Callable[[], Any]) -> None:
        self.compile: Callable[[], Any] | None = compile
        self._lock = threading.Lock()

    def compiled(self) -> Callable[..., Any]:
        with self._lock:
            if self.compile is not None:
                self._compiled, self.compile = self.compile(), None
        return self._compiled


def _program(
    function: Callable[..., Any], effort: Effort, host: Host, signature: programs.Signature
) -> _Program:
    """The program of `function`, to be called with the leaves of its arguments."""

    @_on(None)
    def of_leaves(*leaves: Array) -> PyTree:
        return function(*signature.structure.unflatten(leaves))

    of_leaves.__name__ = function.__name__
    is_large = any(math.prod(shape) > LARGE for shape, *_ in signature.types)
    options = backend.compiler_options(max(effort, Effort.OBJECTIVES) if is_large else effort)
    if host.settings is not None:
        return _Program(cache.prepared(of_leaves, options, function, signature))
    if host.mesh is not None and host.splits_rows:
        on_all = NamedSharding(host.mesh, PartitionSpec())
        jitted = settings.jit(of_leaves, compiler_options=options, out_shardings=on_all)
    else:
        jitted = settings.jit(devices.on_each(of_leaves, host.mesh), compiler_options=options)
    return _Program(lambda: jitted)


def bound(
    function: Callable[..., T], *fixed: PyTree, effort: Effort = Effort.SEARCH
) -> Callable[..., T]:
    """`partial(function, *fixed)` as a stage, for a loop: its other arguments must keep their
    types. It finds its program once, which takes as long as to run a small one."""
    if (host := _host.get()) is None:
        return partial(function, *fixed)
    program, first_leaves = None, list[Any]()

    def run(*args: PyTree) -> T:
        nonlocal program, first_leaves
        leaves = tree_flatten(args)[0]
        if program is None:
            every, signature = programs.flattened((*fixed, *args))
            program = programs.kept(_program, function, effort, host, signature).compiled()
            first_leaves = every[: len(every) - len(leaves)]
        result = program(*first_leaves, *leaves)
        # Queued stages that exchange rows can deadlock the threads which stand for CPU devices.
        return result if host.mesh is None else jax.block_until_ready(result)

    return run


def call(function: Callable[..., T], *args: PyTree, effort: Effort = Effort.SEARCH) -> T:
    """`function(*args)` as a stage. It must belong to a module or a class: a closure would compile
    every time."""
    return bound(function, *args, effort=effort)()


def ahead(
    pool: Executor, function: Callable[..., PyTree], *args: PyTree, effort: Effort = Effort.SEARCH
) -> None:
    """Begin to compile a stage that the run will come to. An argument may be a mere shape."""
    program = programs.kept(_program, function, effort, _host.get(), programs.flattened(args)[1])
    if program.compile is not None:
        pool.submit(program.compiled)


def stage(function: F) -> F:
    """Make a function a stage of every round."""
    return cast(F, wraps(function)(lambda *args: call(function, *args)))


def rare_stage(function: F) -> F:
    """Make a function a stage that runs only a few times, and is compiled with least effort."""
    return cast(F, wraps(function)(lambda *args: call(function, *args, effort=Effort.LEAST)))


def read(scalar: Int) -> Any:
    """A scalar with which to steer a loop. On the host that is a Python integer, and to get it
    waits for all the stages so far. Elsewhere it is the array itself."""
    return int(np.asarray(scalar)) if is_on_host() else scalar


def repeat(count: Int, body: Callable[[Any, T], T], carry: T) -> T:
    """As `lax.fori_loop` from zero."""
    if not is_on_host():
        return lax.fori_loop(0, count, body, carry)
    for k in range(int(count)):
        carry = body(k, carry)
    return carry


def repeat_while(holds: Callable[[T], Bool], body: Callable[[T], T], carry: T) -> T:
    """As `lax.while_loop`."""
    if not is_on_host():
        return lax.while_loop(holds, body, carry)
    while holds(carry):
        carry = body(carry)
    return carry


def when(holds: Bool, body: Callable[[T], T], carry: T) -> T:
    """`body(carry)` if `holds`, and otherwise `carry`. It is a loop that runs once or never: under
    `vmap`, `lax.cond` would run `body` even if no member of the batch were due."""
    if is_on_host():
        return body(carry) if holds else carry

    def once(k: Array, carry: T) -> T:
        # Tied to k, or XLA moves what the loop does not change before it, where it always runs.
        return body(lax.optimization_barrier((k, carry))[1])

    return lax.fori_loop(0, 1 * holds, once, carry)
