"""Mini-batches of a size for each step, or of the size that section 5.3 asks for; and the count of
the samples in a batch. Those of a fixed size are in `_problem/evaluator.py`."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent import padded
from smgjax._maths import checks, random
from smgjax._maths.qp import norm
from smgjax._maths.welford import Welford
from smgjax._problem.evaluator import Drawn, Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function, Groups, Rows, Sampler, SharedRows, Source
from smgjax._problem.space import Space
from smgjax._types import Bool, PyTree, Seed
from smgjax.schedules import DynamicBatch

VARIANCE_MEMORY = 0.9  # the share of the running estimate of the variance that each step keeps
SINGLES = 32  # samples of a varying batch that are taken side by side


class Batches(Protocol):
    """A way to draw mini-batches, such as `FixedBatches` or `Varying`. See the former's methods."""

    def init(self, space: Space, /) -> PyTree: ...

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: PyTree, seed: Seed, /
    ) -> Drawn: ...


def count_samples(source: Source, sizes: Array | None) -> Array:
    """The rows or draws behind a Jacobian with these batch sizes, or an exact one. Only groups
    have batches of their own: other objectives share the longest. A plain function counts one."""
    if sizes is None or isinstance(source, Function):
        fixed = source.sample if isinstance(source, Sampler) and source.exact else [None]
        return jnp.float32(sum(source.rows or [len(fixed)]))
    sizes = jnp.asarray(sizes, jnp.float32)
    return sizes.sum() if isinstance(source, Groups) else sizes.max()


def losses_are_means(problem: Problem) -> Bool:
    """Whether a batch's losses are the means of its rows'. Under `jit` the answer is traced."""
    if not isinstance(source := problem.source, Rows):
        return True
    pairs = list(zip(source.losses, source.data, strict=True))
    with jax.ensure_compile_time_eval() if checks.is_tracing() else nullcontext():
        splits = [loss.splits_by_row(problem.x0, rows) for loss, rows in pairs]
    return jnp.stack(splits).all() if checks.traced(splits) else all(splits)


def check_single_rows(problem: Problem, user: str) -> Bool:
    """Raise unless each loss is the mean of its rows' losses, as `moments` assumes. Under the
    caller's `jit`, return whether it is. `user` names the feature in the error."""
    if (are_means := losses_are_means(problem)) is False:
        raise ValueError(
            f"{user} takes gradients row by row, but a loss here is not the mean of its rows' "
            "losses: it is a sum, a variance or a ratio, say. Make it a mean, or use a solver with "
            "a fixed batch_size."
        )
    return are_means


def clip_sizes(evaluator: Evaluator, sizes: Array | float) -> Array:
    """One batch size per objective: at least one, and no more than its group's rows. Losses on one
    data set share the largest."""
    most = jnp.asarray(evaluator.source.rows or 2**30)
    sizes = jnp.max(sizes) if isinstance(evaluator.source, SharedRows) else sizes
    return jnp.broadcast_to(
        jnp.clip(jnp.ceil(sizes), 1, most).astype(jnp.int32), (evaluator.space.m,)
    )


def moments(
    evaluator: Evaluator, x: Array, seed: Seed, sizes: Array, chunk: int = SINGLES
) -> tuple[Array, Array, Array]:
    """The mean values and Jacobian over traced batch sizes, and the total variance of one sample's
    gradient.

    The loop takes as many chunks as the largest batch needs, so growth recompiles nothing.
    A batch as large as its group takes each row once.
    """
    source, space = evaluator.source, evaluator.space
    if isinstance(source, Function):
        return *evaluator.differentiate(x), jnp.zeros(space.m, space.dtype)

    def add(i: Array, totals: tuple[Array, Welford]) -> tuple[Array, Welford]:
        position = i * chunk + jnp.arange(chunk)
        draws = random.fold(seed, i)
        batch: PyTree
        if isinstance(source, Rows):
            rows = jnp.array(source.rows)[:, None]
            drawn = random.integers(draws, (len(rows), chunk), rows)
            is_sampled = sizes[: len(rows), None] < rows
            batch = source.take(list(jnp.where(is_sampled, drawn, position % rows)))
        else:
            batch = source.draw(draws, chunk)
        singles = jax.tree.map(lambda a: a[:, None], batch)
        values, gradients = jax.vmap(partial(evaluator.differentiate, x))(singles)
        is_used = position[:, None] < sizes
        total = totals[0] + jnp.where(is_used, values, 0).sum(axis=0)
        return total, totals[1].added(gradients, is_used[..., None])

    zeros, count = jnp.zeros((space.m, space.n), space.dtype), sizes.astype(space.dtype)
    blank = zeros[:, 0], Welford.empty(zeros)
    total, found = lax.fori_loop(0, (sizes.max() + chunk - 1) // chunk, add, blank)
    return total / count, found.mean, found.squares / jnp.maximum(count - 1, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Varying:
    """Mini-batches whose sizes change from step to step. Under a `DynamicBatch` the memory is the
    last Jacobian, and a running estimate of one sample's variance, negative until there is one."""

    rule: DynamicBatch | Array  # an array is a table of sizes, shape (steps, m)
    is_unbiased: Bool
    varies, at_once = True, SINGLES
    sizes = (1,)  # the loss is called on one sample at a time

    def init(self, space: Space) -> tuple[Array, Array] | None:
        if not isinstance(self.rule, DynamicBatch):
            return None
        return jnp.zeros((space.m, space.n), space.dtype), jnp.full(space.m, -1, space.dtype)

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: PyTree, seed: Seed
    ) -> Drawn:
        if not isinstance(rule := self.rule, DynamicBatch):
            sizes = clip_sizes(evaluator, rule[k])
            return Drawn(*padded.mean(evaluator, x, seed, sizes, self.at_once), sizes, memory)
        jacobian, variance = memory
        allowed = step * (rule.absolute + rule.relative * norm(jacobian))
        wanted = jnp.clip(jnp.nan_to_num(variance / allowed**2), 2, rule.limit)
        sizes = clip_sizes(evaluator, wanted)
        value, jacobian, observed = moments(evaluator, x, seed, sizes)
        running = VARIANCE_MEMORY * variance + (1 - VARIANCE_MEMORY) * observed
        return Drawn(value, jacobian, sizes, (jacobian, jnp.where(variance < 0, observed, running)))
