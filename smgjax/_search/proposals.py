"""Where `pareto_front` looks next: new points made from those in the list.

Each kind of proposal is one function, which makes a point for each of its sites. To add a kind,
write such a function and give it a share in `CURVE` or `SURFACE`.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.fusion import once
from smgjax._maths.thinning import extent
from smgjax._problem.space import Space
from smgjax._search.sites import STRETCHES, Sites, landmarks, on_curve, on_surface

# No one length suits every problem, so lengths are drawn evenly in the logarithm between limits.
LONGEST_BRIDGE = 32  # stretches: a third of the front
LONGEST_BASELINE = 512  # points behind an extension: a long line averages out their errors
EXTENSIONS = (8, 1 / 16)  # times that line: from leaping a gap to creeping past an end
SMALLEST_JUMP = 1e-4  # of the box: about the spacing of a full list's points


class Proposals(NamedTuple):
    """New points, and for each the place on the front that it aims at."""

    x: Array
    aim: Array


Kind = Callable[[Space, Archive, Sites, Array], Proposals]
Mix = tuple[tuple[Kind, float], ...]


def _geometric(first: float, last: float, share: Array) -> Array:
    return first * jnp.exp(np.log(last / first).item() * share)


def _row(archive: Archive, index: Array) -> Array:
    return once(jnp.clip(index, 0, jnp.maximum(archive.size - 1, 0)))


def _on_line(archive: Archive, first: Array, second: Array, along: Array) -> Proposals:
    """Points on the lines through two rows: `along` is 0 at the first and 1 at the second."""
    first, second, along = _row(archive, first), _row(archive, second), along[:, None]
    x, f = archive.x, archive.f
    return Proposals(
        x=x[first] + along * (x[second] - x[first]),
        aim=f[first] + jnp.maximum(along, 0) * (f[second] - f[first]),
    )


def _jumps(space: Space, count: int, seed: Array) -> Array:
    """Random steps of every size up to the box's, and more often large than small."""
    draws = random.uniform(seed, (count, 1 + space.n), space.dtype)
    low, high = space.box
    radius = _geometric(1, SMALLEST_JUMP, draws[:, :1] ** 2)
    return radius * (high - low) * (2 * draws[:, 1:] - 1)


def _some_variables(space: Space, count: int, seed: Array) -> Array:
    """A mask of one variable half of the time, all a sixth of it, and otherwise some between."""
    draws = random.uniform(seed, (count, 2 + space.n), space.dtype)
    one = np.arange(space.n) == (draws[:, :1] * space.n).astype(jnp.int32)
    chance = 3 * (draws[:, 1:2] - 1 / 2)
    return one | (draws[:, 2:] < chance)


def fill(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """Between neighbours, which evens out the spacing."""
    along = random.uniform(seed, sites.point.shape, space.dtype)
    return _on_line(archive, sites.point, sites.neighbour, along)


def bridge(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """Between the best points of two stretches of a curve, which improves the points between."""
    length, offset, along = random.uniform(seed, (3, len(sites.point)), space.dtype)
    span = _geometric(1, LONGEST_BRIDGE, length**2).astype(jnp.int32)
    first = jnp.floor(STRETCHES * sites.share - offset * span).astype(jnp.int32)
    best = landmarks(archive.f, archive.size)
    ends = [best[jnp.clip(stretch, 0, STRETCHES - 1)] for stretch in (first, first + span)]
    return _on_line(archive, ends[0], ends[1], along)


def extend(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """Past a point on the line from another, which grows the front at its ends and gaps."""
    baseline, reach = random.uniform(seed, (2, len(sites.point)), space.dtype)
    behind = sites.neighbour
    if space.m == 2:  # into the hole, from some way back along the curve
        distance = _geometric(1, LONGEST_BASELINE, baseline).astype(jnp.int32)
        behind = sites.point + (sites.point - sites.neighbour) * distance
    return _on_line(archive, sites.point, behind, -_geometric(*EXTENSIONS, reach))


def cross(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """Some variables from any other point, which spreads a better basin along the front."""
    count = len(sites.point)
    donor = random.integers(random.fold(seed, 0), (count,), jnp.maximum(archive.size, 1))
    taken = _some_variables(space, count, seed)
    x = jnp.where(taken, archive.x[donor], archive.x[sites.point])
    return Proposals(x=x, aim=archive.f[sites.point])


def mutate(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """A random step in some variables, which finds nearby basins."""
    count = len(sites.point)
    jumps = _jumps(space, count, random.fold(seed, 0))
    x = archive.x[sites.point] + jnp.where(_some_variables(space, count, seed), jumps, 0)
    return Proposals(x=x, aim=archive.f[sites.point])


def redraw(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """One variable anywhere in its range, which finds a narrow basin however far it is."""
    count, (low, high) = len(sites.point), space.box
    which, where = random.uniform(seed, (2, count, 1), space.dtype)
    is_drawn = np.arange(space.n) == (which * space.n).astype(jnp.int32)
    x = jnp.where(is_drawn, low + (high - low) * where, archive.x[sites.point])
    return Proposals(x=x, aim=archive.f[sites.point])


def restart(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """By turns anywhere in the box and near x0, which finds far basins."""
    count, (low, high) = len(sites.point), space.box
    anywhere = low + (high - low) * random.uniform(seed, (count, space.n), space.dtype)
    near_start = space.x0 + _jumps(space, count, seed)  # no row uses both, so one seed serves
    x = jnp.where(np.arange(count)[:, None] % 2 == 0, anywhere, near_start)
    return Proposals(x=x, aim=archive.f[sites.point])


def vertex(space: Space, archive: Archive, sites: Sites, seed: Array) -> Proposals:
    """Some variables at either side of the box, where a surface's lone corners tend to lie."""
    count, (low, high) = len(sites.point), space.box
    sides = jnp.where(random.integers(random.fold(seed, 0), (count, space.n), 2) == 1, high, low)
    x = jnp.where(_some_variables(space, count, seed), sides, archive.x[sites.point])
    return Proposals(x=x, aim=archive.f[sites.point])


# The share of each kind, from the cautious to the bold. docs/pareto-front.md has what each buys.
CURVE: Mix = (
    (fill, 0.16),
    (bridge, 0.4),
    (extend, 0.1),
    (cross, 0.05),
    (mutate, 0.15),
    (redraw, 0.1),
    (restart, 0.04),
)
# A chord between two points of a surface lies far from it, so fewer proposals lie on one.
# Mutations come last, where the most scouts start: they are what leaves a local front.
SURFACE: Mix = (
    (fill, 0.15),
    (extend, 0.2),
    (cross, 0.15),
    (vertex, 0.04),
    (restart, 0.04),
    (redraw, 0.1),
    (mutate, 0.32),
)


def _blocks(mix: Mix, count: int) -> list[slice]:
    """The rows of each kind, in proportion to its share."""
    shares = np.cumsum([0, *(share for _, share in mix)])
    edges = np.rint(count * shares / shares[-1]).astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _spread(blocks: list[slice], seed: Array, space: Space) -> Array:
    """Shares from 0 to 1, of which each block has one in every equal part."""
    sizes = [block.stop - block.start for block in blocks]
    part = np.concatenate([np.arange(size) for size in sizes]).astype(space.dtype)
    parts = np.repeat(sizes, sizes).astype(space.dtype)
    return (part + random.uniform(seed, part.shape, space.dtype)) / parts


def propose(
    space: Space, archive: Archive, scale: Array, mix: Mix, count: int, seed: Array
) -> Proposals:
    """`count` feasible points, in the order of their kinds. `scale` is each objective's range."""
    blocks = _blocks(mix, count)
    share_seed, site_seed, *kind_seeds = random.split(seed, 2 + len(mix))
    find_sites = on_curve if space.m == 2 else on_surface
    shares = _spread(blocks, share_seed, space)
    sites = find_sites(
        (archive.f - extent(archive.f, archive.size)[0]) / scale, archive.size, shares, site_seed
    )

    def from_list() -> Proposals:
        made = [
            kind(space, archive, Sites(*(column[block] for column in sites)), own_seed)
            for (kind, _), block, own_seed in zip(mix, blocks, kind_seeds, strict=True)
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *made)

    def from_nothing() -> Proposals:
        fresh = restart(space, archive, sites, kind_seeds[0])
        return fresh._replace(x=fresh.x.at[0].set(space.x0))

    x, aim = lax.cond(archive.size > 0, from_list, from_nothing)
    chex.assert_shape([x, aim], (count, {space.n, space.m}))
    return Proposals(x=once(jax.vmap(space.project)(x)), aim=aim)
