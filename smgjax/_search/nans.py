"""Make `jax_debug_nans` point at the user's objectives.

A search makes NaN on purpose, to mark a point that must not enter the list, and it steps around any
that the objectives give. So JAX's own check would raise in the wrong place, or not at all.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import settings
from smgjax._problem.evaluator import Ask, Evaluator


def _as_asked(evaluator: Evaluator, ask: Ask, row: Array, x: Array) -> list[Array]:
    """The values and the Jacobian at a point, before any repair."""
    told = [evaluator.value(x)] if ask.values else []
    if ask.jacobians and ask.batch is None:
        told.append(evaluator.raw_jacobian(x))
    elif ask.jacobians and ask.batch is not None:
        batch = ask.batch.draw(evaluator.source, row)
        told.append(evaluator.source.differentiate(x, evaluator.space.unravel, batch)[1])
    return told


@settings.jit
def _has_nan(evaluator: Evaluator, ask: Ask) -> Array:
    def at(point: tuple[Array, Array]) -> Array:
        found = [jnp.isnan(part).any() for part in _as_asked(evaluator, ask, *point)]
        return jnp.array(found, bool).any() & jnp.isfinite(point[1]).all()

    rows = jnp.arange(len(ask.x))
    is_live = True if ask.count is None else rows < ask.count
    return evaluator.map(at, (rows, ask.x), ask.count) & is_live


def raise_at_source(evaluator: Evaluator, ask: Ask) -> None:
    """If a point gives NaN, run it again one operation at a time, so that JAX names the line."""
    if ask.reference is not None:
        raise_at_source(evaluator, replace(ask, x=ask.reference, values=False, reference=None))
    with jax.debug_nans(False):
        rows = np.flatnonzero(_has_nan(evaluator, ask))
    if not rows.size:
        return
    x = jnp.asarray(np.asarray(ask.x)[rows[0]])
    point = jax.tree.map(np.asarray, evaluator.space.unravel(x))
    where = f"The objectives or their gradients are NaN at x = {point}."
    try:
        with jax.disable_jit(), settings.own():
            _as_asked(evaluator, ask, jnp.asarray(rows[0]), x)
    except FloatingPointError as error:
        error.add_note(where)
        raise
    raise FloatingPointError(where)
