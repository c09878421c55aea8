"""Estimates of the Jacobian from mini-batches."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import checks, random
from smgjax._steps.flat import Flat, norm
from smgjax._steps.problem import Problem
from smgjax._steps.sources import Function, Groups
from smgjax.schedules import DynamicBatch


def fixed_size(problem: Problem, batch_size: Any) -> int:
    """The user's batch size, or the default: 32 rows of data, or one draw of a sampler."""
    if batch_size is None:
        return 32 if isinstance(problem.source, Groups) else 1
    return checks.whole("batch_size", batch_size)


def minibatch(flat: Flat, x: Array, seed: Array, size: int) -> Array:
    return flat.differentiate(x, flat.source.draw(seed, size))[1]


def clip_sizes(flat: Flat, sizes: Array | float) -> Array:
    """One batch size per objective: at least one, and no more than its group's rows."""
    most = jnp.asarray(flat.source.rows or 2**30)
    return jnp.broadcast_to(jnp.clip(jnp.ceil(sizes), 1, most).astype(jnp.int32), (flat.m,))


def moments(
    flat: Flat, x: Array, seed: Array, sizes: Array, chunk: int = 32
) -> tuple[Array, Array]:
    """The mean Jacobian over traced batch sizes, and the total variance of one sample's gradient.

    The loop takes as many chunks as the largest batch needs, so growth recompiles nothing.
    A batch as large as its group takes each row once.
    """
    source = flat.source
    if isinstance(source, Function):
        return flat.differentiate(x)[1], jnp.zeros(flat.m, flat.dtype)

    def add(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        position = i * chunk + jnp.arange(chunk)
        draws = random.fold(seed, i)
        batch: Any
        if isinstance(source, Groups):
            rows = jnp.array(source.rows)[:, None]
            drawn = random.integers(draws, (flat.m, chunk), rows)
            batch = source.take(list(jnp.where(sizes[:, None] < rows, drawn, position % rows)))
        else:
            batch = source.draw(draws, chunk)
        singles = jax.tree.map(lambda a: a[:, None], batch)
        gradients = jax.vmap(lambda one: flat.differentiate(x, one)[1])(singles)
        used = (position[:, None] < sizes)[..., None]
        seen = jnp.minimum((i + 1) * chunk, sizes).astype(flat.dtype)[:, None]
        mean, squares = totals  # Welford's update, a chunk at a time
        shift = jnp.where(used, gradients - mean, 0)
        mean = mean + shift.sum(axis=0) / seen
        return mean, squares + jnp.sum(shift * (gradients - mean), axis=(0, 2))

    blank = (jnp.zeros((flat.m, flat.n), flat.dtype), jnp.zeros(flat.m, flat.dtype))
    mean, squares = lax.fori_loop(0, (sizes.max() + chunk - 1) // chunk, add, blank)
    return mean, squares / jnp.maximum(sizes - 1, 1).astype(flat.dtype)


def dynamic_sizes(rule: DynamicBatch, variance: Array, jacobian: Array, step: Array) -> Array:
    allowed = step * (rule.absolute + rule.relative * norm(jacobian))
    return jnp.clip(jnp.nan_to_num(variance / allowed**2), 2, rule.limit)


def svrg(flat: Flat, x: Array, batch: Any, snapshot: Array, exact: Array) -> Array:
    """The batch's Jacobian at `x`, less its error at a snapshot whose `exact` Jacobian is known.

    This is Johnson and Zhang's (2013) estimator: unbiased, and exact as `x` nears the snapshot.
    """
    here, there = jax.vmap(lambda v: flat.differentiate(v, batch)[1])(jnp.stack([x, snapshot]))
    return exact + (here - there)
