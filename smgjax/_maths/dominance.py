"""Find the non-dominated points. Of equal points the first stays; non-finite ones never do."""

from collections.abc import Callable
from functools import reduce
from math import isqrt

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths.fusion import once
from smgjax._types import Int

BLOCK = 32  # rows that all the others are compared with at once
STRIP = 64  # rows in a strip of the grid; its table and the pairs in its strips then cost alike
GRID_ROWS = 1000  # with fewer rows, all pairs are as quick as the grid


def finite(f: Array) -> Array:
    """Whether all objectives are finite. Written per objective, it fuses into its consumer. So it
    is not for the variables, each of which would add to the time that compiling takes."""
    return reduce(jnp.logical_and, jnp.unstack(jnp.isfinite(f), axis=-1))


def sort(values: Array) -> Array:
    """Sort floats as integers in the same order, which XLA does many times faster on a CPU."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip(raw: Array) -> Array:
        return jnp.where(raw < 0, raw ^ jnp.iinfo(kind).max, raw)

    # The stable sort is the quicker one on a list that is mostly in order already.
    keys = lax.sort(flip(lax.bitcast_convert_type(values, kind)), is_stable=True)
    return lax.bitcast_convert_type(flip(keys), values.dtype)


def locate(ordered: Array, values: Array) -> Array:
    """How many of the sorted entries lie below each value. It is several times quicker than
    `jnp.searchsorted`, which must give NaN a place."""
    powers = len(ordered).bit_length()

    def halve(k: Array, place: Array) -> Array:
        probe = jnp.minimum(place + (2 ** (powers - 1) >> k).astype(jnp.int32), len(ordered))
        return jnp.where(ordered.at[probe - 1].get(mode="clip") < values, probe, place)

    return lax.fori_loop(0, powers, halve, jnp.zeros(values.shape, jnp.int32))


def running(combine: Callable[[Array, Array], Array], values: Array, neutral: float) -> Array:
    """A running sum or minimum, by doubling. It compiles to half the kernels of `jnp.cumsum`."""
    padding = jnp.full_like(values, neutral)

    def double(k: Array, totals: Array) -> Array:
        both = jnp.concatenate([padding, totals])
        return combine(totals, lax.dynamic_slice_in_dim(both, len(values) - (1 << k), len(values)))

    return lax.fori_loop(0, (len(values) - 1).bit_length(), double, values)


def compact(keep: Array, values: Array) -> Array:
    """The kept values moved to the front in their order, and zeros after them."""
    place = running(jnp.add, keep.astype(jnp.int32), 0) - 1
    return jnp.zeros_like(values).at[jnp.where(keep, place, len(keep))].set(values, mode="drop")


def _sweep(f: Array) -> tuple[Array, Array]:
    """Two objectives: rank by the first, and keep each new minimum of the second."""
    size = len(f)
    rank = locate(sort(f[:, 0]), f[:, 0])
    best = jnp.full(size, jnp.inf, f.dtype).at[rank].min(f[:, 1])
    claims = jnp.where(f[:, 1] == best[rank], jnp.arange(size, dtype=jnp.int32), size)
    owner = jnp.full(size, size, jnp.int32).at[rank].min(claims)
    before = jnp.concatenate(
        [jnp.full(1, jnp.inf, f.dtype), running(jnp.minimum, best, jnp.inf)[:-1]]
    )
    return best < before, owner


def least_over(score: Callable[[list[Array], Array], Array], f: Array, others: Array) -> Array:
    """The least scores of each row of `f` against `others`, shape (BLOCK, len(f)), which is also
    all the memory that it takes. Entry (b, i) is row i's least over `others[b::BLOCK]`.

    `score` is given each objective's difference, other minus own, and the others' indices.
    """
    blocks = jnp.pad(others, ((0, -len(others) % BLOCK), (0, 0)), constant_values=jnp.inf)
    blocks = blocks.reshape(-1, BLOCK, f.shape[1]).transpose(0, 2, 1)
    columns = [once(column) for column in f.T]

    def scores(k: Int) -> Array:
        block = lax.dynamic_index_in_dim(blocks, k, keepdims=False)
        gaps = [block[j, :, None] - column for j, column in enumerate(columns)]
        return score(gaps, jnp.int32(k * BLOCK) + jnp.arange(BLOCK, dtype=jnp.int32)[:, None])

    most = jnp.full(
        (BLOCK, len(f)), jnp.iinfo(jnp.int32).max, jax.eval_shape(lambda: scores(0)).dtype
    )
    return lax.fori_loop(0, len(blocks), lambda k, least: jnp.minimum(least, scores(k)), most)


def _beats(gaps: list[Array], other: Array, own: Array) -> Array:
    no_worse = reduce(jnp.logical_and, [gap <= 0 for gap in gaps])
    ahead = reduce(jnp.logical_or, [gap < 0 for gap in gaps], other < own)
    return no_worse & ahead


def _beats_strictly(gaps: list[Array], other: Array, own: Array) -> Array:
    better = reduce(jnp.logical_and, [gap < 0 for gap in gaps])
    earlier_copy = reduce(jnp.logical_and, [gap == 0 for gap in gaps], other < own)
    return better | earlier_copy


def _all_pairs(f: Array, beats: Callable[..., Array] = _beats) -> tuple[Array, Array]:
    """Which rows no other `beats`, and their indices. `beats` is given each objective's difference,
    other minus own, and the two rows' indices."""
    index = jnp.arange(len(f), dtype=jnp.int32)

    def spared(gaps: list[Array], other: Array) -> Array:
        return 1 - beats(gaps, other, index).astype(jnp.int32)

    return finite(f) & least_over(spared, f, f).all(axis=0), index


def ranks(values: Array) -> Array:
    """How many of the values lie below each."""
    return locate(sort(values), values)


def order_by(rank: Array, order: Array) -> Array:
    """The indices in `order`, stably sorted by their `rank`, which is less than `len(order)`."""
    size = len(order)
    if size > 2**16:
        return order[jnp.argsort(rank[order], stable=True)]
    # Rank and place fit in one integer, and XLA sorts a lone array many times faster on a CPU.
    keys = rank[order].astype(jnp.uint32) << 16 | jnp.arange(size, dtype=jnp.uint32)
    return order[(lax.sort(keys) & 2**16 - 1).astype(jnp.int32)]


def _sweep_strictly(f: Array) -> tuple[Array, Array]:
    """Two objectives, in order: a row stays unless one with a lower first has a lower second."""
    rank = ranks(f[:, 0])
    order = order_by(rank, order_by(ranks(f[:, 1]), jnp.arange(len(f), dtype=jnp.int32)))
    f = f[order]
    before = jnp.concatenate([jnp.full((1, 2), jnp.inf, f.dtype), f[:-1]])
    least_before = running(jnp.minimum, before[:, 1], jnp.inf)[rank[order]]
    return finite(f) & (f[:, 1] <= least_before) & (f != before).any(axis=1), order


def _beaten_in_strip(order: Array, place: Array, last: Array, width: int) -> Array:
    """Whether a row before each in its strip of `order` also comes first in `place`, and is no
    worse in `last`."""
    own_place, own_last = (once(column[order].reshape(-1, width).T) for column in (place, last))
    position = jnp.arange(width)[:, None]

    def compare(k: Array, beaten: Array) -> Array:
        return beaten | (k < position) & (own_place[k] < own_place) & (own_last[k] <= own_last)

    beaten = lax.fori_loop(0, width, compare, jnp.zeros(own_place.shape, bool))
    return jnp.zeros(len(order), bool).at[order].set(beaten.T.ravel())


def _on_grid(f: Array) -> tuple[Array, Array]:
    """Three objectives: cut the rows into strips by the first, and again by the second. A table of
    the least third objective answers for all earlier strips, so only pairs in one strip remain."""
    size, width = len(f), max(STRIP, isqrt(len(f)) // 4)
    padded = jnp.pad(f, ((0, -size % width), (0, 0)), constant_values=jnp.inf)
    rows, strips = jnp.arange(len(padded), dtype=jnp.int32), len(padded) // width
    rank = lax.map(ranks, padded.T)
    # In both orders a point comes after all that dominate it, and after its earlier copies.
    orders = lax.scan(lambda o, j: (order_by(rank[j], o),) * 2, rows, jnp.array([2, 1, 0, 1]))[1]
    first, second = orders[2], orders[3]
    places = [jnp.zeros_like(rows).at[order].set(rows) for order in (first, second)]
    i, j, last = places[0] // width, places[1] // width, rank[2]
    table = jnp.full((strips + 1, strips + 1), len(rows), jnp.int32).at[i + 1, j + 1].min(last)
    for _ in range(2):
        table = lax.scan(lambda a, b: (jnp.minimum(a, b),) * 2, table[0], table)[1].T
    beaten = table[i, j] <= last
    beaten |= _beaten_in_strip(first, places[1], last, width)
    beaten |= _beaten_in_strip(second, places[0], last, width)
    return finite(f) & ~beaten[:size], rows[:size]


def nondominated(f: Array) -> tuple[Array, Array]:
    """The indices of the non-dominated rows, then junk, and their number.

    With two objectives they come in order of the first, in O(n log n). With more they keep their
    order, and the comparisons take `BLOCK` × n memory, and O(n²) time from four objectives on.
    """
    f = jnp.where(finite(f)[:, None], f, jnp.inf)
    many = _on_grid if f.shape[1] == 3 and len(f) >= GRID_ROWS else _all_pairs
    keep, index = _sweep(f) if f.shape[1] == 2 else many(f)
    return compact(keep, index), keep.sum(dtype=jnp.int32)


def not_strictly_dominated(f: Array) -> tuple[Array, Array]:
    """As `nondominated`, but a row goes only if another is lower in every objective, or is an
    earlier copy of it. The time is O(n²) from three objectives on."""
    f = jnp.where(finite(f)[:, None], f, jnp.inf)
    keep, index = _sweep_strictly(f) if f.shape[1] == 2 else _all_pairs(f, _beats_strictly)
    return compact(keep, index), keep.sum(dtype=jnp.int32)
