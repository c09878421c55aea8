"""The list of points, and the rules that keep it, for `archive=` in `pareto_front` and `pf_smg`.

A rule is a function `merge(archive, x, f)` of the list and of a round's candidates, with x of shape
(k, n) and f of shape (k, m). It returns the next `Archive`, in arrays as long as the list's. A row
whose x or f is not finite is no candidate. k is the same in every call: other points, such as the
starts, come k at a time. Yours can call the rules here:

>>> import jax, jax.numpy as jnp, smgjax
>>> def upper_half(archive, x, f):
...     return even(archive, x, jnp.where(x[:, :1] >= 1, f, jnp.inf))
>>> problem = smgjax.problems.get("MOP1")  # whose Pareto set is [0, 2]
>>> front = smgjax.pareto_front(problem, jax.random.key(0), 40, archive=upper_half).trim()
>>> round(float(front.x.min()), 1), round(float(front.x.max()), 1)
(1.0, 2.0)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import dominance, settings
from smgjax._maths.fusion import once
from smgjax._maths.slack import with_slack
from smgjax._maths.spacing import thin_surface
from smgjax._maths.thinning import thin
from smgjax._problem.parts import Part
from smgjax._types import PyTree

__all__ = ["Archive", "even", "nondominated", "strict"]

PART = Part("archive", "function merge(archive, x, f)", "an Archive")

# The points of a shorter list lie so far apart that distance hardly tells the unconverged ones.
# It takes this many points for each objective past the second.
LONG_LIST = 200

# From (f, size, capacity) to the indices and the number of the rows that stay.
Thinning = Callable[[Array, Array, int], tuple[Array, Array]]


class Archive(NamedTuple):
    """The first `size` rows are points, and `mask` marks them; in the rest, `f` is infinite.

    `x` has each point's variables in one vector. After a round the points are in order of the
    first objective.

    >>> import jax.numpy as jnp
    >>> Archive(jnp.zeros((2, 1)), jnp.array([[0, 1], [jnp.inf, jnp.inf]]), 1).mask.tolist()
    [True, False]
    """

    x: PyTree  # within a rule, any pytree of rows that travel together, the variables first
    f: Array
    size: Array

    @property
    def mask(self) -> Array:
        return jnp.arange(len(self.f)) < self.size


def empty(like: Archive) -> Archive:
    """A list with no points, in arrays shaped like those of `like`."""
    return Archive(like.x, jnp.full_like(like.f, jnp.inf), jnp.zeros_like(like.size))


def join(first: PyTree, second: PyTree) -> PyTree:
    """Concatenate the rows of two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def take(x: PyTree, f: Array, index: Array, size: Array, capacity: int) -> Archive:
    """The list of the rows at the first `size` entries of `index`, padded to `capacity`."""
    index = jnp.pad(index, (0, max(0, capacity - len(index))))[:capacity]
    live = (jnp.arange(capacity) < size)[:, None]
    return Archive(jax.tree.map(lambda a: a[index], x), jnp.where(live, f[index], jnp.inf), size)


def keep(x: PyTree, f: Array, stays: Array, capacity: int | None = None) -> Archive:
    """The list of the rows that `stays` marks, in their order."""
    index = dominance.compact(stays, jnp.arange(len(f), dtype=jnp.int32))
    return take(x, f, index, stays.sum(dtype=jnp.int32), capacity or len(f))


def _merge(
    rank: Callable[[Array], tuple[Array, Array]],
    thinned: Thinning,
    archive: Archive,
    x: PyTree,
    f: Array,
    capacity: int | None,
) -> Archive:
    """Merge the candidates into the list, and thin it to fit. `rank(f)` returns the indices and the
    number of the rows that may stay."""
    variables = jax.tree.leaves(x)[0].reshape(len(f), -1)
    f = jnp.where(jnp.isfinite(variables).all(axis=1, keepdims=True), f, jnp.inf)
    x, f, capacity = join(archive.x, x), join(archive.f, f), capacity or len(archive.f)
    index, size = rank(f)
    if len(f) > capacity:
        kept, size = thinned(f[index], size, capacity)
        index = once(index[kept])
    return take(x, f, index, size, capacity)


@PART.ours
@settings.own()
def nondominated(archive: Archive, x: PyTree, f: Array, capacity: int | None = None) -> Archive:
    """Merge the candidates, and drop a point if another is at least as good in every objective. If
    too many are left, those go whose neighbours are closest, or with three objectives or more, that
    add the least hypervolume."""
    return _merge(dominance.nondominated, thin, archive, x, f, capacity)


@PART.ours
@settings.own()
def strict(archive: Archive, x: PyTree, f: Array, capacity: int | None = None) -> Archive:
    """Merge by Algorithm 2's own rule: a point goes only if another is better in every objective,
    or is a copy of it. A list that is too long is thinned as by `nondominated`."""
    return _merge(dominance.not_strictly_dominated, thin, archive, x, f, capacity)


@PART.ours
@settings.own()
def even(
    archive: Archive, x: PyTree, f: Array, capacity: int | None = None, ulps: Array | None = None
) -> Archive:
    """The default. As `nondominated`, but no point stays for a win by a rounding error, and a long
    list on a surface is thinned by distance, which keeps the flat parts that add no hypervolume.
    `ulps` is a known error of the values, in units in the last place of the largest. On a
    sample `pareto_front` gives 16, and a rule of yours that calls this should too."""
    thinned = _even_thinning(f.shape[1], capacity or len(archive.f))

    def rank(f: Array) -> tuple[Array, Array]:
        return dominance.nondominated(once(with_slack(f, archive.size, ulps)))

    return _merge(rank, thinned, archive, x, f, capacity)


def _even_thinning(m: int, capacity: int) -> Thinning:
    return thin if m <= 2 or capacity < LONG_LIST * (m - 2) else thin_surface


def are_equal(rows: Array, others: Array) -> Array:
    """Whether each of `rows` has the same bits as each of `others`, by a hash of 64 bits: shape
    (len(rows), len(others))."""

    def hashes(rows: Array) -> list[Array]:
        bits = jax.lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), -1)
        factors = np.random.RandomState(0).randint(2**32, size=(2, bits.shape[1]), dtype="u4") | 1
        return [once(jnp.sum((bits ^ (bits >> 16)) * each, axis=1)) for each in factors]

    first, second = (a[:, None] == b for a, b in zip(hashes(rows), hashes(others), strict=True))
    return first & second


def designs(archive: Archive, x: Array, f: Array) -> Archive:
    """The default merge where every variable has choices. A win counts however small it is, so the
    list has exactly the non-dominated designs, until it is full. Two programs may round one
    design's values differently, so a copy is known by its variables."""
    row, listed = np.arange(len(archive.x) + len(x)), len(archive.x)
    is_live = jnp.concatenate([archive.mask, dominance.finite(f)])
    is_same = are_equal(x, join(archive.x, x))
    is_copy = (is_same & is_live & (row < row[listed:, None])).any(axis=1)
    f, thinned = jnp.where(is_copy[:, None], jnp.inf, f), _even_thinning(f.shape[1], listed)
    return _merge(dominance.nondominated, thinned, archive, x, f, None)
