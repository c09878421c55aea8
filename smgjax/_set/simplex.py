"""Preferences, and the coordinates on the simplex that stand for them.

A preference is the square of the coordinates. Near its own minimum an objective grows as the square
of the distance, so under a Chebyshev scalarisation x moves as the root of the preference. No
polynomial in the preference itself could follow that.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from smgjax._types import Int


def preference_at(u: Array) -> Array:
    return u**2 / jnp.sum(u**2, axis=-1, keepdims=True)


def coordinates_of(preference: Array) -> Array:
    roots = jnp.sqrt(preference)
    return roots / roots.sum(axis=-1, keepdims=True)


def _irrationals(count: int) -> np.ndarray:
    """Generalised golden ratios, whose multiples fill a cube evenly (Roberts, 2018)."""
    root = max(np.roots([1, *[0] * (count - 1), -1, -1]).real)  # of rⁿ⁺¹ = r + 1
    return root ** -np.arange(1.0, count + 1)


def evenly(k: Int, m: int, dtype: DTypeLike) -> Array:
    """Point k of a sequence, any stretch of which covers the simplex. Uniform points in many
    dimensions all lie near the middle, so a power draws them out towards the faces."""
    turns = jnp.asarray(k).astype(jnp.uint32) * (_irrationals(m - 1) * 2**32).astype(np.uint32)
    cuts = jnp.sort(turns.astype(dtype) * 2.0**-32)
    u = jnp.diff(cuts, prepend=jnp.zeros(1, dtype), append=jnp.ones(1, dtype)) ** math.log2(m)
    return u / u.sum()


def landmarks(m: int) -> np.ndarray:
    """The m vertices, the middle, and m points at which one objective counts for little or nothing.
    An objective's worst value lies at a vertex on some fronts, and at one of these on others."""
    neglecting = np.array([[0.25, 0.75], [0.75, 0.25]]) if m == 2 else (1 - np.eye(m)) / (m - 1)
    return np.vstack([np.eye(m), np.full(m, 1 / m), neglecting])
