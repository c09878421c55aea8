"""A hint to XLA's fusion on a CPU."""

import jax.numpy as jnp
from jax import Array, lax


def once(array: Array) -> Array:
    """The same array, computed once instead of again inside everything that uses it.

    XLA copies cheap operations into each consumer, however long their chain, and on a CPU it drops
    optimisation barriers first. It does not copy a division, here by a one that it cannot see.
    """
    return lax.div(array, lax.optimization_barrier(jnp.ones((), array.dtype)))
