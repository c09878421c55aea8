"""A few points that stand for a front, in checks that take too many draws to make at them all."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._problem.space import Space
from smgjax._types import Seed

PROBES = 16  # half a CPU's local searches, so a draw costs less here than in a correction


def _sides(f: Array) -> tuple[Array, Array]:
    is_point = finite(f)[:, None]
    low = jnp.min(f, axis=0, where=is_point, initial=jnp.inf)
    return low, jnp.maximum(jnp.max(f, axis=0, where=is_point, initial=-jnp.inf) - low, 0)


def ranges(f: Array) -> Array:
    """Each objective's range over the finite rows of `f`, shape (m,)."""
    return _sides(f)[1]


def rows(f: Array) -> Array:
    """The indices of `PROBES` finite rows of `f` that are spread over the front: the nearest to
    evenly spaced levels of each objective in turn, from its least value up."""
    (low, span), m = _sides(f), f.shape[1]
    level, i = np.divmod(np.arange(PROBES), m)
    wanted = low[i] + span[i] * (level / (level[-1] + 1)).astype(f.dtype)
    return jnp.argmin(jnp.where(finite(f)[:, None], abs(f[:, i] - wanted), jnp.inf), axis=0)


def moves(space: Space, x: Array, shares: ArrayLike, seed: Seed) -> Array:
    """For each row of `x`, a step towards a random point of the box, projected onto the feasible
    set. `shares` has the fraction of the way that each step goes."""
    low, high = space.box
    anywhere = low + (high - low) * random.uniform(seed, x.shape, x.dtype)
    return jnp.asarray(shares, x.dtype)[:, None] * (jax.vmap(space.project)(anywhere) - x)
