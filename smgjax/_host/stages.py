"""Two ways to run the same stages: as one program, or one by one from the host.

A stage is a pure function of arrays. Within `on_host` each compiles apart, so those that are given
no objectives serve every problem of the same shapes. Anywhere else a stage is a plain call, and the
loops below are those of `lax`. Code between stages only passes arrays on: on the host, anything
that it computed would compile on its own. That is also why it can be *rehearsed*, with shapes in
place of arrays: to compile a run's stages ahead of it, or to write them down as a script.
"""

import gc
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smgjax._host import backend, devices, pace, programs
from smgjax._host.backend import Effort
from smgjax._host.script import Script

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

STATIC = {"static": True}  # marks the fields of a stage's settings that fix shapes
LARGE = 2**18  # numbers in an array, from which the work on it outweighs the compiling


@dataclass(frozen=True)
class Host:
    mesh: Mesh | None
    splits_rows: bool  # the devices share the rows of the data, and not the points
    maker: programs.Maker | None  # without one, `jax.jit` places and compiles each stage
    rehearses: bool = False
    script: Script | None = None  # that the rehearsal writes


_host: ContextVar[Host | None] = ContextVar("host", default=None)


@contextmanager
def _on(host: Host | None) -> Iterator[None]:
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


def on_host(
    given: Any = (), mesh: Mesh | None = None, splits_rows: bool = False
) -> AbstractContextManager[None]:
    """For stages that will work on the `given` arrays."""
    return _on(Host(mesh, splits_rows, programs.Maker.for_arrays(given) if mesh is None else None))


def inline() -> AbstractContextManager[None]:
    return _on(None)


def is_on_host() -> bool:
    return _host.get() is not None


def is_rehearsal() -> bool:
    return (host := _host.get()) is not None and host.rehearses


@contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes so many objects that Python would stop to look through all that it has."""
    was_collecting = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_collecting:
            gc.enable()


@contextmanager
def rehearsed(work: Callable[..., Any], *args: Any) -> Iterator[None]:
    """Compile the stages of `work(*args)` side by side, while the caller goes on.

    The work is gone through once with no numbers: each stage gives only shapes, and each loop and
    branch is taken once. That finds the stages long before a run would come to them.
    """
    maker = programs.Maker.for_arrays(args)
    if maker is None or not maker.is_first_for(work, args):
        yield
        return
    with maker.in_background():
        # A fault is raised again by the run itself, if that ever comes to it.
        with _on(Host(None, False, maker, rehearses=True)), suppress(Exception), _uncollected():
            work(*args)
        yield


def is_plain() -> bool:
    """Whether stages run from the host, on arrays of the default device."""
    return (host := _host.get()) is not None and host.maker is not None


def are_large(args: Any) -> bool:
    return any(math.prod(getattr(a, "shape", ())) > LARGE for a in jax.tree.leaves(args))


def _options(effort: Effort, args: Any) -> dict[str, Any]:
    saves = effort in (Effort.LEAST, Effort.SEARCH)
    return backend.compiler_options(Effort.OBJECTIVES if saves and are_large(args) else effort)


def _placed_by_jit(function: Callable[..., T], host: Host, effort: Effort, args: Any) -> T:
    body, options = _on(None)(function), dict[str, Any]()
    if host.mesh is not None and host.splits_rows:
        options["out_shardings"] = NamedSharding(host.mesh, PartitionSpec())
    else:
        body = devices.on_each(body, host.mesh)
    options["compiler_options"] = _options(effort, args)
    with jax.debug_nans(False):  # a search makes NaN on purpose; `nans` finds the user's own
        result = programs.jitted(body, (function, host, effort), args, **options)(*args)
    # Queued stages that exchange rows can deadlock the threads which stand for CPU devices.
    return result if host.mesh is None else jax.block_until_ready(result)


def _program(
    maker: programs.Maker, function: Any, effort: Effort, args: Any
) -> tuple[programs.Program, list[Any]]:
    """The stage's program for these arguments, and their leaves."""
    leaves, structure, types = programs.signature(args)

    def make() -> programs.Program:
        with inline():
            return maker.make(function, structure, types, _options(effort, args))

    return maker.kept((function, effort, structure, types), make), leaves


def call(
    function: Callable[..., T],
    *args: Any,
    effort: Effort = Effort.SEARCH,
    timed_as: Hashable | None = None,
) -> T:
    """Run a function of a module or a class as a stage. A closure would compile every time.
    `timed_as` is the kind of work that it is to the `pace` of a run, if it may take long."""
    if (host := _host.get()) is None:
        return function(*args)
    if host.rehearses:
        return pretend(function, *args, effort=effort, timed_as=timed_as)
    if host.maker is None:
        work = partial(_placed_by_jit, function, host, effort, args)
    else:
        work = partial(programs.Program.run, *_program(host.maker, function, effort, args))
    return work() if timed_as is None else pace.whole(timed_as, args, work)


def pretend(function: Any, *args: Any, effort: Effort, timed_as: Hashable | None) -> Any:
    """`call` in a rehearsal."""
    host = _host.get()
    assert host is not None and host.maker is not None
    program, leaves = _program(host.maker, function, effort, args)
    if host.script is not None:
        return host.script.add(program, leaves, timed_as)
    return program.assembled(leaves + program.absent_results())


def scripted(function: F) -> F:
    """For a function that only calls stages, the same ones whatever its arrays hold. Its loops may
    follow any Python integers among its arguments."""

    @wraps(function)
    def run(*args: Any) -> Any:
        host = _host.get()
        if host is None or host.maker is None or host.rehearses or pace.cutter() is not None:
            return function(*args)
        leaves, structure, types = programs.signature(args)
        counts = tuple(a for a in leaves if type(a) is int)

        def write() -> Script:
            pairs = zip(leaves, types, strict=True)
            given = [a if type(a) is int else programs.Absent(each) for a, each in pairs]
            with _on(replace(host, rehearses=True, script=(script := Script(given)))):
                return script.end(function(*structure.unflatten(given)))

        return host.maker.kept((function, structure, types, counts), write).run(leaves)

    return cast(F, run)


def stage(function: F) -> F:
    return cast(F, wraps(function)(lambda *args: call(function, *args)))


def rare_stage(function: F) -> F:
    """One that runs a few times at most, so that compiling it is all that it costs."""
    return cast(F, wraps(function)(lambda *args: call(function, *args, effort=Effort.LEAST)))


def read(scalar: Any) -> Any:
    """An integer, fit for the sums and comparisons that steer a loop. On the host this waits for
    all stages so far, where otherwise the next ones are queued while they run."""
    if (host := _host.get()) is None:
        return scalar
    assert host.script is None, "A script cannot follow what its arrays hold."
    return 1 if host.rehearses else int(np.asarray(scalar))


def repeat(count: Any, body: Callable[[Any, T], T], carry: T) -> T:
    """As `lax.fori_loop` from zero."""
    if (host := _host.get()) is None:
        return lax.fori_loop(0, count, body, carry)
    for k in range(1 if host.rehearses and host.script is None else count):
        carry = body(k, carry)
    return carry


def repeat_while(holds: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """As `lax.while_loop`."""
    if not is_on_host():
        return lax.while_loop(holds, body, carry)
    if is_rehearsal():
        return body(carry)
    while holds(carry):
        carry = body(carry)
    return carry


def when(holds: Any, body: Callable[[T], T], carry: T) -> T:
    """A loop that runs once or never. Under `vmap`, `lax.cond` would run `body` even if no member
    of the batch were due."""
    return repeat(1 * holds, lambda _, carry: body(carry), carry)


def in_case(holds: Any, body: Callable[[T], T], carry: T) -> T:
    """As `when`, for what few runs come to. It is not compiled ahead."""
    return carry if is_rehearsal() else when(holds, body, carry)
