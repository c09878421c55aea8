"""A Bézier simplex of variables (Kobayashi and others, 2019): for two objectives, a curve.

    x(u) = Σₖ Bₖ(u) θₖ

The coordinates u lie on the simplex, with an entry for each objective. The Bernstein polynomials Bₖ
are never negative and sum to one, so x(u) lies in every convex set that holds the control points.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._types import Seed


def count_controls(m: int, degree: int) -> int:
    return math.comb(m + degree - 1, degree)


def exponents(m: int, degree: int) -> np.ndarray:
    """A row for each control point: m whole numbers that sum to the degree."""
    choices = itertools.combinations_with_replacement(range(m), degree)
    return np.array([[choice.count(i) for i in range(m)] for choice in choices])


def bernstein(u: Array, degree: int) -> Array:
    """The Bernstein polynomials Bₖ(u), in the order of `exponents`."""
    powers = exponents(len(u), degree)
    factorials = [math.prod(map(math.factorial, row)) for row in powers]
    multinomials = np.array([math.factorial(degree) / each for each in factorials], u.dtype)
    table = jnp.stack([u**power for power in range(degree + 1)])
    return multinomials * table[powers, np.arange(len(u))].prod(axis=1)


class LowRank(NamedTuple):
    """The control points `base + left[k] @ right[k]` of one array, as in PaLoRA (Dimitriadis,
    Frossard and Fleuret, 2025)."""

    base: Array
    left: Array
    right: Array


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of the squarest matrix that an array's axes can be cut into."""
    cuts = ((math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape) + 1))
    return min(cuts, key=sum)


def _copies(leaf: Array, count: int, rank: int | None, seed: Seed) -> Array | LowRank:
    """`count` control points equal to `leaf`: a `LowRank`, if a rank makes that smaller."""
    rows, columns = _sides(leaf.shape)
    if rank is None or leaf.size + count * rank * (rows + columns) >= count * leaf.size:
        return jnp.broadcast_to(leaf, (count, *leaf.shape))
    # Rows of length about one, so that a step of `right` moves the product as far as itself.
    left = (2 * random.uniform(seed, (count, rows, rank), leaf.dtype) - 1) * math.sqrt(3 / rank)
    return LowRank(leaf, left, jnp.zeros((count, rank, columns), leaf.dtype))


def _by_rows(weights: Array, like: Array) -> Array:
    return weights.reshape(-1, *[1] * (like.ndim - 1))


def _combined(weights: Array, controls: Array | LowRank) -> Array:
    if not isinstance(controls, LowRank):
        return jnp.sum(_by_rows(weights, controls) * controls, axis=0)
    base, left, right = controls
    return base + jnp.einsum("k,kir,krj->ij", weights, left, right).reshape(base.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bezier:
    controls: list[Any]  # for each array of variables: its control points stacked, or a `LowRank`
    m: int = field(metadata=STATIC)
    degree: int = field(metadata=STATIC)  # 0 for a single point

    @staticmethod
    def constant(
        leaves: list[Array], m: int, degree: int = 0, rank: int | None = None, seed: Any = None
    ) -> "Bezier":
        """The simplex that is the point `leaves` at every u. A `rank` needs a `seed`."""
        count = count_controls(m, degree)
        seeds = [seed if rank is None else random.fold(seed, i) for i in range(len(leaves))]
        pairs = zip(leaves, seeds, strict=True)
        return Bezier([_copies(leaf, count, rank, own) for leaf, own in pairs], m, degree)

    def at(self, u: Array) -> list[Array]:
        """x(u), as a list of the arrays of variables, for coordinates of shape (m,)."""
        weights = bernstein(u, self.degree)
        return [_combined(weights, controls) for controls in self.controls]

    def strictly_at(self, u: Array) -> list[Array]:
        """x(u), clipped to the range of the control points, which rounding alone could leave."""
        pairs = zip(self.at(u), self.controls, strict=True)
        return [x if isinstance(c, LowRank) else x.clip(c.min(0), c.max(0)) for x, c in pairs]

    def with_end_moved(self, i: Array, moves: list[Array]) -> "Bezier":
        """x(u) + uᵢ · move. The base of a `LowRank` takes the mean of that over the simplex."""
        shares = jnp.asarray(exponents(self.m, self.degree) / self.degree, moves[0].dtype)[:, i]

        def moved(controls: Array | LowRank, move: Array) -> Array | LowRank:
            if isinstance(controls, LowRank):
                return controls._replace(base=controls.base + move / self.m)
            return controls + _by_rows(shares, controls) * move

        return replace(self, controls=list(map(moved, self.controls, moves)))
