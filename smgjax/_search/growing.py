"""`pareto_front` on a sampler or on large data: the same search, on a small sample that surveys
correct. The samples grow as the front sharpens, as in section 5.3 of the paper.

A run has converged when the search has settled, and a survey then finds nothing to gain.
"""

import enum
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smgjax._maths import archive as archives
from smgjax._maths import checks, random
from smgjax._maths.archive import Archive
from smgjax._maths.status import Status
from smgjax._problem import expectation
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.inputs import as_array
from smgjax._problem.problem import Problem
from smgjax._problem.sample import Correction, Sample
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space
from smgjax._search import adaptive, appraisal, loop, survey
from smgjax._search.adaptive import Adaptive
from smgjax._search.loop import STATIC, Appraisal, Candidates, Intake, State
from smgjax._search.runner import Runner
from smgjax._search.trials import Descent

# A sample of N has the curvature in n variables right to about 2 √(n / N), and a survey leaves about
# n / N of the list's error. The first sample has this many for each variable, within limits.
PER_VARIABLE, FIRST_SAMPLE = 16, (256, 16_384)
LEAST_SAVING = 6  # data is sampled if it has this many times the rows of the first sample
ROUGH = 1e-2  # progress below which the first survey is due: the sample's own error is larger
SURVEY_TOL = 5  # on data, in `tol`s: a tenth of the spacing, which IGD hardly sees
SEARCH_SHARE = 0.1  # of a sampler's `tol`: the progress below which the search has settled
NEAR = 3  # a survey that gains less than so many tolerances leaves less than one
GROWTH = 4  # of a sampler's fresh draws, from one survey to the next
POOR_CONTRACTION = 0.5  # if a survey's gain is above this share of the last, the sample doubles
NEVER = 2**31 - 1


class Phase(enum.IntEnum):
    SEARCH = 0  # on the corrected sample
    SURVEY = 1
    ALL_ROWS = 2  # the sample grew so large that it saves nothing


class Schedule(NamedTuple):
    phase: Array
    due: Array  # the round after which the next survey comes, unless the search settles first
    is_settled: Array  # whether it did
    gain: Array  # of the last survey
    blocks: Array  # of the sample that the next survey corrects
    fresh_blocks: Array  # with which it corrects that, for a sampler


class Memory(NamedTuple):
    search: adaptive.Memory
    sample: Sample
    schedule: Schedule


class Plan(NamedTuple):
    """What a survey needs."""

    sample: Sample
    fresh: Sample
    rows: Array
    x: Array


def _inner(state: State) -> State:
    return state._replace(memory=state.memory.search)


def _where_finite(correction: Correction) -> Correction:
    return correction._replace(error=jnp.nan_to_num(correction.error, posinf=0, neginf=0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growing:
    """A `Method` around `search`, whose list holds values of the corrected sample."""

    search: Adaptive
    surveyors: Descent
    tol: Any  # for a survey's gain
    block_size: int = field(metadata=STATIC)
    first_blocks: int = field(metadata=STATIC)
    rows: int | None = field(metadata=STATIC)  # of the largest group; `None` for a sampler
    iterations_per_round = 1

    @property
    def rounds(self) -> Any:
        return self.search.rounds

    @property
    def capacity(self) -> int:
        return self.search.capacity

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        return (*self.search.batch_sizes, self.block_size)

    @property
    def functions(self) -> Any:
        return self.search.functions

    @property
    def first_fresh_blocks(self) -> int:
        return max(GROWTH * self.first_blocks, expectation.LEAST_BLOCKS)

    @property
    def most_blocks(self) -> Array:
        """A sampler's budget for one survey."""
        return jnp.maximum(expectation.most_blocks(self.rounds), self.first_fresh_blocks)

    def bytes_needed(self, space: Space) -> dict[str, int]:
        return {advice: 2 * size for advice, size in self.search.bytes_needed(space).items()}

    def begin(self, run: Runner, evaluator: Evaluator, key: Array) -> State:
        state = self.search.begin(run, evaluator, key)
        sample, schedule = run(Growing._first_sample, self, evaluator.space, state.seed)
        return state._replace(memory=Memory(search=state.memory, sample=sample, schedule=schedule))

    def _sample(self, space: Space, seed: Array, blocks: Any) -> Sample:
        correction = Correction.none(space, self.search.scouts)
        return Sample(seed, jnp.asarray(blocks, jnp.int32), correction, self.block_size)

    def _first_sample(self, space: Space, seed: Array) -> tuple[Sample, Schedule]:
        return self._sample(space, random.split(seed, 1)[0], self.first_blocks), Schedule(
            phase=jnp.int32(Phase.SEARCH),
            due=jnp.maximum(self.rounds // 3, 2),  # so that a small budget has its surveys too
            is_settled=jnp.array(False),
            gain=jnp.array(jnp.inf, space.dtype),
            blocks=jnp.int32(self.first_blocks),
            fresh_blocks=jnp.int32(self.first_fresh_blocks),
        )

    def take_in(self, run: Runner, evaluator: Evaluator, state: State, x: Array) -> Intake:
        """The sample is corrected at the given points, or it would prefer its own to true ones."""
        found = loop.given(run, evaluator.on(state.memory.sample), x)
        plan = run(Growing._plan, self, evaluator.space, run(loop.admit, self, state, found))
        correction = survey.correct(run, self._truth(evaluator, plan), plan.sample, plan.x)[1]
        sample = replace(plan.sample, correction=run(_where_finite, correction))
        state = state._replace(memory=state.memory._replace(sample=sample))
        return state, loop.given(run, evaluator.on(sample), x)

    def advance(self, run: Runner, evaluator: Evaluator, state: State, most: Any) -> State:
        schedule, xp = state.memory.schedule, checks.array_module((state, most))
        phase, to_survey = run.read(schedule.phase), run.read(schedule.due) - run.read(state.round)

        def search(on: Evaluator, state: State, most: Any) -> State:
            after = self.search.advance(run, on, _inner(state), most)
            status, schedule = run(Growing._after_search, self, state.memory.schedule, after)
            memory = state.memory._replace(search=after.memory, schedule=schedule)
            return after._replace(memory=memory, status=status)

        def on_sample(_: Any, state: State) -> State:
            return search(evaluator.on(state.memory.sample), state, xp.clip(to_survey, 1, most))

        def on_all_rows(_: Any, state: State) -> State:
            return search(evaluator, state, most)

        def one_survey(_: Any, state: State) -> State:
            return self._survey_round(run, evaluator, state)

        # Loops that run once or never: under `vmap`, a branch would run whether it was due or not.
        state = run.repeat(1 * (phase == Phase.SEARCH), on_sample, state)
        state = run.repeat(1 * (phase == Phase.SURVEY), one_survey, state)
        if self.rows is None:
            return state
        return run.repeat(1 * (phase == Phase.ALL_ROWS), on_all_rows, state)

    def _after_search(self, schedule: Schedule, after: State) -> tuple[Array, Schedule]:
        """Where the search on a sample would stop, a survey is due."""
        status, round, progress = after.status, after.round, after.memory.check.gain
        is_settled = status == Status.CONVERGED
        is_rough = (schedule.gain == jnp.inf) & (progress < ROUGH)
        is_due = (is_settled | is_rough | (round >= schedule.due)) & (after.archive.size > 0)
        phase = jnp.where(is_due, Phase.SURVEY, Phase.SEARCH)
        on_sample = schedule.phase == Phase.SEARCH
        if self.rows is not None:  # a loss may be undefined on a sample alone
            is_empty = on_sample & (status == Status.NO_FINITE_POINT) & (round < self.rounds)
            phase = jnp.where(is_empty, Phase.ALL_ROWS, phase)
            status = jnp.where(is_empty, Status.RUNNING, status)
        goes_on = jnp.where(round < self.rounds, Status.RUNNING, Status.BUDGET_SPENT)
        status = jnp.where(on_sample & is_settled, goes_on, status).astype(jnp.int32)
        phase = jnp.where(on_sample, phase, schedule.phase).astype(jnp.int32)
        return status, schedule._replace(phase=phase, is_settled=is_settled)

    def _plan(self, space: Space, state: State) -> Plan:
        memory, seeds = state.memory, random.split(random.fold(state.seed, state.round), 3)
        rows = survey.spread(state.archive, memory.search.scale, self.search.scouts, seeds[0])
        fresh_blocks = jnp.minimum(memory.schedule.fresh_blocks, self.most_blocks)
        return Plan(
            sample=self._sample(space, seeds[1], memory.schedule.blocks),
            fresh=self._sample(space, seeds[2], fresh_blocks),
            rows=rows,
            x=state.archive.x[rows],
        )

    def _truth(self, evaluator: Evaluator, plan: Plan) -> Evaluator:
        return evaluator.on(plan.fresh) if self.rows is None else evaluator

    def _survey(self, run: Runner, evaluator: Evaluator, state: State) -> survey.Survey:
        plan, memory = run(Growing._plan, self, evaluator.space, state), state.memory
        now, truth = evaluator.on(memory.sample), self._truth(evaluator, plan)
        list_ = state.archive, memory.search.scale, plan.rows
        return survey.survey(run, self.surveyors, now, truth, plan.sample, *list_, self.tol)

    def _survey_round(self, run: Runner, evaluator: Evaluator, state: State) -> State:
        result = self._survey(run, evaluator, state)
        state, sample = run(Growing._after_survey, self, state, result), result.sample
        goes_on = run.read(state.status) != Status.CONVERGED
        on_sample = run.read(state.memory.schedule.phase) != Phase.ALL_ROWS

        def carry(_: Any, state: State) -> State:
            f = loop.values(run, evaluator.on(sample), result.carried)
            found = (result.carried, result.found), (f, result.found_f)
            return run(Growing._replace_list, self, state, sample, *found)

        def value_exactly(_: Any, state: State) -> State:
            x = state.archive.x
            return run(
                Growing._replace_list, self, state, sample, (x,), (loop.values(run, evaluator, x),)
            )

        state = run.repeat(1 * (goes_on & on_sample), carry, state)
        if self.rows is None:
            return state
        return run.repeat(goes_on * (1 - on_sample), value_exactly, state)

    def _after_survey(self, state: State, result: survey.Survey) -> State:
        """Stop, or choose the next samples' sizes and when the next survey comes."""
        last, gain, now = state.memory.schedule, result.gain, state.round + 1
        is_within, is_near = gain < self.tol, gain < NEAR * self.tol
        is_poor = ~is_within & (gain > POOR_CONTRACTION * last.gain)
        blocks = last.blocks * jnp.where(is_poor, 2, 1)
        fresh, phase = last.fresh_blocks, Phase.SEARCH
        if self.rows is None:
            fresh = self._more_draws(fresh, jnp.where(is_near, 2 - is_within, GROWTH))
            blocks = jnp.minimum(blocks, fresh // GROWTH)
        else:
            is_within &= result.is_finite
            saves_nothing = blocks > self.rows // (2 * self.block_size)
            phase = jnp.where(saves_nothing | ~result.is_finite, Phase.ALL_ROWS, Phase.SEARCH)
        schedule = Schedule(
            phase=jnp.asarray(phase, jnp.int32),
            due=jnp.where(is_near, NEVER, now + 1),
            is_settled=jnp.array(False),
            gain=gain,
            blocks=blocks,
            fresh_blocks=fresh,
        )
        judged = self.search.scouts * (result.rounds * self.surveyors.trials + 2)
        state = loop.count_work(state, judged, judged)._replace(
            round=now, memory=state.memory._replace(schedule=schedule)
        )
        status = jnp.where(self.is_spent(state), Status.BUDGET_SPENT, Status.RUNNING)
        # The first survey only corrects: two small samples may agree by chance.
        is_confirmed = last.is_settled & is_within & (last.gain < jnp.inf)
        status = jnp.where(is_confirmed, Status.CONVERGED, status)
        return state._replace(status=status.astype(jnp.int32))

    def _more_draws(self, blocks: Array, factor: Array) -> Array:
        """The budget is used in full once, before it is exceeded."""
        most = self.most_blocks
        return jnp.where(blocks < most, jnp.minimum(factor * blocks, most), factor * blocks)

    def _replace_list(
        self, state: State, sample: Sample, x: tuple[Array, ...], f: tuple[Array, ...]
    ) -> State:
        found = Candidates(x=x, f=f, evaluations=state.archive.size, gradients=0)
        state = loop.admit(self, state._replace(archive=archives.empty(state.archive)), found)
        search = self.search.begin_again(_inner(state), jnp.concatenate(f))
        return state._replace(memory=state.memory._replace(search=search, sample=sample))

    def is_spent(self, state: State) -> Array:
        wants_more = state.memory.schedule.fresh_blocks > self.most_blocks
        return (state.round >= self.rounds) | (wants_more & (self.rows is None))

    def appraise(self, run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
        if self.rows is not None:
            return appraisal.on_all_rows(run, evaluator, state, briefly)
        return appraisal.on_fresh_draws(run, evaluator, state, briefly, self.tol, self.rounds)

    def shortfall(
        self, run: Runner, evaluator: Evaluator, shown: Appraisal, state: State
    ) -> str | None:
        if shown.error is None:
            return None
        gain = float(self._survey(run, evaluator, state).gain)
        error = float(run(expectation.relative_error, shown.state.archive.f, shown.error))
        return (
            f"The budget ended before the front reached tol={float(self.tol):.2g}. The precision "
            f"reached, in units of the front's range: fresh draws would still move it by {gain:.2g}, "
            f"and its values have standard errors of {error:.2g} (see front.error). Raise "
            f"max_rounds from {int(self.rounds):,}, which also allows more draws, or raise tol."
        )

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return self.search.merge(archive, x, f)

    def review(self, state: State, f: Array) -> tuple[Memory, Array]:
        """After a round that adopted stored points. They have yet to be surveyed."""
        search = self.search.review(_inner(state), f)[0]
        return state.memory._replace(search=search), jnp.int32(Status.RUNNING)

    def lacks_gradient(self, state: State) -> Array:
        return self.search.lacks_gradient(_inner(state))


def configure(
    problem: Problem,
    capacity: int,
    rounds: Any,
    tol: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
) -> Adaptive | Growing:
    """The method of `pareto_front`: on samples, if they are needed or save work."""
    source, dtype = problem.source, problem.lower.dtype
    size = int(np.clip(PER_VARIABLE * problem.num_variables, *FIRST_SAMPLE))
    if isinstance(source, Sampler) and source.expectations:
        tol = expectation.TOL if tol is None else tol
        search = adaptive.configure(
            problem, capacity, rounds, SEARCH_SHARE * tol, optimizer, batch_size
        )
        block_size, rows = expectation.BLOCK_SIZE, None
    else:
        search = adaptive.configure(problem, capacity, rounds, tol, optimizer, batch_size)
        if not source.rows or sum(source.rows) < LEAST_SAVING * sum(
            min(size, n) for n in source.rows
        ):
            return search
        tol = SURVEY_TOL * checks.array_module(search.tol).asarray(search.tol)
        block_size, rows = size, max(source.rows)
    return Growing(
        search=search,
        surveyors=adaptive.quasi_newton(problem),
        tol=as_array(tol, dtype),
        block_size=block_size,
        first_blocks=-(-size // block_size),
        rows=rows,
    )
