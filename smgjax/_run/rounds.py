"""What the methods that keep a list share: the `info` of a round, and the `Front` of a state."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._front import Front
from smgjax._host.stages import rare_stage, stage
from smgjax._maths.status import Status
from smgjax._problem import variables
from smgjax._problem.space import Space
from smgjax._search.state import State
from smgjax._types import Bool

RUNAWAY = 1e12  # times its scale from x0, a variable has left for infinity


class Steps(NamedTuple):
    """The last step of each chain or local search of a round, a row for each."""

    mask: Array  # True for the rows that are steps
    weights: Array
    direction: Array
    batch_size: Array | None


class RoundInfo(NamedTuple):
    """What one round did: the fields of `Steps`, zero outside `mask`, and its counts."""

    mask: Array
    weights: Array
    direction: Array
    batch_size: Array | None
    added: Array  # points, to the list
    removed: Array
    samples: Array | None = None  # the rows or draws behind its gradients


@stage
def described(before: State, after: State, steps: Steps, samples: Array) -> RoundInfo:
    """The `info` of the round between two states: all zeros, if the state `before` was done.
    A point has stayed if its values are in both lists, which sorting puts side by side."""
    old, new, has_run = before.archive, after.archive, before.status == Status.RUNNING
    f, is_new = jnp.concatenate([old.f, new.f]), jnp.repeat(jnp.arange(2), len(new.f))
    order = jnp.lexsort((is_new, *f.T))
    f, is_new = f[order], is_new[order]
    is_pair = (f[1:] == f[:-1]).all(axis=1) & (is_new[1:] > is_new[:-1])
    stayed = jnp.sum(is_pair & jnp.isfinite(f[1:, 0]), dtype=jnp.int32)
    counts = (jnp.where(has_run, a, 0) for a in (new.size - stayed, old.size - stayed, samples))
    mask = steps.mask & has_run
    rows = jax.tree.map(lambda a: jnp.where(mask[:, None], a, 0), steps[1:])
    return RoundInfo(mask, *rows, *counts)


def front_of(state: State, space: Space, lacks_gradient: Bool, error: Array | None = None) -> Front:
    """The list as a `Front`, with each x still a vector. Its status is the loop's, unless gradients
    were lacking or a variable has run away."""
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


def shaped(front: Front, space: Space) -> Front:
    """The front with each x shaped like x0."""
    leaves = rare_stage(variables.split)(front.x, variables.leaves(space.start))
    return replace(front, x=variables.stacked(space.start, leaves))
