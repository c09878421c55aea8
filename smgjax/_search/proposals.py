"""Where `pareto_front` looks next: new points made from those in the list."""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import locate, running
from smgjax._maths.fusion import once
from smgjax._problem.flat import Flat

HOLE_CAP = 0.03  # no hole weighs more than this share of the range, so true gaps soak up little
STRETCHES = 96  # the front is cut into this many, and the best point of each is a landmark


class Mix(NamedTuple):
    """The share of each kind of proposal."""

    fill: float = 0.2  # between neighbours
    bridge: float = 0.45  # between landmarks
    extend: float = 0.1  # beyond a point, away from another
    cross: float = 0.05  # some variables from another point
    mutate: float = 0.15
    restart: float = 0.05


# A chord between two points of a surface lies far from it, so fewer proposals lie on one.
SURFACE = Mix(fill=0.1, bridge=0.1, extend=0.3, cross=0.15, mutate=0.3)


class Proposals(NamedTuple):
    """New points, and for each the place on the front that it aims at."""

    x: Array
    aim: Array


def _draw_holes(f: Array, size: Array, where: Array) -> Array:
    """Holes drawn in proportion to their squared length, which is what they add to IGD.

    Hole i lies between points i − 1 and i; beyond each end of the front lies one more.
    """
    lengths = jnp.sqrt(jnp.sum(jnp.diff(f, axis=0, prepend=f[:1], append=f[:1]) ** 2, axis=1))
    hole = np.arange(len(lengths))
    lengths = jnp.where((hole == 0) | (hole >= size), HOLE_CAP, jnp.fmin(lengths, HOLE_CAP))
    lengths = jnp.where(hole <= size, lengths, 0)
    edges = running(jnp.add, lengths**2, 0)
    return jnp.minimum(locate(edges, where * edges[-1]), size)


def _landmarks(f: Array, size: Array) -> Array:
    """In each stretch of the front, the point that lies farthest below the stretch's chord."""
    width = -(-len(f) // STRETCHES)
    position = (np.arange(STRETCHES)[:, None] + np.arange(width) / width) / STRETCHES
    index = (position.astype(f.dtype) * size).astype(jnp.int32)
    points = f[index]
    chord = points[:, -1:] - points[:, :1]
    height = points[..., 1] * chord[..., 0] - points[..., 0] * chord[..., 1]
    return jnp.max(jnp.where(height <= height.min(axis=1, keepdims=True), index, 0), axis=1)


def _neighbours(f: Array, size: Array, near: Array, seed: Array) -> Array:
    """For each point, the nearest of a few others: close, but not always the same one."""
    others = random.integers(seed, (len(near), 32), jnp.maximum(size, 1))
    distance = sum((column[others] - column[near][:, None]) ** 2 for column in f.T)
    distance = jnp.where(others == near[:, None], jnp.inf, distance)
    return jnp.take_along_axis(others, jnp.argmin(distance, axis=1)[:, None], axis=1)[:, 0]


def propose(
    flat: Flat, archive: Archive, scale: Array, mix: Mix, scouts: int, count: int, seed: Array
) -> Proposals:
    """`scouts` independent proposals, then `count` spread evenly over the front."""
    total, size = scouts + count, archive.size
    draws = random.uniform(random.fold(seed, 0), (7, total), flat.dtype)
    kind, where, side, reach, breadth, which, other = draws
    shares = list(accumulate(mix))
    row = np.arange(total)
    # Scouts lean to the later kinds, which are bolder: they have the steps to recover.
    kind = jnp.where(
        row < scouts, jnp.sqrt(kind), ((row - scouts + kind) / count).astype(flat.dtype)
    )
    kind = once(jnp.where(size == 0, 1, kind) * shares[-1])
    filled, between, on_line, crossed, varied = (kind < share for share in shares[:5])
    bridged, extended = between & ~filled, on_line & ~between
    f = archive.f / scale

    def rank(share: Array) -> Array:
        return (share * size).astype(jnp.int32)

    if flat.m == 2:
        where = jnp.where(filled, kind / shares[0], where)  # one to each equal share of the holes
        hole, along = _draw_holes(f, size, where), which
        right = (hole == 0) | extended & (side < 0.5) & (hole < size)
        near = hole - 1 + right
        behind = near + jnp.where(right, 1, -1) * jnp.exp2(9 * other).astype(jnp.int32)
        far = jnp.where(extended, behind, hole)
        landmarks, span = _landmarks(f, size), jnp.exp2(5 * other**2).astype(jnp.int32)
        first = jnp.floor(STRETCHES * where - side * span).astype(jnp.int32)
        near = jnp.where(bridged, landmarks[jnp.clip(first, 0, STRETCHES - 1)], near)
        far = jnp.where(bridged, landmarks[jnp.clip(first + span, 0, STRETCHES - 1)], far)
    else:
        near, along = rank(where), side
        far = _neighbours(f, size, near, random.fold(seed, 1))
    far = jnp.where(on_line, far, rank(other))
    near, far = (once(jnp.clip(index, 0, jnp.maximum(size - 1, 0))) for index in (near, far))
    x, towards = archive.x[near], archive.x[far]

    noise, lots = random.uniform(random.fold(seed, 2), (2, total, flat.n), flat.dtype)
    low, high = flat.box()
    # Mutations come at every scale, and in one variable, in all, or in a few.
    radius = jnp.exp(np.log(1e-4) * reach**2)[:, None]
    chosen = (np.arange(flat.n) == (which * flat.n).astype(jnp.int32)[:, None]) | (
        lots < (3 * breadth - 1.5)[:, None]
    )
    jump = radius * (high - low) * (2 * noise - 1)
    stride = jnp.where(between, along, -jnp.exp2(3 - 7 * reach))
    moved = x + stride[:, None] * (towards - x)
    changed = jnp.where(chosen, jnp.where(crossed[:, None], towards, x + jump), x)
    # Half of the fresh starts are anywhere in the box, and half are near x0.
    fresh = jnp.where((side < 0.5)[:, None], low + (high - low) * noise, flat.x0 + jump)
    fresh = jnp.where((size == 0) & (row == scouts)[:, None], flat.x0, fresh)
    x = jnp.where(on_line[:, None], moved, jnp.where(varied[:, None], changed, fresh))

    start = archive.f[near]
    aim = start + jnp.where(between, along, 0)[:, None] * (archive.f[far] - start)
    return Proposals(once(jax.vmap(flat.project)(x)), aim)
