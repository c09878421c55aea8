"""Mini-batches padded to one length, so that an accelerator runs every batch size side by side.

A step then has no loop or branch, each of which would wait for the host. The samples are the very
ones that `Fixed` draws, and the padding has no weight. So the losses must be means over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._descent.batches import Drawn
from smgjax._maths import random
from smgjax._maths.jacobian import with_jacobian
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.sources import Rows, Sampler, Source
from smgjax._problem.space import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedBatch:
    """In the place of a `Fixed` that `is_one_batch`."""

    sizes: Array  # shape (m,); floats, since a study stacks the settings that differ in floats
    at_once: int = field(metadata={"static": True})  # the padded length
    is_unbiased, varies = True, False

    def used(self, source: Source) -> Array:
        return self.sizes.astype(jnp.int32)

    def init(self, space: Space) -> None:
        return None

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, step: Array, memory: None, seed: Array
    ) -> Drawn:
        source, space, sizes = evaluator.source, evaluator.space, self.used(evaluator.source)
        if isinstance(source, Rows):
            parts = [
                _on_rows(source.group(i), space, x, random.fold(seed, i), sizes[i], self.at_once)
                for i in range(len(source.rows))
            ]
            value, jacobian = map(jnp.concatenate, zip(*parts, strict=True))
        else:
            assert isinstance(source, Sampler)
            keys = source.draw(seed, self.at_once)
            value, jacobian = _mean(source, space, x, keys, sizes[0], take=lambda key: key)
        return Drawn(evaluator.penalised(value, x), repair(jacobian), sizes, None)


def _on_rows(
    group: Rows, space: Space, x: Array, seed: Array, size: Array, length: int
) -> tuple[Array, Array]:
    """Rows are drawn with replacement, but a batch as large as its group is the whole group."""
    (rows,) = group.rows
    length = min(length, rows)
    chosen = jnp.where(size < rows, random.integers(seed, (length,), rows), jnp.arange(length))
    return _mean(group, space, x, chosen, size, take=lambda row: group.take([row]))


def _mean(
    source: Rows | Sampler,
    space: Space,
    x: Array,
    samples: Array,
    size: Array,
    take: Callable[[Array], Any],
) -> tuple[Array, Array]:
    """The mean values, shape (m,), and their Jacobian, shape (m, n), over the first `size` samples.
    `take` makes a batch of one sample."""
    is_live = jnp.arange(len(samples)) < size
    # The padding repeats the first sample: another's gradient might be NaN, even times zero.
    samples = jax.vmap(jnp.where, (0, 0, None))(is_live, samples, samples[0])

    def mean(x: Array) -> Array:
        point = space.unravel(x)
        each = jax.vmap(lambda sample: source.value(point, take(sample[None])))(samples)
        return jnp.mean(each, axis=0, where=is_live[:, None])

    return with_jacobian(mean, x)
