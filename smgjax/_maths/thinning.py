"""Choose which non-dominated points leave a full list. Objectives come normalised."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.dominance import BLOCK, compact, least_over, sort
from smgjax._maths.fusion import once
from smgjax._maths.normalisation import Normalisation
from smgjax._types import Int

RAYS = 16
BREAK = 3  # even spacings: a longer gap parts two pieces of a curve, which is at most 2 long
MARGIN = 1.1  # the reference point of hypervolumes, in units of the front's range


def jitter(place: Array, f: Array) -> Array:
    """Factors just above one, which break ties."""
    return 1 + (place % 4093 * 613 % 4093).astype(f.dtype) * 2.0**-20


def _along_curve(f: Array, size: Array, capacity: Int) -> tuple[Array, Array]:
    """Two objectives, sorted: drop the points whose neighbours are closest.

    Dropping a point between gaps a and b adds 2ab to the sum of squared gaps, which IGD follows.
    The ends of the front, and of each of its pieces, have a large gap on one side and so stay.
    A second term credits a point for lying below the chord between its neighbours, so that a
    well-placed but unconverged point does not replace a converged one. A chord across a break says
    nothing of that, and would wear away the steep end of a piece.
    """
    place = jnp.arange(len(f), dtype=jnp.int32)

    gaps = jnp.fmin(jnp.linalg.norm(jnp.diff(f, axis=0), axis=1), BREAK * 2 / capacity)
    even_cost = (jnp.sum(gaps, where=place[1:] < size) / capacity) ** 2  # in an even, full list

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = state
        points = f[index]
        back, ahead = points - jnp.roll(points, 1, 0), jnp.roll(points, -1, 0) - points
        below = back[:, 0] * ahead[:, 1] - back[:, 1] * ahead[:, 0]
        gap = jnp.maximum(back[:, 0] - back[:, 1], ahead[:, 0] - ahead[:, 1])
        below = jnp.where(gap > BREAK * 2 / capacity, abs(below), below)
        cost = back[:, 0] * ahead[:, 0] + back[:, 1] * ahead[:, 1] + below
        cost = jnp.where((place > 0) & (place < size - 1), cost * jitter(place, f), jnp.inf)
        # No two neighbours go in one pass: a point must cost less than both of its own.
        cheapest = (cost < jnp.roll(cost, 1)) & (cost <= jnp.roll(cost, -1))
        limit = sort(jnp.where(cheapest, cost, jnp.inf))[size - capacity - 1]
        # One pass cannot thin a crowd, and the sparse parts must not make up the number. So points
        # dearer than an even list's wait, unless there are no others.
        limit = jnp.minimum(limit, jnp.maximum(even_cost, 2 * cost.min()))
        going = cheapest & (cost <= limit)
        return compact(~going, index), size - going.sum(dtype=jnp.int32)

    return lax.while_loop(lambda state: state[1] > capacity, drop, (place, size))


def shortfall(gaps: list[Array]) -> Array:
    """The squared distance that one point must move to dominate another. `gaps` has each
    objective's difference, the first point's minus the other's."""
    return reduce(jnp.add, [jnp.maximum(gap, 0) ** 2 for gap in gaps])


def corner_objectives(m: int) -> np.ndarray:
    """What counts at each corner of a front: one objective alone, then all but one."""
    return np.concatenate([np.eye(m, dtype=bool), ~np.eye(m, dtype=bool)])


def corners(f: Array, size: Array) -> Array:
    """The index of the point at each corner. The other objectives break near ties."""
    weights = (corner_objectives(f.shape[1]) + 1e-4).astype(f.dtype)
    scores = reduce(jnp.add, [weights[:, j, None] * f[:, j] for j in range(f.shape[1])])
    place = jnp.arange(len(f), dtype=jnp.int32)
    scores = once(jnp.where(place < size, scores, jnp.inf))
    # Two plain minima run several times faster on a CPU than one argmin.
    return jnp.where(scores == scores.min(axis=1, keepdims=True), place, len(f) - 1).min(axis=1)


def _rays(m: int) -> np.ndarray:
    """Unit vectors spread over the positive orthant: random ones, after a few rounds of k-means."""
    cloud = np.abs(np.random.RandomState(0).normal(size=(200 * RAYS, m)))
    cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
    rays = cloud[:RAYS]
    for _ in range(20):
        rays = np.eye(RAYS)[np.argmax(cloud @ rays.T, axis=1)].T @ cloud + 1e-9
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return rays


def nearest(
    distance: Callable[[list[Array]], Array], f: Array, others: Array, offset: int = 0
) -> Array:
    """For each row of `f`, the indices of `BLOCK` of `others` that include most of its nearest:
    shape (BLOCK, len(f)). `others` hold `f` from row `offset`, and a row counts as infinitely far
    from itself."""
    own = offset + jnp.arange(len(f), dtype=jnp.int32)
    low_bits = 2 ** (len(others) // BLOCK).bit_length() - 1

    def tagged(gaps: list[Array], other: Array) -> Array:
        # The block's number rides in the distance's last bits, so a minimum also says where it is.
        apart = jnp.where(other == own, jnp.inf, distance(gaps)).astype(jnp.float32)
        return lax.bitcast_convert_type(apart, jnp.int32) & ~low_bits | other[0] // BLOCK

    blocks = least_over(tagged, f, others) & low_bits
    return blocks * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)[:, None]


def _over_surface(f: Array, size: Array, capacity: Int) -> tuple[Array, Array]:
    """More objectives: drop the points that add the least hypervolume, and keep each end.

    The volume that a point alone dominates is estimated from how far rays run from it before
    another point dominates them (Shang, Ishibuchi and Ni, 2020).
    """
    m, place = f.shape[1], jnp.arange(len(f), dtype=jnp.int32)
    inverse = (1 / _rays(m).T).astype(f.dtype)

    def thin() -> tuple[Array, Array]:
        bonus = (place[:, None] == corners(f, size)).any(axis=1)
        rivals = jnp.minimum(nearest(shortfall, f, f), len(f) - 1)
        gaps = [jnp.where(rivals == place, jnp.inf, f[:, j][rivals] - f[:, j]) for j in range(m)]
        # Shapes are (rival, ray, point).
        stops = reduce(jnp.maximum, [gaps[j][:, None] * inverse[j, :, None] for j in range(m)])
        walls = reduce(jnp.minimum, [(MARGIN - f[:, j]) * inverse[j, :, None] for j in range(m)])

        def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
            alive, size = state
            gone = once(jnp.where(alive[rivals], 0, jnp.inf).astype(f.dtype))
            lengths = lax.fori_loop(
                0, BLOCK, lambda k, a: jnp.minimum(a, stops[k] + gone[k]), walls
            )
            # The m-th root of the volume, by way of the longest ray so that nothing underflows.
            longest = jnp.maximum(lengths.max(axis=0), 1e-30)
            cost = longest * jnp.mean((lengths / longest) ** m, axis=0) ** (1 / m)
            cost = jnp.where(alive, (cost + 10 * bonus) * jitter(place, f), jnp.inf)
            # A point waits while a cheaper one stops one of its rays: its cost may yet rise.
            blocking = reduce(jnp.logical_or, [stops[:, r] == lengths[r] for r in range(RAYS)])
            waits = (blocking & (cost[rivals] < cost)).any(axis=0)
            excess = size - capacity
            limit = sort(jnp.where(waits, jnp.inf, cost))[excess - 1]
            going = ~waits & (
                cost <= jnp.minimum(limit, sort(cost)[jnp.minimum(2 * excess, size - 2 * m) - 1])
            )
            return alive & ~going, size - going.sum(dtype=jnp.int32)

        alive, left = lax.while_loop(lambda state: state[1] > capacity, drop, (place < size, size))
        return compact(alive, place), left

    return lax.cond(size > capacity, thin, lambda: (place, size))


def far_apart(f: Array, size: Array, first: Array, count: int) -> Array:
    """`count` indices among the first `size` rows: those in `first`, and then again and again the
    row that is farthest from all so far. If the rows run out, they repeat."""

    def pick(distance: Array, k: Array) -> tuple[Array, Array]:
        row = jnp.where(k < len(first), first[jnp.minimum(k, len(first) - 1)], distance.argmax())
        return jnp.fmin(distance, jnp.sum((f - f[row]) ** 2, axis=1)), row

    unreached = jnp.where(jnp.arange(len(f)) < size, jnp.inf, -1).astype(f.dtype)
    return lax.scan(pick, unreached, jnp.arange(count))[1]


def thin(f: Array, size: Array, capacity: Int) -> tuple[Array, Array]:
    """The indices, in order, and the number of the points that stay, out of the first `size`."""
    spread = _along_curve if f.shape[1] == 2 else _over_surface
    live = jnp.arange(len(f))[:, None] < size
    return spread(jnp.where(live, Normalisation.of(f, size, capacity)(f), jnp.inf), size, capacity)
