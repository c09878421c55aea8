"""Two ways to run the same stages: as one program, or one by one from the host.

A stage is a pure function of arrays. Code that takes a `Runner` only passes arrays from stage to
stage, and computes nothing itself: on the host each such operation would compile on its own.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smgjax._host import backend, devices
from smgjax._maths import settings
from smgjax._problem.evaluator import Evaluator
from smgjax._search import nans

T = TypeVar("T")

# The logarithms of the quickly compiled code are several times slower, which tells once the
# evaluation of one point fills arrays of this many bytes.
COSTLY_POINT = 4096


class Runner(Protocol):
    def __call__(self, stage: Callable[..., T], *args: Any) -> T: ...

    def read(self, scalar: Any) -> Any:
        """An integer, fit for the sums and comparisons that steer a loop. On the host this waits
        for all stages so far, where otherwise the next ones are queued while they run."""

    def repeat(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        """As `lax.fori_loop` from zero."""

    def repeat_while(self, holds: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        """As `lax.while_loop`."""


class Inline:
    """Under the caller's `jit` or `vmap`, the stages join into one program."""

    def __call__(self, stage: Callable[..., T], *args: Any) -> T:
        return stage(*args)

    def read(self, scalar: Any) -> Any:
        return scalar

    def repeat(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        return lax.fori_loop(0, count, body, carry)

    def repeat_while(self, holds: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        return lax.while_loop(holds, body, carry)


@cache
def _compiled(stage: Callable[..., T], on: "Stepwise", is_costly: bool) -> Callable[..., T]:
    options = {} if is_costly else backend.compiler_options()
    if on.mesh is not None and on.splits_rows:
        on_all = NamedSharding(on.mesh, PartitionSpec())
        return settings.jit(stage, out_shardings=on_all, compiler_options=options)
    return settings.jit(devices.on_each(stage, on.mesh), compiler_options=options)


class Stepwise(NamedTuple):
    """On the host, each stage compiles apart. Those that are given no evaluator then serve every
    problem of the same shapes. A stage must be a function of a module or class, not a closure."""

    mesh: Mesh | None = None
    splits_rows: bool = False  # as the evaluator does

    def __call__(self, stage: Callable[..., T], *args: Any) -> T:
        is_costly = stage is Evaluator.tell and args[0].source.point_bytes > COSTLY_POINT
        compiled = _compiled(stage, self, is_costly)
        if jax.debug_nans.value:
            if stage is Evaluator.tell and self.mesh is None:
                nans.raise_at_source(*args)
            compiled = jax.debug_nans(False)(compiled)
        result = compiled(*args)
        # Queued stages that exchange rows can deadlock the threads which stand for CPU devices.
        return result if self.mesh is None else jax.block_until_ready(result)

    def read(self, scalar: Any) -> Any:
        return int(scalar)

    def repeat(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        for k in range(count):
            carry = body(k, carry)
        return carry

    def repeat_while(self, holds: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        while holds(carry):
            carry = body(carry)
        return carry
