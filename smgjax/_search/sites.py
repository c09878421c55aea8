"""Where on the front new points are wanted, and which points of the list stand there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.dominance import locate, running
from smgjax._maths.fusion import once
from smgjax._maths.knee import Lens

HOLE_CAP = 0.03  # no hole weighs more than this share of the range, so true gaps soak up little
HOLE_SPACINGS = 3  # in a short list the cap is so many spacings, or all holes would weigh the same
STRETCHES = 96  # a curve is cut into this many, and the best point of each is a landmark
SAMPLED_NEIGHBOURS = 32  # enough to find a close one, and too few to find the same one each time
CELL_POINTS = 8  # in a cell of the grid, on an even surface: enough to tell a crowd from chance


class Sites(NamedTuple):
    """For each proposal, a row of the list and a neighbouring row.

    On a curve they are the two sides of a hole; past an end, the neighbour is -1 or the size.
    """

    share: Array  # from 0 to 1: how far through the list the site lies
    point: Array
    neighbour: Array


def on_curve(f: Array, size: Array, share: Array, seed: Array) -> Sites:
    """Holes drawn in proportion to their squared length, which is what they add to IGD.

    Hole i lies between points i − 1 and i; beyond each end of the front lies one more.
    """
    cap = max(HOLE_CAP, HOLE_SPACINGS * 2 / len(f))  # a curve is at most 2 long
    f = Lens.of(f, size).view(f)
    lengths = jnp.sqrt(jnp.sum(jnp.diff(f, axis=0, prepend=f[:1], append=f[:1]) ** 2, axis=1))
    holes = np.arange(len(lengths))
    lengths = jnp.where((holes == 0) | (holes >= size), HOLE_CAP, jnp.fmin(lengths, cap))
    edges = running(jnp.add, jnp.where(holes <= size, lengths, 0) ** 2, 0)
    hole = jnp.minimum(locate(edges, share * edges[-1]), size)
    takes_right = (hole == 0) | (random.integers(seed, share.shape, 2) == 1) & (hole < size)
    return Sites(share=share, point=hole - 1 + takes_right, neighbour=hole - takes_right)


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
    neighbour = jnp.take_along_axis(others, nearest[:, None], axis=1)[:, 0]
    return Sites(share=share, point=point, neighbour=neighbour)


def landmarks(f: Array, size: Array) -> Array:
    """In each stretch of a curve, the point that lies farthest below the stretch's chord."""
    width = -(-len(f) // STRETCHES)
    position = (np.arange(STRETCHES)[:, None] + np.arange(width) / width) / STRETCHES
    index = (position.astype(f.dtype) * size).astype(jnp.int32)
    points = f[index]
    chord = points[:, -1:] - points[:, :1]
    height = points[..., 1] * chord[..., 0] - points[..., 0] * chord[..., 1]
    return jnp.max(jnp.where(height <= height.min(axis=1, keepdims=True), index, 0), axis=1)
