"""What a front algorithm carries from round to round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._types import Bool, Int, PyTree, Seed
from smgjax.archives import Archive


class State(NamedTuple):
    """`archive`, `round` and `status` are public. The other fields may change.

    A round's random numbers follow from `seed` and its number, so a run can pause anywhere.
    """

    archive: Archive
    round: Array
    status: Array
    memory: PyTree  # the method's own
    seed: Seed
    evaluations: Array
    gradients: Array
    first_samples: Array | None = None  # the rows or draws behind any gradients that `init` took

    @staticmethod
    def first(archive: Archive, memory: PyTree, key: Array) -> "State":
        zero, seed = jnp.int32(0), random.fold(random.seed(key), 1)
        state = State(archive, zero, jnp.int32(Status.RUNNING), memory, seed, zero, zero)
        return jax.tree.map(lambda a: a.astype(a.dtype), state)  # a weak type would compile apart

    def counting(self, evaluations: Int, gradients: Int = 0) -> "State":
        def add(total: Array, more: Int) -> Array:  # which saturates
            return total + jnp.minimum(jnp.int32(more), jnp.iinfo(jnp.int32).max - total)

        return self._replace(
            evaluations=add(self.evaluations, evaluations), gradients=add(self.gradients, gradients)
        )

    def with_status(self, status: Int, where: Bool = True) -> "State":
        return self._replace(status=jnp.where(where, status, self.status).astype(jnp.int32))

    def after_round(self, stops: Array, why: Status, rounds: Int) -> "State":
        """Count the round. It is the last if the method `stops`, or if `rounds` allows no more."""
        state = self._replace(round=self.round + 1)
        state = state.with_status(Status.BUDGET_SPENT, where=state.round >= rounds)
        return state.with_status(why, where=stops).unless_empty()

    def unless_empty(self) -> "State":
        has_failed = (self.status != Status.RUNNING) & (self.archive.size == 0)
        return self.with_status(Status.NO_FINITE_POINT, where=has_failed)
