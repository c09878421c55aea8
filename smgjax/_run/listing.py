"""The `Front` that a front algorithm's state makes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._front import Front
from smgjax._host import reshaping
from smgjax._host.reshaping import Length
from smgjax._maths.status import Status
from smgjax._problem import variables
from smgjax._problem.space import Space
from smgjax._search.state import State

RUNAWAY = 1e12  # times its scale from x0, a variable has left for infinity


def of_state(state: State, space: Space, lacks_gradient: Any, error: Array | None = None) -> Front:
    """With the status of the loop, unless the front cannot be trusted. It is not `shaped`."""
    x, f, mask = state.archive.x, state.archive.f, state.archive.mask
    is_far = (jnp.abs(x - space.x0) > RUNAWAY * space.scale) & mask[:, None]
    has_front = (state.status != Status.RUNNING) & (state.status != Status.INFEASIBLE)
    state = state.with_status(Status.NO_GRADIENT, where=has_front & lacks_gradient)
    return Front(
        x=jnp.where(mask[:, None], x, 0),
        f=f,
        mask=mask,
        status=state.with_status(Status.UNBOUNDED, where=has_front & is_far.any()).status,
        iterations=state.round,
        evaluations=state.evaluations,
        gradients=state.gradients,
        error=None if error is None else jnp.where(mask[:, None], error, 0),
    )


def _shaped(leaves: list[Any], rows: Length, columns: Any) -> Any:
    x, *others = jax.tree.map(lambda a: a[: len(rows)], columns)
    return variables.split(x, leaves), *others


def shaped(front: Front, space: Space, capacity: int) -> Front:
    """For the user: with no more rows than were asked for, and each x shaped like x0."""
    columns = front.x, front.f, front.mask, front.error
    leaves = variables.leaves(space.start)
    x, f, mask, error = reshaping.rearranged(_shaped, leaves, Length(capacity), columns)
    return replace(front, x=variables.stacked(space.start, x), f=f, mask=mask, error=error)
