"""Whether a sampler's gradients account for the changes in its values.

On a segment from a to b, let the point y run evenly along while the draw ξ changes. The *residual*

    f(b, ξ) − f(a, ξ) − ∇f(y, ξ) (b − a)

has mean zero if f(·, ξ) is continuous, whatever its curvature and its kinks. An indicator of a
random event leaves the change in that event's probability.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smgjax._maths import random
from smgjax._problem import expectation, many, probes
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.moments import Moments
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space
from smgjax._types import Seed

# The length of each probe's two segments, as a share of the way across the box. Nothing tells over
# what distance a probability changes, so they run from a long step to a short one.
REACHES = np.geomspace(1 / 4, 1 / 1000, probes.PROBES)
# The points y (*stations*) on a segment, and the draws in a block at each. Their residuals are the
# observations: enough for a standard error, and for a kink between two of them to be within it.
STATIONS, BLOCK_SIZE = 64, 64
SIGNIFICANT = 4  # standard errors, which both segments of a probe reach by chance once in 1e8
# A residual below this share of the change along a segment is allowed. A gradient that errs by so
# little costs the square of that, which is below `tol`.
LEAST_SHARE = 0.02
ROUNDING = 16  # units in the last place of a value: the error of a sum of many terms


class Segments(NamedTuple):
    """For each probe, two segments end to end: x to x + step, and on to x + 2 step."""

    x: Array
    step: Array


def draws(seed: Seed, tails: ArrayLike) -> Sample:
    """The sample for one station. `tails` is the number of blocks that a survey asked for. All the
    stations together take 16 times its draws, since only some of a rare event's draws change along
    a segment; but no more than a full survey."""
    most = expectation.SURVEY_BLOCKS * expectation.BLOCK_SIZE // (STATIONS * BLOCK_SIZE)
    return Sample(seed, jnp.clip(tails, 1, most).astype(jnp.int32), None, BLOCK_SIZE)


def segments(space: Space, x: Array, f: Array, seed: Seed) -> Segments:
    """Segments in random directions, from points spread over the front with rows `x` and `f`."""
    x = x[probes.rows(f)]
    return Segments(x, space.holding(probes.moves(space, x, REACHES / 2, seed)))


def residuals_at(evaluator: Evaluator, x: Array, step: Array) -> tuple[Moments, Array]:
    """The moments of one probe's residuals, and the allowance below which a residual is no fault.
    Both have shape (2, m), for the two segments and the objectives."""
    source, sample = evaluator.source, evaluator.sample
    assert isinstance(source, Sampler) and sample is not None

    def at_station(k: Array) -> tuple[Array, Array]:
        """The values at the segments' three ends, and the slopes at their two points y."""
        along = (k + 0.5) / STATIONS
        points = x + jnp.array([0, 1, 2, along, 1 + along], x.dtype)[:, None] * step

        def on(batch: Array) -> tuple[Array, Array]:
            values, jacobians = jax.vmap(lambda y: evaluator.differentiate_raw(y, batch))(points)
            return values[:3], jnp.sum(repair(jacobians[3:]) * step, axis=2)

        return Sample(random.fold(sample.seed, k), sample.blocks, None, BLOCK_SIZE).mean(source, on)

    values, slopes = jax.lax.map(at_station, jnp.arange(STATIONS))
    changes = jnp.diff(values, axis=1)
    residual = Moments.of(jnp.nan_to_num(jnp.moveaxis(changes - slopes, 0, -1)))
    rounding = ROUNDING * jnp.finfo(values.dtype).eps * abs(values[:, 1:]).mean(axis=0)
    allowance = LEAST_SHARE * abs(changes.mean(axis=0)) + rounding
    return residual, jnp.where(jnp.isnan(allowance), jnp.inf, allowance)


def residuals(evaluator: Evaluator, sample: Sample, along: Segments) -> tuple[Moments, Array]:
    """`residuals_at` for every probe, stacked."""
    return many.each(evaluator.on(sample), residuals_at, tuple(along))


def are_missing(found: tuple[Moments, Array], f: Array) -> Array:
    """For each objective, whether some probe's `residuals` show a slope that the gradients lack.

    Both segments must show it: a jump at a fixed place lies in one, and the search sees that by
    value.
    """
    residual, allowance = found
    least = allowance + expectation.TOL * probes.ranges(f)
    least = jnp.maximum(least, SIGNIFICANT * residual.error)
    rises, falls = ((sign * residual.mean > least).all(axis=1) for sign in (1, -1))
    return (rises | falls).any(axis=0)
