"""The three kinds of objectives. Each gives values, mini-batches, and Jacobians on a batch.

`x` is the user's pytree, `flat` the same as one vector, and a batch of `None` means all the data.
A source is `exact` if the gradient of its `value` may be taken, and not only estimated.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import random
from smgjax._problem import inputs
from smgjax._problem.snapshot import Snapshot

Unravel = Callable[[Array], Any]
# The default batches: for the published methods' many short steps, and for a scout's long ones.
SMALL_BATCH, LARGE_BATCH = 32, 128


def _with_jacobian(function: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(function, flat)
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))[0]


def _vector(values: Any) -> Array:
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """Objectives with no randomness."""

    f: Snapshot
    rows = None
    exact = True

    @staticmethod
    def of(f: Any, x0: Any) -> "Function":
        return Function(inputs.function("f", f, x0))

    @property
    def count(self) -> int:
        return inputs.count_objectives("f(x)", self.f)

    @property
    def point_bytes(self) -> int:
        return self.f.program.point_bytes

    def for_batches(self, x0: Any, size: int) -> Self:
        return self

    def value(self, x: Any) -> Array:
        return _vector(self.f(x))

    def draw(self, seed: Array, size: int) -> None:
        return None

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        return _with_jacobian(lambda v: self.value(unravel(v)), flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """Objectives seen through random draws. A batch is an array of raw keys.

    Without `ranking`, the objectives are the mean over the fixed `sample` of keys.
    """

    f: Snapshot
    ranking: Snapshot | None
    sample: Any
    rows = None

    @staticmethod
    def of(f: Any, ranking: Any, sample: Array | None, x0: Any) -> "Sampler":
        key = jax.eval_shape(random.as_key, jax.ShapeDtypeStruct((2,), jnp.uint32))
        f = inputs.function("f", f, x0, key)
        count = inputs.count_objectives("f(x, key)", f)
        if ranking is not None:
            ranking = inputs.function("value", ranking, x0)
            if (ranked := inputs.count_objectives("value(x)", ranking)) != count:
                raise ValueError(f"value(x) returns {ranked} objectives but f(x, key) has {count}.")
        return Sampler(f=f, ranking=ranking, sample=sample)

    @property
    def count(self) -> int:
        return inputs.count_objectives("f(x, key)", self.f)

    @property
    def exact(self) -> bool:
        return self.ranking is None

    @property
    def point_bytes(self) -> int:
        if self.ranking is None:
            return self.f.program.point_bytes * len(self.sample)
        return self.ranking.program.point_bytes

    def for_batches(self, x0: Any, size: int) -> Self:
        return self

    def mean(self, x: Any, batch: Any) -> Array:
        keys = random.as_key(jnp.asarray(self.sample if batch is None else batch))
        return jax.vmap(lambda key: _vector(self.f(x, key)))(keys).mean(axis=0)

    def value(self, x: Any) -> Array:
        return self.mean(x, None) if self.ranking is None else _vector(self.ranking(x))

    def draw(self, seed: Array, size: int) -> Array:
        return random.split(seed, size)

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        if batch is None:
            return _with_jacobian(lambda v: self.value(unravel(v)), flat)
        return _with_jacobian(lambda v: self.mean(unravel(v), batch), flat)


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _shaped(rows: Any, length: int) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((length, *a.shape[1:]), a.dtype), rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """One group's loss. A snapshot is for one shape, so there is one for each size of batch."""

    on_all: Snapshot
    on_batches: dict[int, Snapshot]

    def __call__(self, x: Any, batch: Any) -> Array:
        on_batch, on_one = self.on_batches.get(_length(batch)), self.on_batches.get(1)
        if on_batch is not None:
            return on_batch(x, batch)
        if (
            on_one is None
            or self.on_all.accepts(x, batch)
            or not on_one.accepts(x, _shaped(batch, 1))
        ):
            return self.on_all(x, batch)
        # The function changed before this size was asked for. A loss is a mean over its rows.
        singles = jax.tree.map(lambda a: a[:, None], batch)
        return jax.vmap(on_one.__call__, (None, 0))(x, singles).mean()

    def for_batches(self, x0: Any, rows: Any, size: int) -> "Loss":
        """Ready for batches of this size and of one, and for no other."""
        kept = {each: loss for each, loss in self.on_batches.items() if each in (1, size)}
        if size not in kept and 1 < size < _length(rows):
            adapted = self.on_all.for_shapes(x0, _shaped(rows, size))
            kept |= {} if adapted is None else {size: adapted}
        return replace(self, on_batches=kept)


def _snapshots(losses: Sequence[Any], data: Sequence[Any], x0: Any) -> tuple[Loss, ...]:
    """Each loss on its whole group, and on batches of the sizes that the solvers default to."""
    taken: dict[Any, Snapshot] = {}  # groups with one function share its batches' snapshots

    def take(loss: Any, rows: Any, size: int) -> Snapshot:
        batch = _shaped(rows, size)
        name = id(loss), jax.tree.structure(batch), *jax.tree.leaves(batch)
        if name not in taken:
            # A float may stand for the number of rows, as in a mean: no other size could reuse it.
            taken[name] = inputs.function("loss", loss, x0, batch, lift_numbers=False)
        return taken[name]

    def of(loss: Any, rows: Any) -> Loss:
        on_all, on_batches = take(loss, rows, _length(rows)), {}
        for size in (1, SMALL_BATCH, LARGE_BATCH):
            if size < _length(rows):
                with suppress(Exception):  # if this size is ever needed, the error comes again
                    on_batches[size] = take(loss, rows, size)
        return Loss(on_all=on_all, on_batches=on_batches)

    return tuple(map(of, losses, data))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """One mean loss per group of rows. A batch is one pytree of rows per group."""

    losses: tuple[Loss, ...]
    data: tuple[Any, ...]
    exact = True

    @staticmethod
    def of(losses: Any, data: Sequence[Any], x0: Any) -> "Groups":
        data = inputs.groups(data)
        losses = losses if isinstance(losses, list | tuple) else [losses] * len(data)
        if len(losses) != len(data):
            raise ValueError(
                f"There are {len(losses)} losses for {len(data)} groups: "
                "give one loss, or one per group."
            )
        losses = _snapshots(losses, data, x0)
        for i, loss in enumerate(losses):
            if (shape := inputs.output_shape(loss.on_all)) != ():
                raise ValueError(
                    f"loss(x, batch) must return a scalar, but returned shape {shape} for "
                    f"data[{i}]. Return the mean over the batch."
                )
        return Groups(losses=losses, data=data)

    @property
    def count(self) -> int:
        return len(self.data)

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(map(_length, self.data))

    @property
    def point_bytes(self) -> int:
        return sum(loss.on_all.program.point_bytes for loss in self.losses)

    def for_batches(self, x0: Any, size: int) -> Self:
        pairs = zip(self.losses, self.data, strict=True)
        return replace(self, losses=tuple(loss.for_batches(x0, rows, size) for loss, rows in pairs))

    def value(self, x: Any) -> Array:
        pairs = zip(self.losses, self.data, strict=True)
        return _vector([loss(x, group) for loss, group in pairs])

    def take(self, indices: list[Array]) -> tuple[Any, ...]:
        pairs = zip(self.data, indices, strict=True)
        return tuple(jax.tree.map(lambda a, i=index: a[i], group) for group, index in pairs)

    def draw(self, seed: Array, size: int) -> tuple[Any, ...]:
        """Rows drawn with replacement; a group no larger than the batch is taken whole."""
        return self.take(
            [
                random.integers(random.fold(seed, i), (size,), n) if size < n else jnp.arange(n)
                for i, n in enumerate(self.rows)
            ]
        )

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        # One backward pass per group, over that group alone: jacrev would pass over all m times.
        def on(loss: Loss, group: Any) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda v: _vector(loss(unravel(v), group)))(flat)

        pairs = list(map(on, self.losses, self.data if batch is None else batch))
        return jnp.stack([v for v, _ in pairs]), jnp.stack([g for _, g in pairs])


Source = Function | Sampler | Groups
