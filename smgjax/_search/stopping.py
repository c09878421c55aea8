"""When `pareto_front` stops: once the front is no better than it was a few rounds before, and a
last, harder try in those rounds has failed to move its ends or to get ahead of it."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.archive import Archive
from smgjax._maths.dominance import finite
from smgjax._maths.knee import Lens
from smgjax._maths.thinning import MARGIN, extent, scaled

WINDOW = 5  # rounds between checks of progress
SURFACE_PATIENCE = 4  # checks without progress that end a surface, whose progress is an estimate
KNEE_PATIENCE = 4  # checks in a row at a sharp knee, where the few scouts gain by fits and starts
# Progress that rises again, by this factor and to this many times `tol`, means that a new basin
# was found. There may be more, so it earns further checks without progress.
NEW_BASIN_RISE, NEW_BASIN_SIZE, NEW_BASIN_PATIENCE = 4, 100, 6
GIVE_UP = 40  # rounds without a finite point
NEARLY_SETTLED = 30  # times `tol`: after progress below this, the next window is a last try
# The try has failed if it moved nothing by more than so many spacings, or so many times `tol`.
TRY_SPACINGS, TRY_TOLS = 2, 100
_RAYS = 2048  # the same for both fronts, so that most of the estimates' errors cancel
_BLOCK = 8  # points that all the rays are tested against at once
_ENDS = 0.01  # the weight of a move of the ends, which the area hardly sees on a flat tail


def _area(f: Array) -> Array:
    f = jnp.minimum(f, MARGIN)
    return jnp.sum(jnp.diff(f[:, 0], append=MARGIN) * (MARGIN - f[:, 1]))


def _depth(f: Array) -> Array:
    """How far rays run from the reference point before they leave what `f` dominates. The mean of
    the m-th powers is proportional to the hypervolume, so this is proportional to its m-th root."""
    m = f.shape[1]
    rays = np.abs(np.random.RandomState(0).normal(size=(_RAYS, m))) + 1e-6
    inverse = (np.linalg.norm(rays, axis=1) / rays.T).astype(f.dtype)

    def deepen(depth: Array, block: Array) -> tuple[Array, None]:
        room = [(MARGIN - block[:, j, None]) * inverse[j] for j in range(m)]
        return jnp.maximum(depth, reduce(jnp.minimum, room)), None

    blocks = jnp.pad(f, ((0, -len(f) % _BLOCK), (0, 0)), constant_values=jnp.inf)
    depth = jnp.zeros((_BLOCK, _RAYS), f.dtype)
    depth = lax.scan(deepen, depth, blocks.reshape(-1, _BLOCK, m))[0].max(axis=0)
    longest = jnp.maximum(depth.max(), 1e-30)
    return longest * jnp.mean((depth / longest) ** m) ** (1 / m)


def progress(old: Array, old_size: Array, new: Array, new_size: Array) -> Array:
    """The change in hypervolume, in units of the new front's range: exact for two objectives, and
    estimated by rays for more."""
    ends = extent(new, new_size)
    old, new = scaled(old, *ends), scaled(new, *ends)
    if new.shape[1] != 2:
        return _depth(new) - _depth(old)
    old, new = map(Lens.of(new, new_size).view, (old, new))
    moved = jnp.stack(extent(old, old_size)) - jnp.stack(extent(new, new_size))
    return jnp.abs(_area(new) - _area(old)) + _ENDS * jnp.abs(moved).max()


def _lead(old: Array, found: Array, scale: Array) -> Array:
    """The farthest that a point of `found` lies ahead of all the `old`, in units of the range."""
    ahead = [(old[:, j] - found[:, j, None]) / scale[j] for j in range(len(scale))]
    leads = reduce(jnp.maximum, ahead).min(axis=1)
    return jnp.max(leads, where=finite(found), initial=0)


def _ends_moved(old: Array, old_size: Array, new: Archive, scale: Array) -> Array:
    """In each objective. A surface's highest values lie anywhere on its rim, and do not count."""
    moved = abs(jnp.stack(extent(old, old_size)) - jnp.stack(extent(new.f, new.size))) / scale
    return moved.max(axis=0) if len(scale) == 2 else moved[0]


class Check(NamedTuple):
    """The last check of progress."""

    f: Array  # the front then
    size: Array
    gain: Array  # the progress that it found
    patience: Array  # how many more checks may find none
    ends: Array  # how far the ends had moved in each objective,
    lead: Array  # and how far a scout had got ahead of the front, both in units of its range
    tries: Array  # whether the next window is a last try


def first_check(archive: Archive) -> Check:
    return Check(
        f=archive.f,
        size=archive.size,
        gain=jnp.array(jnp.inf, archive.f.dtype),
        patience=jnp.int32(1 if archive.f.shape[1] <= 2 else SURFACE_PATIENCE),
        ends=jnp.full(archive.f.shape[1], jnp.inf, archive.f.dtype),
        lead=jnp.array(jnp.inf, archive.f.dtype),
        tries=jnp.array(False),
    )


def spacing(capacity: int, m: int) -> float:
    """About the distance between the points of a full list, in units of the front's range."""
    return capacity ** (-1 / max(1, m - 1))


def reach(archive: Archive, tol: Any) -> Array:
    """The most that a last try may move the front."""
    capacity, m = archive.f.shape
    # A surface's spacing is so wide that half as many of them must do.
    return jnp.maximum(TRY_SPACINGS * spacing(capacity, m) / (1 + (m > 2)), TRY_TOLS * tol)


def check(
    last: Check, archive: Archive, scale: Array, scouts: Array, age: Array, tol: Any
) -> tuple[Check, Array]:
    """The latest check after `age` rounds, and whether to stop. `scouts` are their values."""

    def measure() -> tuple[Check, Array]:
        gain = progress(last.f, last.size, archive.f, archive.size)
        found_basin = (gain > NEW_BASIN_RISE * last.gain) & (gain > NEW_BASIN_SIZE * tol)
        stalled = gain < tol
        earned = jnp.where(found_basin, NEW_BASIN_PATIENCE, -stalled.astype(jnp.int32))
        patience = last.patience + earned
        is_sharp = Lens.of(scaled(archive.f, *extent(archive.f, archive.size)), archive.size).is_on
        patience = jnp.where(is_sharp & ~stalled, jnp.maximum(patience, KNEE_PATIENCE), patience)
        # However early the list settles, the scouts get three windows to find something better.
        ends, lead = _ends_moved(last.f, last.size, archive, scale), _lead(last.f, scouts, scale)
        try_failed = last.tries & (jnp.maximum(ends.max(), lead) <= reach(archive, tol))
        stops = stalled & try_failed & (patience <= 0) & (age > 2 * WINDOW)
        stops |= (archive.size == 0) & (age >= GIVE_UP)
        now = Check(
            f=archive.f,
            size=archive.size,
            gain=gain,
            patience=jnp.maximum(patience, 1),
            ends=ends,
            lead=lead,
            tries=(gain < NEARLY_SETTLED * tol) & (patience <= 1) & (age > WINDOW),
        )
        return now, stops

    return lax.cond(age % WINDOW == 0, measure, lambda: (last, jnp.array(False)))
