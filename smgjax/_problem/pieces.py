"""One long evaluation in pieces, between which a run can pause.

An evaluation is a loop over chunks of points, around a loop over the blocks of any sample. A piece
runs some passes of those very loops, from where the last one stopped. So the arithmetic is that of
the whole, wherever it is cut; and the least piece is one chunk on one block. Nothing smaller than
this keeps `max_seconds` on a costly sampler, where one evaluation of a list may take minutes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from smgjax._host import devices, pace, stages
from smgjax._maths.chunks import equal_chunk
from smgjax._problem import costs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sample import Sample
from smgjax._types import PyTree


class Span(NamedTuple):
    """The passes of a piece. Each loop stops short of its `end`."""

    chunk: int
    end_chunk: int
    block: int
    end_block: int


class Progress(NamedTuple):
    """How far the evaluation has come, with a row for each point."""

    answer: PyTree  # junk until its last block is in
    carried: PyTree  # by the loop over the blocks, or `None` if that is not cut


class Chunks(NamedTuple):
    """How `costs.in_chunks` goes through some points."""

    width: int  # on each device
    devices: int
    length: int  # in points

    @staticmethod
    def of(evaluator: Evaluator, rows: PyTree, count: Array | None) -> "Chunks":
        mesh, length = costs.mesh_of_points(evaluator), len(jax.tree.leaves(rows)[0])
        shares = 1 if mesh is None else mesh.size
        width = equal_chunk(-(-length // shares), costs.chunk(evaluator, count))
        return Chunks(width, shares, length)

    def needed(self, count: Array | None = None) -> int:
        live = self.length if count is None else int(count)
        return max(1, -(-live // (self.width * self.devices)))


@dataclass(frozen=True)
class _Steered(Sample):
    """A sample whose loop over the blocks is another's to run. It lives within one trace."""

    loop: Any = None

    def over_blocks(self, add: Callable[[Array, Any], Any], blank: PyTree) -> Any:
        return self.loop(add, blank)


def _answer(
    evaluator: Evaluator, query: Callable[..., PyTree], args: PyTree, loop: Any = None
) -> Any:
    if loop is not None and evaluator.sample is not None:
        evaluator = evaluator.on(_Steered(**vars(evaluator.sample), loop=loop))
    return query(devices.unpadded(evaluator), *args)


def _blank(
    evaluator: Evaluator, query: Callable[..., PyTree], rows: PyTree, shared: PyTree
) -> Progress:
    """The progress before the first piece: zeros. Blocks are cut only if there is one loop over
    them, since a second may build on the first."""

    def one(row: PyTree) -> Progress:
        loops: list[Any] = []

        def noted(add: Any, blank: PyTree) -> Any:
            loops.append(blank)
            return blank

        answer = _answer(evaluator, query, (*shared, *row), noted)
        return Progress(answer, loops[0] if len(loops) == 1 else None)

    shapes = jax.eval_shape(jax.vmap(one), rows)
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def _piece(
    evaluator: Evaluator,
    query: Callable[..., PyTree],
    rows: PyTree,
    shared: PyTree,
    count: Array | None,
    span: Span,
    before: Progress,
) -> Progress:
    """The progress after the passes of `span`."""

    def one(given: tuple[Any, Any]) -> tuple[Progress, Array]:
        row, carried = given

        def resumed(add: Any, blank: PyTree) -> Any:
            nonlocal carried
            carried = jax.tree.map(partial(jnp.where, span.block == 0), blank, carried)
            carried = lax.fori_loop(jnp.int32(span.block), jnp.int32(span.end_block), add, carried)
            return carried

        answer = _answer(evaluator, query, (*shared, *row), None if carried is None else resumed)
        return Progress(answer, carried), jnp.array(True)  # in the other chunks, that is False

    def latest(new: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    chunks = Chunks.of(evaluator, rows, count)
    end, mesh = span.end_chunk * chunks.width * chunks.devices, costs.mesh_of_points(evaluator)
    given = rows, before.carried
    after, is_new = devices.share_rows(one, given, end, chunks.width, mesh, span.chunk)
    return jax.tree.map(latest, after, before)


def _span(done: int, units: int, chunks: int, blocks: int) -> Span:
    """Whole chunks if they fit in so many units, and otherwise some blocks of one."""
    chunk, block = divmod(done, blocks)
    if block == 0 and units >= blocks:
        return Span(chunk, min(chunk + units // blocks, chunks), 0, blocks)
    return Span(chunk, chunk + 1, block, min(block + units, blocks))


def are_wanted(evaluator: Evaluator, rows: PyTree, count: Array | None) -> bool:
    """Whether to evaluate these rows in pieces. No timing enters this, so the same call always
    runs the same programs."""
    if pace.cutter() is None or evaluator.looks_for_nans or not stages.is_on_host():
        return False
    return evaluator.sample is not None or Chunks.of(evaluator, rows, count).needed() > 1


def each(
    evaluator: Evaluator,
    query: Callable[..., Any],
    rows: PyTree,
    shared: PyTree,
    count: Array | None,
) -> Any:
    """`many.each`, in pieces of about `pace.PIECE_SECONDS`."""
    pacer, chunks = pace.cutter(), Chunks.of(evaluator, rows, count)
    assert pacer is not None
    kind, asked = (query, chunks, evaluator.sample is None), (Partial(query), rows, shared)
    call, sample = partial(stages.call, effort=costs.effort(evaluator.source)), evaluator.sample
    progress = call(_blank, evaluator, *asked)
    blocks = 1 if sample is None or progress.carried is None else max(1, int(sample.blocks))
    done, needed = 0, chunks.needed(count)
    while done < needed * blocks:
        span = _span(done, pacer.units_in_a_piece(kind), needed, blocks)
        units = (span.end_chunk - span.chunk) * (span.end_block - span.block)
        work = partial(call, _piece, evaluator, *asked, count, span, progress)
        progress, done = pacer.run(kind, units, (rows, progress), work), done + units
    return progress.answer
