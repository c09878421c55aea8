"""`pareto_front`: scouts find the front, proposals fill it, thinning keeps it even, and a lack of
progress ends it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smgjax._host import backend
from smgjax._maths import archive as archives
from smgjax._maths import checks, random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import BLOCK, finite
from smgjax._maths.status import Status
from smgjax._maths.thinning import RAYS, extent
from smgjax._problem.evaluator import CHUNK_BYTES, Evaluator
from smgjax._problem.inputs import as_array
from smgjax._problem.loss import LARGE_BATCH
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function
from smgjax._problem.space import Space
from smgjax._search import limits, stopping, verdicts
from smgjax._search.loop import (
    STATIC,
    Appraisal,
    Candidates,
    OnTrueValues,
    State,
    end_round,
    feasible,
    first_state,
    values,
)
from smgjax._search.polish import polish
from smgjax._search.proposals import CURVE, SURFACE, Mix, propose
from smgjax._search.runner import Runner
from smgjax._search.scouts import Anchor, Scout, respawn
from smgjax._search.step_rules import Optimizer, QuasiNewton
from smgjax._search.trials import Descent, Gradients

SCOUT_VECTORS = 64  # as long as x, roughly, that a scout holds during a stage
PROPOSAL_SHARE = 3  # a round proposes a point for every so many that the list holds,
LEAST_PROPOSALS = 96  # and at least this many, so that the rarest kind has a few
TRIALS = 8  # of each scout in a round
OPTIMIZER_TRIALS, OPTIMIZER_STEPS = 4, 16  # an optimiser's steps are short, and need not all fall
PAIRS = 8  # of limited-memory BFGS, which customarily keeps 5 to 10
# The default `tol`, as a share of the spacing of the points. A surface's spacing is far wider.
CURVE_TOL, SURFACE_TOL = 1 / 50, 1 / 300


class Memory(NamedTuple):
    scouts: Scout
    anchors: Anchor
    scale: Array  # each objective's range over the front
    check: stopping.Check
    age: Array  # in rounds; less than the run's if that went on from a stored front


class Plan(NamedTuple):
    """What a round will ask about, and what that will cost."""

    proposals: Array
    scouts: Scout
    anchors: Anchor
    seed: Array
    evaluations: Array
    gradients: Array


def _with_scouts(state: State, scouts: Scout | None, anchors: Anchor | None) -> State:
    return state._replace(memory=state.memory._replace(scouts=scouts, anchors=anchors))


def _ranges(archive: Archive, candidates: Array, last: Array) -> Array:
    """Each objective's range over the front, or failing that how far the candidates lie above."""
    low, high = extent(archive.f, archive.size)
    highest = extent(jnp.where(jnp.isfinite(candidates), candidates, low), len(candidates))[1]
    scale = jnp.where(high > low, high, highest) - low
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, last)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive(OnTrueValues):
    """The `Method` of `pareto_front`."""

    descent: Descent
    rounds: Any
    tol: Any
    mix: Mix = field(metadata=STATIC)
    capacity: int = field(metadata=STATIC)
    proposals: int = field(metadata=STATIC)
    scouts: int = field(metadata=STATIC)
    limits: Array | None
    iterations_per_round = 1

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        return (self.descent.batch_size,)

    @property
    def functions(self) -> QuasiNewton | Optimizer:
        return self.descent.rule

    def bytes_needed(self, space: Space) -> dict[str, int]:
        copies, size = 3, space.dtype.itemsize  # before, during and after a stage
        sorting = 24 if space.m == 2 else BLOCK * (RAYS + 4)  # numbers for each row, roughly
        listed = (self.capacity + self.proposals) * (copies * space.n + sorting)
        # BFGS pairs, Jacobians and points
        vectors = 2 * (self.descent.rule.pairs + space.m + self.descent.constraints + 2)
        scouting = copies * self.scouts * vectors * space.n
        return {
            f"Lower capacity from {self.capacity:,}.": size * listed,
            "Use fewer variables, or smg or multi_gradient for one point.": size * scouting,
        }

    def begin(self, run: Runner, evaluator: Evaluator, key: Array) -> State:
        return run(Adaptive._first_state, self, evaluator.space, key)

    def _first_state(self, space: Space, key: Array) -> State:
        archive = Archive(
            x=jnp.zeros((self.capacity, space.n), space.dtype),
            f=jnp.full((self.capacity, space.m), jnp.inf, space.dtype),
            size=jnp.int32(0),
        )
        scout, anchor = self.descent.idle(space, space.x0)
        one = scout, anchor._replace(limits=self.limits)
        scouts, anchors = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.scouts, *a.shape)), one)
        memory = Memory(
            scouts=scouts,
            anchors=anchors,
            scale=jnp.ones(space.m, space.dtype),
            check=stopping.first_check(archive),
            age=jnp.int32(0),
        )
        return first_state(archive, memory, key, evaluations=0)

    def _trials(self, age: Any, size: Any) -> Any:
        """Scouts wait for a first list, which gives the objectives' scales, unless it is for them
        to find a feasible point."""
        return self.descent.trials * ((age > 0) & ((size > 0) | (self.descent.constraints > 0)))

    def advance(self, run: Runner, evaluator: Evaluator, state: State, most: Any) -> State:
        age, size = run.read(state.memory.age), run.read(state.archive.size)
        trials, xp = self._trials(age, size), checks.array_module((age, most))

        def one_round(_: Any, state: State) -> State:
            plan = run(Adaptive._plan, self, evaluator.space, state)
            proposals = feasible(run, evaluator, plan.proposals)
            f = values(run, evaluator, proposals)
            scouts = self.descent.descend(
                run, evaluator, plan.scouts, plan.anchors, trials, plan.seed
            )
            found = Candidates(
                x=(scouts.best.x, proposals),
                f=(scouts.best.f, f),
                evaluations=plan.evaluations,
                gradients=plan.gradients,
            )
            # The scouts go around this stage: on the host, each array that it returns takes time.
            state = run(end_round, self, _with_scouts(state, None, None), found)
            return _with_scouts(state, scouts, plan.anchors)

        # Once the scouts are out, nothing that steers the loop changes before the next check.
        to_next_check = stopping.WINDOW - age % stopping.WINDOW
        rounds = xp.where(trials > 0, xp.clip(most, 1, to_next_check), 1)
        return run.repeat(rounds, one_round, state)

    def _plan(self, space: Space, state: State) -> Plan:
        archive, memory = state.archive, state.memory
        seeds = random.split(random.fold(state.seed, state.round), 3)
        proposals = propose(space, archive, memory.scale, self.mix, self.proposals, seeds[0])
        last_try = memory.check.tries, memory.age % stopping.WINDOW == 0
        scouts, anchors = respawn(
            memory.scouts, memory.anchors, archive, memory.scale, proposals, seeds[1], last_try
        )
        judged = self._trials(memory.age, archive.size) * self.scouts
        return Plan(
            proposals=proposals.x,
            scouts=scouts,
            anchors=anchors,
            seed=seeds[2],
            evaluations=self.proposals + judged,
            gradients=judged * self.descent.gradients_per_trial,
        )

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        if self.limits is not None:
            f = jnp.where(finite(x)[:, None], f, jnp.inf)
            archive, f = limits.near(self.limits, archive, f)
        return archives.merge_evenly(archive, x, f, self.capacity)

    def review(self, state: State, f: Array) -> tuple[Memory, Array]:
        archive, memory, age = state.archive, state.memory, state.memory.age + 1
        scale, scouts = _ranges(archive, f, memory.scale), f[: self.scouts]
        if self.limits is not None:
            scouts = jnp.where(scouts <= self.limits, scouts, jnp.inf)
        check, stops = stopping.check(memory.check, archive, scale, scouts, age, self.tol)
        memory = memory._replace(scale=scale, check=check, age=age)
        return memory, jnp.where(stops, Status.CONVERGED, Status.RUNNING)

    def appraise(self, run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
        if evaluator.space.has_own_penalties and not briefly:
            state = polish(run, evaluator, state, state.memory.scale)
        return self.judged(run, Appraisal(state), state.memory.scouts)

    def judged(self, run: Runner, shown: Appraisal, scouts: Scout) -> Appraisal:
        """A list as the constraints and the limits leave it."""
        if scouts.best.faces is not None:
            status = run(verdicts.unless_infeasible, shown.state.status, scouts.best.faces)
            shown = shown._replace(state=shown.state._replace(status=status))
        return shown if self.limits is None else run(limits.acceptable, self.limits, shown)

    def shortfall(
        self, run: Runner, evaluator: Evaluator, shown: Appraisal, state: State
    ) -> str | None:
        archive, memory = state.archive, state.memory
        if int(shown.state.status) != Status.INFEASIBLE:
            return verdicts.still_moving(evaluator, archive, memory.check, self.tol, self.rounds)
        if int(archive.size):
            return verdicts.beyond_limits(evaluator, archive, self.limits)
        if int(memory.age) < 2:  # the scouts have not been out
            return f"{Status.INFEASIBLE.message} First of all, raise max_rounds."
        return verdicts.infeasible(evaluator, memory.scouts.best.faces)

    def begin_again(self, state: State, f: Array) -> Memory:
        """The memory for a list that was valued anew, from candidates that scored `f`. The scouts
        start afresh, and the next check of progress is a whole window away."""
        memory = state.memory
        scouts = memory.scouts._replace(largest_change=jnp.zeros_like(memory.scouts.radius))
        return memory._replace(
            scouts=scouts,
            scale=_ranges(state.archive, f, memory.scale),
            check=stopping.first_check(state.archive)._replace(patience=memory.check.patience),
            age=jnp.maximum(memory.age // stopping.WINDOW, 1) * stopping.WINDOW,
        )

    def lacks_gradient(self, space: Space, state: State) -> Array:
        best = state.memory.scouts.best
        is_level = (best.jacobian == 0).all(axis=(0, 2))
        if space.has_own_penalties:
            is_level &= (jax.vmap(space.penalty)(best.x) == 0).all(axis=0)
        varies = jnp.less(*extent(state.archive.f, state.archive.size))
        return (is_level & varies).any() & (state.memory.age > stopping.WINDOW)


def _count(problem: Problem) -> int:
    return 0 if problem.constraints is None else len(problem.constraints.is_equality)


def quasi_newton(
    problem: Problem, gradients: Gradients = Gradients.EXACT, size: int = 1
) -> Descent:
    rule = QuasiNewton(pairs=min(PAIRS, 2 * problem.num_variables))
    return Descent(
        rule, gradients, trials=TRIALS, steps=1, batch_size=size, constraints=_count(problem)
    )


def _descent(
    problem: Problem, optimizer: optax.GradientTransformation | None, batch_size: int | None
) -> Descent:
    if not problem.source.exact:
        gradients, batch_size = Gradients.SAMPLED, batch_size or 1
    elif optimizer is None or isinstance(problem.source, Function):
        gradients, batch_size = Gradients.EXACT, 1
    else:
        gradients, batch_size = Gradients.SVRG, batch_size or LARGE_BATCH
    if optimizer is None:
        return quasi_newton(problem, gradients, batch_size)
    rule = Optimizer.of(optimizer, problem.x0)
    return Descent(
        rule,
        gradients,
        OPTIMIZER_TRIALS,
        steps=OPTIMIZER_STEPS,
        batch_size=batch_size,
        constraints=_count(problem),
    )


def _scouts(problem: Problem, proposals: int) -> int:
    """Twice the front's 2m corners at least. An accelerator takes more than a CPU, as far as each
    has a proposal to start from and one pass evaluates them all."""
    state_bytes = SCOUT_VECTORS * problem.num_variables * problem.lower.dtype.itemsize
    side_by_side = CHUNK_BYTES // (problem.source.point_bytes + state_bytes)
    wanted = min(backend.widths().scouts, proposals, side_by_side)
    return max(wanted, backend.NARROW.scouts, 4 * problem.num_objectives)


def configure(
    problem: Problem,
    capacity: int,
    rounds: Any,
    tol: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    limits: Array | None = None,
) -> Adaptive:
    """The method for a problem. What is not given follows from its kind and sizes alone."""
    m, proposals = problem.num_objectives, max(capacity // PROPOSAL_SHARE, LEAST_PROPOSALS)
    if tol is None:
        tol = stopping.spacing(capacity, m) * (CURVE_TOL if m <= 2 else SURFACE_TOL)
    return Adaptive(
        descent=_descent(problem, optimizer, batch_size),
        rounds=as_array(rounds if checks.traced(rounds) else min(rounds, 2**31 - 1), jnp.int32),
        tol=as_array(tol, problem.lower.dtype),
        mix=CURVE if m == 2 else SURFACE,
        capacity=capacity,
        proposals=proposals,
        scouts=_scouts(problem, proposals),
        limits=limits,
    )
