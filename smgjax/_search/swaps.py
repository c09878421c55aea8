"""Proposals in which two items change places, such as an asset that is held and one that is not.

A budget, a count or a least size lets no variable move far alone. A swap keeps all three, and so
reaches another piece of the feasible set, where a local search can go on.

An *item* is one index of a *run*: of like variables that follow each other in one array. Runs of
equal length describe the same items, as the weights of assets and their flags do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from smgjax._maths import random
from smgjax._problem import variables
from smgjax._problem.problem import Problem
from smgjax._search.mix import Mix
from smgjax.proposals import Parents

SHARE = 0.2  # of a round's proposals
LEAST_ITEMS = 5  # fewer have so few arrangements that restarts try them all


def _runs(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, its place in its run and the length of that run, both of shape (n,)."""
    sizes = [leaf.size for leaf in variables.leaves(problem.x0)]
    array, catalogue = np.repeat(np.arange(len(sizes)), sizes), np.full(sum(sizes), -1)
    for i, each in enumerate(problem.choices.catalogues if problem.choices else ()):
        catalogue[list(each.columns)] = i
    firsts = np.flatnonzero(np.r_[True, (np.diff(array) != 0) | (np.diff(catalogue) != 0)])
    lengths = np.diff(firsts, append=len(array))
    return np.arange(len(array)) - np.repeat(firsts, lengths), np.repeat(lengths, lengths)


def swap(place: Array, length: Array, parents: Parents, key: Array) -> Array:
    """Swap two items of each parent, which are likelier the more they differ. `place` and `length`
    are those of `_runs`."""
    column = jnp.arange(len(place))

    def drawn(chances: Array, share: Array) -> Array:
        edges = jnp.cumsum(chances)
        return jnp.argmax(edges > share * edges[-1])

    def one(x: Array, shares: Array) -> Array:
        first = drawn((length >= LEAST_ITEMS).astype(x.dtype), shares[0])
        is_in_run = column - place == first - place[first]
        second = drawn(jnp.where(is_in_run, abs(x - x[first]), 0), shares[1])
        apart = jnp.where(is_in_run[second] & (length == length[first]), second - first, 0)
        sign = 1 * (place == place[first]) - 1 * (place == place[second])
        return x[column + sign * apart]

    return jax.vmap(one)(parents.x, random.uniform(key, (len(parents.x), 2), parents.x.dtype))


def added(mix: Mix, problem: Problem) -> Mix:
    """The mix with a share of swaps, if the problem has items, and constraints or choices. They
    come last, where most local searches start."""
    if problem.constraints is None and problem.choices is None:
        return mix
    place, length = _runs(problem)
    if length.max() < LEAST_ITEMS:
        return mix
    counts = [count - int(SHARE * count) for count in mix.counts]
    if not (swaps := sum(mix.counts) - sum(counts)):
        return mix
    kind = Partial(swap, *jax.device_put((place.astype(np.int32), length.astype(np.int32))))
    return Mix((*mix.kinds, kind), (*counts, swaps))
