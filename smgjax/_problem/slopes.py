"""Whether a sampler's gradients account for the changes in its values.

On a segment from a to b, take for each draw ξ a point y uniformly at random. The *residual*

    f(b, ξ) − f(a, ξ) − ∇f(y, ξ) (b − a)

has mean zero if f(·, ξ) is continuous, whatever its curvature and its kinks. An indicator of a
random event leaves the change in that event's probability.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._problem import expectation, probes
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.moments import Moments
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space

# Of the way across the box: the length of each probe's two segments. Nothing tells over what
# distance a probability changes, so they run from a long step to a short one.
REACHES = np.geomspace(1 / 4, 1 / 1000, probes.PROBES)
SIGNIFICANT = 4  # standard errors, which both segments of a probe reach by chance once in 5e8
# Of the change along a segment. A gradient that errs by less costs the square of that, below `tol`.
LEAST_SHARE = 0.02
ROUNDING = 16  # units in the last place of a value: the error of a sum of many terms


class Segments(NamedTuple):
    """For each probe, two in a row: x to x + step, and on to x + 2 step."""

    x: Array
    step: Array


def segments(space: Space, x: Array, f: Array, seed: Array) -> Segments:
    """From points all over the front with these rows, in random directions."""
    x = x[probes.rows(f)]
    return Segments(x, probes.moves(space, x, REACHES / 2, seed))


def _residuals(evaluator: Evaluator, x: Array, step: Array) -> tuple[Moments, Array]:
    """For each kind of value, segment and objective: the residual, and how large one may be for
    no fault. The kinds are the draws' values, and those of any function that ranks the points."""
    source, sample, unravel = evaluator.source, evaluator.sample, evaluator.space.unravel
    assert isinstance(source, Sampler) and sample is not None
    knots = x + jnp.arange(3, dtype=x.dtype)[:, None] * step
    ranked = [] if source.ranking is None else [jax.vmap(lambda y: source.value(unravel(y)))(knots)]

    def slope(start: Array, draw: Array) -> Array:
        y = start + random.uniform(random.twin(draw), (), x.dtype) * step
        return jnp.sum(repair(source.differentiate(y, unravel, draw[None])[1]) * step, axis=1)

    def on(batch: Array) -> Array:
        drawn = jax.vmap(lambda y: source.each(unravel(y), batch))(knots)
        values = jnp.stack(jnp.broadcast_arrays(drawn, *(each[..., None] for each in ranked)))
        slopes = jax.vmap(jax.vmap(slope, (None, 0), 1), (0, None))(knots[:2], batch)
        changes = jnp.diff(values, axis=1)
        rounding = ROUNDING * jnp.finfo(values.dtype).eps * abs(values[:, 1:])
        both = jnp.stack([changes - slopes, changes, rounding])
        return jnp.where(jnp.isfinite(both).all(axis=0), both, 0)

    found = sample.moments(source, on)
    return jax.tree.map(lambda a: a[0], found), LEAST_SHARE * abs(found.mean[1]) + found.mean[2]


def residuals(evaluator: Evaluator, sample: Sample, along: Segments) -> Any:
    return evaluator.on(sample).tell_each(_residuals, tuple(along))


def are_missing(found: tuple[Moments, Array], f: Array) -> Array:
    """For each objective, whether some probe's `residuals` show a slope that the gradients lack.

    Both segments must show it: a jump at a fixed place lies in one, and the search sees that by
    value. So must both kinds of value, for a draw may be a stand-in with only the right gradient.
    """
    residual, allowance = found
    least = allowance + expectation.TOL * probes.ranges(f)
    least = jnp.maximum(least, SIGNIFICANT * residual.error)
    rises, falls = ((sign * residual.mean > least).all(axis=(1, 2)) for sign in (1, -1))
    return (rises | falls).any(axis=0)
