"""Objectives on a sample of the rows or draws, whose size can grow without compiling again.

A sample's mean f̂ differs from the truth f by a smooth error e = f − f̂. Where e and its Jacobian are
known at some anchor points xₖ, the *corrected* sample

    f̃(x) = f̂(x) + e(xₖ) + ∇e(xₖ) (x − xₖ),   with xₖ the anchor nearest to x,

is right to first order near each: the sample gives only the curvature. This is the control variate
of SVRG (Johnson and Zhang, 2013), with an anchor for each part of the front.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import random
from smgjax._problem.sources import Rows, Sampler
from smgjax._problem.space import Space

# Far from its anchor a linear term would take a bounded loss to −∞. On the way from the
# sample's optimum to the true one it falls by about as much as e, so it is cut off at twice that.
DEEPEST_FALL = 2


def nearest(anchors: Array, x: Array, scale: Array) -> Array:
    """For each row of `x`, the index of the nearest anchor, in units of `scale`."""
    anchors, x = (anchors - anchors[0]) / scale, (x - anchors[0]) / scale
    products = jnp.matmul(x, anchors.T, precision="highest")
    return jnp.argmin(jnp.sum(anchors**2, axis=1) - 2 * products, axis=1)


class Correction(NamedTuple):
    """A sample's error e and its Jacobian, at each of the anchors `x`."""

    x: Array
    error: Array
    jacobian: Array
    is_paired: Array  # whether row k of a question takes anchor k, and not the nearest

    @staticmethod
    def none(space: Space, anchors: int) -> "Correction":
        return Correction(
            x=jnp.zeros((anchors, space.n), space.dtype),
            error=jnp.zeros((anchors, space.m), space.dtype),
            jacobian=jnp.zeros((anchors, space.m, space.n), space.dtype),
            is_paired=jnp.array(False),
        )

    def at(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """What to add to the sample's values and Jacobians at the rows of `x`."""
        own = jnp.arange(len(x)) % len(self.x)
        k = jnp.where(self.is_paired, own, nearest(self.x, x, scale))
        linear = jnp.sum(self.jacobian[k] * (x - self.x[k])[:, None], axis=2)
        size = jnp.max(jnp.abs(self.error), axis=0, where=jnp.isfinite(self.error), initial=0)
        floor = -DEEPEST_FALL * size
        slope = jnp.where((linear < floor)[..., None], 0, self.jacobian[k])
        return self.error[k] + jnp.maximum(linear, floor), slope


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """So many `blocks`, each of `block_size` draws or rows of each group. All points share them,
    which keeps a front smooth and turns its values into matrix products."""

    seed: Array
    blocks: Array
    correction: Correction | None
    block_size: int = field(metadata={"static": True})

    def mean(self, source: Sampler | Rows, function: Callable[[Any], Any]) -> Any:
        """The mean of `function(batch)` over the blocks."""

        @jax.jit  # so that the shapes and the loop share one trace
        def on_block(block: Array) -> Any:
            return function(source.draw(random.fold(self.seed, block), self.block_size))

        def add(block: Array, mean: Any) -> Any:
            def update(old: Array, new: Array) -> Array:
                return old + (new - old) / (block + 1).astype(old.dtype)

            return jax.tree.map(update, mean, on_block(block))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_block, jnp.int32(0)))
        return self.over_blocks(add, blank)

    def over_blocks(self, add: Callable[[Array, Any], Any], blank: Any) -> Any:
        """The loop of `add(block, carry)`. `pieces` may run it in parts."""
        return lax.fori_loop(jnp.int32(0), self.blocks, add, blank)

    def mean_and_error(self, source: Sampler, x: Any) -> tuple[Array, Array]:
        """The objectives' means over the draws, and the standard errors of those means."""
        # Sums are taken about one draw's values, and in units of their size, or the squares would
        # lose a small variance to rounding, and overflow on a large one.
        first = source.each(x, source.draw(random.successor(self.seed), 2))
        origin, unit = first[:, :1], jnp.abs(first).max(axis=1, keepdims=True)
        unit = jnp.where(unit > 0, unit, 1)

        def moments(batch: Array) -> tuple[Array, Array]:
            deviation = (source.each(x, batch) - origin) / unit
            return deviation.mean(axis=1), jnp.mean(deviation**2, axis=1)

        mean, square = self.mean(source, moments)
        draws = self.blocks.astype(mean.dtype) * self.block_size
        error = jnp.sqrt(jnp.maximum(square - mean**2, 0) / (draws - 1))
        return origin[:, 0] + unit[:, 0] * mean, unit[:, 0] * error
