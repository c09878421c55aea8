"""Where on the front new points are wanted, and which points of the list stand there.
Objectives come normalised."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.dominance import locate, running, sort
from smgjax._maths.fusion import once

HOLE_CAP = 0.03  # no hole weighs more than this share of the range, so true gaps soak up little
HOLE_SPACINGS = 3  # in a short list the cap is so many spacings, or all holes would weigh the same
SAMPLED_NEIGHBOURS = 32  # enough to find a close one, and too few to find the same one each time
CELL_POINTS = 8  # in a cell of the grid, on an even surface: enough to tell a crowd from chance


# Each function below draws, for each `share` of the way through the list, a row and its neighbour.
Sites = tuple[Array, Array]


def on_curve(f: Array, size: Array, share: Array, seed: Array) -> Sites:
    """Holes drawn in proportion to their squared length, which is what they add to IGD.

    Hole i lies between points i − 1 and i; beyond each end of the front lies one more.
    """
    cap = max(HOLE_CAP, HOLE_SPACINGS * 2 / len(f))  # a curve is at most 2 long
    lengths = jnp.sqrt(jnp.sum(jnp.diff(f, axis=0, prepend=f[:1], append=f[:1]) ** 2, axis=1))
    holes = np.arange(len(lengths))
    lengths = jnp.where((holes == 0) | (holes >= size), HOLE_CAP, jnp.fmin(lengths, cap))
    edges = running(jnp.add, jnp.where(holes <= size, lengths, 0) ** 2, 0)
    hole = jnp.minimum(locate(edges, share * edges[-1]), size)
    takes_right = (hole == 0) | (random.integers(seed, share.shape, 2) == 1) & (hole < size)
    return hole - 1 + takes_right, hole - takes_right


def _crowds(f: Array, size: Array) -> Array:
    """For each point, how many share its cell of a grid. Cells are hashed, as most are empty."""
    rows, m = f.shape
    per_axis = max((rows / CELL_POINTS) ** (1 / max(m - 1, 1)), 2)
    cells = jnp.clip(f * per_axis, 0, np.ceil(per_axis).item() - 1).astype(jnp.int32)
    factors = np.random.RandomState(0).randint(1, 2**31, m).tolist()
    slots = 4 * rows + 1  # so many that few cells share one
    slot = (sum(cells[:, j] * factor for j, factor in enumerate(factors)) >> 8) % slots
    return jnp.zeros(slots, f.dtype).at[slot].add((jnp.arange(rows) < size).astype(f.dtype))[slot]


def on_surface(f: Array, size: Array, share: Array, seed: Array) -> Sites:
    """Points drawn evenly over the surface, however crowded its parts, so that thin parts fill.
    Each comes with the nearest of a few others."""
    edges = running(jnp.add, jnp.where(jnp.arange(len(f)) < size, 1 / _crowds(f, size), 0), 0)
    point = once(jnp.minimum(locate(edges, share * edges[-1]), jnp.maximum(size - 1, 0)))
    others = point[random.integers(seed, (len(point), SAMPLED_NEIGHBOURS), len(point))]
    distance = sum((column[others] - column[point][:, None]) ** 2 for column in f.T)
    nearest = jnp.argmin(jnp.where(others == point[:, None], jnp.inf, distance), axis=1)
    return point, jnp.take_along_axis(others, nearest[:, None], axis=1)[:, 0]


def largest_hole(values: Array, size: Array) -> Array:
    """The indices of the two points on either side of the widest gap in the first `size` values."""
    ordered = sort(values)
    gaps = jnp.where(jnp.arange(1, len(values)) < size, jnp.diff(ordered), -1)
    ends = jnp.minimum(jnp.argmax(gaps) + jnp.arange(2), size - 1)
    rows = jnp.arange(len(values))  # a plain minimum is several times faster on a CPU than argmax
    return jnp.where(values == ordered[ends][:, None], rows, len(values) - 1).min(axis=1)
