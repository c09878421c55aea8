"""Make `jax_debug_nans` point at the user's objectives.

A search makes NaN on purpose, to mark a point that must not enter the list, and it steps around any
that the objectives give. So JAX's own check would raise in the wrong place, or not at all.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import settings
from smgjax._problem import costs
from smgjax._problem.evaluator import Evaluator
from smgjax._types import PyTree

_reported: list[tuple[Any, ...]] = []  # the first evaluation that gave NaN: a query, its arguments


def report(
    evaluator: Evaluator,
    query: Callable[..., PyTree],
    shared: PyTree,
    rows: PyTree,
    count: Array | None,
) -> None:
    """Record the first row at which `query` gives NaN, for `raising_reported` to raise: a compiled
    program cannot. The arguments are those of `many.each`."""

    def has_nan(row: PyTree) -> Array:
        results = jax.tree.leaves(query(evaluator, *shared, *row))
        is_point = jnp.isfinite(jax.tree.leaves(row)[0]).all()
        return jnp.array([jnp.isnan(part).any() for part in results], bool).any() & is_point

    def keep_first(*given: object) -> None:
        _reported[:] = _reported or [given]

    found = costs.in_chunks(evaluator, has_nan, rows, count)
    found &= count is None or jnp.arange(len(found)) < count
    given = query, evaluator, shared, jax.tree.map(lambda a: jnp.asarray(a)[found.argmax()], rows)
    jax.lax.cond(found.any(), lambda: jax.debug.callback(keep_first, *given), lambda: None)


@contextmanager
def raising_reported() -> Iterator[None]:
    """Raise `FloatingPointError` after the block if a program in it called `report` on a NaN. That
    evaluation is run again, one operation at a time, so that JAX names the line."""
    _reported.clear()
    yield
    jax.effects_barrier()
    if not _reported:
        return
    with jax.debug_nans(False):
        query, evaluator, shared, row = jax.device_put(_reported.pop())
    point = jax.tree.map(np.asarray, evaluator.space.unravel(jax.tree.leaves(row)[0]))
    where = f"The objectives or their gradients are NaN at x = {point}."
    try:
        with jax.disable_jit(), settings.own():
            query(evaluator, *shared, *row)
    except FloatingPointError as error:
        error.add_note(where)
        raise
    raise FloatingPointError(where)
