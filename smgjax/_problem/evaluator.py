"""The seam between the solvers and the user's objectives: a search asks, the evaluator tells.

No other code calls the objectives. So a new objective compiles `tell` and `tell_each` and nothing
else, and how points are valued (in which chunks, on which devices, on which draws) is decided here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from smgjax._host import devices, stages
from smgjax._host.backend import Effort
from smgjax._maths import padding, random
from smgjax._problem import nans, pieces
from smgjax._problem.constraints import Constraints
from smgjax._problem.problem import Problem
from smgjax._problem.program import Program
from smgjax._problem.sample import Correction, Sample
from smgjax._problem.snapshot import Snapshot
from smgjax._problem.sources import Function, Rows, Sampler, Source, with_jacobian
from smgjax._problem.space import Space

CHUNK_BYTES = 2**29  # at most, for the intermediate arrays of the points evaluated together
FULL_PRODUCT = 64  # points that fill a matrix product: a narrower chunk is no quicker
# The logarithms of the quickly compiled code are several times slower, which tells once the
# evaluation of one point fills arrays of this many bytes.
COSTLY_POINT = 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Which mini-batch to draw."""

    seed: Array
    size: int = field(metadata={"static": True})
    shared: bool = field(metadata={"static": True})  # by all points, or one drawn for each

    def draw(self, source: Source, row: Array) -> Any:
        """The mini-batch of the point in this row."""
        return source.draw(self.seed if self.shared else random.fold(self.seed, row), self.size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ask:
    """What a search wants to know at the rows of `x`."""

    x: Array
    count: Array | None = None  # how many of the first rows matter; by default all
    values: bool = field(default=False, metadata={"static": True})
    jacobians: bool = field(default=False, metadata={"static": True})
    batch: Batch | None = None  # for the Jacobians; without one they are exact
    anchor: Array | None = None  # for each row another point, differentiated on the same batch


class Answer(NamedTuple):
    """A row for each point, and `None` for what was not asked."""

    f: Any = None  # always the values that rank points, and infinite past `count`
    jacobian: Any = None
    anchor_jacobian: Any = None


def is_undefined(jacobian: Array) -> Array:
    """Whether the whole Jacobian is NaN, so that its `repair` says nothing about the point."""
    return jnp.isnan(jacobian).all()


def repair(jacobian: Array, keeps_nan: bool = False) -> Array:
    """Zero for each NaN, unless it `keeps_nan`; and for each infinity the largest finite entry of
    its row, or one."""
    finite = jnp.isfinite(jacobian)
    largest = jnp.max(jnp.where(finite, jnp.abs(jacobian), 0), axis=-1, keepdims=True)
    steep = jnp.sign(jacobian) * jnp.where(largest > 0, largest, 1)
    repaired = jnp.where(finite, jacobian, steep)
    return repaired if keeps_nan else jnp.where(jnp.isnan(jacobian), 0, repaired)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evaluator:
    """The objectives as functions of a flat vector. `tell` serves many points at once; the
    methods that move one point use the parts that it is made of."""

    source: Source
    space: Space
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    sample: Sample | None = None  # if given, `tell` answers from it, and not from everything
    constraints: Constraints | None = None
    repairs: bool = field(default=True, metadata={"static": True})  # unless it looks for a NaN
    reports_nans: bool = field(default=False, metadata={"static": True})  # from within a program
    padded: Space | None = None  # in which a search works, if that is not `space` itself
    block_size: int | None = field(default=None, metadata={"static": True})  # if a sample has none

    @staticmethod
    def of(problem: Problem, *batch_sizes: int) -> "Evaluator":
        """An evaluator that is ready for mini-batches of these sizes, and of one."""
        source = problem.source.for_batches(problem.x0, *batch_sizes)
        return Evaluator(source=source, space=Space.of(problem), constraints=problem.constraints)

    def on(self, sample: Sample | None) -> "Evaluator":
        if sample is not None and sample.block_size is None:
            sample = replace(sample, block_size=self.block_size)
        return replace(self, sample=sample)

    @property
    def search_space(self) -> Space:
        """`tell` takes its points as it does those of `space`, and pads Jacobians to match."""
        return self.space if self.padded is None else self.padded

    @property
    def splits_rows(self) -> bool:
        """A mesh's devices each take some rows of the data, or else some of the points."""
        return self.mesh is not None and isinstance(self.source, Rows)

    def on_mesh(self, mesh: Mesh | None) -> "Evaluator":
        """By default the mesh is the one that holds the data, if any does."""
        if not isinstance(self.source, Rows):
            return replace(self, mesh=mesh)
        if (mesh := devices.mesh_for(self.source.data, mesh)) is None:
            return self
        source = replace(self.source, data=devices.split_rows(self.source.data, mesh))
        return replace(self, source=source, mesh=mesh)

    @property
    def point_bytes(self) -> int:
        """About what the evaluation of one point takes on one device."""
        if self.sample is not None:
            return self._sampled.batch_bytes(self.sample.block_size)
        return self.source.point_bytes // (self.mesh.size if self.mesh and self.splits_rows else 1)

    @property
    def _sampled(self) -> Sampler | Rows:
        assert isinstance(self.source, Sampler | Rows)
        return self.source

    def penalised(self, values: Array, x: Array) -> Array:
        return (values + self.space.penalty(x)).astype(self.space.dtype)

    def value(self, x: Array) -> Array:
        point = self.space.unravel(x)
        if self.sample is None:
            return self.penalised(self.source.value(point), x)
        source = self._sampled
        return self.penalised(self.sample.mean(source, partial(source.mean, point)), x)

    def is_mean(self, x: Array) -> Array:
        """Whether on a block of the sample the losses are plain means over their rows."""
        assert self.sample is not None and isinstance(self.source, Rows)
        batch = self.source.draw(self.sample.seed, self.sample.block_size)
        return self.source.is_mean(self.space.unravel(x), batch)

    def raw_jacobian(self, x: Array) -> Array:
        """The Jacobian on the sample or on everything, before `repair`."""

        def on(batch: Any) -> Array:
            return devices.unpadded(self.source).differentiate(x, self.space.unravel, batch)[1]

        return on(None) if self.sample is None else self.sample.mean(self._sampled, on)

    def differentiate(self, x: Array, batch: Any = None) -> tuple[Array, Array]:
        """Values and Jacobian on a batch, or else on the sample or on everything. The Jacobian is
        always finite."""

        def on(batch: Any) -> tuple[Array, Array]:
            values, jacobian = self.source.differentiate(x, self.space.unravel, batch)
            return self.penalised(values, x), repair(jacobian, keeps_nan=not self.repairs)

        if batch is None and self.sample is not None:
            return self.sample.mean(self._sampled, on)
        return on(batch)

    def _smooth_value(self, x: Array, batch: Any) -> Array:
        source, point = self.source, self.space.unravel(x)
        is_whole = batch is None or isinstance(source, Function)
        return source.value(point) if is_whole else self._sampled.mean(point, batch)

    def value_on(self, x: Array, batch: Any) -> Array:
        return self.penalised(self._smooth_value(x, batch), x)

    def weighted_gradient(self, x: Array, batch: Any, weights: Array) -> Array:
        """Σ weights[i] · ∇fᵢ on a batch, in one backward pass."""
        gradient = with_jacobian(lambda v: jnp.sum(weights * self._smooth_value(v, batch)), x)[1]
        return repair(gradient, keeps_nan=not self.repairs)

    def scalarised_gradient(
        self, x: Array, batch: Any, weigh: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The weights that `weigh` gives to the values on a batch, and their `weighted_gradient`,
        from one pass forwards and one back."""

        try:
            values, pull_back = jax.vjp(lambda v: self.value_on(v, batch), x)
            (gradient,) = pull_back(weights := weigh(values))
        except (ValueError, NotImplementedError, TypeError):  # such as for a `lax.while_loop`
            gradient = self.weighted_gradient(x, batch, weights := weigh(self.value_on(x, batch)))
        return weights, repair(gradient)

    @property
    def mesh_of_points(self) -> Mesh | None:
        return None if self.splits_rows else self.mesh

    def chunk(self, count: Array | None) -> int:
        """The most points that a device evaluates together, if only `count` matter or if all do."""
        widths, each = self.space.widths, max(1, self.point_bytes)
        most = widths.chunk if count is None else widths.live_chunk
        quickest = max(widths.quick_bytes // each, FULL_PRODUCT)
        return max(1, min(most, quickest, CHUNK_BYTES // each))

    def map(self, function: Callable[[Any], Any], rows: Any, count: Array | None = None) -> Any:
        """`function` of at least the first `count` rows, on all devices, in chunks that fit."""
        live = len(jax.tree.leaves(rows)[0]) if count is None else count
        return devices.share_rows(function, rows, live, self.chunk(count), self.mesh_of_points)

    def _on_batches(self, ask: Ask, batch: Batch) -> tuple[Array, Array | None]:
        """The Jacobians at the points and at their anchors, in one pass."""

        def jacobian(point: tuple[Array, Array]) -> Array:
            row, x = point
            return self.differentiate(x, batch.draw(self.source, row))[1]

        rows = jnp.arange(len(ask.x))
        if ask.anchor is None:
            return self.map(jacobian, (rows, ask.x), ask.count), None
        both = self.map(jacobian, (jnp.tile(rows, 2), jnp.concatenate([ask.x, ask.anchor])))
        return both[: len(rows)], both[len(rows) :]

    def values(self, x: Array, count: Array | None = None) -> Array:
        return self.tell(Ask(x, count, values=True)).f

    def tell(self, ask: Ask) -> Answer:
        if self.sample is not None and self.sample.correction is not None:
            told = self._on_bare_sample.tell(ask)
            return _corrected(self.sample.correction, self.search_space.scale, ask, told)
        if stages.is_on_host():
            return self._tell_from_host(ask)
        chex.assert_shape(ask.x, (None, {self.space.n, padding.variables(self.space.n)}))
        told = replace(self, source=devices.unpadded(self.source))._uncorrected(ask)
        (rows, n), m = ask.x.shape, self.space.m
        if ask.jacobians:
            chex.assert_shape(told.jacobian, (rows, m, n))
        if ask.values:
            chex.assert_shape(told.f, (rows, m))
        return _as_wanted(ask, told)

    @cached_property
    def _on_bare_sample(self) -> "Evaluator":
        assert self.sample is not None
        return self.on(replace(self.sample, correction=None))

    def _tell_from_host(self, ask: Ask) -> Answer:
        if self._looks_for_nans:
            each = ask.x, ask.anchor, np.arange(len(ask.x))
            nans.raise_at_source(self, Partial(_as_asked), (ask,), each, ask.count)
        if ask.batch is not None or not pieces.are_wanted(self, ask.x, ask.count):
            kind = ask.x.shape, ask.values, ask.jacobians, ask.batch is None, self.sample is None
            return self.as_stage(Evaluator.tell, ask, timed_as=kind)
        query = Evaluator.differentiate if ask.jacobians else Evaluator.value
        told = pieces.tell_each(self, query, (ask.x,), (), ask.count)
        return _as_wanted(ask, Answer(*told) if ask.jacobians else Answer(told))

    def _uncorrected(self, ask: Ask) -> Answer:
        f = jacobian = at_anchor = None
        if ask.batch is not None:
            jacobian, at_anchor = self._on_batches(ask, ask.batch)
        elif ask.jacobians:
            f, jacobian = self.map(self.differentiate, ask.x, ask.count)
        if ask.values and f is None:
            f = self.tell_each(Evaluator.value, (ask.x,), count=ask.count)
        return Answer(f, jacobian, at_anchor)

    def tell_each(
        self, query: Callable[..., Any], rows: Any, shared: Any = (), count: Array | None = None
    ) -> Any:
        """`query(self, *shared, *row)` for at least the first `count` of the stacked `rows`, whose
        first array holds the points. `query` is a function of a module or a class."""
        if not stages.is_on_host():
            whole = replace(self, source=devices.unpadded(self.source))
            if self.reports_nans:
                nans.report(whole, Partial(query), shared, rows, count)
            return whole.map(lambda row: query(whole, *shared, *row), rows, count)
        if self._looks_for_nans:
            nans.raise_at_source(self, Partial(query), shared, rows, count)
        if pieces.are_wanted(self, rows, count):
            return pieces.tell_each(self, query, rows, shared, count)
        asked, kind = (Partial(query), rows, shared, count), (query, self.sample is None)
        return self.as_stage(Evaluator.tell_each, *asked, timed_as=kind)

    @property
    def _looks_for_nans(self) -> bool:
        return jax.debug_nans.value and self.mesh is None

    def as_stage(self, method: Callable[..., Any], *args: Any, timed_as: Any = None) -> Any:
        call = stages.pretend if stages.is_rehearsal() else stages.call
        return call(method, self._for_stages, *args, effort=self.effort, timed_as=timed_as)

    @cached_property
    def _for_stages(self) -> "Evaluator":
        return replace(self, padded=None)

    @property
    def programs(self) -> list[Program]:
        """Those of the objectives."""
        nodes = jax.tree.leaves(self.source, lambda node: isinstance(node, Snapshot))
        return [node.program for node in nodes if isinstance(node, Snapshot)]

    @cached_property
    def effort(self) -> Effort:
        is_slow = any(program.transcendental_bytes for program in self.programs)
        is_costly = self.source.point_bytes > COSTLY_POINT
        return Effort.MOST if is_slow and is_costly else Effort.OBJECTIVES


@stages.stage
def _as_wanted(ask: Ask, told: Answer) -> Answer:
    if not ask.values or ask.count is None:
        return told._replace(f=told.f if ask.values else None)
    return told._replace(f=jnp.where(jnp.arange(len(ask.x))[:, None] < ask.count, told.f, jnp.inf))


@stages.stage
def _corrected(correction: Correction, scale: Array, ask: Ask, told: Answer) -> Answer:
    """A stage of its own, so that an edit of the objectives does not compile it again."""
    shift, slope = correction.at(ask.x, scale)
    told = told._replace(f=told.f + shift if ask.values else None)
    is_exact = ask.jacobians and ask.batch is None
    return told._replace(jacobian=told.jacobian + slope) if is_exact else told


def _as_asked(evaluator: Evaluator, ask: Ask, x: Array, anchor: Any, row: Array) -> list[Array]:
    told = [evaluator.value(x)] if ask.values else []
    if ask.jacobians:
        batch = None if ask.batch is None else ask.batch.draw(evaluator.source, row)
        told += [evaluator.differentiate(y, batch)[1] for y in (anchor, x) if y is not None]
    return told
