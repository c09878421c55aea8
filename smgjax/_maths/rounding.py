"""Whether rounding blurs a front, as a large constant in an objective makes it do."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.checks import array_module

# An objective must be able to take so many values along the front: one for each point of a list of
# the default length. With fewer, points are lost and the knee is off by over 1%.
LEAST_LEVELS = 1500
JITTER = 4  # units in the last place: a smaller range may be rounding error and no more


def last_place(f: Array, mask: Array) -> Array:
    """For each objective, the gap between floats at its largest value in the rows of `mask`."""
    xp = array_module((f, mask))
    return xp.spacing(xp.max(xp.where(mask[:, None], abs(f), 0), axis=0))


def common_step(f: Array) -> Array:
    """For each objective, a column of `f`, the largest power of two that divides all its finite
    values; infinite if none is above zero. At random points, that shows the rounding of a large
    term which has since cancelled."""
    size = abs(f)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{8 * f.dtype.itemsize}"))
    lowest_bit = size - lax.bitcast_convert_type(bits & (bits - 1), f.dtype)
    return jnp.min(lowest_bit, axis=0, where=(size > 0) & (size < jnp.inf), initial=jnp.inf)


def is_coarse(extent: Array, step: Array) -> Array:
    """Whether values that lie a `step` apart are too few for this extent."""
    return extent < LEAST_LEVELS * step


def is_blurred(f: Array, mask: Array, step: Array) -> Array:
    """Whether some objective takes part in the trade-off, but with too few values.

    Args:
        f, mask: The front's values, shape (rows, m), and which rows are points.
        step: The least difference between two values of each objective, shape (m,).
    """
    xp, live = array_module((f, mask, step)), mask[:, None]
    extent = xp.where(live, f, -xp.inf).max(axis=0) - xp.where(live, f, xp.inf).min(axis=0)
    varies = extent > JITTER * step
    if f.shape[1] == 2:  # what one gains, the other loses, however little of that shows
        varies = varies.any() & (extent > 0)
    return (varies & is_coarse(extent, step)).any()
