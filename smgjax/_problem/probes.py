"""A few points that stand for a front, in checks that take too many draws to make at them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._problem.space import Space

PROBES = 16  # half a CPU's local searches, so that a draw costs less than one of a correction


def _sides(f: Array) -> tuple[Array, Array]:
    is_point = finite(f)[:, None]
    low = jnp.min(f, axis=0, where=is_point, initial=jnp.inf)
    return low, jnp.maximum(jnp.max(f, axis=0, where=is_point, initial=-jnp.inf) - low, 0)


def ranges(f: Array) -> Array:
    """Of each objective, over the finite rows."""
    return _sides(f)[1]


def rows(f: Array) -> Array:
    """The finite rows nearest to even levels of each objective in turn, from its least value up."""
    (low, span), m = _sides(f), f.shape[1]
    level, i = np.divmod(np.arange(PROBES), m)
    wanted = low[i] + span[i] * (level / (level[-1] + 1)).astype(f.dtype)
    return jnp.argmin(jnp.where(finite(f)[:, None], abs(f[:, i] - wanted), jnp.inf), axis=0)


def moves(space: Space, x: Array, shares: Any, seed: Array) -> Array:
    """From each row of `x`, its share of the way to a random feasible point of the box."""
    low, high = space.box
    anywhere = low + (high - low) * random.uniform(seed, x.shape, x.dtype)
    return jnp.asarray(shares, x.dtype)[:, None] * (jax.vmap(space.project)(anywhere) - x)
