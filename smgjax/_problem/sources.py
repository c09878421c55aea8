"""The kinds of objectives, or *sources*. Each draws mini-batches, and gives its values on one.

`x` is the user's pytree, and a batch of `None` means all the data. A source is `exact` if the
gradient of its `value` may be taken, and not only estimated. `count` is the number of objectives,
and `names` are theirs if the user gave a dict. The values of those in `maximize` come negated.
`point_bytes` estimates the memory that `value` takes for each point.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smgjax._maths import checks, random
from smgjax._maths.jacobian import with_jacobian
from smgjax._problem import inputs
from smgjax._problem.loss import Loss, length, snapshots
from smgjax._problem.program import Program
from smgjax._problem.signs import flipped
from smgjax._problem.snapshot import Snapshot, names_of
from smgjax._types import PyTree, Seed

Parts = list[Callable[[PyTree], Array]]
Names = tuple[str, ...] | None
MOST_DRAWS = 10**8  # of a sampler at once: their keys alone take 0.8 GB


def differentiate(
    source: "Source", unravel: Callable[[Array], PyTree], flat: Array, batch: PyTree
) -> tuple[Array, Array]:
    """The objectives at `unravel(flat)` on a batch, shape (m,), and their Jacobian, shape (m, n).

    Each of the source's `parts` has its own backward pass. Of `from_data` they are the groups'
    losses, each on its own rows; any other source is one part.
    """

    def of(part: Callable[[PyTree], Array]) -> tuple[Array, Array]:
        return with_jacobian(lambda v: part(unravel(v)), flat)  # the values, and `jax.jacrev`

    values, gradients = zip(*map(of, source.parts(batch)), strict=True)
    return jnp.hstack(values), jnp.vstack(gradients)


def _vector(values: ArrayLike | Sequence[ArrayLike]) -> Array:
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """Objectives with no randomness."""

    f: Snapshot
    maximize: tuple[int, ...] = field(default=(), metadata={"static": True})
    rows = None
    exact = True

    @staticmethod
    def of(f: Callable[..., PyTree], x0: PyTree) -> "Function":
        return Function(inputs.function("f", f, x0, named=True))

    @property
    def names(self) -> Names:
        return self.f.names

    @property
    def count(self) -> int:
        return inputs.count_objectives("f(x)", self.f)

    @property
    def programs(self) -> list[Program]:
        return [self.f.program]

    @property
    def point_bytes(self) -> int:
        return self.f.program.work.point_bytes

    def for_batches(self, x0: PyTree, *sizes: int) -> Self:
        return self

    def value(self, x: PyTree, batch: None = None) -> Array:
        return flipped(_vector(self.f(x)), self.maximize)

    def draw(self, seed: Seed, size: int) -> None:
        return None

    def parts(self, batch: PyTree) -> Parts:
        return [self.value]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """Objectives seen through random draws. A batch is an array of raw keys.

    Without `ranking`, `value` is the mean over the fixed `sample` of keys. If the problem is one of
    `expectations`, `pareto_front` leaves that sample aside and takes fresh draws.
    """

    f: Snapshot
    ranking: Snapshot | None  # the `value` given to `from_sampler`
    sample: Any  # raw keys, shape (draws, 2); `None` if there is a `ranking`
    expectations: bool = field(default=False, metadata={"static": True})
    maximize: tuple[int, ...] = field(default=(), metadata={"static": True})
    rows = None

    @staticmethod
    def of(f: Any, ranking: Any, sample: Array | None, x0: PyTree) -> "Sampler":
        key = random.key_type()
        f = inputs.function("f", f, x0, key, named=True)
        count = inputs.count_objectives("f(x, key)", f)
        if ranking is not None:
            ranking = inputs.function("value", ranking, x0, named=True)
            if (ranked := inputs.count_objectives("value(x)", ranking)) != count:
                raise ValueError(f"value(x) returns {ranked} objectives but f(x, key) has {count}.")
            if f.names and ranking.names and set(f.names) != set(ranking.names):
                raise ValueError(
                    f"value(x) names the objectives {list(ranking.names)} but f(x, key) names them "
                    f"{list(f.names)}. Use the same names."
                )
        return Sampler(f=f, ranking=ranking, sample=sample)

    @property
    def names(self) -> Names:
        return self.f.names or (None if self.ranking is None else self.ranking.names)

    @property
    def count(self) -> int:
        return inputs.count_objectives("f(x, key)", self.f)

    @property
    def exact(self) -> bool:
        return self.ranking is None

    @property
    def programs(self) -> list[Program]:
        return [each.program for each in (self.f, self.ranking) if each is not None]

    @property
    def point_bytes(self) -> int:
        if self.ranking is None:
            return self.f.program.work.point_bytes * len(self.sample)
        return self.ranking.program.work.point_bytes

    def batch_bytes(self, size: int) -> int:
        return self.f.program.work.point_bytes * size

    def for_batches(self, x0: PyTree, *sizes: int) -> Self:
        checks.whole("batch_size", max(sizes, default=1), most=MOST_DRAWS)
        return self

    def each(self, x: PyTree, batch: PyTree) -> Array:
        """The objectives on each draw, shape (m, draws)."""
        keys = random.as_key(jnp.asarray(self.sample if batch is None else batch))
        draws = jax.vmap(lambda key: _vector(self.f(x, key)), out_axes=1)(keys)
        return flipped(draws, self.maximize, axis=0)

    def value(self, x: PyTree, batch: PyTree = None) -> Array:
        """The mean over a batch's draws, shape (m,). With no batch it is the `ranking`, or else the
        mean over the fixed sample."""
        if self.ranking is None or batch is not None:
            return self.each(x, batch).mean(axis=1)
        values = self.ranking(x)
        if self.f.names and self.ranking.names:  # the two may be written in different orders
            values = [values[self.ranking.names.index(name)] for name in self.f.names]
        return flipped(_vector(values), self.maximize)

    def draw(self, seed: Seed, size: int) -> Array:
        return random.split(seed, size)

    def parts(self, batch: PyTree) -> Parts:
        return [partial(self.value, batch=batch)]


@dataclass(frozen=True)
class Rows:
    """Losses on rows of data: each of `losses` reads one of `data`. A batch is one pytree of rows
    for each."""

    losses: tuple[Loss, ...]
    data: tuple[PyTree, ...]
    names: Names = field(default=None, metadata={"static": True})
    maximize: tuple[int, ...] = field(default=(), metadata={"static": True})
    exact = True

    @property
    def rows(self) -> tuple[int, ...]:
        """The number of rows in each group."""
        return tuple(map(length, self.data))

    @property
    def count(self) -> int:
        return sum(a.size for loss in self.losses for a in jax.tree.leaves(loss.on_all.shapes))

    @property
    def programs(self) -> list[Program]:
        return [loss.on_all.program for loss in self.losses]

    @property
    def point_bytes(self) -> int:
        return sum(program.work.point_bytes for program in self.programs)

    def batch_bytes(self, size: int) -> int:
        """As `point_bytes`, on a batch."""
        pairs = zip(self.losses, self.rows, strict=True)
        return sum(loss.on_all.program.work.point_bytes * min(size, n) // n for loss, n in pairs)

    def for_batches(self, x0: PyTree, *sizes: int) -> Self:
        """The source with its losses traced for batches of these sizes."""
        pairs = zip(self.losses, self.data, strict=True)
        return replace(self, losses=tuple(f.for_batches(x0, rows, sizes) for f, rows in pairs))

    def value(self, x: PyTree, batch: PyTree = None) -> Array:
        """The objectives on a batch, or by default on all the rows: shape (m,)."""
        pairs = zip(self.losses, self.data if batch is None else batch, strict=True)
        return flipped(jnp.hstack([_vector(loss(x, rows)) for loss, rows in pairs]), self.maximize)

    def is_mean(self, x: PyTree, batch: PyTree) -> Array:
        """Whether each loss is a plain mean over its batch, or has all its rows there."""
        parts = zip(self.losses, batch, self.rows, strict=True)
        return jnp.array([f.is_mean(x, rows) for f, rows, n in parts if length(rows) < n]).all()

    def take(self, indices: list[Array]) -> tuple[PyTree, ...]:
        """The batch that has, of each group, the rows at its `indices`."""
        pairs = zip(self.data, indices, strict=True)
        return tuple(jax.tree.map(lambda a, i=index: a[i], group) for group, index in pairs)

    def draw(self, seed: Seed, size: int | tuple[int, ...]) -> tuple[PyTree, ...]:
        """Rows drawn with replacement; a group no larger than its batch is taken whole."""
        sizes = size if isinstance(size, tuple) else (size,) * len(self.rows)
        return self.take(
            [
                random.integers(random.fold(seed, i), (size,), n) if size < n else jnp.arange(n)
                for i, (n, size) in enumerate(zip(self.rows, sizes, strict=True))
            ]
        )

    def parts(self, batch: PyTree) -> Parts:
        """One function of x for each loss, on its own rows. To differentiate all the losses at once
        would pass m times over each group."""
        groups = enumerate(self.data if batch is None else batch)
        return [partial(self.group(i).value, batch=(rows,)) for i, rows in groups]

    def group(self, i: int) -> Self:
        """A source with only the objectives that read `data[i]`."""
        if len(self.data) == 1:
            return self
        maximize = (0,) if i in self.maximize else ()
        return replace(self, losses=(self.losses[i],), data=(self.data[i],), maximize=maximize)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups(Rows):
    """One mean loss per group of rows, as `Problem.from_data` makes."""

    @staticmethod
    def of(losses: Any, data: Sequence[PyTree], x0: PyTree) -> "Groups":
        data, names = inputs.groups(data), None
        if isinstance(losses, Mapping):
            losses, names = list(losses.values()), names_of(losses)
        losses = losses if isinstance(losses, list | tuple) else [losses] * len(data)
        if len(losses) != len(data):
            raise ValueError(
                f"There are {len(losses)} losses for {len(data)} groups: give one loss, or one per "
                "group. For several losses on the same rows, use Problem.from_dataset."
            )
        losses = snapshots(losses, data, x0)
        for i, loss in enumerate(losses):
            if loss.on_all.names is not None:
                raise ValueError(
                    f"loss(x, batch) must return a scalar, but returned a dict for data[{i}]. To "
                    "name the groups, give a dict of losses. For several losses on the same rows, "
                    "use Problem.from_dataset."
                )
            if (shape := inputs.output_shape(loss.on_all)) != ():
                raise ValueError(
                    f"loss(x, batch) must return a scalar, but returned shape {shape} for "
                    f"data[{i}]. Return the mean over the batch. For several losses on the same "
                    "rows, use Problem.from_dataset."
                )
        return Groups(losses=losses, data=data, names=names)


def _each_of(losses: Sequence[Callable[..., PyTree]], x: PyTree, batch: PyTree) -> Array:
    return jnp.stack([loss(x, batch) for loss in losses])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedRows(Rows):
    """One function that gives every objective, on one set of rows: `Problem.from_dataset`."""

    @staticmethod
    def of(losses: Any, data: PyTree, x0: PyTree) -> "SharedRows":
        if isinstance(losses, list | tuple) and losses and all(map(callable, losses)):
            losses = partial(_each_of, losses)
        losses = inputs.joined_by_name(losses)
        rows = inputs.rows("data", data)
        (loss,) = snapshots([losses], [rows], x0)
        inputs.count_objectives("losses(x, batch)", loss.on_all)
        return SharedRows(losses=(loss,), data=(rows,), names=loss.on_all.names)


Source = Function | Sampler | Rows
