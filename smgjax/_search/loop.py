"""The one loop behind every front: a method finds candidates, and they are merged into the list."""

from typing import Any, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import checks, random
from smgjax._maths.archive import Archive
from smgjax._maths.faces import Faces
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Ask, Evaluator
from smgjax._problem.restoration import feasible_rows, restore
from smgjax._problem.space import Space
from smgjax._search.runner import Runner

STATIC = {"static": True}  # marks the fields of a method that fix shapes
RUNAWAY = 1e12  # times its scale from x0, a variable has left for infinity


class State(NamedTuple):
    """All that a run carries from round to round. `memory` belongs to the method.

    A round's random numbers follow from `seed` and its number, so a run can pause anywhere.
    """

    archive: Archive
    memory: Any
    seed: Array
    round: Array
    status: Array
    evaluations: Array
    gradients: Array


class Candidates(NamedTuple):
    """What a round has found, in one or more blocks of rows, and what that cost."""

    x: tuple[Array, ...]
    f: tuple[Array, ...]
    evaluations: Any
    gradients: Any


Intake = tuple[State, Candidates]


class Appraisal(NamedTuple):
    """A list as it is shown to the user."""

    state: State
    error: Array | None = None  # the standard errors of its values, if they are estimates


class Method(Protocol):
    """The parts of a solver. It is a pytree: shapes are static and other settings traced."""

    @property
    def rounds(self) -> Any:
        """The most rounds that it may run."""

    @property
    def iterations_per_round(self) -> int: ...

    @property
    def capacity(self) -> int: ...

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        """Those for which the evaluator must be ready."""

    @property
    def functions(self) -> Any:
        """A pytree with any functions of the user's that it holds."""

    def bytes_needed(self, space: Space) -> dict[str, int]:
        """About how much memory each part takes, under the advice that would shrink it."""

    def begin(self, run: Runner, evaluator: Evaluator, key: Array) -> State: ...

    def take_in(self, run: Runner, evaluator: Evaluator, state: State, x: Array) -> Intake:
        """Points from outside the search as candidates, and the state that is ready for them."""

    def advance(self, run: Runner, evaluator: Evaluator, state: State, most: Any) -> State:
        """From one to `most` rounds, each of which asks, is told, and passes on to `end_round`."""

    def is_spent(self, state: State) -> Any:
        """Whether the budget allows no further round."""

    def appraise(self, run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
        """The list with its true values. If that is costly, `briefly` allows a part of it."""

    def shortfall(
        self, run: Runner, evaluator: Evaluator, shown: Appraisal, state: State
    ) -> str | None:
        """A warning, if a run that spent its budget or found no feasible point owes one."""

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive: ...

    def review(self, state: State, f: Array) -> tuple[Any, Array]:
        """The memory and status after a round whose candidates scored `f`."""

    def lacks_gradient(self, space: Space, state: State) -> Array | bool:
        """Whether some objective has offered no gradient anywhere."""


def first_state(archive: Archive, memory: Any, key: Array, evaluations: int) -> State:
    state = State(
        archive=archive,
        memory=memory,
        seed=random.fold(random.seed(key), 1),
        round=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
        evaluations=jnp.int32(evaluations),
        gradients=jnp.int32(0),
    )
    return jax.tree.map(lambda a: a.astype(a.dtype), state)  # a weak type would compile apart


def _saturating_add(total: Array, more: Any) -> Array:
    return total + jnp.minimum(jnp.int32(more), jnp.iinfo(jnp.int32).max - total)


def count_work(state: State, evaluations: Any, gradients: Any) -> State:
    return state._replace(
        evaluations=_saturating_add(state.evaluations, evaluations),
        gradients=_saturating_add(state.gradients, gradients),
    )


def admit(method: Method, state: State, found: Candidates) -> State:
    x, f = jnp.concatenate(found.x), jnp.concatenate(found.f)
    chex.assert_shape(x, (len(f), state.archive.x.shape[1]))
    chex.assert_shape(f, (len(x), state.archive.f.shape[1]))
    state = count_work(state, found.evaluations, found.gradients)
    return state._replace(archive=method.merge(state.archive, x, f))


def end_round(method: Method, state: State, found: Candidates) -> State:
    """Merge the candidates into the list, and decide whether to go on."""
    state = admit(method, state, found)._replace(round=state.round + 1)
    memory, status = method.review(state, jnp.concatenate(found.f))
    spent = (status == Status.RUNNING) & method.is_spent(state)
    status = jnp.where(spent, Status.BUDGET_SPENT, status)
    empty = (status != Status.RUNNING) & (state.archive.size == 0)
    status = jnp.where(empty, Status.NO_FINITE_POINT, status)
    return state._replace(memory=memory, status=status.astype(jnp.int32))


def _project(space: Space, x: Array) -> Array:
    return jax.vmap(space.project)(x)


def values(run: Runner, evaluator: Evaluator, x: Array, count: Array | None = None) -> Array:
    return run(Evaluator.tell, evaluator, Ask(x, count, values=True)).f


def feasible(run: Runner, evaluator: Evaluator, x: Array) -> Array:
    """Points that were projected already, brought to meet any constraints too, or else NaN."""
    if evaluator.constraints is None:
        return x
    return run(feasible_rows, evaluator.constraints, evaluator.space, x)


def restored(run: Runner, evaluator: Evaluator, x: Array) -> tuple[Array, Faces | None]:
    """As `feasible`, with the constraints there. Where it fails, they say so and x stays finite."""
    if evaluator.constraints is None:
        return x, None
    faces = run(restore, evaluator.constraints, evaluator.space, x)
    return faces.x, faces


def given(run: Runner, evaluator: Evaluator, x: Array) -> Candidates:
    x = feasible(run, evaluator, run(_project, evaluator.space, x))
    f = values(run, evaluator, x)
    return Candidates(x=(x,), f=(f,), evaluations=len(x), gradients=0)


class OnTrueValues:
    """The parts that are the same for all methods whose list holds the objectives' own values."""

    def take_in(self, run: Runner, evaluator: Evaluator, state: State, x: Array) -> Intake:
        return state, given(run, evaluator, x)

    def is_spent(self: Any, state: State) -> Any:
        return state.round >= self.rounds

    def appraise(self, run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
        return Appraisal(state)

    def shortfall(
        self, run: Runner, evaluator: Evaluator, shown: Appraisal, state: State
    ) -> str | None:
        return None


def add_starts(run: Runner, method: Method, evaluator: Evaluator, state: State, x: Array) -> State:
    return run(admit, method, *method.take_in(run, evaluator, state, x))


def adopt(run: Runner, method: Method, evaluator: Evaluator, state: State, x: Array) -> State:
    """One round whose candidates are the points `x`, in place of a search."""
    return run(end_round, method, *method.take_in(run, evaluator, state, x))


def advance(run: Runner, method: Method, evaluator: Evaluator, state: State, until: Any) -> State:
    """Run rounds until the method stops or round `until`. Where it pauses changes no result."""
    last = checks.array_module((until, method.rounds)).minimum(until, run.read(method.rounds))

    def goes_on(state: State) -> Any:
        return (run.read(state.status) == Status.RUNNING) & (run.read(state.round) < until)

    def some_rounds(state: State) -> State:
        return method.advance(run, evaluator, state, last - run.read(state.round))

    return run.repeat_while(goes_on, some_rounds, state)


def outcome(method: Method, space: Space, state: State) -> Array:
    """The status to report: that of the loop, unless the front cannot be trusted."""
    far = jnp.abs(state.archive.x - space.x0) > RUNAWAY * space.scale
    status = jnp.where(method.lacks_gradient(space, state), Status.NO_GRADIENT, state.status)
    status = jnp.where((far & state.archive.mask[:, None]).any(), Status.UNBOUNDED, status)
    stands = (state.status == Status.RUNNING) | (state.status == Status.INFEASIBLE)
    return jnp.where(stands, state.status, status).astype(jnp.int32)
