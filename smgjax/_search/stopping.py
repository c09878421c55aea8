"""How much better one front is than an earlier one, in units of its range."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.thinning import MARGIN, extent, scaled

_RAYS = 2048
_ENDS = 0.01  # the weight of a move of the ends, which the area hardly sees on a flat tail


def _area(f: Array) -> Array:
    f = jnp.minimum(f, MARGIN)
    return jnp.sum(jnp.diff(f[:, 0], append=MARGIN) * (MARGIN - f[:, 1]))


def _depth(f: Array) -> Array:
    """How far rays run from the reference point before they leave what `f` dominates. The mean of
    the m-th powers is proportional to the hypervolume, so this is proportional to its m-th root."""
    m = f.shape[1]
    rays = np.abs(np.random.RandomState(0).normal(size=(_RAYS, m))) + 1e-6
    inverse = (np.linalg.norm(rays, axis=1) / rays.T).astype(f.dtype)

    def deepen(depth: Array, block: Array) -> tuple[Array, None]:
        room = [(MARGIN - block[:, j, None]) * inverse[j] for j in range(m)]
        return jnp.maximum(depth, reduce(jnp.minimum, room)), None

    blocks = jnp.pad(f, ((0, -len(f) % 8), (0, 0)), constant_values=jnp.inf).reshape(-1, 8, m)
    depth = lax.scan(deepen, jnp.zeros((8, _RAYS), f.dtype), blocks)[0].max(axis=0)
    longest = jnp.maximum(depth.max(), 1e-30)
    return longest * jnp.mean((depth / longest) ** m) ** (1 / m)


def progress(old: Array, old_size: Array, new: Array, new_size: Array) -> Array:
    """The change in hypervolume: exact for two objectives, and estimated by rays for more."""
    ends = extent(new, new_size)
    old, new = scaled(old, *ends), scaled(new, *ends)
    if new.shape[1] != 2:
        return _depth(new) - _depth(old)
    moved = jnp.stack(extent(old, old_size)) - jnp.stack(extent(new, new_size))
    return jnp.abs(_area(new) - _area(old)) + _ENDS * jnp.abs(moved).max()
