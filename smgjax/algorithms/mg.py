"""The deterministic multi-gradient method: Algorithm 1 with exact gradients and a stopping test.
Unless it is given step sizes, it backtracks (Fliege and Svaiter, 2000)."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax import schedules
from smgjax._descent import trajectory
from smgjax._descent.batches import count_samples
from smgjax._descent.history import Run
from smgjax._descent.stationarity import feasible_weights
from smgjax._descent.trajectory import Record, State, StepInfo
from smgjax._host.stages import STATIC
from smgjax._maths import checks, qp, random
from smgjax._maths.qp import norm
from smgjax._maths.random import Draws
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_published
from smgjax._run.solver import Request, Solver, Traits
from smgjax._types import Float, Int, PyTree, Seed, StepSize
from smgjax.algorithms import _options
from smgjax.algorithms.smg import Iterate, Kernel, kernel_for

ARMIJO = 1e-4  # the share of the predicted decrease that every objective must show
HALVINGS = 60  # at most: more than a float64's 53 bits of precision


class Trial(NamedTuple):
    """One step size that backtracking has tried."""

    x: Array
    weights: Array
    size: Array
    falls: Array  # whether every objective fell enough
    halvings: Array


def backtrack(
    evaluator: Evaluator, x: Array, f: Array, last_size: Array
) -> tuple[Array, StepInfo, Array]:
    """Halve the step, from twice the last one, until every objective falls enough. Returns the
    point, the step, and whether any step did."""
    space, jacobian = evaluator.space, evaluator.differentiate(x)[1]

    def attempt(last: Trial) -> Trial:
        size = last.size / 2
        if space.bounded or space.euclidean:
            weights = feasible_weights(space, x, jacobian, size)[0]
        else:
            weights = qp.solve(jacobian).weights
        trial = space.project(x - size * qp.combine(weights, jacobian), size)
        enough = evaluator.value(trial) <= f - ARMIJO * jnp.sum((trial - x) ** 2) / size
        return Trial(trial, weights, size, enough.all(), last.halvings + 1)

    start = Trial(x, jnp.zeros_like(f), 4 * last_size, jnp.array(False), jnp.array(0))
    trial, weights, size, falls, _ = lax.while_loop(
        lambda last: ~last.falls & (last.halvings < HALVINGS), attempt, start
    )
    samples = count_samples(evaluator.source, None)
    return trial, StepInfo(weights, qp.combine(weights, jacobian), size, None, samples), falls


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MG:
    """The method, with the functions of `SMG`. Without a `kernel` it backtracks, and the state's
    `memory` is then the last step size."""

    evaluator: Evaluator
    kernel: Kernel | None
    tol: Float
    record: Record = field(metadata=STATIC)
    traits = Traits(finds="point")

    def init(self, key: Array) -> State:
        space = self.evaluator.space
        return self.starting_at(space.project(space.x0), random.seed(key))

    def advance(self, state: State, count: Int) -> State:
        return lax.fori_loop(0, count, lambda _, state: self.next_state(state)[0], state)

    def next_state(self, state: State) -> tuple[State, StepInfo]:
        space, zero = self.evaluator.space, jnp.zeros((), self.evaluator.space.dtype)
        no_weights = jnp.zeros(space.m, space.dtype)
        no_step = StepInfo(no_weights, 0 * space.x0, zero, None, jnp.float32(0))
        rest = state._replace(history=None)  # under `vmap`, a branch copies all that it returns
        rest, info, length = lax.cond(
            state.status == Status.RUNNING, self._try, lambda s: (s, no_step, zero), rest
        )
        state = rest._replace(history=state.history)
        return trajectory.logged(self.record, state, info, length), info

    def _try(self, state: State) -> tuple[State, StepInfo, Array]:
        """Take a step, unless the projected direction is within `tol`. Also returns its norm."""
        space, x = self.evaluator.space, self.evaluator.space.ravel(state.x)
        if self.kernel is None:
            assert state.f is not None
            trial, info, falls = backtrack(self.evaluator, x, state.f, state.memory)
            memory: PyTree = info.step_size
        else:
            point = Iterate(x, state.memory)
            point, info = self.kernel.step(self.evaluator, state.step, Draws(state.seed), point)
            trial, memory, falls = point.x, point.memory, jnp.array(True)
        size = info.step_size
        length = norm(space.residual(x, info.direction, jnp.where(size > 0, size, 1)))
        has_stalled = ~falls | (size > 0) & (trial == x).all()
        ends = [length <= self.tol, has_stalled], [Status.CONVERGED, Status.STALLED]
        end = jnp.select(*ends, Status.RUNNING)
        return trajectory.moved(self.evaluator, state, trial, memory, end), info, length

    def step(self, state: State) -> tuple[State, StepInfo]:
        return trajectory.unless_done(state, *self.next_state(state))

    def result(self, state: State) -> Run:
        return trajectory.result(self.evaluator, state)

    def starting_at(self, x: Array, seed: Seed) -> State:
        memory: PyTree = jnp.asarray(1 / 2, x.dtype)  # so that the first step size to be tried is 1
        if self.kernel is not None:
            memory = self.kernel.first_memory(self.evaluator, x, Draws(seed))
        return trajectory.first(self.evaluator, self.record, x, seed, memory)

    @property
    def length(self) -> int:
        return self.record.steps


def mg(
    problem: Problem,
    steps: int = 1000,
    *,
    x0: PyTree = None,
    step_size: StepSize | None = None,
    tol: float = 1e-5,
    record: tuple[str, ...] = ("f",),
) -> Solver:
    """The deterministic method, with the options of `smgjax.mg`. It ignores its key.

    >>> import jax, smgjax
    >>> smgjax.run(smgjax.algorithms.mg(smgjax.problems.get("MOP1")), jax.random.key(0)).message
    'Converged.'
    """
    check_published(problem, "mg")
    problem, steps = _options.starting_at(problem, x0), checks.whole("steps", steps)
    record = _options.record(problem, steps, record)
    checks.positive("tol", tol, or_zero=True)
    sizes = None if step_size is None else schedules.tabulate("step_size", step_size, steps)
    evaluator, kernel = kernel_for(problem, sizes, _options.EXACT)
    given = {"solver or capacity": f"mg {steps} {record}", "step_size": sizes, "tol": tol}
    kernel_if_any = None if sizes is None else replace(kernel, is_branchless=True)
    method = MG(evaluator, kernel_if_any, tol, Record(steps, record, tracks_f=True))
    return Solver(method, Request.of(problem, given))
