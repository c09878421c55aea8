"""Objectives on a sample of the rows or draws, whose size can grow without compiling again.

A sample's mean f̂ differs from the truth f by a smooth error e = f − f̂. Where e and its Jacobian are
known at some anchor points xₖ, the *corrected* sample

    f̃(x) = f̂(x) + e(xₖ) + ∇e(xₖ) (x − xₖ),   with xₖ the anchor nearest to x,

is right to first order near each: the sample gives only the curvature. This is the control variate
of SVRG (Johnson and Zhang, 2013), with an anchor for each part of the front.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import random
from smgjax._problem.moments import Moments
from smgjax._problem.sources import Sampler, Source
from smgjax._problem.space import Space
from smgjax._types import PyTree, Seed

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

    x: Array  # (anchors, n)
    error: Array  # (anchors, m)
    jacobian: Array  # (anchors, m, n)
    least: Array  # (m,): a lower limit on the size of e, from which the cut-off is set
    is_paired: Array  # whether row k of the points in `at` takes anchor k, and not the nearest

    @staticmethod
    def none(space: Space, anchors: int) -> "Correction":
        """A correction of zero, with room for this many anchors."""
        return Correction(
            x=jnp.zeros((anchors, space.n), space.dtype),
            error=jnp.zeros((anchors, space.m), space.dtype),
            jacobian=jnp.zeros((anchors, space.m, space.n), space.dtype),
            least=jnp.zeros(space.m, space.dtype),
            is_paired=jnp.array(False),
        )

    def at(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """What to add to the sample's values and Jacobians at the rows of `x`."""
        own = jnp.arange(len(x)) % len(self.x)
        k = jnp.where(self.is_paired, own, nearest(self.x, x, scale))
        linear = jnp.sum(self.jacobian[k] * (x - self.x[k])[:, None], axis=2)
        size = jnp.max(jnp.abs(self.error), axis=0, where=jnp.isfinite(self.error), initial=0)
        floor = -DEEPEST_FALL * jnp.maximum(size, self.least)
        slope = jnp.where((linear < floor)[..., None], 0, self.jacobian[k])
        return self.error[k] + jnp.maximum(linear, floor), slope


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """A sample of `blocks` blocks, each of `block_size` draws, or rows of each group. All points
    share them, which keeps a front smooth and turns its values into matrix products."""

    seed: Seed
    blocks: Array
    correction: Correction | None
    block_size: int = field(metadata={"static": True})

    def _fold(
        self, source: Source, function: Callable[[PyTree], PyTree], add: Callable[..., PyTree]
    ) -> PyTree:
        """`add(so_far, function(batch), block)` for each block in turn, starting from zeros."""

        @jax.jit  # so that the shapes and the loop share one trace
        def on_block(block: Array) -> PyTree:
            return function(source.draw(random.fold(self.seed, block), self.block_size))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_block, jnp.int32(0)))
        return self.over_blocks(lambda k, so_far: add(so_far, on_block(k), k), blank)

    def over_blocks(self, add: Callable[[Array, PyTree], PyTree], blank: PyTree) -> PyTree:
        """Run `carry = add(block, carry)` over the blocks, from `blank`. `pieces.py` overrides this
        to run the loop in parts."""
        return lax.fori_loop(jnp.int32(0), self.blocks, add, blank)

    def mean(self, source: Source, function: Callable[[PyTree], PyTree]) -> PyTree:
        """The mean of `function(batch)` over the blocks."""

        def add(mean: PyTree, more: PyTree, block: Array) -> PyTree:
            def update(old: Array, new: Array) -> Array:
                return old + (new - old) / (block + 1).astype(old.dtype)

            return jax.tree.map(update, mean, more)

        return self._fold(source, function, add)

    def moments(self, source: Sampler, function: Callable[[Array], Array]) -> Moments:
        """The moments of `function(batch)` over all the blocks. Its last axis runs over draws."""
        return self._fold(
            source, lambda batch: Moments.of(function(batch)), lambda a, b, _: a.pooled(b)
        )
