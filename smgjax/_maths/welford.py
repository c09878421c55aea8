"""A running mean and sum of squared deviations, a chunk of draws at a time: Welford's update, in
the form of Chan, Golub and LeVeque (1979), which loses no small variance beside a large mean."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def squared_norms(deviations: Array) -> Array:
    """The squared norms of k vectors, summed over the draws: from shape (draws, k, n) to (k,)."""
    return jnp.sum(deviations**2, axis=(0, 2))


def inner_products(deviations: Array) -> Array:
    """The inner products of all pairs of the k vectors, summed over the draws: shape (k, k)."""
    return jnp.einsum("din,djn->ij", deviations, deviations)


class Welford(NamedTuple):
    """The running statistics of draws that each hold k vectors of length n."""

    seen: Array  # the draws so far of each vector, shape (k, 1)
    mean: Array  # shape (k, n)
    squares: Array  # a sum such as `squared_norms`, of their deviations from the mean

    @staticmethod
    def empty(like: Array, squares: Callable[[Array], Array] = squared_norms) -> "Welford":
        """The statistics of no draws. `like` has the shape of one, (k, n)."""
        zeros = jnp.zeros_like(like)
        return Welford(zeros[:, :1], zeros, squares(zeros[None]))

    def added(
        self,
        draws: Array,
        is_used: Array | bool = True,
        squares: Callable[[Array], Array] = squared_norms,
    ) -> "Welford":
        """The statistics after more `draws`, shape (draws, k, n). Only those count that `is_used`,
        shape (draws, k, 1), lets in."""
        more = jnp.broadcast_to(is_used, (*draws.shape[:2], 1)).sum(axis=0).astype(draws.dtype)
        shifts = jnp.where(is_used, draws - self.mean, 0)
        shift, count = shifts.sum(axis=0) / jnp.maximum(more, 1), self.seen + more
        share = more / jnp.maximum(count, 1)
        within = squares(jnp.where(is_used, shifts - shift, 0))
        between = squares((jnp.sqrt(self.seen * share) * shift)[None])
        return Welford(count, self.mean + share * shift, self.squares + within + between)
