"""How much better one front is than an earlier one, in units of its range."""

import jax.numpy as jnp
from jax import Array

from smgjax._maths.dominance import least_over
from smgjax._maths.thinning import MARGIN, extent, scaled, shortfall

_ENDS = 0.01  # the weight of a move of the ends, which the area hardly sees on a flat tail


def _area(f: Array) -> Array:
    f = jnp.minimum(f, MARGIN)
    return jnp.sum(jnp.diff(f[:, 0], append=MARGIN) * (MARGIN - f[:, 1]))


def _lead(f: Array, size: Array, other: Array) -> Array:
    """The mean distance that `other` must move to dominate a point of `f`."""
    leads = least_over(lambda gaps, _: shortfall(gaps), f, other).min(axis=0)
    return jnp.sum(jnp.sqrt(leads), where=jnp.arange(len(f)) < size) / size


def progress(old: Array, old_size: Array, new: Array, new_size: Array) -> Array:
    """Two objectives: the change in hypervolume. More: how far the new front leads the old, less
    how far the old leads the new, so that points which merely shift along it cancel."""
    ends = extent(new, new_size)
    old, new = scaled(old, *ends), scaled(new, *ends)
    if new.shape[1] != 2:
        return _lead(new, new_size, old) - _lead(old, old_size, new)
    moved = jnp.stack(extent(old, old_size)) - jnp.stack(extent(new, new_size))
    return jnp.abs(_area(new) - _area(old)) + _ENDS * jnp.abs(moved).max()
