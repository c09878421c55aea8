"""New points made from those in the list, for `proposals=` in `pareto_front` and `pf_smg`.

A kind of proposal is a function `propose(parents, key)` of some `Parents` and a JAX key. It returns
a point for each parent, shaped like `parents.x`; the search projects and evaluates them. It may
return a pair instead, with the objectives that each point aims at, shaped like `parents.f`. A local
search that starts from the point descends towards those, and by default towards the parent's.
`pf_smg` has no use for them.

>>> import jax, smgjax
>>> problem, key = smgjax.problems.get("MOP1"), jax.random.key(0)
>>> smgjax.pareto_front(problem, key, 40, proposals={fill: 0.7, mutate: 0.3}).message
'Converged.'
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random, settings
from smgjax._maths.fusion import once
from smgjax._problem.parts import Part
from smgjax._types import PyTree
from smgjax.archives import Archive

__all__ = ["Parents", "bridge", "cross", "default", "extend", "fill", "mutate", "redraw", "restart"]

PART = Part("proposals", "function propose(parents, key)", "a point for each parent")

STRETCHES = 96  # a curve is cut into this many, and bridges join the best points of two
# No one length suits every problem, so lengths are drawn evenly in the logarithm between limits.
LONGEST_BRIDGE = 32  # stretches: a third of the front
LONGEST_BASELINE = 512  # points behind an extension: a long line averages out their errors
EXTENSIONS = (8, 1 / 16)  # times that line: from leaping a gap to creeping past an end
SMALLEST_JUMP = 1e-4  # of the box: about the spacing of a full list's points


class Parents(NamedTuple):
    """The k points from which one kind makes its proposals. They lie where the front is sparse.

    Attributes:
        x, f: Their variables, each in one vector, shape (k, n); and objectives, shape (k, m).
        archive: The whole list.
        point: Their rows in it.
        neighbour: For each a row nearby. With two objectives it is the other side of a hole in the
            front, or past an end, -1 or `archive.size`.
        position: How far through the list each lies, from 0 to 1.
        low, high: The box in which starts are drawn: the problem's `region`, or its bounds.
        x0: The problem's start.

    >>> import jax, smgjax
    >>> def midpoints(parents, key):
    ...     return (parents.x + parents.archive.x[parents.neighbour]) / 2
    >>> _ = smgjax.algorithms.adaptive(smgjax.problems.get("MOP1"), proposals=[midpoints, mutate])
    """

    archive: Archive
    point: Array
    neighbour: Array
    position: Array
    low: Array
    high: Array
    x0: Array

    @property
    def x(self) -> Array:
        return self.archive.x[self.point]

    @property
    def f(self) -> Array:
        return self.archive.f[self.point]


def _kind(function: Callable[[Parents, Array], PyTree]) -> Callable[..., Any]:
    return PART.ours(settings.own()(function))


def _uniform(parents: Parents, key: Array, *shape: int) -> Array:
    return random.uniform(key, shape, parents.x0.dtype)


def _for_each_variable(parents: Parents, key: Array, more: int = 0) -> Array:
    """Uniform draws of shape (k, more + n): `more` for each parent, then one for each variable."""
    return _uniform(parents, key, len(parents.point), more + len(parents.x0))


def _one_variable(parents: Parents, share: Array) -> Array:
    """A mask of shape (k, n) with one variable in each row, picked by `share` in [0, 1)."""
    return np.arange(len(parents.x0)) == (share * len(parents.x0)).astype(jnp.int32)


def _geometric(first: float, last: float, share: Array) -> Array:
    """Interpolate in the logarithm, from `first` at a `share` of 0 to `last` at 1."""
    return first * jnp.exp(np.log(last / first).item() * share)


def _row(archive: Archive, index: Array) -> Array:
    return once(jnp.clip(index, 0, jnp.maximum(archive.size - 1, 0)))


def _on_line(archive: Archive, first: Array, second: Array, along: Array) -> tuple[Array, Array]:
    """Points on the lines through two rows, and their aims: `along` is 0 at the first row and 1
    at the second."""
    first, second, along = _row(archive, first), _row(archive, second), along[:, None]
    x, f = archive.x, archive.f
    aim = f[first] + jnp.maximum(along, 0) * (f[second] - f[first])
    return x[first] + along * (x[second] - x[first]), aim


def _jumps(parents: Parents, key: Array) -> Array:
    """Random steps of every size up to the box's, and more often large than small."""
    draws = _for_each_variable(parents, key, more=1)
    radius = _geometric(1, SMALLEST_JUMP, draws[:, :1] ** 2)
    return radius * (parents.high - parents.low) * (2 * draws[:, 1:] - 1)


def _some_variables(parents: Parents, key: Array) -> Array:
    """A random mask for each parent: of one variable half of the time, of all a sixth of the time,
    and otherwise of some number between."""
    draws = _for_each_variable(parents, key, more=2)
    chance = 3 * (draws[:, 1:2] - 1 / 2)
    return _one_variable(parents, draws[:, :1]) | (draws[:, 2:] < chance)


def _best_of_each_stretch(f: Array, size: Array) -> Array:
    """For each stretch of a two-objective front, the row farthest below the stretch's chord."""
    width = -(-len(f) // STRETCHES)
    position = (np.arange(STRETCHES)[:, None] + np.arange(width) / width) / STRETCHES
    index = (position.astype(f.dtype) * size).astype(jnp.int32)
    points = f[index]
    chord = points[:, -1:] - points[:, :1]
    height = points[..., 1] * chord[..., 0] - points[..., 0] * chord[..., 1]
    return jnp.max(jnp.where(height <= height.min(axis=1, keepdims=True), index, 0), axis=1)


@_kind
def fill(parents: Parents, key: Array) -> tuple[Array, Array]:
    """Propose points between each parent and its neighbour, which evens out the spacing."""
    along = _uniform(parents, key, len(parents.point))
    return _on_line(parents.archive, parents.point, parents.neighbour, along)


@_kind
def bridge(parents: Parents, key: Array) -> tuple[Array, Array]:
    """Propose points on the line between the best points of two stretches of a two-objective front,
    which improves the points between them."""
    length, offset, along = _uniform(parents, key, 3, len(parents.point))
    span = _geometric(1, LONGEST_BRIDGE, length**2).astype(jnp.int32)
    first = jnp.floor(STRETCHES * parents.position - offset * span).astype(jnp.int32)
    best = _best_of_each_stretch(parents.archive.f, parents.archive.size)
    ends = [best[jnp.clip(stretch, 0, STRETCHES - 1)] for stretch in (first, first + span)]
    return _on_line(parents.archive, ends[0], ends[1], along)


@_kind
def extend(parents: Parents, key: Array) -> tuple[Array, Array]:
    """Extrapolate past each parent from another point, to grow the front at its ends and gaps."""
    baseline, reach = _uniform(parents, key, 2, len(parents.point))
    point, behind = parents.point, parents.neighbour
    if parents.archive.f.shape[1] == 2:  # into the hole, from some way back along the curve
        distance = _geometric(1, LONGEST_BASELINE, baseline).astype(jnp.int32)
        behind = point + (point - parents.neighbour) * distance
    return _on_line(parents.archive, point, behind, -_geometric(*EXTENSIONS, reach))


@_kind
def cross(parents: Parents, key: Array) -> Array:
    """Copy some variables from a random point of the list, which spreads a better basin along
    the front."""
    x, _, size = parents.archive
    donor = random.integers(random.fold(key, 0), parents.point.shape, jnp.maximum(size, 1))
    return jnp.where(_some_variables(parents, key), x[donor], parents.x)


@_kind
def mutate(parents: Parents, key: Array) -> Array:
    """Take a random step in some variables, which finds nearby basins."""
    jumps = _jumps(parents, random.fold(key, 0))
    return parents.x + jnp.where(_some_variables(parents, key), jumps, 0)


@_kind
def redraw(parents: Parents, key: Array) -> Array:
    """Redraw one variable anywhere in its range, which finds a narrow basin however far it is."""
    which, where = _uniform(parents, key, 2, len(parents.point), 1)
    is_drawn = _one_variable(parents, which)
    return jnp.where(is_drawn, parents.low + (parents.high - parents.low) * where, parents.x)


@_kind
def restart(parents: Parents, key: Array) -> Array:
    """Draw points by turns anywhere in the box and near x0, which finds far basins."""
    count, low, high = len(parents.point), parents.low, parents.high
    anywhere = low + (high - low) * _for_each_variable(parents, key)
    near_start = parents.x0 + _jumps(parents, key)  # no row uses both, so one key serves
    return jnp.where(np.arange(count)[:, None] % 2 == 0, anywhere, near_start)


def default(num_objectives: int) -> dict[Callable[..., Any], float]:
    """The share of each kind in a round. Local searches start more often from the later ones, which
    are the bolder. docs/benchmarks.md has what each earns.

    >>> [kind.__name__ for kind in default(2)][:2]
    ['fill', 'bridge']
    """
    if num_objectives == 2:
        on_lines = {fill: 0.16, bridge: 0.4, extend: 0.1}
        return on_lines | {cross: 0.05, mutate: 0.15, redraw: 0.1, restart: 0.04}
    # A chord between two points of a surface lies far from it, so fewer proposals lie on one.
    on_lines = {fill: 0.15, extend: 0.2}
    return on_lines | {cross: 0.15, restart: 0.04, redraw: 0.1, mutate: 0.36}
