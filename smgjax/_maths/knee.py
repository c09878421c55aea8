"""A lens for a curve whose knee is too sharp for its list.

Where two tasks can both be learnt, the front is an L: long arms on which one task is given up, and
a knee that is a hundredth of their length. Measured by its range alone, the knee would get one or
two points, and progress there would not count. So each objective, scaled to [0, 1], is measured as

    u = f + α f / (f + κ),   where κ is the knee's distance from the ideal point.

On any other front α is zero, and u is f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A knee is sharp if it lies within so many spacings of the ideal point, and within this distance.
SHARP_SPACINGS, SHARP_DISTANCE = 8, 0.25
# α is at most this over the capacity, so that a long list gives the knee about so many points.
KNEE_POINTS = 150


class Lens(NamedTuple):
    distance: Array  # κ
    strength: Array  # α

    @staticmethod
    def of(f: Array, size: Array, capacity: int | None = None) -> "Lens":
        """For the first `size` rows of `f`, which are scaled to [0, 1]."""
        capacity = capacity or len(f)
        distance = jnp.min(f.sum(axis=1), where=jnp.arange(len(f)) < size, initial=1)
        distance = jnp.where(distance > 0, distance, 1)  # a single point has no knee
        sharp = min(SHARP_SPACINGS * 2 / capacity, SHARP_DISTANCE)  # an L is 2 long
        strength = jnp.clip(sharp / distance - 1, 0, KNEE_POINTS / capacity)
        return Lens(distance=distance, strength=strength * (f.shape[1] == 2))

    @property
    def is_on(self) -> Array:
        return self.strength > 0

    def view(self, f: Array) -> Array:
        """u, scaled to [0, 1] again."""
        near = 1 - self.distance / (jnp.maximum(f, 0) + self.distance)
        return (f + self.strength * near) / (1 + self.strength / (1 + self.distance))

    def magnification(self, f: Array) -> Array:
        """du / df."""
        return 1 + self.strength * self.distance / (jnp.maximum(f, 0) + self.distance) ** 2
