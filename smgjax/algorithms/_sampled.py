"""`pareto_front` on a sampler or on large data: `Adaptive`, on a small sample that is corrected
now and then, as in SVRG. The samples grow as the front sharpens, as in section 5.3 of the paper.

A run has converged when the search has settled, and a correction then finds nothing to gain, on
draws enough to hold a sampler's tails. The list holds the values of the corrected sample; a front
is given true ones.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax import archives
from smgjax._front import Front
from smgjax._host import stages
from smgjax._host.stages import rare_stage
from smgjax._maths import checks, dominance, random
from smgjax._maths.dominance import finite
from smgjax._maths.status import Status
from smgjax._problem import expectation, many, probes, slopes
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sample import Correction, Sample
from smgjax._problem.space import Space
from smgjax._run import audit, messages, rounds
from smgjax._run.rounds import RoundInfo
from smgjax._search import correction, progress
from smgjax._search.correction import Corrected, Plan
from smgjax._search.growth import Growth, Phase, Sizes
from smgjax._search.state import State
from smgjax._search.trials import Descent
from smgjax._types import Float, Int, PyTree, Seed
from smgjax.algorithms import _last_checks
from smgjax.algorithms import _search_rounds as search
from smgjax.algorithms._search_rounds import Adaptive, Candidates, Settings
from smgjax.archives import Archive
from smgjax.stopping import WINDOW

# A survey looks for rare outcomes at some points of the list. One that multiplies a variable cannot
# be seen where that variable is zero, so a quarter of them move by this share of the box.
ASIDE = np.where(np.arange(probes.PROBES) < 3 * probes.PROBES // 4, 0, 0.05)


class Memory(NamedTuple):
    search: Any  # that of `Adaptive`
    sample: Sample
    sizes: Sizes


def _inner(state: State) -> State:
    """The state as `Adaptive` knows it."""
    return state._replace(memory=state.memory.search)


def _outer(inner: State, memory: Memory) -> State:
    """A state of `Adaptive`, with the sample and the sizes of `memory`."""
    return inner._replace(memory=memory._replace(search=inner.memory))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Sampled:
    """The search on a sample. A run is `init`, then `advance` by its `length`, then `result`."""

    evaluator: Evaluator
    search: Adaptive  # with no evaluator of its own
    descent: Descent  # of a correction's local searches
    growth: Growth
    exact_tol: Float  # for the search, if it has to go on to all the rows
    traits = Adaptive.traits._replace(values_anew=True)

    def _on(self, sample: Sample | None) -> Adaptive:
        """The search on a sample, or on all the rows."""
        return replace(self.search, evaluator=self.evaluator.on(sample))

    def init(self, key: Array) -> State:
        settings, space, starts = self.search.settings, self.search.space, self.search.starts
        state = search.empty_state(settings, self.search.descent, space, key)
        memory = Memory(None, *_first_sample(settings, self.growth, space, state.seed))
        state = _outer(state, memory)
        return state if starts is None else self._with_points(state, starts)

    def advance(self, state: State, count: Int) -> State:
        return search.advance(self.some_rounds, state, count)

    def step(self, state: State) -> tuple[State, RoundInfo]:
        """Its samples are the search's. The passes that correct the sample are left out."""
        after, descent = self.advance(state, 1), self.search.descent
        sample, sizes = state.memory.sample, state.memory.sizes
        size = descent.batch_size
        if not descent.draws:
            is_exact = stages.read(sizes.phase) == Phase.ALL_ROWS
            size = stages.read(sample.blocks) * float(sample.block_size)
            size = checks.array_module(size).where(is_exact, np.inf, size)
        samples = search.samples_between(self.evaluator, size, state.gradients, after.gradients)
        steps = search.last_steps(descent, after.memory.search.searches)
        return after, rounds.described(state, after, steps, samples)

    def some_rounds(self, state: State, most: Int) -> State:
        """From one to `most` rounds of the present phase: the search on the sample, a correction,
        or the search on all the rows."""
        sizes, xp = state.memory.sizes, checks.array_module((state, most))
        phase = stages.read(sizes.phase)
        until_due = stages.read(sizes.due) - stages.read(state.round)

        def go_on(method: Adaptive, state: State, most: Int) -> State:
            after = method.some_rounds(_inner(state), most)
            status, sizes = self.growth.after_search(state.memory.sizes, after)
            return _outer(after._replace(status=status), state.memory._replace(sizes=sizes))

        def on_sample(state: State) -> State:
            return go_on(self._on(state.memory.sample), state, xp.clip(until_due, 1, most))

        def on_all_rows(state: State) -> State:
            settings = replace(self.search.settings, tol=self.exact_tol)
            return go_on(replace(self._on(None), settings=settings), state, most)

        state = stages.when(phase == Phase.SEARCH, on_sample, state)
        state = stages.when(phase == Phase.CORRECT, self._correcting_round, state)
        is_on_data = self.growth.rows is not None
        return stages.when(phase == Phase.ALL_ROWS, on_all_rows, state) if is_on_data else state

    def _correct(self, state: State) -> Corrected:
        """A new sample, corrected at some points of the list, and what those gain on it."""
        settings, evaluator = self.search.settings, self.evaluator
        plan = _plan(settings, self.growth, self.search.space, state)
        now, listed = evaluator.on(state.memory.sample), (state.archive, state.memory.search.scale)
        return correction.correct(
            self.descent, now, self.search.space, plan, *listed, self.growth.tol, settings.limits
        )

    def _surveyed(self, state: State) -> State:
        """Learn from many fresh draws at a few points how many it takes to hold the tails."""
        sample, x = _plan_survey(self.growth, self.search.space, state)
        found = expectation.moments(self.evaluator, sample, x)
        sizes = self.growth.after_survey(state.memory.sizes, found, state.archive.f)
        return state._replace(memory=state.memory._replace(sizes=sizes))

    def _correcting_round(self, state: State) -> State:
        """Correct the sample. Unless that ends the run, value the list anew."""
        if self.growth.rows is None:  # only a correction of a settled list can end the run
            state = stages.when(stages.read(state.memory.sizes.is_settled), self._surveyed, state)
        settings, evaluator, found = self.search.settings, self.evaluator, self._correct(state)
        state, is_last = _after_correction(settings, self.growth, self.descent, state, found)
        goes_on = stages.read(is_last) == 0  # to move a list that has settled would tear holes

        def move_list(state: State) -> State:
            moved = self._on(found.sample).listed(_emptied(state.archive), found.moved_list, found)
            return _with_new_list(state, found, moved)

        def value_exactly(state: State) -> State:
            x, none = state.archive.x, _emptied(state.archive)
            exact = search.merged(settings, none, (x,), (many.values(evaluator, x),))
            return _with_new_list(state, found, exact)

        phase = stages.read(state.memory.sizes.phase)
        state = stages.when(goes_on & (phase != Phase.ALL_ROWS), move_list, state)
        if self.growth.rows is None:
            return state
        return stages.when(goes_on & (phase == Phase.ALL_ROWS), value_exactly, state)

    def _with_points(self, state: State, x: Array) -> State:
        """The sample is corrected at the given points, or it would prefer its own to true ones."""
        settings, memory = self.search.settings, state.memory
        first = self._on(memory.sample).with_points(_inner(state), x)
        plan = _plan(settings, self.growth, self.search.space, _outer(first, memory))
        sample = correction.anchored(self.evaluator, plan)
        inner = self._on(sample).with_points(_inner(state), x)
        return _outer(inner, memory._replace(sample=sample))

    def adopt(self, first: State, x: Array, iterations: Array) -> State:
        state = self._with_points(search.before_round(first, iterations), x)
        return _outer(self.search.as_round(_inner(state)), state.memory)

    def preview(self, state: State) -> Front:
        return self._valued(_inner(state), _all_points(state.archive), budget=0)

    def _settled(self, state: State) -> State:
        """Polish a surface, on the values that the list holds: the sample's, or the exact ones."""
        on_sample = partial(_last_checks.settled, self._on(state.memory.sample))
        if self.growth.rows is None:
            return on_sample(_inner(state))
        phase = stages.read(state.memory.sizes.phase)
        inner = stages.when(phase != Phase.ALL_ROWS, on_sample, _inner(state))
        on_all_rows = partial(_last_checks.settled, self._on(None))
        return stages.when(phase == Phase.ALL_ROWS, on_all_rows, inner)

    def result(self, state: State) -> Front:
        inner = self._settled(state)
        front = self._valued(inner, _all_points(inner.archive), self.length)
        front = audit.checked(self.evaluator, front, state.seed, state.memory.sizes.tail_blocks)
        is_exact = front.error is None or not self.residual
        sample = None if is_exact else expectation.for_residuals(state.seed)
        return self._on(sample).with_residual(front)

    def _valued(self, state: State, x: Array, budget: Int) -> Front:
        """The front of these points, on all the rows, or on the fresh draws that a `budget` of so
        many rounds allows."""
        if self.growth.rows is not None:
            state, error = _with_exact_values(state, x, many.values(self.evaluator, x)), None
        else:
            seed = rare_stage(random.successor)(state.seed)  # no round draws from it
            estimate = expectation.estimate(self.evaluator, x, seed, self.growth.tol, budget)
            state, error = _with_estimates(state, x, estimate)
        return self._on(None).front_of(state, error)

    def compile_ahead(self, state: State, pool: Executor) -> None:
        """Begin on the evaluations of the corrections and the result, while the search goes on."""
        evaluator, sample, listed = self.evaluator, state.memory.sample, state.archive.x
        self._on(sample).compile_ahead(_inner(state), pool)
        if self.growth.rows is not None:
            anchors = state.memory.search.searches.trial
            many.ahead(pool, evaluator, many.Ask(anchors, values=True, jacobians=True))
            many.ahead(pool, evaluator.on(sample), correction.is_mean, anchors)
            many.ahead(pool, evaluator, many.Ask(listed, values=True))
            return
        few = jax.ShapeDtypeStruct((probes.PROBES, listed.shape[1]), listed.dtype)
        for x in (few, listed):
            many.ahead(pool, evaluator.on(sample), expectation.moments_at, x)
        small = replace(sample, block_size=slopes.BLOCK_SIZE)
        many.ahead(pool, evaluator.on(small), slopes.residuals_at, few, few)

    def _lags(self, call: Callable[..., Any], state: State) -> bool:
        """Whether a run that converged falls short in its polish."""
        if int(state.status) != Status.CONVERGED:
            return False
        return int(call(Sampled._settled, state).status) == Status.BUDGET_SPENT

    def warnings(self, call: Callable[..., Any], state: State, front: Front) -> list[str]:
        settings, inner, sizes = self.search.settings, _inner(state), state.memory.sizes
        may_lack_draws = front.error is not None and int(front.status) == Status.BUDGET_SPENT
        if not may_lack_draws or self._lags(call, state):
            of_audit = audit.warnings(call, self.evaluator, front, state.seed, sizes.tail_blocks)
            return messages.of_search(self.evaluator, settings, inner, front) + of_audit
        gain = call(Sampled._correct, state).gain
        lacks_tails = bool(sizes.tail_blocks > self.growth.most_blocks)
        return messages.of_draws(settings, inner, front, gain, self.growth.tol, lacks_tails)

    def is_spent(self, state: State) -> Array:
        return self.growth.is_spent(state.memory.sizes, state.round)

    @property
    def residual(self) -> bool:
        return self.search.residual

    @property
    def limits(self) -> Array | None:
        return self.search.limits

    @property
    def capacity(self) -> int:
        return self.search.capacity

    @property
    def length(self) -> Int:
        return self.search.length

    @property
    def parts(self) -> PyTree:
        return self.search.parts


def _sample(settings: Settings, growth: Growth, space: Space, seed: Seed, blocks: Int) -> Sample:
    none = Correction.none(space, settings.local_searches)
    return Sample(seed, jnp.asarray(blocks, jnp.int32), none, growth.block_size)


@rare_stage
def _first_sample(
    settings: Settings, growth: Growth, space: Space, seed: Seed
) -> tuple[Sample, Sizes]:
    sizes = growth.first()
    return _sample(settings, growth, space, random.split(seed, 1)[0], sizes.blocks), sizes


@rare_stage
def _plan(settings: Settings, growth: Growth, space: Space, state: State) -> Plan:
    (inner, _, sizes), seeds = state.memory, random.split(random.fold(state.seed, state.round), 3)
    rows = correction.spread(state.archive, inner.scale, settings.local_searches, seeds[0])
    fresh = _sample(settings, growth, space, seeds[2], growth.fresh_blocks(sizes))
    sample = _sample(settings, growth, space, seeds[1], sizes.blocks)
    return Plan(sample, fresh if growth.rows is None else None, rows, state.archive.x[rows])


@rare_stage
def _plan_survey(growth: Growth, space: Space, state: State) -> tuple[Sample, Array]:
    seeds = random.split(random.twin(random.fold(state.seed, state.round)), 2)
    x = state.archive.x[probes.rows(state.archive.f)]
    return expectation.survey(seeds[0], growth.rounds), x + probes.moves(space, x, ASIDE, seeds[1])


@rare_stage
def _after_correction(
    settings: Settings, growth: Growth, descent: Descent, state: State, found: Corrected
) -> tuple[State, Array]:
    """The state, and whether that was the last correction, of a list that had settled."""
    status, sizes = growth.after_correction(state.memory.sizes, found, state.round + 1)
    work = settings.local_searches * (found.rounds * descent.trials + 2)
    state = state._replace(round=state.round + 1, memory=state.memory._replace(sizes=sizes))
    is_last = (status == Status.CONVERGED) | growth.lacks_draws(sizes)
    return state.with_status(status).counting(work, work), is_last


@rare_stage
def _emptied(archive: Archive) -> Archive:
    return archives.empty(archive)


@rare_stage
def _with_new_list(state: State, corrected: Corrected, archive: Archive) -> State:
    """Go on with this list and the corrected sample. The local searches start afresh, and the next
    check of progress is a whole window away."""
    found, old = Candidates((corrected.x,), (corrected.f,), 0), state.memory.search
    inner = _inner(state).counting(state.archive.size)._replace(archive=archive)
    memory = old._replace(
        searches=old.searches._replace(largest_change=jnp.zeros_like(old.searches.radius)),
        scale=search.ranges(inner.archive, found, old.scale)[0],
        check=progress.Check.first(inner.archive)._replace(memory=old.check.memory),
        age=jnp.maximum(old.age // WINDOW, 1) * WINDOW,
    )
    return _outer(inner._replace(memory=memory), state.memory._replace(sample=corrected.sample))


def _evenly(archive: Archive, count: int) -> Array:
    """`count` points spread evenly over the list. They repeat if it has fewer."""
    share = jnp.arange(count, dtype=archive.f.dtype) / (count - 1)
    spread = jnp.rint(share * (archive.size - 1))
    repeated = jnp.arange(count) % archive.size.clip(1)
    return archive.x[jnp.where(archive.size > count, spread.astype(jnp.int32), repeated)]


@rare_stage
def _all_points(archive: Archive) -> Array:
    return _evenly(archive, len(archive.x))


@rare_stage
def _with_exact_values(state: State, x: Array, f: Array) -> State:
    f = jnp.where(state.archive.mask[: len(f), None], f, jnp.inf)
    archive = archives.take(x, f, *dominance.nondominated(f), len(state.archive.f))
    return state._replace(archive=archive).unless_empty()


@rare_stage
def _with_estimates(state: State, x: Array, estimate: expectation.Estimate) -> tuple[State, Array]:
    """The list with values from fresh draws, and their standard errors. Points that these draws
    find dominated stay, since to drop them would keep only the lucky ones."""
    stays = state.archive.mask[: len(x)] & finite(estimate.f)
    capacity = len(state.archive.x)
    (x, error), f, size = archives.keep((x, estimate.error), estimate.f, stays, capacity)
    falls_short = (state.status == Status.CONVERGED) & ~estimate.is_precise
    state = state._replace(archive=Archive(x, f, size))
    return state.with_status(Status.BUDGET_SPENT, where=falls_short).unless_empty(), error
