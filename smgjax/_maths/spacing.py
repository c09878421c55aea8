"""Thin a surface by the distances between its points, so that its flat parts and ends stay."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.dominance import BLOCK, compact, order_by, ranks, sort
from smgjax._maths.fusion import once
from smgjax._maths.normalisation import extent, scaled
from smgjax._maths.thinning import corners, jitter, nearest
from smgjax._types import Int

# What being behind another point in an objective adds to the distance, where being ahead adds 1.
# With less, the list converges a little further and is less even.
LOSS_WEIGHT = 0.1
REACH = 1.5  # slices of the surface, each one spacing thick, in which neighbours are sought


def _distance(gaps: list[Array]) -> Array:
    """The squared distance to another point. It is the less for the point that is behind, so of
    two neighbours the less converged goes."""
    return reduce(jnp.add, [gap**2 * jnp.where(gap > 0, 1, LOSS_WEIGHT) for gap in gaps])


def _across(f: Array) -> Array:
    """Each point's position along a direction that lies across any front, and along no axis."""
    direction = np.sqrt(np.arange(f.shape[1]))
    direction -= direction.mean()
    return reduce(jnp.add, [float(weight) * f[:, j] for j, weight in enumerate(direction)])


def _neighbours(f: Array) -> Array:
    """For each row, `BLOCK` others that include most of its nearest. The rows are in order across
    the surface, so a tile of them need only be compared with itself and the two beside it."""
    size, m = f.shape
    width = BLOCK * int(np.ceil(REACH * size ** ((m - 2) / (m - 1)) / BLOCK))
    if 3 * width >= size:
        return jnp.minimum(nearest(_distance, f, f), size - 1)
    padded = jnp.pad(f, ((width, width + -size % width), (0, 0)), constant_values=jnp.inf)

    def of_tile(start: Array) -> Array:
        others = lax.dynamic_slice_in_dim(padded, start, 3 * width)
        return nearest(_distance, others[width : 2 * width], others, width) + start - width

    found = lax.map(of_tile, jnp.arange(0, size, width, dtype=jnp.int32))
    return jnp.clip(found.transpose(1, 0, 2).reshape(BLOCK, -1)[:, :size], 0, size - 1)


def _survivors(f: Array, size: Array, capacity: Int) -> Array:
    """Which of the first `size` rows stay. Each pass drops some of those nearest to another."""
    m, place = f.shape[1], jnp.arange(len(f), dtype=jnp.int32)
    is_corner = (place[:, None] == corners(f, size)).any(axis=1)
    others = once(_neighbours(f))
    distances = _distance([f[:, j][others] - f[:, j] for j in range(m)])
    distances = once(jnp.where(others == place, jnp.inf, distances))

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        alive, size = state

        def closer(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            wins = alive[others[k]] & (distances[k] < best[0])
            return jnp.where(wins, distances[k], best[0]), jnp.where(wins, others[k], best[1])

        farthest = jnp.full(len(f), m, f.dtype)  # the unit cube's diagonal, squared
        cost, rival = lax.fori_loop(0, BLOCK, closer, (farthest, place))
        cost = jnp.where(alive & ~is_corner, cost * jitter(place, f), jnp.inf)
        # A point waits while its nearest may go first: its own cost would then rise.
        waits = (cost[rival] < cost) | (cost[rival] == cost) & (rival < place)
        excess, ready = size - capacity, jnp.where(waits, jnp.inf, cost)
        # About half of the cheap points wait, and no costly one may go in their place.
        cheap = sort(cost)[jnp.minimum(2 * excess, size - 2 * m) - 1]
        going = ready <= jnp.minimum(sort(ready)[excess - 1], cheap)
        return alive & ~going, size - going.sum(dtype=jnp.int32)

    return lax.while_loop(lambda state: state[1] > capacity, drop, (place < size, size))[0]


def thin_surface(f: Array, size: Array, capacity: Int) -> tuple[Array, Array]:
    """The indices and the number of the points that stay, out of the first `size`."""
    place = jnp.arange(len(f), dtype=jnp.int32)

    def thin() -> tuple[Array, Array]:
        unit = jnp.where((place < size)[:, None], scaled(f, *extent(f, size)), jnp.inf)
        order = order_by(ranks(jnp.where(place < size, _across(unit), jnp.inf)), place)
        alive = _survivors(once(unit[order]), size, capacity)
        return compact(alive, order), alive.sum(dtype=jnp.int32)

    return lax.cond(size > capacity, thin, lambda: (place, size))
