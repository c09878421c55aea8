"""The first three moments of some draws, and how far their mean can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# By the Edgeworth expansion of Student's statistic, the far end of an interval of z standard errors
# lies (2 z² + 1) / 6 further out per unit of the mean's skewness. This is that over z, for z = 2.
WIDENING = 0.75


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


class Moments(NamedTuple):
    """The count, mean, standard deviation and skewness of some draws, as arrays of one shape. None
    holds a power of the values, which could overflow or underflow."""

    draws: Array
    mean: Array
    deviation: Array
    skewness: Array

    @staticmethod
    def of(values: Array) -> "Moments":
        """The moments along the last axis. Sums are taken about the first draw, or rounding would
        lose a small variance and find one in a constant."""
        values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
        offsets = values - values[..., :1]
        unit = _or_one(jnp.abs(offsets).max(axis=-1))
        z = offsets / unit[..., None]
        mean, square, cube = (jnp.mean(z**power, axis=-1) for power in (1, 2, 3))
        variance = jnp.maximum(square - mean**2, 0)
        third = cube - mean * (3 * variance + mean**2)
        draws = jnp.full_like(mean, values.shape[-1])
        return _in_units(unit, draws, values[..., 0] + unit * mean, variance, third)

    def pooled(self, other: "Moments") -> "Moments":
        """The moments of both sets of draws together. `self` may be all zeros, for no draws."""
        draws = self.draws + other.draws
        own, share = self.draws / draws, other.draws / draws
        shift = other.mean - self.mean
        apart = jnp.where(own > 0, shift, 0)
        unit = _or_one(jnp.maximum(jnp.maximum(self.deviation, other.deviation), abs(apart)))
        a, b, d = self.deviation / unit, other.deviation / unit, apart / unit
        variance = own * a**2 + share * b**2 + own * share * d**2
        third = own * self.skewness * a**3 + share * other.skewness * b**3
        third += own * share * d * ((own - share) * d**2 + 3 * (b**2 - a**2))
        return _in_units(unit, draws, self.mean + share * shift, variance, third)

    @property
    def error(self) -> Array:
        """The mean's standard error, widened for its skewness: draws that lack their share of a
        long tail understate both the mean and the deviation."""
        root = jnp.sqrt(jnp.maximum(self.draws - 1, 1))
        return self.deviation / root * (1 + WIDENING * abs(self.skewness) / root)


def _in_units(unit: Array, draws: Array, mean: Array, variance: Array, third: Array) -> Moments:
    deviation = jnp.sqrt(variance)
    return Moments(draws, mean, unit * deviation, third / _or_one(variance * deviation))
