"""Whether a front that has settled may be a local one.

No gradient reveals a better basin elsewhere, but a scan shows how many basins there are. From a
point of the front, one variable runs across its box. Each valley of the Chebyshev merit on the way
holds a local front, and the valleys of different variables combine, so their numbers multiply.
Convex objectives have one valley on every line.

Under constraints each point of the line is restored to the feasible set. Onto a convex set that
path is continuous, so each jump leads to another piece of the set, with a local front of its own.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._host import stages
from smgjax._host.stages import Width, rare_stage
from smgjax._maths.qp import norm
from smgjax._problem import many, restoration
from smgjax._problem.choices import Choices
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._search.state import State

LINE = 48  # points on a line: two lines fill the smallest round, and each shows up to 24 valleys
MOST_LINES = 32  # with more variables than this, a spread of them is scanned
RIDGE = 1e-3  # of the range, or of the merit where that is more: a lower ridge parts no valleys
# Times the line's own step. A projection onto a convex set lengthens no step, and Newton's method
# stays near one.
JUMP = 3


def can_scan(space: Space, proposals: int) -> bool:
    """A plane is covered by proposals anyway."""
    return space.n > 2 and proposals >= LINE


def _are_unordered(choices: Choices) -> np.ndarray:
    """Which of the choices' columns have no values between others, and so no valleys."""
    return choices.are_categories | (choices.counts <= 2)


def _designs(choices: Choices | None) -> float:
    """The combinations of the unordered choices. Any of them may hold a better front."""
    counts = [] if choices is None else choices.counts[_are_unordered(choices)].tolist()
    return min(math.prod(counts), np.iinfo(np.int32).max + 1.0)  # more than any count of steps


def count_valleys(merit: Array) -> Array:
    """Along each row. NaN is passed over."""

    def walk(carry: tuple[Array, Array, Array], here: Array) -> tuple[Any, None]:
        extreme, is_rising, valleys = carry  # the highest on this rise, or the lowest on this fall
        back = jnp.where(is_rising, extreme - here, here - extreme)
        turns = back > RIDGE * jnp.maximum(1, abs(extreme))
        extreme = jnp.where(turns | (back < 0), here, extreme)
        return (extreme, is_rising ^ turns, valleys + (turns & is_rising)), None

    first = merit[:, 0]
    start = jnp.full_like(first, jnp.inf), jnp.zeros_like(first, bool), jnp.ones_like(first)
    return lax.scan(walk, start, merit.T)[0][2]


def count_pieces(line: Array, restored: Array) -> Array:
    """One more than the jumps of a line's `restored` points, of which those that are NaN are passed
    over. Both have shape (points, n), in sides of the box."""
    row = jnp.arange(len(line))
    before = lax.cummax(jnp.where(jnp.isfinite(restored).all(axis=1), row, 0))[:-1]
    step, restored_step = (norm(each[1:] - each[before]) for each in (line, restored))
    return 1 + jnp.sum(restored_step > JUMP * jnp.maximum(step, 1 / LINE))


def _line_count(space: Space) -> int:
    return min(space.n, MOST_LINES)


def _lines(space: Space, state: State, block: Any, count: int) -> tuple[Array, Array]:
    """The number of each line in this block, and the row of the list through which it goes."""
    line = block * count + jnp.arange(count, dtype=jnp.int32)
    row = (2 * line + 1) * state.archive.size // (2 * _line_count(space))
    return line, jnp.minimum(row, state.archive.size - 1)


@rare_stage
def _points(space: Space, state: State, block: Any, proposals: Width) -> Array:
    """As many rows as a round has proposals, so that the objectives need not compile again."""
    line, row = _lines(space, state, block, proposals // LINE)
    (low, high), variable = space.box, line * space.n // _line_count(space)
    across = low + (high - low) * np.linspace(0, 1, LINE, dtype=space.dtype)[:, None]
    moves = jnp.arange(space.n) == variable[:, None, None]
    if (choices := space.choices) is not None:
        moves &= ~np.isin(np.arange(space.n), choices.columns[_are_unordered(choices)])
    x = jnp.where(moves, across, state.archive.x[row][:, None]).reshape(-1, space.n)
    x = jax.vmap(space.project)(x)
    return jnp.pad(x, ((0, proposals - len(x)), (0, 0)), mode="edge")


@rare_stage
def _with_block(
    space: Space, state: State, block: Any, scanned: tuple[Array, Array, Array], so_far: Array
) -> Array:
    """`scanned` holds the block's points, the same restored, and their values."""
    line, row = _lines(space, state, block, len(scanned[0]) // LINE)
    x, restored, f = (a[: len(line) * LINE].reshape(len(line), LINE, -1) for a in scanned)
    pieces = jax.vmap(count_pieces)(x / space.scale, restored / space.scale)
    merit = jnp.max((f - state.archive.f[row][:, None]) / state.memory.scale, axis=2)
    valleys = count_valleys(jnp.where(jnp.isfinite(merit), merit, jnp.nan))
    return so_far * jnp.prod(jnp.maximum(valleys, pieces), where=line < _line_count(space))


def local_fronts(
    evaluator: Evaluator, space: Space, state: State, proposals: int, width: int
) -> tuple[Array, int]:
    """About how many there are, and the evaluations that it took to count them. `width` is
    the number of local searches."""
    blocks = -(-_line_count(space) // (proposals // LINE))

    def scan_block(block: Any, so_far: Array) -> Array:
        x = _points(space, state, block, Width(proposals))
        restored = restoration.feasible(evaluator, x, width)
        scanned = x, restored, many.values(evaluator, restored)
        return _with_block(space, state, block, scanned, so_far)

    designs = jax.device_put(np.asarray(_designs(space.choices), space.dtype))
    return stages.repeat(blocks, scan_block, designs), blocks * proposals
