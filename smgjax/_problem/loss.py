"""A user's loss on rows of data, for batches of any size."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._host import programs
from smgjax._maths import checks, random
from smgjax._problem import inputs, variables
from smgjax._problem.snapshot import Snapshot
from smgjax._types import PyTree

# The default batches: for the published methods' many short steps, and for an optimiser's.
SMALL_BATCH, LARGE_BATCH = 32, 128
# Two ways to take a mean may differ by this many units in the last place, and, where products are
# rounded as on a GPU, by this share of the rows' standard deviation.
MEAN_ROUNDING, MEAN_NOISE = 100, 1e-3
# A loss is tried at this many points, within this share of max(1, |x0|) from x0. At x0 itself,
# which is often zero, a variance or a covariance tends to vanish.
PROBES, PROBE_REACH = 4, 0.5


def length(rows: PyTree) -> int:
    """The number of rows in a pytree of rows."""
    return len(jax.tree.leaves(rows)[0])


def _shaped(rows: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """One group's loss. A snapshot is for one shape, so there is one for each size of batch."""

    on_all: Snapshot
    on_batches: dict[int, Snapshot]
    # Batch sizes that are evaluated row by row: the user's function changed before it was traced
    # for them, but is known to be a mean over its rows.
    by_rows: tuple[int, ...] = field(default=(), metadata={"static": True})

    def __call__(self, x: PyTree, batch: PyTree) -> Array:
        if length(batch) in self.by_rows:
            return self._row_by_row(x, batch).mean(axis=0)
        return self.on_batches.get(length(batch), self.on_all)(x, batch)

    def _row_by_row(self, x: PyTree, batch: PyTree) -> Array:
        singles = jax.tree.map(lambda a: a[:, None], batch)
        return jax.vmap(lambda one: jnp.asarray(self.on_batches[1](x, one)))(singles)

    @property
    def takes_batches(self) -> bool:
        """Whether it was traced for single rows and for `LARGE_BATCH`. Some losses can be called
        only on all their rows."""
        return {1, LARGE_BATCH} <= self.on_batches.keys()

    def is_mean(self, x: PyTree, batch: PyTree) -> Array:
        """Whether at `x` it is the mean of its rows' losses, as a sum or a ratio is not."""
        whole, each = jnp.asarray(self(x, batch)), self._row_by_row(x, batch)
        rounding = (
            MEAN_ROUNDING * jnp.finfo(jnp.result_type(each, 0.0)).eps * abs(each).mean(axis=0)
        )
        return (abs(whole - each.mean(axis=0)) <= rounding + MEAN_NOISE * each.std(axis=0)).all()

    @programs.jit
    def splits_by_row(self, x0: PyTree, rows: PyTree) -> Array:
        """Whether the loss on a batch is the mean of its rows' losses, at each of some points
        around `x0` where it is finite."""
        if 1 not in self.on_batches:
            return jnp.array(length(rows) == 1)
        size = min({*self.on_batches, length(rows)} - {1})
        batch = jax.tree.map(lambda a: a[:: len(a) // size][:size], rows)
        centre, unravel = variables.ravel(x0)
        offsets = random.uniform(jnp.zeros(2, jnp.uint32), (PROBES, len(centre)), centre.dtype)
        # The last points lie ever nearer to x0, for a loss that is finite only there.
        reach = PROBE_REACH * jnp.maximum(1, abs(centre)) / 10 ** jnp.arange(PROBES)[:, None]
        points = jax.vmap(unravel)(centre + reach * (2 * offsets - 1))

        def agrees(x: PyTree) -> Array:
            return self.is_mean(x, batch) | ~jnp.isfinite(jnp.asarray(self(x, batch))).all()

        return jax.vmap(agrees)(points).all()

    def for_batches(self, x0: PyTree, rows: PyTree, sizes: Sequence[int]) -> "Loss":
        """The loss with snapshots for batches of these sizes and of one row, and for no others."""
        kept = {each: loss for each, loss in self.on_batches.items() if each in (1, *sizes)}
        by_rows = []
        for size in sorted({size for size in sizes if 1 < size < length(rows)} - set(kept)):
            if (adapted := self.on_all.for_shapes(x0, _shaped(rows, size))) is not None:
                kept[size] = adapted
            elif self._is_known_to_split(x0, rows):
                by_rows.append(size)
            else:
                raise ValueError(
                    "The loss has changed since the Problem was built, and cannot be had as it was "
                    f"for a batch of {size} rows. Build the Problem again, or use a batch size "
                    f"among {sorted(self.on_batches)}."
                )
        return replace(self, on_batches=kept, by_rows=tuple(by_rows))

    def _is_known_to_split(self, x0: PyTree, rows: PyTree) -> bool:
        with jax.ensure_compile_time_eval():
            return not checks.traced((self, x0, rows)) and bool(self.splits_by_row(x0, rows))


def snapshots(
    losses: Sequence[Callable[..., PyTree]], data: Sequence[PyTree], x0: PyTree
) -> tuple[Loss, ...]:
    """Trace each loss on its whole group, on one row, and on batches of the default sizes."""
    taken: dict[Hashable, Snapshot] = {}  # groups with one function share its batches' snapshots

    def take(loss: Callable[..., PyTree], rows: PyTree, size: int) -> Snapshot:
        batch = _shaped(rows, size)
        name = id(loss), jax.tree.structure(batch), *jax.tree.leaves(batch)
        if name not in taken:
            # A float may stand for the number of rows, as in a mean: no other size could reuse it.
            taken[name] = inputs.function("loss", loss, x0, batch, lift_numbers=False, named=True)
        return taken[name]

    def of(loss: Callable[..., PyTree], rows: PyTree) -> Loss:
        on_all, on_batches = take(loss, rows, length(rows)), {}
        for size in (1, SMALL_BATCH, LARGE_BATCH):
            if size < length(rows):
                with suppress(Exception):  # if this size is ever needed, the error comes again
                    on_batches[size] = take(loss, rows, size)
        return Loss(on_all=on_all, on_batches=on_batches)

    return tuple(map(of, losses, data))
