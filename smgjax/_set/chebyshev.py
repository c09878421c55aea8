"""The smooth Chebyshev scalarisation (Lin and others, 2024), and its ideal point and scales:

    g(f, λ) = μ log Σᵢ exp(λᵢ (fᵢ − idealᵢ) / scaleᵢ / μ),   with the largest λᵢ one.

Unlike a weighted sum, it has its least value on concave parts of a front too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The scales' ratios stay as they are while within this factor of the ranges' ratios. To follow the
# ranges closely is unstable: an objective with a wide range gets less weight, and so a wider one.
SLACK = 2
FASTEST_SHRINKING = 0.5  # of the scales, at one time


class Chebyshev(NamedTuple):
    ideal: Array
    scale: Array
    smoothing: Array  # μ

    def _terms(self, f: Array, preference: Array) -> Array:
        """The exponents of g. A value below the ideal point only shows that it is out of date."""
        excess = jnp.maximum(f - self.ideal, 0) / self.scale
        return preference / preference.max(axis=-1, keepdims=True) * excess / self.smoothing

    def value(self, f: Array, preference: Array) -> Array:
        return self.smoothing * jax.nn.logsumexp(self._terms(f, preference), axis=-1)

    def weights(self, f: Array, preference: Array) -> Array:
        """The gradients' weights, along ∂g/∂f. Times the scales, they sum to one."""
        return jax.nn.softmax(self._terms(f, preference) + jnp.log(preference)) / self.scale

    def gain(self, before: Array, after: Array, preferences: Array) -> Array:
        """The mean fall of g over some preferences, with a row of values for each."""
        fair = self._replace(ideal=jnp.minimum(before, after).min(axis=0))
        return jnp.mean(fair.value(before, preferences) - fair.value(after, preferences))

    def towards(self, ideal: Array, ranges: Array) -> "Chebyshev":
        """With a new ideal point, and the scales moved towards the front's `ranges`."""
        ratios = ranges / self.scale
        common = jnp.maximum(jnp.exp(jnp.log(ratios).mean()), FASTEST_SHRINKING)
        own = ratios / common
        beyond_slack = jnp.maximum(own / own.clip(1 / SLACK, SLACK), FASTEST_SHRINKING)
        return self._replace(ideal=ideal, scale=self.scale * common * beyond_slack)
