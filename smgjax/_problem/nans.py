"""Make `jax_debug_nans` point at the user's objectives.

A search makes NaN on purpose, to mark a point that must not enter the list, and it steps around any
that the objectives give. So JAX's own check would raise in the wrong place, or not at all.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import stages
from smgjax._maths import settings


@stages.stage
def _has_nan(evaluator: Any, query: Any, shared: Any, rows: Any, count: Array | None) -> Array:
    def at(row: Any) -> Array:
        told = jax.tree.leaves(query(evaluator, *shared, *row))
        is_point = jnp.isfinite(jax.tree.leaves(row)[0]).all()
        return jnp.array([jnp.isnan(part).any() for part in told], bool).any() & is_point

    found = evaluator.map(at, rows, count)
    return found if count is None else found & (jnp.arange(len(found)) < count)


_reported: list[Any] = []  # by the program that is running: the arguments of `raise_at_source`


def report(evaluator: Any, query: Any, shared: Any, rows: Any, count: Array | None) -> None:
    """Within a program, which cannot raise: if a row gives NaN, tell `raising_reported`."""

    def keep_first(*given: Any) -> None:
        _reported[:] = _reported or [given]

    given = replace(evaluator, repairs=False, reports_nans=False), query, shared, rows, count
    jax.lax.cond(
        _has_nan(*given).any(), lambda: jax.debug.callback(keep_first, *given), lambda: None
    )


@contextmanager
def raising_reported() -> Iterator[None]:
    """Around a program that may `report`."""
    _reported.clear()
    yield
    jax.effects_barrier()
    if _reported:
        raise_at_source(*jax.device_put(_reported.pop()))


def raise_at_source(
    evaluator: Any, query: Callable[..., Any], shared: Any, rows: Any, count: Array | None
) -> None:
    """The arguments are those of `Evaluator.tell_each`. If a row gives NaN, run it again one
    operation at a time, so that JAX names the line."""
    evaluator = replace(evaluator, repairs=False)
    for index in np.flatnonzero(_has_nan(evaluator, query, shared, rows, count))[:1]:
        with jax.debug_nans(False):
            row = jax.tree.map(lambda a, index=index: a[index], rows)
        point = jax.tree.map(np.asarray, evaluator.space.unravel(jax.tree.leaves(row)[0]))
        where = f"The objectives or their gradients are NaN at x = {point}."
        try:
            with jax.disable_jit(), settings.own():
                query(evaluator, *shared, *row)
        except FloatingPointError as error:
            error.add_note(where)
            raise
        raise FloatingPointError(where)
