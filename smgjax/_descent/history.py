"""The result of a method that moves one point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smgjax._maths.status import Status
from smgjax._problem.evaluator import is_undefined
from smgjax._types import PyTree

BLOW_UP = 1e6  # a run has diverged once every objective has grown by this factor


class History(NamedTuple):
    """One row per step. `f` and `x` are those after the step, and `None` unless recorded."""

    f: Array | None
    weights: Array
    direction_norm: Array
    batch_size: Any
    x: PyTree


class Run(NamedTuple):
    """The last point, its objectives, the history, why the run ended and the steps it took."""

    x: PyTree
    f: Array
    history: History
    status: Array
    steps: Array

    @property
    def message(self) -> str:
        return Status(int(self.status)).message


def final_status(status: Array, first: Array, last: Array, jacobian: Array) -> Array:
    """The status that a run reports: `status`, unless it left the finite numbers, blew up, or had
    no gradient. `first` and `last` are the objectives at its start and its end."""
    blew_up = jnp.all(last - first > BLOW_UP * (1 + jnp.abs(first)))
    finite = jnp.isfinite(last).all()
    has_diverged = (status == Status.DIVERGED) | blew_up | ~finite
    status = jnp.where(is_undefined(jacobian), Status.NO_GRADIENT, status)
    status = jnp.where(has_diverged, Status.DIVERGED, status)
    never = ~finite & ~jnp.isfinite(first).all()
    return jnp.where(never, Status.NO_FINITE_POINT, status).astype(jnp.int32)
