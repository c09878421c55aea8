"""Proposals in which two items change places, such as an asset that is held and one that is not.

A budget, a count or a least size lets no variable move far alone. A swap keeps all three, and so
reaches another piece of the feasible set, where a local search can go on.

An *item* is one index of a *run*: of like variables that follow each other in one array. Runs of
equal length describe the same items, as the weights of assets and their flags do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._problem import variables
from smgjax._problem.problem import Problem
from smgjax._problem.space import Space

LEAST_ITEMS = 5  # fewer have so few arrangements that restarts try them all
IDLE = 1e-6  # of the box: a variable so near zero or a bound is there, but for rounding


class Runs(NamedTuple):
    """For each variable, its place in its run and the length of that run: shape (n,)."""

    place: Array
    length: Array

    @staticmethod
    def of(problem: Problem) -> "Runs | None":
        """`None` unless the problem has items, and constraints or choices."""
        if problem.constraints is None and problem.choices is None:
            return None
        sizes = [leaf.size for leaf in variables.leaves(problem.x0)]
        array, catalogue = np.repeat(np.arange(len(sizes)), sizes), np.full(sum(sizes), -1)
        for i, each in enumerate(problem.choices.catalogues if problem.choices else ()):
            catalogue[list(each.columns)] = i
        firsts = np.flatnonzero(np.r_[True, (np.diff(array) != 0) | (np.diff(catalogue) != 0)])
        lengths = np.diff(firsts, append=len(array))
        if lengths.max() < LEAST_ITEMS:
            return None
        runs = np.arange(len(array)) - np.repeat(firsts, lengths), np.repeat(lengths, lengths)
        return Runs(*(jax.device_put(each.astype(np.int32)) for each in runs))

    def swapped(self, space: Space, x: Array, seed: Array) -> tuple[Array, Array]:
        """In each row of `x`, swap an item that is idle, at zero or a bound, with another of its
        run: the likelier the more they differ. Also which rows have two such items. In the others,
        gradients can take the items anywhere."""
        place, length, column = self.place, self.length, jnp.arange(space.n)

        def drawn(chances: Array, share: Array) -> Array:
            edges = jnp.cumsum(chances)
            return jnp.argmax(edges > share * edges[-1])

        def one(x: Array, shares: Array) -> tuple[Array, Array]:
            gap = jnp.minimum(abs(x), jnp.minimum(x - space.lower, space.upper - x))
            is_idle = (gap <= IDLE * space.scale) & (length >= LEAST_ITEMS)
            first = drawn(is_idle.astype(x.dtype), shares[0])
            is_in_run = column - place == first - place[first]
            differences = jnp.where(is_in_run & is_idle[first], abs(x - x[first]), 0)
            second = drawn(differences, shares[1])
            apart = jnp.where(length == length[first], second - first, 0)
            sign = 1 * (place == place[first]) - 1 * (place == place[second])
            return x[column + sign * apart], differences[second] > 0

        return jax.vmap(one)(x, random.uniform(seed, (len(x), 2), x.dtype))
