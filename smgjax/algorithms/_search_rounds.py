"""The method of `pareto_front`. In each round,

1. proposals make new points from the list, where the front is sparse;
2. the local searches that have stalled start again, from a corner of the front or from a proposal;
3. each local search takes a few quasi-Newton trials on its own scalarisation of the objectives;
4. all these points are merged into the list, which is thinned to stay even;
5. every fifth round, the stopping rule judges the progress.

Once a surface has converged, each of its points is polished by a local search of its own. Then
a scan counts the local fronts, and the status says if there are too many to be sure of this one
(`_last_checks.py`).

With `choices`, half of the proposals tour the neighbouring designs (`_search/tour.py`).

It has the list and the rounds of Algorithm 2, but not its step: it solves no min-norm subproblem.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax import archives
from smgjax._descent import batches
from smgjax._descent.stationarity import stationarity
from smgjax._front import Front
from smgjax._host import devices, stages
from smgjax._host.stages import STATIC, Width, rare_stage, stage
from smgjax._maths import checks, random, rounding
from smgjax._maths.normalisation import extent
from smgjax._maths.status import Status, is_usual_end
from smgjax._problem import many, restoration
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._run import audit, messages, rounds
from smgjax._run.rounds import RoundInfo, Steps
from smgjax._run.solver import Runs, Traits
from smgjax._search import limits, progress
from smgjax._search.local import LocalSearch, Scalarisation, restart_stalled, with_roamers
from smgjax._search.mix import Mix
from smgjax._search.state import State
from smgjax._search.tour import Tour
from smgjax._search.trials import Descent, Gradients
from smgjax._types import Float, Int, PyTree, Seed
from smgjax.algorithms import _last_checks
from smgjax.archives import Archive
from smgjax.stopping import WINDOW

Blocks = tuple[Array, ...]  # of rows, which a stage joins


class Memory(NamedTuple):
    """What the search carries beside its list."""

    searches: LocalSearch
    targets: Scalarisation  # one for each
    scale: Array  # each objective's range over the front
    check: progress.Check
    age: Array  # in rounds; less than the run's if that went on from a stored front
    changed: Array | None = None  # on a tour, the age at which the list last improved
    # Over all the points that were valued, each objective's range and its `common_step`
    spread: Float = 0
    step: Float = 0


class Candidates(NamedTuple):
    """Points for the list, in one or more blocks of rows, and what they cost."""

    x: Blocks
    f: Blocks
    evaluations: Int
    gradients: Int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    merge: Callable[..., Archive]  # a rule like those of `smgjax.archives`
    stopping: Any  # and one like that of `smgjax.stopping`
    tol: Float
    rounds: Int  # the most
    limits: Array | None
    capacity: int = field(metadata=STATIC)
    local_searches: int = field(metadata=STATIC)
    confirms: bool = field(metadata=STATIC)  # that it has converged; not under a user's own rule
    tour: Tour | None = None  # of any choices


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Adaptive:
    """The search. A run is `init`, then `advance` by its `length`, then `result`."""

    evaluator: Evaluator
    space: Space  # the evaluator's, but where it can be with no trace of the user's names
    settings: Settings
    mix: Mix
    descent: Descent
    starts: Array | None
    residual: bool = field(metadata=STATIC)
    traits = Traits(finds="front", runs=Runs.IN_STAGES, has_envelope=True)

    def init(self, key: Array) -> State:
        state = empty_state(self.settings, self.descent, self.space, key)
        return state if self.starts is None else self.with_points(state, self.starts)

    def advance(self, state: State, count: Int) -> State:
        return advance(self.some_rounds, state, count)

    def step(self, state: State) -> tuple[State, RoundInfo]:
        after = self.advance(state, 1)
        size = self.descent.batch_size if self.descent.draws else None
        steps = last_steps(self.descent, after.memory.searches)
        samples = samples_between(self.evaluator, size, state.gradients, after.gradients)
        return after, rounds.described(state, after, steps, samples)

    def some_rounds(self, state: State, most: Int) -> State:
        """From one to `most` rounds: as many as cannot end the run before the last."""
        age = stages.read(state.memory.age)
        trials = _trials(self.descent, age, stages.read(state.archive.size))
        # Once the searches run, nothing that steers the loop changes before the next check.
        xp = checks.array_module((age, most))
        count = xp.where(trials > 0, xp.clip(most, 1, WINDOW - age % WINDOW), 1)
        return stages.repeat(count, lambda _, state: self.one_round(state, trials), state)

    def one_round(self, state: State, trials: Int) -> State:
        """Steps 1 to 5, with so many `trials` of each local search."""
        parts = self.mix, self.settings.tour, self.descent, self.space
        x, searches, targets, seed, cost = _plan(*parts, state)
        x = restoration.feasible(self.evaluator, x, self.settings.local_searches)
        f = many.values(self.evaluator, x)
        searches = self.descent.descend(self.evaluator, self.space, searches, targets, trials, seed)
        found = Candidates((searches.best.x, x), (searches.best.f, f), *cost)
        state = state._replace(archive=merged(self.settings, state.archive, found.x, found.f))
        return self.end_round(_with_searches(state, searches, targets), found)

    def end_round(self, state: State, found: Candidates) -> State:
        """Step 5. Its stage is not given the local searches, so one program serves every kind."""
        after = _judge_round(self.settings, _with_searches(state, None, None), found)
        return _with_searches(after, state.memory.searches, state.memory.targets)

    def listed(self, archive: Archive, x: Array, leaders: Any) -> Archive:
        """The list with these projected points. They go through the programs of a round, as its
        proposals would, beside the `leaders`, whose `x` and `f` stand for the local searches'."""
        width = Width(sum(self.mix.counts))
        for block in restoration.blocks(x, width) if stages.is_on_host() else [x]:
            block = restoration.feasible(self.evaluator, block, self.settings.local_searches)
            f = many.values(self.evaluator, block)
            archive = merged(self.settings, archive, (leaders.x, block), (leaders.f, f))
        return archive

    def with_points(self, state: State, x: Array) -> State:
        """Add points from outside the search, shape (rows, n), before any round."""
        x = _project(self.space, x)
        archive = self.listed(state.archive, x, leaders=state.memory.searches.best)
        return _counting(state._replace(archive=archive), len(x))

    def adopt(self, first: State, x: Array, iterations: Array) -> State:
        """Resume from the points that another release stored, as the last round's candidates."""
        return self.as_round(self.with_points(before_round(first, iterations), x))

    def as_round(self, state: State) -> State:
        """End a round that has no candidates of its own."""
        best = state.memory.searches.best
        return self.end_round(state, Candidates((best.x,), (best.f,), evaluations=0))

    def preview(self, state: State) -> Front:
        """The front so far, without the costly last checks."""
        return self.front_of(state, None)

    def front_of(self, state: State, error: Array | None) -> Front:
        front = _as_front(self.settings, self.descent, self.space, state, error)
        return rounds.shaped(front, self.evaluator.space)

    def result(self, state: State) -> Front:
        state = _last_checks.scanned(self, _last_checks.settled(self, state))
        return self.with_residual(audit.checked(self.evaluator, self.preview(state), state.seed))

    def with_residual(self, front: Front) -> Front:
        if not self.residual:
            return front
        rows = _flat(self.evaluator.space, front.x), front.mask
        return replace(front, residual=many.each(self.evaluator, stationarity, rows))

    def compile_ahead(self, state: State, pool: Executor) -> None:
        """Begin on the stages of the local searches, while the first round goes on without them."""
        searches, targets = state.memory.searches, state.memory.targets
        best = searches.best
        if self.descent.trials:
            many.ahead(pool, self.evaluator, self.descent.ask_to_judge(searches, state.seed))
            sampled = best.jacobian if self.descent.gradients is Gradients.SAMPLED else None
            told = many.Answer(best.f, best.jacobian, sampled)
            given = self.descent, self.space, targets, searches, state.seed, told, best.faces
            stages.ahead(pool, Descent.judge_all, *given)

    def warnings(self, call: Callable[..., Any], state: State, front: Front) -> list[str]:
        """What the user should know of the finished run. `call` is the `Solver`'s."""
        found = messages.of_search(self.evaluator, self.settings, state, front)
        return found + audit.warnings(call, self.evaluator, front, state.seed)

    def is_spent(self, state: State) -> Array:
        """Whether no round is left. A checkpoint that ended under a lower `max_rounds` goes on."""
        return state.round >= self.length

    @property
    def limits(self) -> Array | None:
        return self.settings.limits

    @property
    def capacity(self) -> int:
        return self.settings.capacity

    @property
    def length(self) -> Int:
        return self.settings.rounds

    @property
    def parts(self) -> PyTree:
        """The replaceable parts, whose code a checkpoint compares."""
        return self.descent.rule, self.mix.kinds, self.settings.merge, self.settings.stopping


def advance(some_rounds: Callable[[State, Int], State], state: State, count: Int) -> State:
    """Until the run ends, or for `count` rounds. Where it pauses changes no result."""
    last = stages.read(state.round) + count
    return stages.repeat_while(
        lambda now: (stages.read(now.status) == Status.RUNNING) & (stages.read(now.round) < last),
        lambda now: some_rounds(now, last - stages.read(now.round)),
        state,
    )


@rare_stage
def samples_between(evaluator: Evaluator, size: Float | None, before: Array, after: Array) -> Array:
    """The rows or draws between two counts of gradients, each on a batch of this size or exact."""
    evaluator = devices.unpadded(evaluator)
    sizes = None if size is None else batches.clip_sizes(evaluator, size)
    each = batches.count_samples(evaluator.source, sizes)
    return each * (after - before).astype(each.dtype)


@rare_stage
def before_round(state: State, round: Array) -> State:
    return state._replace(round=round - 1)


def _with_searches(
    state: State, searches: LocalSearch | None, targets: Scalarisation | None
) -> State:
    return state._replace(memory=state.memory._replace(searches=searches, targets=targets))


def _trials(descent: Descent, age: Int, size: Int) -> Int:
    """The trials of each local search in this round. There are none until a first list gives the
    objectives' scales, unless it is for the searches to find a feasible point."""
    return descent.trials * ((age > 0) & ((size > 0) | (descent.constraints > 0)))


@rare_stage
def _project(space: Space, x: Array) -> Array:
    return jax.vmap(space.project)(x)


@rare_stage
def _flat(space: Space, x: PyTree) -> Array:
    return jax.vmap(space.ravel)(x)


@rare_stage
def empty_state(settings: Settings, descent: Descent, space: Space, key: Array) -> State:
    rows, count = settings.capacity, settings.local_searches
    f = jnp.full((rows, space.m), jnp.inf, space.dtype)
    archive = Archive(jnp.zeros((rows, space.n), space.dtype), f, size=jnp.int32(0))
    ones = jnp.ones(space.m, space.dtype)
    roams = None if space.choices is None else jnp.array(space.choices.are_all)
    one = (
        descent.unstarted(space, space.x0),
        Scalarisation(0 * ones, ones, ones[0], settings.limits, roams),
    )
    searches, targets = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), one)
    memory = Memory(searches, targets, ones, progress.Check.first(archive), age=jnp.int32(0))
    memory = memory._replace(spread=0 * ones, step=jnp.inf * ones)
    memory = memory if settings.tour is None else memory._replace(changed=memory.age)
    return State.first(archive, memory, key)


@stage
def _plan(
    mix: Mix, tour: Tour | None, descent: Descent, space: Space, state: State
) -> tuple[Array, LocalSearch, Scalarisation, Seed, tuple[Int, Int]]:
    """Steps 1 and 2: the proposals, the local searches, their targets and seed, and the cost."""
    archive, (searches, targets, scale, check, age, *_) = state.archive, state.memory
    seeds = random.split(random.fold(state.seed, state.round), 3)
    if tour is None:
        proposals = mix.propose(space, archive, seeds[0])[:2]
    else:
        proposals = tour.propose(mix, space, archive, age, seeds[0])
    last_try = check.last_try, age % WINDOW == 0
    searches, targets = restart_stalled(
        searches, targets, archive, scale, proposals, seeds[1], last_try
    )
    if space.choices is not None and not space.choices.are_all:
        targets = with_roamers(searches, targets, seeds[1])
    trials = _trials(descent, age, archive.size) * len(searches.trial)
    cost = sum(mix.counts) + trials, trials * descent.gradients_per_trial
    return proposals[0], searches, targets, seeds[2], cost


@rare_stage
def _counting(state: State, evaluations: Int) -> State:
    return state.counting(evaluations)


@stage
def merged(settings: Settings, archive: Archive, blocks: Blocks, values: Blocks) -> Archive:
    """Step 4."""
    x, f = jnp.concatenate(blocks), jnp.concatenate(values)
    if settings.limits is not None:
        f = jnp.where(jnp.isfinite(x).all(axis=1, keepdims=True), f, jnp.inf)
        archive, f = limits.near(settings.limits, archive, f)
    return settings.merge(archive, x, f)


def ranges(archive: Archive, found: Candidates, last: Array) -> tuple[Array, Array]:
    """Each objective's range over the front, or failing that how far the candidates lie above its
    best; and the latter in any case."""
    f, (low, high) = jnp.concatenate(found.f), extent(archive.f, archive.size)
    above = extent(jnp.where(jnp.isfinite(f), f, low), len(f))[1] - low
    scale = jnp.where(high > low, high - low, above)
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, last), above


@stage
def _judge_round(settings: Settings, state: State, found: Candidates) -> State:
    """Step 5."""
    state, memory = state.counting(found.evaluations, found.gradients), state.memory
    (scale, above), age = ranges(state.archive, found, memory.scale), memory.age + 1
    step = jnp.minimum(memory.step, rounding.common_step(jnp.concatenate(found.f)))
    memory = memory._replace(spread=jnp.fmax(memory.spread, above), step=step)
    leaders = found.f[0][: settings.local_searches]
    if settings.limits is not None:
        leaders = jnp.where(leaders <= settings.limits, leaders, jnp.inf)
    rule = settings.stopping, settings.tol
    check, stops = progress.check(*rule, memory.check, state.archive, scale, leaders, age)
    if (tour := settings.tour) is not None and settings.confirms:
        changed = tour.last_change(memory.changed, memory.check, check, settings.tol, age)
        stops = tour.ends(stops, state.archive.size, age, changed)
        memory = memory._replace(changed=changed)
    state = state._replace(memory=memory._replace(scale=scale, check=check, age=age))
    return state.after_round(stops, Status.CONVERGED, settings.rounds)


@stage
def last_steps(descent: Descent, searches: LocalSearch) -> Steps:
    """Each local search's multi-gradient at its best point, with weights that sum to one."""
    best = searches.best
    weights = best.weights / best.weights.sum(axis=1, keepdims=True)
    sizes = jnp.full(weights.shape, descent.batch_size, jnp.int32) if descent.draws else None
    return Steps(~searches.is_new, weights, jnp.einsum("ki,kin->kn", weights, best.jacobian), sizes)


@rare_stage
def _as_front(
    settings: Settings, descent: Descent, space: Space, state: State, error: Array | None
) -> Front:
    """The list's points within the limits, and what constraints, gradients and rounding say of
    it."""
    (x, f, size), best = state.archive, state.memory.searches.best
    if best.faces is not None:  # an empty list is the objectives' fault only if some x is feasible
        is_infeasible = (state.status == Status.NO_FINITE_POINT) & ~best.faces.is_feasible.any()
        state = state.with_status(Status.INFEASIBLE, where=is_infeasible)
    if settings.limits is not None:
        is_within = state.archive.mask & (f <= settings.limits).all(axis=1)
        (x, error), f, within = archives.keep((x, error), f, is_within)
        has_failed = (within == 0) & (size > 0) & (state.status != Status.RUNNING)
        state = state._replace(archive=Archive(x, f, within))
        state = state.with_status(Status.INFEASIBLE, where=has_failed)
    is_blurred = is_usual_end(state.status) & _last_checks.is_blurred(space, descent, state)
    is_too_soon = (state.status == Status.BUDGET_SPENT) & (state.memory.age <= WINDOW)
    state = state.with_status(Status.BLURRED, where=is_blurred & ~is_too_soon)
    # An objective may well depend on choices alone.
    has_searched = ~state.memory.searches.is_new.all() & (space.choices is None)
    is_level = has_searched & (best.jacobian == 0).all(axis=(0, 2))
    if space.has_own_penalties:
        is_level &= (jax.vmap(space.penalty)(best.x) == 0).all(axis=0)
    varies = jnp.less(*extent(state.archive.f, state.archive.size))
    return rounds.front_of(
        state, space, (is_level & varies).any() & (state.memory.age > WINDOW), error
    )
