"""Solvers as they are lowered for a GPU, which needs none, and their sequential steps."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.export
from jax import lax

import smgjax
from smgjax._host import backend, stages
from smgjax._problem import many
from smgjax._problem.jaxprs import inner_jaxprs, opened

# Operations that XLA does not fuse into what follows. Each is at least one kernel.
KERNELS = (
    "dot_",
    "conv_",
    "reduce_",
    "arg",
    "cum",
    "scatter",
    "sort",
    "lu",
    "cholesky",
    "triangular",
)
LOOPS = {"while_loop": 1, "fori_loop": 2, "scan": 0, "map": 0}  # and where each takes its body


def widths(chosen: backend.Widths) -> AbstractContextManager[Any]:
    """Run with another kind of device's widths."""
    return mock.patch.object(backend, "widths", lambda: chosen)


def for_gpu(solver: Callable[..., Any], problem: smgjax.Problem) -> jax.export.Exported:
    leaves, structure = jax.tree.flatten(problem)
    flat = jax.jit(lambda leaves, key: solver(jax.tree.unflatten(structure, leaves), key).f)
    return jax.export.export(flat, platforms=["cuda"])(leaves, jax.random.key(0))


class Steps(NamedTuple):
    passes: int  # through the body of a loop
    kernels: int  # one for each pass, and one for each operation in it that cannot fuse


def _kernels(jaxpr: Any) -> int:
    """Those outside the loops, which count their own."""
    straight = [e for e in jaxpr.eqns if e.primitive.name not in ("while", "scan")]
    inside = sum(_kernels(body) for equation in straight for body in inner_jaxprs(equation))
    return inside + sum(equation.primitive.name.startswith(KERNELS) for equation in straight)


def sequential_steps(function: Callable[..., Any], *args: Any) -> tuple[Any, Steps]:
    """The result of one compiled program, and the steps that it took one after another. Many of
    its loops depend on the data, so it is run, with a counter in each."""
    passes: list[int] = []

    def counted(body: Callable[..., Any], *carry: Any) -> Any:
        kernels = 1 + _kernels(opened(jax.make_jaxpr(body)(*carry))[0])
        jax.debug.callback(lambda: passes.append(kernels))
        return body(*carry)

    def loop(original: Callable[..., Any], place: int, *given: Any, **options: Any) -> Any:
        body = partial(counted, given[place])
        return original(*given[:place], body, *given[place + 1 :], **options)

    jax.clear_caches()
    with ExitStack() as patches:
        for name, place in LOOPS.items():
            counting = partial(loop, getattr(lax, name), place)
            patches.enter_context(mock.patch.object(lax, name, counting))
        result = jax.block_until_ready(jax.jit(function)(*args))
    jax.effects_barrier()
    jax.clear_caches()
    return result, Steps(passes=len(passes), kernels=sum(passes))


@contextmanager
def evaluations(note: Callable[..., None]) -> Iterator[None]:
    """Call `note(stage, evaluator, *args)` before each stage that evaluates the objectives."""
    bound = stages.bound

    def noted(stage: Any, *fixed: Any, **options: Any) -> Callable[..., Any]:
        run = bound(stage, *fixed, **options)
        if stage not in (many.tell, many.each) or not stages.is_on_host():
            return run
        return lambda *args: note(stage, *fixed, *args) or run(*args)

    with mock.patch.object(stages, "bound", noted):
        yield
