"""What a front algorithm carries from round to round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import reshaping
from smgjax._host.reshaping import Length
from smgjax._maths import random
from smgjax._maths.padding import resized
from smgjax._maths.status import Status
from smgjax.archives import Archive


class State(NamedTuple):
    """`archive`, `round` and `status` are public. The other fields may change.

    A round's random numbers follow from `seed` and its number, so a run can pause anywhere.
    """

    archive: Archive
    round: Array
    status: Array
    memory: Any  # the method's own
    seed: Array
    evaluations: Array
    gradients: Array
    samples: Array | None = None  # that the last round used, if a study has begun to count them

    @staticmethod
    def first(archive: Archive, memory: Any, key: Array) -> "State":
        zero, seed = jnp.int32(0), random.fold(random.seed(key), 1)
        state = State(archive, zero, jnp.int32(Status.RUNNING), memory, seed, zero, zero)
        return jax.tree.map(lambda a: a.astype(a.dtype), state)  # a weak type would compile apart

    def counting(self, evaluations: Any, gradients: Any = 0) -> "State":
        def add(total: Array, more: Any) -> Array:  # which saturates
            return total + jnp.minimum(jnp.int32(more), jnp.iinfo(jnp.int32).max - total)

        return self._replace(
            evaluations=add(self.evaluations, evaluations), gradients=add(self.gradients, gradients)
        )

    def with_status(self, status: Any, where: Any = True) -> "State":
        return self._replace(status=jnp.where(where, status, self.status).astype(jnp.int32))

    def after_round(self, stops: Array, why: Status, rounds: Any) -> "State":
        """Count the round. It is the last if the method `stops`, or if `rounds` allows no more."""
        state = self._replace(round=self.round + 1)
        state = state.with_status(Status.BUDGET_SPENT, where=state.round >= rounds)
        return state.with_status(why, where=stops).unless_empty()

    def unless_empty(self) -> "State":
        has_failed = (self.status != Status.RUNNING) & (self.archive.size == 0)
        return self.with_status(Status.NO_FINITE_POINT, where=has_failed)

    def resized(self, rows: int, n: int) -> "State":
        """With the list's arrays cut or padded to this shape."""
        x, f, size = self.archive
        if x.shape == (rows, n):
            return self
        x, f = reshaping.rearranged(_resized_list, x, f, Length(rows), Length(n))
        return self._replace(archive=Archive(x, f, size))


def _resized_list(x: Any, f: Any, rows: Length, n: Length) -> tuple[Any, Any]:
    return resized(x, (len(rows), len(n))), resized(f, (len(rows), f.shape[1]), np.inf)
