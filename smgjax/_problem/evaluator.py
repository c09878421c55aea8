"""The seam between the solvers and the user's objectives: a search asks, the evaluator tells.

No other code calls the objectives. So a new objective compiles `tell` and nothing else, and how
points are valued (in which chunks, on which devices, on which draws) is decided here alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from smgjax._host.devices import share_rows
from smgjax._maths import random
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Source
from smgjax._problem.space import Space

CHUNK_BYTES = 2**28  # for the intermediate arrays of the points that are evaluated together
WIDE_CHUNK = 1024  # points evaluated together, at most
NARROW_CHUNK = 64  # the same when only some rows are live, so that work stops soon after them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Which mini-batch to draw: `seed` decides, with any numbers in `index`."""

    seed: Array
    size: int = field(metadata={"static": True})
    shared: bool = field(metadata={"static": True})  # by all points, or one drawn for each
    index: tuple[Any, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ask:
    """What a search wants to know at the rows of `x`."""

    x: Array
    count: Array | None = None  # how many of the first rows matter; by default all
    values: bool = field(default=False, metadata={"static": True})
    jacobians: bool = field(default=False, metadata={"static": True})
    batch: Batch | None = None  # for the Jacobians; without one they are exact
    reference: Array | None = None  # for each row another point, differentiated on the same batch


class Answer(NamedTuple):
    """A row for each point, and `None` for what was not asked."""

    f: Any = None  # always the values that rank points, and infinite past `count`
    jacobian: Any = None
    reference_jacobian: Any = None


def is_undefined(jacobian: Array) -> Array:
    """Whether the whole Jacobian is NaN, so that its `repair` says nothing about the point."""
    return jnp.isnan(jacobian).all()


def repair(jacobian: Array) -> Array:
    """Zero for each NaN, and for each infinity the largest finite entry of its row, or one."""
    finite = jnp.isfinite(jacobian)
    largest = jnp.max(jnp.where(finite, jnp.abs(jacobian), 0), axis=-1, keepdims=True)
    steep = jnp.sign(jacobian) * jnp.where(largest > 0, largest, 1)
    return jnp.where(finite, jacobian, jnp.where(jnp.isnan(jacobian), 0, steep))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evaluator:
    """The objectives as functions of a flat vector. `tell` serves many points at once; the
    methods that move one point use the parts that it is made of."""

    source: Source
    space: Space
    mesh: Mesh | None = field(metadata={"static": True})

    @staticmethod
    def of(problem: Problem, batch_size: int = 1, mesh: Mesh | None = None) -> "Evaluator":
        """An evaluator that is ready for mini-batches of `batch_size`, and of one."""
        source = problem.source.for_batches(problem.x0, batch_size)
        return Evaluator(source=source, space=Space.of(problem), mesh=mesh)

    def _penalised(self, values: Array, x: Array) -> Array:
        return (values + self.space.penalty(x)).astype(self.space.dtype)

    def value(self, x: Array) -> Array:
        return self._penalised(self.source.value(self.space.unravel(x)), x)

    def raw_jacobian(self, x: Array) -> Array:
        """The exact Jacobian, before `repair`."""
        return self.source.differentiate(x, self.space.unravel, None)[1]

    def differentiate(self, x: Array, batch: Any = None) -> tuple[Array, Array]:
        """Values and Jacobian on a batch, or on everything. The Jacobian is always finite."""
        values, jacobian = self.source.differentiate(x, self.space.unravel, batch)
        return self._penalised(values, x), repair(jacobian)

    def map(self, function: Callable[[Any], Any], rows: Any, count: Array | None = None) -> Any:
        """`function` of at least the first `count` rows, on all devices, in chunks that fit."""
        most = WIDE_CHUNK if count is None else NARROW_CHUNK
        chunk = max(1, min(most, CHUNK_BYTES // max(1, self.source.point_bytes)))
        live = len(jax.tree.leaves(rows)[0]) if count is None else count
        return share_rows(function, rows, live, chunk, self.mesh)

    def _on_batches(self, ask: Ask, batch: Batch) -> tuple[Array, Array | None]:
        """The Jacobians at the points and at their references, in one pass."""

        def jacobian(point: tuple[Array, Array]) -> Array:
            row, x = point
            index = batch.index if batch.shared else (row, *batch.index)
            drawn = self.source.draw(reduce(random.fold, index, batch.seed), batch.size)
            return self.differentiate(x, drawn)[1]

        rows = jnp.arange(len(ask.x))
        if ask.reference is None:
            return self.map(jacobian, (rows, ask.x), ask.count), None
        both = self.map(jacobian, (jnp.tile(rows, 2), jnp.concatenate([ask.x, ask.reference])))
        return both[: len(rows)], both[len(rows) :]

    def tell(self, ask: Ask) -> Answer:
        rows, m, n = len(ask.x), self.space.m, self.space.n
        chex.assert_shape(ask.x, (rows, n))
        f = jacobian = at_reference = None
        if ask.batch is not None:
            jacobian, at_reference = self._on_batches(ask, ask.batch)
        elif ask.jacobians:
            f, jacobian = self.map(self.differentiate, ask.x, ask.count)
        if ask.jacobians:
            chex.assert_shape(jacobian, (rows, m, n))
        if not ask.values:
            return Answer(jacobian=jacobian, reference_jacobian=at_reference)
        f = self.map(self.value, ask.x, ask.count) if f is None else f
        chex.assert_shape(f, (rows, m))
        if ask.count is not None:
            f = jnp.where(jnp.arange(rows)[:, None] < ask.count, f, jnp.inf)
        return Answer(f=f, jacobian=jacobian, reference_jacobian=at_reference)
