"""Mini-batches of a fixed size, of a size for each step, or of the size that section 5.3 asks for.

`draw` takes the step's number and size, and what it remembered. It returns the batch's Jacobian,
its size for each objective, and what to remember.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths import checks, random
from smgjax._maths.qp import norm
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function, Groups, Rows, SharedRows
from smgjax._problem.space import Space
from smgjax.schedules import DynamicBatch

VARIANCE_MEMORY = 0.9  # the share of the running estimate of the variance that each step keeps


def check_single_rows(problem: Problem, user: str) -> Any:
    """`moments` takes a batch for the mean of its rows. Raise unless each loss is that; under the
    caller's `jit`, return whether it is."""
    if not isinstance(source := problem.source, Rows):
        return True
    pairs = list(zip(source.losses, source.data, strict=True))
    with jax.ensure_compile_time_eval():
        splits = [loss.splits_by_row(problem.x0, rows) for loss, rows in pairs]
    if checks.traced(splits):
        return jnp.stack(splits).all()
    if not all(splits):
        raise ValueError(
            f"{user} takes gradients row by row, but a loss here is not the mean of its rows' "
            "losses: it is a sum, a variance or a ratio, say. Make it a mean, or use a solver with "
            "a fixed batch_size."
        )
    return True


def clip_sizes(evaluator: Evaluator, sizes: Array | float) -> Array:
    """One batch size per objective: at least one, and no more than its group's rows. Losses on one
    data set share the largest."""
    most = jnp.asarray(evaluator.source.rows or 2**30)
    sizes = jnp.max(sizes) if isinstance(evaluator.source, SharedRows) else sizes
    return jnp.broadcast_to(
        jnp.clip(jnp.ceil(sizes), 1, most).astype(jnp.int32), (evaluator.space.m,)
    )


def moments(
    evaluator: Evaluator, x: Array, seed: Array, sizes: Array, chunk: int = 32
) -> tuple[Array, Array]:
    """The mean Jacobian over traced batch sizes, and the total variance of one sample's gradient.

    The loop takes as many chunks as the largest batch needs, so growth recompiles nothing.
    A batch as large as its group takes each row once.
    """
    source, space = evaluator.source, evaluator.space
    if isinstance(source, Function):
        return evaluator.differentiate(x)[1], jnp.zeros(space.m, space.dtype)

    def add(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        position = i * chunk + jnp.arange(chunk)
        draws = random.fold(seed, i)
        batch: Any
        if isinstance(source, Rows):
            rows = jnp.array(source.rows)[:, None]
            drawn = random.integers(draws, (len(rows), chunk), rows)
            is_sampled = sizes[: len(rows), None] < rows
            batch = source.take(list(jnp.where(is_sampled, drawn, position % rows)))
        else:
            batch = source.draw(draws, chunk)
        singles = jax.tree.map(lambda a: a[:, None], batch)
        gradients = jax.vmap(lambda one: evaluator.differentiate(x, one)[1])(singles)
        used = (position[:, None] < sizes)[..., None]
        seen = jnp.minimum((i + 1) * chunk, sizes).astype(space.dtype)[:, None]
        mean, squares = totals  # Welford's update, a chunk at a time
        shift = jnp.where(used, gradients - mean, 0)
        mean = mean + shift.sum(axis=0) / seen
        return mean, squares + jnp.sum(shift * (gradients - mean), axis=(0, 2))

    blank = (jnp.zeros((space.m, space.n), space.dtype), jnp.zeros(space.m, space.dtype))
    mean, squares = lax.fori_loop(0, (sizes.max() + chunk - 1) // chunk, add, blank)
    return mean, squares / jnp.maximum(sizes - 1, 1).astype(space.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fixed:
    sizes: tuple[int, ...] | None = field(metadata={"static": True})  # `None` for exact gradients
    is_unbiased, varies = True, False

    def init(self, space: Space) -> None:
        return None

    def draw(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: None, seed: Array
    ) -> tuple[Array, Array | None, None]:
        source, sizes = evaluator.source, self.sizes
        if sizes is None:
            return evaluator.differentiate(x)[1], None, None

        def on_batch(size: Any) -> Array:
            return evaluator.differentiate(x, source.draw(seed, size))[1]

        if len(set(sizes)) == 1 or isinstance(source, Groups):
            jacobian = on_batch(sizes if isinstance(source, Groups) else sizes[0])
        else:  # one function gives all the objectives, so it is called for each size
            by_size = {size: on_batch(size) for size in sorted(set(sizes))}
            jacobian = jnp.stack([by_size[size][i] for i, size in enumerate(sizes)])
        return jacobian, jnp.asarray(np.minimum(sizes, source.rows or sizes), jnp.int32), None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Varying:
    """It remembers the last Jacobian, and a running estimate of one sample's variance, which is
    negative until there is one."""

    rule: Any  # a `DynamicBatch`, or a table with a row for each step
    is_unbiased: Any
    varies = True
    sizes = (1,)  # `moments` differentiates one sample at a time

    def init(self, space: Space) -> tuple[Array, Array]:
        return jnp.zeros((space.m, space.n), space.dtype), jnp.full(space.m, -1, space.dtype)

    def draw(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: Any, seed: Array
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        (jacobian, variance), rule = memory, self.rule
        if isinstance(rule, DynamicBatch):
            allowed = step * (rule.absolute + rule.relative * norm(jacobian))
            wanted = jnp.clip(jnp.nan_to_num(variance / allowed**2), 2, rule.limit)
        else:
            wanted = rule[k]
        sizes = clip_sizes(evaluator, wanted)
        jacobian, observed = moments(evaluator, x, seed, sizes)
        running = VARIANCE_MEMORY * variance + (1 - VARIANCE_MEMORY) * observed
        return jacobian, sizes, (jacobian, jnp.where(variance < 0, observed, running))
