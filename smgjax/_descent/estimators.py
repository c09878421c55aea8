"""Estimates of the Jacobian from mini-batches."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import checks, random
from smgjax._maths.qp import norm
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.loss import SMALL_BATCH
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Dataset, Function, Rows
from smgjax._problem.space import Space
from smgjax.schedules import DynamicBatch, tabulate


def fixed_size(problem: Problem, batch_size: Any) -> int:
    """The user's batch size, or the default: 32 rows of data, or one draw of a sampler."""
    if batch_size is None:
        return SMALL_BATCH if isinstance(problem.source, Rows) else 1
    return checks.whole("batch_size", batch_size)


def clip_sizes(evaluator: Evaluator, sizes: Array | float) -> Array:
    """One batch size per objective: at least one, and no more than its group's rows. Losses on one
    data set share the largest."""
    most = jnp.asarray(evaluator.source.rows or 2**30)
    sizes = jnp.max(sizes) if isinstance(evaluator.source, Dataset) else sizes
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


def svrg(evaluator: Evaluator, x: Array, batch: Any, snapshot: Array, exact: Array) -> Array:
    """The batch's Jacobian at `x`, less its error at a snapshot whose `exact` Jacobian is known.

    This is Johnson and Zhang's (2013) estimator: unbiased, and exact as `x` nears the snapshot.
    """
    here, there = jax.vmap(lambda v: evaluator.differentiate(v, batch)[1])(jnp.stack([x, snapshot]))
    return exact + (here - there)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fixed:
    """Batches of one size; with `every`, SVRG about a snapshot taken once in so many steps.

    `estimate` takes the step's number and size, and what it remembered. It returns a Jacobian, the
    batch sizes, and what to remember.
    """

    every: Any
    size: int = field(metadata={"static": True})

    def init(self, space: Space) -> Any:
        return (
            None if self.every is None else (space.x0, jnp.zeros((space.m, space.n), space.dtype))
        )

    def estimate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: Any, seed: Array
    ) -> Any:
        batch, sizes = evaluator.source.draw(seed, self.size), clip_sizes(evaluator, self.size)
        if self.every is None:
            return evaluator.differentiate(x, batch)[1], sizes, None
        memory = lax.cond(
            k % self.every == 0, lambda: (x, evaluator.differentiate(x)[1]), lambda: memory
        )
        return svrg(evaluator, x, batch, *memory), sizes, memory


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growing:
    """Like `Fixed`, with a size for each step or the rule of dynamic sampling. It remembers the
    last Jacobian, and a running estimate of one sample's variance."""

    rule: Any
    size = 1  # `moments` differentiates one sample at a time

    def init(self, space: Space) -> Any:
        return jnp.zeros((space.m, space.n), space.dtype), jnp.zeros(space.m, space.dtype)

    def estimate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: Any, seed: Array
    ) -> Any:
        (jacobian, variance), rule = memory, self.rule
        if isinstance(rule, DynamicBatch):
            allowed = step * (rule.absolute + rule.relative * norm(jacobian))
            sizes = clip_sizes(
                evaluator, jnp.clip(jnp.nan_to_num(variance / allowed**2), 2, rule.limit)
            )
        else:
            sizes = clip_sizes(evaluator, rule[k])
        jacobian, observed = moments(evaluator, x, seed, sizes)
        return (
            jacobian,
            sizes,
            (jacobian, jnp.where(k == 0, observed, 0.9 * variance + 0.1 * observed)),
        )


def choose(problem: Problem, batch_size: Any, every: Any, steps: int) -> Fixed | Growing:
    """The estimator that the arguments of `smg` ask for."""
    grows = callable(batch_size) or isinstance(batch_size, DynamicBatch)
    if every is not None:
        if grows or not isinstance(problem.source, Rows):
            raise ValueError(
                "svrg needs a problem made by from_data or from_dataset, and a fixed batch_size."
            )
        every = every if checks.traced(every) else checks.whole("svrg", every)
    if not grows:
        return Fixed(every, fixed_size(problem, batch_size))
    return Growing(
        tabulate("batch_size", batch_size, steps) if callable(batch_size) else batch_size
    )
