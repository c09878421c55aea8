"""α-dominance (Ikeda, Kita and Kobayashi, 2001), against points that win by a rounding error.

In float32, cos(π/2) is −4e-8. Where that multiplies a distance from the front, the farthest point
is the best in one objective, and nothing dominates it. So points are ranked by

    fᵢ + slackᵢ Σⱼ uⱼ,   over j ≠ i, where u is f scaled to the front's ranges:

a loss of a whole range in another objective outweighs a win of slackᵢ. One α for all would also cut
off true tails, so each objective's slack follows from how exact its least values can be.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from smgjax._maths.dominance import finite
from smgjax._maths.normalisation import extent, scaled

# An objective that dips below zero is taken for a zero with a rounding error, if the dip is within
# so many units in the last place of its largest value, and within this share of its range.
DIP_ROUNDING, DIP_SHARE = 16, 1e-3
DIP_SLACK = 2  # times the dip, which a point one range away then cannot make up
# The slack is this share of the range. A curve's ends count for more, so it loses only a tail that
# is flatter than its local searches would follow.
CURVE_ALPHA, SURFACE_ALPHA = 1e-6, 1e-5
# Positive values are exact however small, so their slack is at most this share of the least.
RELATIVE_SLACK = 1e-2
# Values that are known to be inexact get the slack at which their error is worth this share of a
# range, though no more than `DIP_SHARE`.
ERROR_LOSS = 0.05
FARTHEST = 100  # ranges: no loss counts for more, so a clear win gets in from however far


def _slack(least: Array, most: Array, span: Array) -> Array:
    """For each objective, the win that is worth one range of another."""
    slack = (SURFACE_ALPHA if len(span) > 2 else CURVE_ALPHA) * span
    slack = jnp.where(least >= 0, jnp.minimum(slack, RELATIVE_SLACK * least), slack)
    rounding = DIP_ROUNDING * jnp.finfo(most.dtype).eps * most
    dips = (least < 0) & (-least < jnp.minimum(rounding, DIP_SHARE * span))
    return jnp.where(dips, jnp.maximum(slack, -DIP_SLACK * least), slack)


def with_slack(f: Array, size: Array, ulps: Array | None = None) -> Array:
    """The values to rank `f` by, whose first `size` rows are the front so far. A point that another
    dominates in `f` is no better in these. `ulps` is any known error, in units in the last place of
    each objective's largest value."""
    m, (low, high) = f.shape[1], extent(f, size)
    least, most = extent(jnp.where(finite(f)[:, None], f, low), len(f))
    has_range = (high > low) & jnp.isfinite(high - low)
    span = jnp.where(has_range, high - low, 0)
    slack = _slack(least, most, span)
    if ulps is not None:
        error = ulps * jnp.finfo(f.dtype).eps * jnp.maximum(abs(low), abs(high))
        slack = jnp.maximum(slack, jnp.fmin(error / ERROR_LOSS, DIP_SHARE * span))
    u = jnp.where(has_range, jnp.clip(scaled(f, low, high), -FARTHEST, FARTHEST), 0)
    others = [reduce(jnp.add, [u[:, j] for j in range(m) if j != i], 0 * u[:, i]) for i in range(m)]
    return jnp.where(slack > 0, f + slack * jnp.stack(others, axis=1), f)
