"""A user's loss on rows of data, for batches of any size."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._problem import inputs
from smgjax._problem.snapshot import Snapshot

# The default batches: for the published methods' many short steps, and for an optimiser's.
SMALL_BATCH, LARGE_BATCH = 32, 128
# Two ways to take a mean may differ by so many units in the last place, and, where products are
# rounded as on a GPU, by this share of the rows' standard deviation.
MEAN_ROUNDING, MEAN_NOISE = 100, 1e-3


def length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _shaped(rows: Any, size: int) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """One group's loss. A snapshot is for one shape, so there is one for each size of batch."""

    on_all: Snapshot
    on_batches: dict[int, Snapshot]

    def __call__(self, x: Any, batch: Any) -> Array:
        on_batch, on_one = self.on_batches.get(length(batch)), self.on_batches.get(1)
        if on_batch is not None:
            return on_batch(x, batch)
        if (
            on_one is None
            or self.on_all.accepts(x, batch)
            or not on_one.accepts(x, _shaped(batch, 1))
        ):
            return self.on_all(x, batch)
        # The function changed before this size was asked for. A loss is a mean over its rows.
        return self._row_by_row(x, batch).mean(axis=0)

    def _row_by_row(self, x: Any, batch: Any) -> Array:
        singles = jax.tree.map(lambda a: a[:, None], batch)
        return jax.vmap(lambda one: jnp.asarray(self.on_batches[1](x, one)))(singles)

    @property
    def takes_batches(self) -> bool:
        """Some losses can be called on all their rows alone."""
        return {1, LARGE_BATCH} <= self.on_batches.keys()

    def is_mean(self, x: Any, batch: Any) -> Array:
        """Whether at `x` it is the mean of its rows' losses, as a sum or a ratio is not."""
        whole, each = jnp.asarray(self(x, batch)), self._row_by_row(x, batch)
        rounding = (
            MEAN_ROUNDING * jnp.finfo(jnp.result_type(each, 0.0)).eps * abs(each).mean(axis=0)
        )
        return (abs(whole - each.mean(axis=0)) <= rounding + MEAN_NOISE * each.std(axis=0)).all()

    def for_batches(self, x0: Any, rows: Any, sizes: Sequence[int]) -> "Loss":
        """Ready for batches of these sizes and of one, and for no other."""
        kept = {each: loss for each, loss in self.on_batches.items() if each in (1, *sizes)}
        for size in sizes:
            if size not in kept and 1 < size < length(rows):
                adapted = self.on_all.for_shapes(x0, _shaped(rows, size))
                kept |= {} if adapted is None else {size: adapted}
        return replace(self, on_batches=kept)


def snapshots(losses: Sequence[Any], data: Sequence[Any], x0: Any) -> tuple[Loss, ...]:
    """Each loss on its whole group, and on batches of the sizes that the solvers default to."""
    taken: dict[Any, Snapshot] = {}  # groups with one function share its batches' snapshots

    def take(loss: Any, rows: Any, size: int) -> Snapshot:
        batch = _shaped(rows, size)
        name = id(loss), jax.tree.structure(batch), *jax.tree.leaves(batch)
        if name not in taken:
            # A float may stand for the number of rows, as in a mean: no other size could reuse it.
            taken[name] = inputs.function("loss", loss, x0, batch, lift_numbers=False, named=True)
        return taken[name]

    def of(loss: Any, rows: Any) -> Loss:
        on_all, on_batches = take(loss, rows, length(rows)), {}
        for size in (1, SMALL_BATCH, LARGE_BATCH):
            if size < length(rows):
                with suppress(Exception):  # if this size is ever needed, the error comes again
                    on_batches[size] = take(loss, rows, size)
        return Loss(on_all=on_all, on_batches=on_batches)

    return tuple(map(of, losses, data))
