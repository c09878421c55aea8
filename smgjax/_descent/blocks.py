"""Mini-batches of a fixed size that is data, so that one program serves every size.

A batch is taken in blocks, longest first: 35 rows are 16 + 16 + 1 + 1 + 1. So each size pays for
its own samples alone. They are the very samples that `FixedBatches` draws, and the losses must be
their means.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent.batches import Drawn
from smgjax._descent.padded import Pair
from smgjax._maths import random
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.sources import Rows, Source, differentiate
from smgjax._problem.space import Space
from smgjax._types import Seed

BASE = 16  # blocks are as long as its powers: a larger one compiles sooner, and loops more often


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """Stands in for a `FixedBatches` that `is_one_batch`, with the size traced."""

    sizes: Array  # as they are really used
    lengths: tuple[int, ...] = field(metadata={"static": True})  # of the blocks, falling
    is_unbiased, varies = True, False

    @staticmethod
    def lengths_for(largest: int) -> tuple[int, ...]:
        """The block lengths for batches of up to `largest` samples, longest first."""
        powers = (BASE**power for power in range(largest.bit_length()))
        return tuple(length for length in powers if length <= largest)[::-1]

    @property
    def at_once(self) -> int:
        return self.lengths[0]

    def used(self, source: Source) -> Array:
        return self.sizes

    def init(self, space: Space) -> None:
        return None

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: None, seed: Seed
    ) -> Drawn:
        return _draw(self, evaluator, x, seed)


@jax.jit  # so that all the rules of a study share one trace
def _draw(blocks: Blocks, evaluator: Evaluator, x: Array, seed: Seed) -> Drawn:
    source, space = evaluator.source, evaluator.space

    def on_draws(first: Array, length: int) -> Pair:
        return evaluator.differentiate_raw(x, random.split(seed, length, first))

    if isinstance(source, Rows):
        parts = [_of_group(blocks, source, i, space, x, seed) for i in range(len(source.rows))]
        value, jacobian = map(jnp.concatenate, zip(*parts, strict=True))
    else:
        value, jacobian = _mean(on_draws, blocks.sizes[0], blocks.lengths, space.m, x)
    return Drawn(evaluator.penalised(value, x), repair(jacobian), blocks.sizes, None)


def _of_group(blocks: Blocks, source: Rows, i: int, space: Space, x: Array, seed: Seed) -> Pair:
    group = source.group(i)
    (rows,), size = group.rows, blocks.sizes[i]

    def on_block(first: Array, length: int) -> Pair:
        chosen = random.integers(random.fold(seed, i), (length,), rows, first)
        return differentiate(group, space.unravel, x, group.take([chosen]))

    def on_all() -> Pair:
        value, jacobian = differentiate(group, space.unravel, x, None)
        return value.astype(x.dtype), jacobian.astype(x.dtype)

    lengths = tuple(length for length in blocks.lengths if length < rows)
    return lax.cond(size < rows, lambda: _mean(on_block, size, lengths, group.count, x), on_all)


def _mean(
    on_block: Callable[[Array, int], Pair], size: Array, lengths: tuple[int, ...], m: int, x: Array
) -> Pair:
    """The mean of `on_block(first, length)` over the blocks that make up `size` samples."""

    def add(length: int, first: Array, j: Array, mean: Pair) -> tuple[Array, ...]:
        new, share = on_block(first + j * length, length), length / size.astype(x.dtype)
        return tuple(a + share * b.astype(x.dtype) for a, b in zip(mean, new, strict=True))

    mean, first = (jnp.zeros(m, x.dtype), jnp.zeros((m, len(x)), x.dtype)), 0 * size
    for length in lengths:
        count = (size - first) // length
        mean = lax.fori_loop(0, count, partial(add, length, first), mean)
        first += count * length
    return mean
