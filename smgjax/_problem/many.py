"""Evaluate many points: `vmap`, in chunks that fit in memory, shared among any devices.

These are the only stages that hold the objectives, so an edit of those compiles `tell` and `each`
and nothing else.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._host import devices, pace, programs, stages
from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._problem import costs, nans, pieces
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sample import Correction
from smgjax._types import PyTree, Seed


def each(
    evaluator: Evaluator,
    query: Callable[..., PyTree],
    rows: tuple[PyTree, ...],
    shared: tuple[PyTree, ...] = (),
    count: Array | None = None,
) -> PyTree:
    """`query(evaluator, *shared, *row)` for each row, stacked.

    Args:
        query: A function of a module or a class.
        rows: A tuple of stacked arrays, of which the first holds the points.
        shared: Further arguments, the same for every row.
        count: How many of the first rows matter, by default all. The other results are junk.
    """
    if stages.is_on_host():
        if pieces.are_wanted(evaluator, rows, count):
            return pieces.each(evaluator, query, rows, shared, count)
        return _timed_stage(each, evaluator, query)(Partial(query), rows, shared, count)
    evaluator = devices.unpadded(evaluator)
    if evaluator.looks_for_nans:
        nans.report(evaluator, Partial(query), shared, rows, count)
        evaluator = replace(evaluator, looks_for_nans=False)
    values_only = query is Evaluator.value
    return costs.in_chunks(
        evaluator, lambda row: query(evaluator, *shared, *row), rows, count, values_only
    )


def values(evaluator: Evaluator, x: Array, count: Array | None = None) -> Array:
    """F at the rows of `x`, shape (rows, m); infinite past the first `count`."""
    return teller(evaluator)(Ask(x, count, values=True)).f


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Which mini-batch to draw."""

    seed: Seed
    size: int = field(metadata=STATIC)
    shared: bool = field(metadata=STATIC)  # by all points, or one drawn for each


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ask:
    """What a search wants to know at the rows of `x`."""

    x: Array
    count: Array | None = None  # how many of the first rows matter; by default all
    values: bool = field(default=False, metadata=STATIC)
    jacobians: bool = field(default=False, metadata=STATIC)
    batch: Batch | None = None  # for the Jacobians; without one they are exact
    anchor: Array | None = None  # for each row another point, differentiated on the same batch


class Answer(NamedTuple):
    """A row for each point, and `None` for what was not asked."""

    f: Any = None  # always the values that rank points, and infinite past `count`
    jacobian: Any = None
    anchor_jacobian: Any = None


def teller(evaluator: Evaluator) -> Callable[[Ask], Answer]:
    """A function that answers one kind of question, with the correction of any sample added."""
    if (sample := evaluator.sample) is not None and sample.correction is not None:
        bare = teller(uncorrected(evaluator))
        corrected = stages.bound(_corrected, sample.correction, evaluator.space.scale)
        return lambda ask: corrected(ask, bare(ask))
    if not stages.is_on_host():
        return partial(tell, evaluator)
    whole = _timed_stage(tell, evaluator, tell)

    def in_pieces_if_wanted(ask: Ask) -> Answer:
        is_cut = ask.batch is None and pieces.are_wanted(evaluator, ask.x, ask.count)
        return tell(evaluator, ask) if is_cut else whole(ask)

    return whole if pace.cutter() is None else in_pieces_if_wanted


def uncorrected(evaluator: Evaluator) -> Evaluator:
    """The same evaluator, without the correction of any sample."""
    return evaluator.on(evaluator.sample and replace(evaluator.sample, correction=None))


def tell(evaluator: Evaluator, ask: Ask) -> Answer:
    """Answer a search's question. The correction of any sample is left to `teller`."""
    chex.assert_shape(ask.x, (None, evaluator.space.n))
    f: Any = None
    jacobian = at_anchor = None
    if ask.batch is not None:
        jacobian, at_anchor = _on_batches(evaluator, ask)
    elif ask.jacobians:
        f, jacobian = each(evaluator, Evaluator.differentiate, (ask.x,), count=ask.count)
    if ask.values and f is None:
        f = each(evaluator, Evaluator.value, (ask.x,), count=ask.count)
    if ask.values and ask.count is not None:
        f = jnp.where(jnp.arange(len(ask.x))[:, None] < ask.count, f, jnp.inf)
    return Answer(f if ask.values else None, jacobian, at_anchor)


def ahead(pool: Executor, evaluator: Evaluator, question: Any, *rows: PyTree) -> None:
    """Begin to compile the stage for an `Ask`, or for a query of `each` on these `rows`."""
    stage, args = (each, (Partial(question), rows, (), None)) if rows else (tell, (question,))
    stages.ahead(pool, stage, uncorrected(evaluator), *args, effort=costs.effort(evaluator.source))


def _timed_stage(function: Callable[..., Any], evaluator: Evaluator, query: Any) -> Any:
    """`function` on this evaluator, as a stage after which the run may pause."""
    stage, kind = stages.bound(function, evaluator, effort=costs.effort(evaluator.source)), None

    def timed(*args: Any) -> Any:
        nonlocal kind  # of work: all evaluations of one kind cost alike
        kind = kind or (query, evaluator.sample is None, programs.flattened(args)[1])
        return pace.whole(kind, args, partial(stage, *args))

    return timed


def _jacobian_on_batch(evaluator: Evaluator, batch: Batch, x: Array, row: Array) -> Array:
    seed = batch.seed if batch.shared else random.fold(batch.seed, row)
    return evaluator.differentiate(x, evaluator.source.draw(seed, batch.size))[1]


def _on_batches(evaluator: Evaluator, ask: Ask) -> tuple[Array, Array | None]:
    """The Jacobians at the points and at their anchors, in one pass."""
    rows = jnp.arange(len(ask.x))
    if ask.anchor is None:
        return each(evaluator, _jacobian_on_batch, (ask.x, rows), (ask.batch,), ask.count), None
    pairs = jnp.concatenate([ask.x, ask.anchor]), jnp.tile(rows, 2)
    both = each(evaluator, _jacobian_on_batch, pairs, (ask.batch,))
    return both[: len(rows)], both[len(rows) :]


def _corrected(correction: Correction, scale: Array, ask: Ask, told: Answer) -> Answer:
    """Add a sample's correction to an answer. It is a stage of its own, so that an edit of the
    objectives does not compile it again."""
    shift, slope = correction.at(ask.x, scale)
    told = told._replace(f=told.f + shift if ask.values else None)
    is_exact = ask.jacobians and ask.batch is None
    return told._replace(jacobian=told.jacobian + slope) if is_exact else told
