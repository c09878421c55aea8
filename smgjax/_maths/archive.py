"""The list of points, in arrays of fixed capacity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smgjax._maths.dominance import nondominated
from smgjax._maths.fusion import once
from smgjax._maths.thinning import thin


class Archive(NamedTuple):
    """The first `size` rows are points; in the rest, `f` is infinite."""

    x: Array
    f: Array
    size: Array

    @property
    def mask(self) -> Array:
        return jnp.arange(len(self.f)) < self.size


def empty(like: Archive) -> Archive:
    return Archive(like.x, jnp.full_like(like.f, jnp.inf), jnp.zeros_like(like.size))


def take(x: Array, f: Array, index: Array, size: Array, capacity: int) -> Archive:
    """The list of the rows named by the first `size` indices."""
    index = jnp.pad(index, (0, max(0, capacity - len(index))))[:capacity]
    live = jnp.arange(capacity) < size
    return Archive(x[index], jnp.where(live[:, None], f[index], jnp.inf), size)


def merge(archive: Archive, x: Array, f: Array, capacity: int) -> Archive:
    """The non-dominated points of the list and the newcomers together, thinned to fit."""
    f = jnp.where(jnp.isfinite(x).all(axis=1, keepdims=True), f, jnp.inf)
    x, f = jnp.concatenate([archive.x, x]), jnp.concatenate([archive.f, f])
    index, size = nondominated(f)
    if len(f) > capacity:
        kept, size = thin(f[index], size, capacity)
        index = once(index[kept])
    return take(x, f, index, size, capacity)
