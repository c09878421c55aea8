"""Mini-batches whose size is traced, in padded blocks of one length.

A schedule's batch takes as many blocks as it needs. A study on an accelerator pads each size to one
block, so that all go side by side, with no loop or branch to wait for the host. The samples are the
very ones that `FixedBatches` draws. The padding has no weight, so each loss must be its rows' mean.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import random
from smgjax._maths.jacobian import with_jacobian
from smgjax._problem.evaluator import Drawn, Evaluator, repair
from smgjax._problem.sources import Function, Rows, Sampler, Source
from smgjax._problem.space import Space
from smgjax._types import Seed

Pair = tuple[Array, Array]  # values, shape (m,), and their Jacobian, shape (m, n)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedBatch:
    """Stands in for a `FixedBatches` that `is_one_batch`, with the size traced."""

    sizes: Array  # shape (m,); floats, since a study stacks the settings that differ in floats
    at_once: int = field(metadata={"static": True})  # the padded length
    is_unbiased, varies = True, False

    def used(self, source: Source) -> Array:
        return self.sizes.astype(jnp.int32)

    def init(self, space: Space) -> None:
        return None

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: None, seed: Seed
    ) -> Drawn:
        sizes = self.used(evaluator.source)
        return Drawn(*mean(evaluator, x, seed, sizes, self.at_once, loops=False), sizes, None)


def mean(
    evaluator: Evaluator, x: Array, seed: Seed, sizes: Array, length: int, loops: bool = True
) -> Pair:
    """`evaluator.differentiate` on the batch of this seed, with `sizes` samples for each objective.
    It `loops` over blocks of this `length`, or else the batch must fit into one."""
    source, space = evaluator.source, evaluator.space
    if isinstance(source, Function):
        return evaluator.differentiate(x)

    def total(source: Rows | Sampler, seed: Seed, sizes: Array) -> Pair:
        share = partial(_share, source, space, x, seed, sizes)
        if not loops:
            return share(length, jnp.int32(0))

        def add_alone(sample: Array, so_far: Array) -> Array:
            gradients = share(1, sample)[1] * sizes[:, None]
            return so_far + repair(gradients, evaluator.looks_for_nans) / sizes[:, None]

        def add(block: Array, so_far: Pair) -> Pair:
            first = block * length
            value, jacobian = share(length, first)
            # A block that is not finite is taken again sample by sample, so that a NaN costs its
            # own sample alone. Unlike a `cond`, a loop of no turns is skipped under `vmap` too.
            is_finite = jnp.isfinite(jacobian).all()
            stop = jnp.where(is_finite, first, jnp.minimum(first + length, sizes.max()))
            jacobian = so_far[1] + jnp.where(is_finite, jacobian, 0)
            return so_far[0] + value, lax.fori_loop(first, stop, add_alone, jacobian)

        zeros = jnp.zeros(source.count, x.dtype), jnp.zeros((source.count, len(x)), x.dtype)
        return lax.fori_loop(0, -(-sizes.max() // length), add, zeros)

    if isinstance(source, Rows):
        groups = range(len(source.rows))
        parts = [total(source.group(i), random.fold(seed, i), sizes[i, None]) for i in groups]
        value, jacobian = map(jnp.concatenate, zip(*parts, strict=True))
    else:
        value, jacobian = total(source, seed, sizes)
    return evaluator.penalised(value, x), repair(jacobian, keeps_nan=evaluator.looks_for_nans)


def _share(
    source: Rows | Sampler,
    space: Space,
    x: Array,
    seed: Seed,
    sizes: Array,
    length: int,
    first: Array,
) -> Pair:
    """What the block that begins at sample number `first` adds to the batch's mean. `source` is a
    sampler, or one group of rows."""
    if isinstance(source, Rows):
        (rows,) = source.rows
        place = first + jnp.arange(min(length, rows), dtype=jnp.int32)
        # Rows are drawn with replacement, but a batch as large as its group is the whole group.
        samples = jnp.where(sizes < rows, random.integers(seed, place.shape, rows, first), place)
    else:
        place = first + jnp.arange(length, dtype=jnp.int32)
        samples = random.split(seed, length, first)
    is_live = place[:, None] < sizes
    # The padding repeats the first sample: another's gradient might be NaN, even times zero.
    samples = jax.vmap(jnp.where, (0, 0, None))(is_live.any(axis=1), samples, samples[0])

    def share(x: Array) -> Array:
        def on_one(sample: Array) -> Array:
            batch = source.take([sample[None]]) if isinstance(source, Rows) else sample[None]
            return source.value(space.unravel(x), batch)

        total = jnp.sum(jax.vmap(on_one)(samples), axis=0, where=is_live)
        return (total / sizes).astype(x.dtype)

    return with_jacobian(share, x)
