"""Which points no other point beats. Of equal points the first stays; non-finite ones never do."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

BLOCK = 128  # rows compared with all the others at once


def sort(values: Array) -> Array:
    """Sort floats as integers in the same order, which XLA does many times faster on a CPU."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def flip(raw: Array) -> Array:
        return jnp.where(raw < 0, raw ^ jnp.iinfo(kind).max, raw)

    keys = lax.sort(flip(lax.bitcast_convert_type(values, kind)), is_stable=False)
    return lax.bitcast_convert_type(flip(keys), values.dtype)


def locate(ordered: Array, values: Array) -> Array:
    """How many of the sorted entries lie below each value. Unlike `jnp.searchsorted` it spends
    no time on NaN, and it fuses into one pass."""
    place = jnp.zeros(values.shape, jnp.int32)
    for power in reversed(range(len(ordered).bit_length())):
        probe = jnp.minimum(place + 2**power, len(ordered))
        below = ordered.at[probe - 1].get(mode="promise_in_bounds") < values
        place = jnp.where(below, probe, place)
    return place


def compact(keep: Array, values: Array) -> Array:
    """The kept integers moved to the front in their order, and zeros after them."""
    place = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, len(keep))
    return jnp.zeros_like(values).at[place].set(values, mode="drop")


def _sweep(f: Array) -> tuple[Array, Array]:
    """Two objectives: rank by the first, and keep each new minimum of the second."""
    size = len(f)
    rank = locate(sort(f[:, 0]), f[:, 0])
    best = jnp.full(size, jnp.inf, f.dtype).at[rank].min(f[:, 1])
    claims = jnp.where(f[:, 1] == best[rank], jnp.arange(size, dtype=jnp.int32), size)
    owner = jnp.full(size, size, jnp.int32).at[rank].min(claims)
    before = jnp.concatenate([jnp.full(1, jnp.inf, f.dtype), lax.cummin(best)[:-1]])
    return best < before, owner


def _all_pairs(f: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(f), dtype=jnp.int32)
    columns = list(f.T)

    def survives(row: tuple[Array, Array]) -> Array:
        point, position = row
        worst = reduce(jnp.maximum, [c - p for c, p in zip(columns, point, strict=True)])
        best = reduce(jnp.minimum, [c - p for c, p in zip(columns, point, strict=True)])
        beaten = (worst <= 0) & ((best < 0) | (index < position))
        return jnp.isfinite(point[0]) & (jnp.max(beaten.astype(f.dtype)) == 0)

    return lax.map(survives, (f, index), batch_size=BLOCK), index


def nondominated(f: Array) -> tuple[Array, Array]:
    """The indices of the non-dominated rows, padded with zeros, and their number.

    With two objectives they come in order of the first, in O(n log n). With more they keep their
    order, and the comparisons take `BLOCK` × n memory.
    """
    f = jnp.where(jnp.isfinite(f).all(axis=1, keepdims=True), f, jnp.inf)
    keep, index = _sweep(f) if f.shape[1] == 2 else _all_pairs(f)
    return compact(keep, index), keep.sum(dtype=jnp.int32)
