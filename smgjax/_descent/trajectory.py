"""The state of a method that moves one point, and its history: what `smg` and `mg` share."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent.history import History, Run, final_status
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._types import Bool, Float, Int, PyTree, Seed


class State(NamedTuple):
    """`x`, `step` and `status` are public. The other fields may change."""

    x: PyTree  # shaped like x0
    step: Array  # k
    status: Array
    f: Array | None  # at x, if every step evaluates it
    first_f: Array
    moves: Array  # the steps that moved x
    memory: PyTree  # the method's own
    seed: Seed
    history: Any  # a `History` with a row for every step, or in a study `None`
    first_samples: Array | None = None  # the rows or draws behind any gradients that `init` took


class StepInfo(NamedTuple):
    """What one step did: x ← P(x − `step_size` · `direction`), with the variables in one vector.
    A step that ends a run early stays where it is, so its size is zero."""

    weights: Array  # λ, shape (m,)
    direction: Array  # Σ λᵢ gᵢ, shape (n,)
    step_size: Array
    batch_size: Array | None  # for each objective; `None` for exact gradients
    samples: Any = None  # the rows or draws behind its gradients


class Record(NamedTuple):
    """What a run keeps of each step."""

    steps: int  # the rows of its history
    columns: tuple[str, ...]  # which of "x", "f" and "batch_size" those hold
    tracks_f: bool  # whether every step evaluates the objectives


def first(
    evaluator: Evaluator, record: Record, x: Array, seed: Seed, memory: PyTree, samples: Float = 0
) -> State:
    """The state at `x`, shape (n,), with an empty history."""
    space, f, zero = evaluator.space, evaluator.value(x), jnp.int32(0)
    row = _row(record, space.unravel(x), f, f, f[0], jnp.zeros(space.m, jnp.int32))
    return State(
        x=space.unravel(x),
        step=zero,
        status=jnp.int32(Status.RUNNING),
        f=f if record.tracks_f else None,
        first_f=f,
        moves=zero,
        memory=memory,
        seed=seed,
        history=jax.tree.map(lambda a: jnp.zeros((record.steps, *a.shape), a.dtype), row),
        first_samples=jnp.float32(samples),
    )


def _row(
    record: Record,
    x: PyTree,
    f: Array | None,
    weights: Array,
    norm: Array,
    batch_size: Array | None,
) -> History:
    optional = {"x": x, "f": f, "batch_size": batch_size}
    kept = {name: each if name in record.columns else None for name, each in optional.items()}
    return History(weights=weights, direction_norm=norm, **kept)


def moved(
    evaluator: Evaluator, state: State, x: Array, memory: PyTree, end: Int = Status.RUNNING
) -> State:
    """Go to `x`, unless the run has ended, ends here with the status `end`, or diverges."""
    f = None if state.f is None else evaluator.value(x)
    is_finite = jnp.isfinite(x).all() & (f is None or jnp.isfinite(f).all())
    status = jnp.where((end == Status.RUNNING) & ~is_finite, Status.DIVERGED, end)
    status = jnp.where(state.status == Status.RUNNING, status, state.status).astype(jnp.int32)
    moves = status == Status.RUNNING
    new, old = (evaluator.space.unravel(x), f, memory), (state.x, state.f, state.memory)
    x, f, memory = jax.tree.map(partial(jnp.where, moves), new, old)
    return state._replace(x=x, f=f, memory=memory, status=status, moves=state.moves + moves)


def logged(record: Record, state: State, info: StepInfo, direction_norm: Array) -> State:
    """Write the step into the history, and count it. The count goes on after an early end, so
    that under `vmap` all runs write the same row."""
    k = state.step
    row = _row(record, state.x, state.f, info.weights, direction_norm, info.batch_size)
    is_due = k <= jnp.minimum(state.moves, record.steps - 1)

    def write(column: Array, new: Array) -> Array:
        old = lax.dynamic_index_in_dim(column, k, keepdims=False)
        return lax.dynamic_update_index_in_dim(column, jnp.where(is_due, new, old), k, 0)

    is_spent = (state.status == Status.RUNNING) & (k + 1 == record.steps)
    return state._replace(
        step=k + 1,
        status=jnp.where(is_spent, Status.BUDGET_SPENT, state.status).astype(jnp.int32),
        history=state.history and jax.tree.map(write, state.history, row),
    )


def unless_done(before: State, after: State, info: StepInfo) -> tuple[State, StepInfo]:
    """A step as the user sees it: from a state that is done, it is not counted and tells zeros."""
    is_done = before.status != Status.RUNNING
    info = jax.tree.map(lambda a: jnp.where(is_done, 0, a), info)
    info = info._replace(step_size=jnp.where(after.moves > before.moves, info.step_size, 0))
    return after._replace(step=jnp.where(is_done, before.step, after.step)), info


def result(evaluator: Evaluator, state: State, is_unbiased: Bool = True) -> Run:
    """The last point and the history, whose rows past the last step repeat it. The status is
    `NO_GRADIENT` unless the gᵢ were unbiased, as the paper assumes."""
    x = evaluator.space.ravel(state.x)
    f = evaluator.value(x) if state.f is None else state.f
    status = final_status(state.status, state.first_f, f, evaluator.differentiate_raw(x)[1])
    status = jnp.where(is_unbiased, status, Status.NO_GRADIENT).astype(jnp.int32)
    last = jnp.minimum(state.step - 1, state.moves).clip(0)
    history = jax.tree.map(lambda a: a[jnp.arange(len(a)).clip(max=last)], state.history)
    return Run(state.x, f, history, status, state.moves)
