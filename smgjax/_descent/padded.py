"""Mini-batches padded to one length, so that an accelerator runs every batch size side by side.

A step then has no loop or branch, each of which would wait for the host. The samples are the very
ones that `FixedBatches` draws, and the padding has no weight. So each loss must be its rows' mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._descent.batches import Drawn
from smgjax._maths import random
from smgjax._maths.jacobian import with_jacobian
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.sources import Rows, Sampler, Source
from smgjax._problem.space import Space
from smgjax._types import PyTree, Seed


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
    group: Rows, space: Space, x: Array, seed: Seed, size: Array, length: int
) -> tuple[Array, Array]:
    """The mean values and Jacobian on one group's batch. Rows are drawn with replacement, but a
    batch as large as its group is the whole group."""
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
    take: Callable[[Array], PyTree],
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
