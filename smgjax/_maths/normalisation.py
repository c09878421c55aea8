"""Objective space as the search measures it: each objective runs from 0 to 1 over the front.

Where two tasks can both be learnt, the front is an L: long arms on which one task is given up, and
a knee that is a hundredth of their length. Measured by its range alone, the knee would get one or
two points, and progress there would not count. So each objective u, scaled to [0, 1], counts as

    u + α u / (u + κ),   where κ is the knee's distance from the ideal point.

On any other front α is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smgjax._types import Int

# A knee is sharp if it lies within so many spacings of the ideal point, and within this distance.
SHARP_SPACINGS, SHARP_DISTANCE = 8, 0.25
# α is at most this over the capacity, so that a long list gives the knee about so many points.
KNEE_POINTS = 150


def extent(f: Array, size: Int) -> tuple[Array, Array]:
    """The least and greatest of each objective over the first `size` rows."""
    live = jnp.arange(len(f))[:, None] < size
    sides = jnp.where(live, f, jnp.inf), jnp.where(live, f, -jnp.inf)
    starts = jnp.array(jnp.inf, f.dtype), jnp.array(-jnp.inf, f.dtype)
    # One reduction with two results compiles to one kernel; min and max apart make eight.
    return lax.reduce(sides, starts, lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), (0,))


def scaled(f: Array, low: Array, high: Array) -> Array:
    """(f − low) / (high − low), safe from overflow and from a range of zero."""
    # Sixteenths: the difference of finite numbers can overflow, and XLA divides by way of the
    # reciprocal, which it flushes to zero for the very largest.
    span = high / 16 - low / 16
    return (f / 16 - low / 16) / jnp.where(span > 0, span, 1)


class Normalisation(NamedTuple):
    low: Array  # the ideal point
    high: Array
    knee: Array  # κ
    strength: Array  # α

    @staticmethod
    def of(f: Array, size: Array, capacity: Int | None = None) -> "Normalisation":
        """Fit it to the front in the first `size` rows, of a list that keeps `capacity` points."""
        (low, high), capacity = extent(f, size), len(f) if capacity is None else capacity
        knee = jnp.min(scaled(f, low, high).sum(axis=1), where=jnp.arange(len(f)) < size, initial=1)
        knee = jnp.where(knee > 0, knee, 1)  # a single point has none
        sharp = jnp.minimum(SHARP_SPACINGS * 2 / capacity, SHARP_DISTANCE)  # an L is 2 long
        strength = jnp.clip(sharp / knee - 1, 0, KNEE_POINTS / capacity) if len(low) == 2 else 0
        return Normalisation(low, high, knee, jnp.asarray(strength, f.dtype))

    @property
    def has_sharp_knee(self) -> Array:
        return self.strength > 0

    def __call__(self, f: Array) -> Array:
        u = scaled(f, self.low, self.high)
        if len(self.low) != 2:
            return u
        near = 1 - self.knee / (jnp.maximum(u, 0) + self.knee)
        return (u + self.strength * near) / (1 + self.strength / (1 + self.knee))

    def magnification(self, f: Array) -> Array:
        """How much more a change of each objective counts at `f` than its range would say."""
        u = scaled(f, self.low, self.high)
        return 1 + self.strength * self.knee / (jnp.maximum(u, 0) + self.knee) ** 2
