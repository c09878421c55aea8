"""`limits`: the largest acceptable value of each objective, infinite where there is none."""

import jax.numpy as jnp
from jax import Array

from smgjax._maths.dominance import finite
from smgjax.archives import Archive

# Until a point is within the limits, those stay that are at most so many times as far from them as
# the nearest. So the list closes in, and the ranges that scale the search shrink with it.
CLOSING_IN = 4


def near(limits: Array, archive: Archive, newcomers: Array) -> tuple[Archive, Array]:
    """The list and the newcomers' values, infinite where they lie too far beyond the limits."""
    f = jnp.concatenate([archive.f, newcomers])
    excess = jnp.where(finite(f)[:, None], jnp.maximum(f - limits, 0), jnp.inf)
    unit = jnp.min(excess, axis=0, where=excess > 0, initial=jnp.inf)
    is_inside = (excess == 0).all(axis=1)
    distance = jnp.max(excess / jnp.where(unit < jnp.inf, unit, 1), axis=1)
    stays = jnp.where(is_inside.any(), is_inside, distance <= CLOSING_IN * distance.min())
    kept = jnp.where(stays[:, None], f, jnp.inf)
    return archive._replace(f=kept[: len(archive.f)]), kept[len(archive.f) :]
