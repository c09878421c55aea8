"""Apply a function to the live rows of padded arrays, a chunk at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._types import Int, PyTree


def equal_chunk(size: int, most: int) -> int:
    """The width of the fewest equal chunks, which waste least."""
    return -(-size // -(-size // most))


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, count: Int, chunk: int, skip: Int = 0
) -> PyTree:
    """`vmap(function)` over at least the first `count` rows; later rows of the result are junk.

    The work follows `count`, which may be traced, and the memory follows `chunk`. The rows of the
    first `skip` chunks are zero, as are those of the chunks past `count`.
    """
    size = len(jax.tree.leaves(rows)[0])
    mapped = jax.jit(jax.vmap(function))  # jit, so that the shapes and the loop share one trace
    if chunk >= size:
        return mapped(rows)
    chunk = equal_chunk(size, chunk)

    def piece(start: Int) -> PyTree:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, chunk), rows)

    def fill(i: Array, results: PyTree) -> PyTree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * chunk, 0),
            results,
            mapped(piece(i * chunk)),
        )

    shapes = jax.eval_shape(mapped, piece(0))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(skip, (count + chunk - 1) // chunk, fill, blank)
