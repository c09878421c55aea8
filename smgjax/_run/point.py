"""The loop and the history of a method that moves one point.

Its steps are many and short, so they always run as one program: a call from the host for each
would cost more than it saves.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from smgjax._descent.history import History, Run, final_status
from smgjax._front import Front
from smgjax._host import devices, programs
from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._problem import variables
from smgjax._problem.signs import flipped
from smgjax._run.algorithm import BuiltIn


class State(NamedTuple):
    """`x`, `step` and `status` are public. The other fields may change."""

    x: Any  # shaped like x0
    step: Array  # k
    status: Array
    f: Array | None  # at x, if every step evaluates it
    first_f: Array
    moves: Array  # the steps that moved x
    memory: Any
    seed: Array
    history: Any  # `None` in a study
    samples: Array | None = None  # that the last step used, or before any the first memory


class StepInfo(NamedTuple):
    """What one step did: x ← P(x − `step_size` · `direction`), with the variables in one vector.
    A step that ends a run early stays where it is, so its size is zero."""

    weights: Array
    direction: Array
    step_size: Array
    batch_size: Array | None  # for each objective; `None` for exact gradients


def front_of_one(x: Any, f: Any, status: Array, steps: Array, maximize: Any) -> Front:
    *rows, values = jax.tree.map(lambda a: np.asarray(a)[None], [*variables.leaves(x), f])
    x = variables.stacked(x, rows)
    return Front(x, values, jnp.ones(1, bool), status, iterations=steps, maximize=maximize)


@programs.jit
def _compiled(method: Callable[..., Any], algorithm: "PointAlgorithm", *args: Any) -> Any:
    return method(devices.unpadded(algorithm), *args)


@dataclass(frozen=True, eq=False, repr=False)
class PointAlgorithm(BuiltIn):
    """A method gives `first_memory` and `next_state`."""

    steps: int = field(metadata=STATIC)
    record: tuple[str, ...] = field(metadata=STATIC)
    tracks_f: bool = field(metadata=STATIC)  # whether every step evaluates the objectives
    unit, capacity, is_one_program = "step", 1, True

    def first_memory(self, x: Array, seed: Array) -> Any:
        raise NotImplementedError

    def first_samples(self, memory: Any) -> Array | None:
        """`None` if every step takes one exact Jacobian."""
        return None

    def next_state(self, state: State) -> tuple[State, StepInfo]:
        """By way of `move` and `log`."""
        raise NotImplementedError

    def execute(self, method: Callable[..., Any], *args: Any) -> Any:
        return _compiled(Partial(method), replace(self, request=None), *args)

    def on_mesh(self, mesh: Mesh | None) -> Self:
        if mesh is not None and self.evaluator.source.rows is None:
            raise ValueError(
                "A mesh shares the rows of data, or a front's points, and this run has neither. "
                "Leave mesh out, or shard an array of keys and run under jax.vmap."
            )
        return self if mesh is None else super().on_mesh(mesh)

    def first_state(self, key: Array) -> State:
        space = self.evaluator.space
        return self._at(space.project(space.x0), random.seed(key))

    def _at(self, x: Array, seed: Array) -> State:
        space, f, zero = self.evaluator.space, self.evaluator.value(x), jnp.int32(0)
        row = self._row(space.unravel(x), f, f, f[0], jnp.zeros(space.m, jnp.int32))
        return State(
            x=space.unravel(x),
            step=zero,
            status=jnp.int32(Status.RUNNING),
            f=f if self.tracks_f else None,
            first_f=f,
            moves=zero,
            memory=(memory := self.first_memory(x, seed)),
            samples=self.first_samples(memory),
            seed=seed,
            history=jax.tree.map(lambda a: jnp.zeros((self.steps, *a.shape), a.dtype), row),
        )

    def _row(self, x: Any, f: Any, weights: Array, length: Array, batch_size: Any) -> History:
        x, f = (each if name in self.record else None for name, each in (("x", x), ("f", f)))
        return History(f, weights, length, batch_size if self.draws_batches else None, x)

    def move(self, state: State, x: Array, memory: Any, end: Any = Status.RUNNING) -> State:
        """Go to `x`, unless the run has ended, ends here with the status `end`, or diverges."""
        f = self.evaluator.value(x) if self.tracks_f else None
        is_finite = jnp.isfinite(x).all() & (f is None or jnp.isfinite(f).all())
        status = jnp.where((end == Status.RUNNING) & ~is_finite, Status.DIVERGED, end)
        status = jnp.where(self.done(state), state.status, status).astype(jnp.int32)
        moves = status == Status.RUNNING
        new, old = (self.evaluator.space.unravel(x), f, memory), (state.x, state.f, state.memory)
        x, f, memory = jax.tree.map(partial(jnp.where, moves), new, old)
        return state._replace(x=x, f=f, memory=memory, status=status, moves=state.moves + moves)

    def log(self, state: State, info: StepInfo, direction_norm: Array) -> State:
        """Write the step into the history, and count it. The count goes on after an early end, so
        that under `vmap` all runs write the same row."""
        k, row = state.step, (state.x, state.f, info.weights, direction_norm, info.batch_size)
        is_due = k <= jnp.minimum(state.moves, self.steps - 1)

        def write(column: Array, new: Array) -> Array:
            old = lax.dynamic_index_in_dim(column, k, keepdims=False)
            return lax.dynamic_update_index_in_dim(column, jnp.where(is_due, new, old), k, 0)

        is_spent = ~self.done(state) & (k + 1 == self.steps)
        return state._replace(
            step=k + 1,
            status=jnp.where(is_spent, Status.BUDGET_SPENT, state.status).astype(jnp.int32),
            history=state.history and jax.tree.map(write, state.history, self._row(*row)),
        )

    def step_unless_done(self, state: State) -> tuple[State, StepInfo]:
        (after, info), is_done = self.next_state(state), self.done(state)
        info = jax.tree.map(lambda a: jnp.where(is_done, 0, a), info)
        info = info._replace(step_size=jnp.where(after.moves > state.moves, info.step_size, 0))
        kept = (state.step, state.samples), (after.step, after.samples)
        step, samples = jax.tree.map(partial(jnp.where, is_done), *kept)
        return after._replace(step=step, samples=samples), info

    def advance(self, state: State, until: Any) -> State:
        last = jnp.minimum(until, self.steps).astype(jnp.int32)
        return lax.fori_loop(state.step, last, lambda _, state: self.next_state(state)[0], state)

    def whole_run(self, key: Array) -> Run:
        """A loop of fixed length, which unlike `advance` can be differentiated."""
        state = self.first_state(key)
        state = lax.scan(lambda s, _: (self.next_state(s)[0], None), state, length=self.steps)[0]
        return self.outcome(state)

    def outcome(self, state: State) -> Run:
        x = self.evaluator.space.ravel(state.x)
        f = self.evaluator.value(x) if state.f is None else state.f
        status = final_status(state.status, state.first_f, f, self.evaluator.raw_jacobian(x))
        status = jnp.where(self.is_unbiased, status, Status.NO_GRADIENT).astype(jnp.int32)
        rows = jnp.arange(self.steps).clip(max=jnp.minimum(state.step - 1, state.moves).clip(0))
        history = jax.tree.map(lambda column: column[rows], state.history)
        maximize = self.evaluator.source.maximize
        history = history._replace(f=flipped(history.f, maximize))
        return Run(state.x, flipped(f, maximize), history, status, state.moves)

    preview = outcome

    # What follows is for `run`.

    draws_batches = False

    @property
    def is_unbiased(self) -> Any:
        """Whether its gradients are unbiased estimates of the objectives'."""
        return True

    @property
    def length(self) -> int:
        return self.steps

    @property
    def parts(self) -> Any:
        return None

    def position(self, state: State) -> Array:
        return state.step

    def is_spent(self, state: State) -> bool:
        return True  # a checkpoint is for one number of steps

    def bytes_needed(self) -> dict[str, int]:
        return {}

    def warnings(self, state: State | None, run: Run) -> list[str]:
        return []

    def as_front(self, run: Run) -> Front:
        """What a checkpoint holds for later releases: a front of one point."""
        return front_of_one(run.x, run.f, run.status, run.steps, self.evaluator.source.maximize)

    def resume(self, first: State, x: Array, front: Front, stored: dict[str, Any]) -> State:
        """From another release's point and history, with no memory."""
        paths, structure = jax.tree.flatten_with_path(first.history)
        names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
        history = jax.tree.unflatten(structure, [stored[f"history.{name}"] for name in names])
        k, is_over = jnp.int32(front.iterations), int(front.status) != Status.RUNNING
        state = self.execute(PointAlgorithm._at, x[0], first.seed)
        status = jnp.int32(front.status) if is_over else state.status
        step = jnp.minimum(k + int(is_over), self.steps)
        return state._replace(step=step, moves=k, status=status, history=history)
