"""The list of points, in arrays of fixed capacity."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smgjax._maths.dominance import compact, nondominated, not_strictly_dominated
from smgjax._maths.fusion import once
from smgjax._maths.slack import with_slack
from smgjax._maths.spacing import thin_surface
from smgjax._maths.thinning import extent, thin

# A stray wins in one objective by at most so many units in the last place, and loses in another by
# more than this share of the range.
STRAY_ROUNDING, STRAY_LOSS = 16, 0.05
# The points of a shorter list lie so far apart that distance hardly tells the unconverged ones.
# It takes this many points for each objective past the second.
LONG_LIST = 200

Thinning = Callable[[Array, Array, int], tuple[Array, Array]]


class Archive(NamedTuple):
    """The first `size` rows are points; in the rest, `f` is infinite."""

    x: Array
    f: Array
    size: Array

    @property
    def mask(self) -> Array:
        return jnp.arange(len(self.f)) < self.size


def empty(like: Archive) -> Archive:
    return Archive(like.x, jnp.full_like(like.f, jnp.inf), jnp.zeros_like(like.size))


def take(x: Array, f: Array, index: Array, size: Array, capacity: int) -> Archive:
    """The list of the rows named by the first `size` indices."""
    index = jnp.pad(index, (0, max(0, capacity - len(index))))[:capacity]
    live = jnp.arange(capacity) < size
    return Archive(x[index], jnp.where(live[:, None], f[index], jnp.inf), size)


def _joined(archive: Archive, x: Array, f: Array) -> tuple[Array, Array]:
    f = jnp.where(jnp.isfinite(x).all(axis=1, keepdims=True), f, jnp.inf)
    return jnp.concatenate([archive.x, x]), jnp.concatenate([archive.f, f])


def _best(x: Array, f: Array, ranked_by: Array, capacity: int, thinned: Thinning) -> Archive:
    index, size = nondominated(ranked_by)
    if len(f) > capacity:
        kept, size = thinned(f[index], size, capacity)
        index = once(index[kept])
    return take(x, f, index, size, capacity)


def merge(archive: Archive, x: Array, f: Array, capacity: int) -> Archive:
    """The non-dominated points of the list and the newcomers together, thinned to fit."""
    x, f = _joined(archive, x, f)
    return _best(x, f, f, capacity, thin)


def merge_strictly(archive: Archive, x: Array, f: Array, capacity: int) -> Archive:
    """Algorithm 2's own rule, which keeps the weakly dominated points. All of them must fit."""
    x, f = _joined(archive, x, f)
    return take(x, f, *not_strictly_dominated(f), capacity)


def merge_evenly(archive: Archive, x: Array, f: Array, capacity: int) -> Archive:
    """As `merge`, but no point stays for a win by a rounding error, and a long list on a surface is
    thinned by distance, which keeps the flat parts that add no hypervolume."""
    x, f = _joined(archive, x, f)
    m = f.shape[1]
    thinned = thin if m <= 2 or capacity < LONG_LIST * (m - 2) else thin_surface
    return _best(x, f, once(with_slack(f, archive.size)), capacity, thinned)


def without_strays(archive: Archive) -> Archive:
    """The list less any end that only a rounding error keeps from being dominated."""
    x, f, size = archive
    low, high = extent(f, size)
    rounding = STRAY_ROUNDING * jnp.finfo(f.dtype).eps * jnp.maximum(abs(low), abs(high))
    ends = jnp.argmin(f, axis=0)
    behind = f[ends][:, None] - f  # each end, from each point
    is_beaten = (behind >= -rounding).all(axis=2) & (behind > STRAY_LOSS * (high - low)).any(axis=2)
    is_beaten &= (behind > rounding).any(axis=2)
    rows = jnp.arange(len(f), dtype=jnp.int32)
    is_stray = ((rows == ends[:, None]) & is_beaten.any(axis=1, keepdims=True)).any(axis=0)
    stays = archive.mask & ~is_stray
    return take(x, f, compact(stays, rows), stays.sum(dtype=jnp.int32), len(f))
