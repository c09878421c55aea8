"""A limited-memory BFGS metric (Liu and Nocedal, 1989).

optax's `scale_by_lbfgs` learns from each vector it is given. A local search learns once a trial,
rejected ones included, and keeps the pairs in variables whose scales it learns too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LEAST_COSINE = 1e-5  # between s and y: below it the pair is rounding error, or shows no convexity
# One trial removes the sixteenth root of a variable's imbalance: each pair stays for several
# trials. Square roots run side by side on a CPU, where a power does not.
BALANCING_ROOTS = 4
# Of an even share: a variable with less of both the steps and the changes is left as it is.
NEGLIGIBLE = 0.1


class Curvature(NamedTuple):
    """Recent steps s and changes in gradient y, scaled to s·y = 1, in a ring.

    Each row of `s` has had the newer pairs' projections applied to it already. That turns the
    two-loop recursion into four matrix-vector products, with no loop.
    """

    s: Array
    y: Array
    learnt: Array
    gamma: Array  # the inverse curvature along the last step; infinite if unknown


def blank(pairs: int, n: int, dtype: Any) -> Curvature:
    zeros = jnp.zeros((pairs, n), dtype)
    return Curvature(s=zeros, y=zeros, learnt=jnp.int32(0), gamma=jnp.array(jnp.inf, dtype))


def learn(metric: Curvature, s: Array, y: Array) -> Curvature:
    ss, sy, yy = jnp.sum(jnp.stack([s * s, s * y, y * y]), axis=1)
    convex = (sy > LEAST_COSINE * jnp.sqrt(yy) * jnp.sqrt(ss)) & (yy > 0) & (yy < jnp.inf)
    s, y = (jnp.where(convex, v * lax.rsqrt(sy), 0) for v in (s, y))
    slot = convex & (jnp.arange(len(metric.s)) == lax.rem(metric.learnt, jnp.int32(len(metric.s))))
    return Curvature(
        s=jnp.where(slot[:, None], s, metric.s - jnp.outer(metric.s @ y, s)),
        y=jnp.where(slot[:, None], y, metric.y),
        learnt=metric.learnt + convex,
        gamma=jnp.where(convex, sy / yy, jnp.inf),
    )


def balance(metric: Curvature) -> Array:
    """A factor on each variable's scale. If they are well scaled, each has the same share of
    the steps as of the changes in gradient; one that moves little and changes much is coarse."""

    def shares(pairs: Array) -> Array:
        squares = jnp.sum(pairs * pairs, axis=0)
        return jnp.nan_to_num(squares / squares.mean(), posinf=0) + NEGLIGIBLE

    factor = shares(metric.s) / shares(metric.y)
    for _ in range(BALANCING_ROOTS):
        factor = lax.sqrt(factor)
    return factor


def rescale(metric: Curvature, factor: Array) -> Curvature:
    """The same pairs, in variables whose scales have grown by `factor`."""
    return metric._replace(s=metric.s / factor, y=metric.y * factor)


def apply(metric: Curvature, gamma: Array, vector: Array) -> Array:
    """The inverse Hessian estimate, built up from `gamma` times the identity, times `vector`."""
    alpha = metric.s @ vector
    rest = gamma * (vector - alpha @ metric.y)
    return rest + (alpha - metric.y @ rest) @ metric.s
