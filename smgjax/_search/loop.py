"""The one loop behind every front: propose → descend → evaluate → merge."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from smgjax._host import devices
from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.status import Status
from smgjax._problem.flat import Flat
from smgjax._problem.problem import Problem

STATIC = {"static": True}  # marks the fields of a method that fix shapes
_FAR = 1e12  # times a variable's scale


class State(NamedTuple):
    """All that a run carries from round to round. `memory` belongs to the method."""

    archive: Archive
    memory: Any
    seed: Array
    round: Array
    status: Array
    evaluations: Array
    gradients: Array


class Candidates(NamedTuple):
    """What descent hands on: points, how many are live, and what finding them cost."""

    x: Array
    count: Any
    memory: Any
    evaluations: Any
    gradients: Any


class Method(Protocol):
    """The parts of a solver. It is a pytree: shapes are static and other settings traced."""

    @property
    def rounds(self) -> Any:
        """The most rounds that it may run."""

    @property
    def iterations_per_round(self) -> int: ...

    def settings(self) -> dict[str, Any]:
        """The options, by name, that a resumed run must share with the first."""

    def memory(self, flat: Flat) -> dict[str, int]:
        """About how many bytes each part takes, under the advice that would shrink it."""

    def init(self, flat: Flat, seed: Array) -> tuple[Archive, Any, int]:
        """The first list, the first memory, and the evaluations spent on them."""

    def propose(self, flat: Flat, state: State, seed: Array) -> Any: ...

    def descend(self, flat: Flat, state: State, proposals: Any, seed: Array) -> Candidates: ...

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive: ...

    def blind(self, state: State) -> Array | bool:
        """Whether some objective has offered no gradient anywhere."""

    def review(self, state: State, f: Array) -> tuple[Any, Array]:
        """The memory and status after a round whose candidates scored `f`."""


def evaluate(flat: Flat, x: Array, count: Array | int) -> Array:
    """The objectives of the first `count` points, and infinity for the rest."""
    if isinstance(count, int):
        return flat.map(flat.value, x, count, min(count, 1024))
    f = flat.map(flat.value, x, count, 64)  # small chunks, to stop soon after `count`
    return jnp.where(jnp.arange(len(x))[:, None] < count, f, jnp.inf)


@jax.jit
def values(problem: Problem, x: Array) -> Array:
    """The objectives of flat points."""
    return evaluate(Flat(problem), x, len(x))


def _count(total: Array, more: Any) -> Array:
    """The sum, which stops at the largest int32."""
    return total + jnp.minimum(jnp.int32(more), 2**31 - 1 - total)


def init(method: Method, flat: Flat, key: Array, starts: Array | None) -> State:
    seed = random.seed(key)
    archive, memory, spent = method.init(flat, random.fold(seed, 0))
    if starts is not None:
        x = jax.vmap(flat.project)(starts)
        archive, spent = method.merge(archive, x, evaluate(flat, x, len(x))), spent + len(x)
    zero = jnp.int32(0)
    state = State(
        archive, memory, random.fold(seed, 1), zero, zero + Status.RUNNING, zero + spent, zero
    )
    return jax.tree.map(lambda a: a.astype(a.dtype), state)  # no weak types: every chunk is alike


@partial(jax.jit, static_argnames="mesh")
def advance(
    method: Method, problem: Problem, state: State, until: Array | int, mesh: Mesh | None
) -> State:
    """Run rounds until the method stops or round `until`. Where it pauses changes no result."""
    return devices.on_each(partial(_advance, mesh), mesh)(method, problem, state, until)


def _advance(
    mesh: Mesh | None, method: Method, problem: Problem, state: State, until: Array
) -> State:
    flat = Flat(problem, mesh)

    def one_round(state: State) -> State:
        seed = random.fold(state.seed, state.round)
        proposals = method.propose(flat, state, random.fold(seed, 0))
        found = method.descend(flat, state, proposals, random.fold(seed, 1))
        f = evaluate(flat, found.x, found.count)
        state = state._replace(
            archive=method.merge(state.archive, found.x, f),
            memory=found.memory,
            round=state.round + 1,
            evaluations=_count(state.evaluations, found.evaluations + found.count),
            gradients=_count(state.gradients, found.gradients),
        )
        memory, status = method.review(state, f)
        spent = (status == Status.RUNNING) & (state.round >= method.rounds)
        status = jnp.where(spent, Status.BUDGET_SPENT, status)
        empty = (status != Status.RUNNING) & (state.archive.size == 0)
        status = jnp.where(empty, Status.NO_FINITE_POINT, status)
        return state._replace(memory=memory, status=status.astype(jnp.int32))

    return lax.while_loop(
        lambda s: (s.status == Status.RUNNING) & (s.round < until), one_round, state
    )


def outcome(method: Method, flat: Flat, state: State) -> Array:
    """The status to report: that of the loop, unless the front cannot be trusted."""
    far = state.archive.mask[:, None] & (jnp.abs(state.archive.x - flat.x0) > _FAR * flat.scale)
    status = jnp.where(method.blind(state), Status.NO_GRADIENT, state.status)
    status = jnp.where(far.any(), Status.UNBOUNDED, status)
    return jnp.where(state.status == Status.RUNNING, state.status, status).astype(jnp.int32)
