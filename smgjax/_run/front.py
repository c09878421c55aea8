"""The loop of a method that keeps a list of points. Each of its steps is a round."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from smgjax._front import Front, in_terms_of
from smgjax._host import devices, programs, reshaping, stages
from smgjax._host.stages import STATIC
from smgjax._maths import checks, derivatives
from smgjax._maths.status import Status
from smgjax._problem import nans
from smgjax._run.algorithm import BuiltIn
from smgjax._search.state import State
from smgjax.archives import Archive

NO_PAUSE = 2**31 - 1


class Steps(NamedTuple):
    """The last step of each chain or local search of a round, a row for each."""

    mask: Array  # True for the rows that are steps
    weights: Array
    direction: Array
    batch_size: Array | None


class RoundInfo(NamedTuple):
    """What one round did: the fields of `Steps`, zero outside `mask`, and the list's changes."""

    mask: Array
    weights: Array
    direction: Array
    batch_size: Array | None
    added: Array
    removed: Array


@stages.stage
def _describe(before: Archive, after: Archive, steps: Steps) -> RoundInfo:
    """A point has stayed if its values are in both lists, which sorting puts side by side."""

    def live(rows: Array) -> Array:
        return jnp.where(steps.mask[:, None], rows, 0)

    f, is_after = jnp.concatenate([before.f, after.f]), jnp.repeat(jnp.arange(2), len(after.f))
    order = jnp.lexsort((is_after, *f.T))
    f, is_after = f[order], is_after[order]
    is_pair = (f[1:] == f[:-1]).all(axis=1) & (is_after[1:] > is_after[:-1])
    stayed = jnp.sum(is_pair & jnp.isfinite(f[1:, 0]), dtype=jnp.int32)
    mask, (weights, direction, sizes) = steps.mask, jax.tree.map(live, steps[1:])
    return RoundInfo(mask, weights, direction, sizes, after.size - stayed, before.size - stayed)


@programs.jit
def _as_one_program(method: Callable[..., Any], algorithm: "FrontAlgorithm", *args: Any) -> Any:
    mesh = algorithm.evaluator.mesh
    algorithm = algorithm.on_mesh(mesh)  # `jit` forgets how closed-over data was split
    sharing = None if algorithm.evaluator.splits_rows else mesh
    return devices.on_each(method, sharing)(algorithm, *args)


@dataclass(frozen=True, eq=False, repr=False)
class FrontAlgorithm(BuiltIn):
    """A method gives `first_state`, `next_state`, `adopt` and `outcome`. Unless it
    `is_one_program`, they are made of stages."""

    footprint: tuple[tuple[str, int], ...] = field(metadata=STATIC)  # bytes, under their advice
    unit, iterations_per_round, draws_batches = "round", 1, False

    def next_state(self, state: State) -> tuple[State, Steps]:
        raise NotImplementedError

    def adopt(self, state: State, x: Array) -> State:
        """One round whose candidates are the points `x`, in place of a search."""
        raise NotImplementedError

    @property
    def length(self) -> Any:
        """The most rounds that it may run."""
        raise NotImplementedError

    def init(self, key: Array) -> State:
        return self.execute(FrontAlgorithm._first_shown, self.seed_words(key))

    def result(self, state: State) -> Front:
        front = self.execute(FrontAlgorithm._outcome_of_shown, state)
        return front._knowing(self.request and self.request.problem)

    # A user's state has a list of the sizes that were asked for, and the stages' may be padded.

    def _shown(self, state: State) -> State:
        return state.resized(self.capacity, self.evaluator.space.n)

    def _padded(self, state: State) -> State:
        return state.resized(self.rows, self.evaluator.search_space.n)

    def _first_shown(self, key: Array) -> State:
        return self._shown(self.first_state(key))

    def _outcome_of_shown(self, state: State) -> Front:
        return self.outcome(self._padded(state))

    def next_shown(self, state: State) -> tuple[State, Steps]:
        after, steps = self.next_state(self._padded(state))
        direction = reshaping.resized(steps.direction, self.evaluator.space.n)
        return self._shown(after), steps._replace(direction=direction)

    @property
    def capacity(self) -> int:
        raise NotImplementedError

    @property
    def rows(self) -> int:
        """Of the list's arrays."""
        return self.capacity

    def execute(self, method: Callable[..., Any], *args: Any) -> Any:
        """As one program under the caller's `jit` or `vmap`, and otherwise stage by stage."""
        algorithm = replace(self, request=None)
        if not checks.is_tracing(algorithm, args):
            return algorithm.from_host(method, *args)
        return self._named(
            derivatives.refused(partial(_as_one_program, Partial(method)), algorithm, *args)
        )

    def from_host(self, method: Callable[..., Any], *args: Any) -> Any:
        with stages.on_host((self, args), self.evaluator.mesh, self.evaluator.splits_rows):
            if not self.is_one_program:
                return self._named(method(self, *args))
            looks = jax.debug_nans.value and self.evaluator.mesh is None
            algorithm = replace(self, evaluator=replace(self.evaluator, reports_nans=looks))
            with nans.raising_reported() if looks else nullcontext():
                found = stages.call(method, algorithm, *args, effort=self.evaluator.effort)
            return self._named(found)

    def _named(self, found: Any) -> Any:
        return in_terms_of(self.evaluator, found) if type(found) is Front else found

    def described_step(self, state: State) -> tuple[State, RoundInfo]:
        after, steps = self.next_shown(state)
        return after, _describe(state.archive, after.archive, steps)

    def step_unless_done(self, state: State) -> tuple[State, RoundInfo]:
        take = partial(_as_one_program, Partial(FrontAlgorithm.described_step))

        def stay(self: FrontAlgorithm, state: State) -> tuple[State, RoundInfo]:
            with stages.inline():
                return state, jax.tree.map(jnp.zeros_like, jax.eval_shape(take, self, state)[1])

        if not stages.is_on_host():
            return lax.cond(self.done(state), stay, take, self, state)
        return self.described_step(state) if self.is_running(state) else stay(self, state)

    def is_running(self, state: State) -> Any:
        return stages.read(state.status) == Status.RUNNING

    def some_rounds(self, state: State, most: Any) -> State:
        """From one to `most` rounds: as many as cannot end the run before the last."""
        return self.next_state(state)[0]

    def advance(self, state: State, until: Any) -> State:
        """Run until the method stops, or round `until`. Where it pauses changes no result."""
        last = checks.array_module((until, self.length)).minimum(until, stages.read(self.length))
        return stages.repeat_while(
            lambda state: self.is_running(state) & (stages.read(state.round) < until),
            lambda state: self.some_rounds(state, last - stages.read(state.round)),
            state,
        )

    def whole_run(self, key: Array) -> Front:
        return self.outcome(self.advance(self.first_state(key), NO_PAUSE))

    # What follows is for `run`.

    def compiling_ahead(self, key: Array) -> AbstractContextManager[None]:
        if self.is_one_program or self.evaluator.mesh is not None:
            return nullcontext()
        return stages.rehearsed(type(self).whole_run, self, key)

    def preview(self, state: State) -> Front:
        """The front so far, without any costly last steps. If it `values_anew`, it is given short
        lists."""
        return self.outcome(state)

    def bytes_needed(self) -> dict[str, int]:
        return dict(self.footprint)

    def position(self, state: State) -> Array:
        return state.round

    def is_spent(self, state: State) -> Any:
        return state.round >= self.length

    def warnings(self, state: State, front: Front) -> list[str]:
        """What the user is owed beyond the status."""
        return []

    def counting_samples(self, first: State) -> State:
        """For `study`: the first state, ready for `samples_of_round`."""
        return first

    def samples_of_round(self, before: State, after: State) -> Any:
        """The rows or draws behind the gradients of one round."""
        raise NotImplementedError

    def as_front(self, front: Front) -> Front:
        return front

    def resume(self, first: State, x: Array, front: Front, stored: dict[str, Any]) -> State:
        """Another release's points are valued anew, as the candidates of the last round run."""
        last_round = np.int32(int(front.iterations) // self.iterations_per_round - 1)
        state = first._replace(
            round=jax.device_put(last_round),
            evaluations=front.evaluations,
            gradients=front.gradients,
        )
        return self.execute(type(self).adopt, state, x)
