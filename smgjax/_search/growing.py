"""`pareto_front` on a sampler or on large data: the same search, on a small sample that surveys
correct. The samples grow as the front sharpens, as in section 5.3 of the paper.

A run has converged when the search has settled, and a survey then finds nothing to gain.
"""

from dataclasses import dataclass, replace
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
from smgjax._problem.sources import Rows, Sampler
from smgjax._problem.space import Space
from smgjax._search import adaptive, appraisal, loop, survey
from smgjax._search.adaptive import Adaptive
from smgjax._search.loop import Appraisal, Candidates, Intake, State
from smgjax._search.polish import polish
from smgjax._search.runner import Runner
from smgjax._search.schedule import Phase, Schedule, Scheduler
from smgjax._search.trials import Descent

# A sample of N has the curvature in n variables right to about 2 √(n / N), and a survey leaves
# about n / N of the list's error. The first sample has this many for each variable, within limits.
PER_VARIABLE, FIRST_SAMPLE = 16, (256, 16_384)
LEAST_SAVING = 6  # data is sampled if it has this many times the rows of the first sample
# On data, in `tol`s: a survey's tolerance, a tenth of the spacing, which IGD hardly sees; and the
# progress below which the search on a sample has settled, which need be little finer.
SURVEY_TOL, SAMPLE_TOL = 5, 2.5
SEARCH_SHARE = 0.1  # of a sampler's `tol`: the progress below which the search has settled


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnSample(Adaptive):
    """Each reference rounds its correction otherwise, which breaks ties that should stand."""

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return archives.without_strays(super().merge(archive, x, f))


def _inner(state: State) -> State:
    return state._replace(memory=state.memory.search)


def _where_finite(correction: Correction) -> Correction:
    return correction._replace(error=jnp.nan_to_num(correction.error, posinf=0, neginf=0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growing:
    """A `Method` around `search`, whose list holds values of the corrected sample."""

    search: OnSample
    surveyors: Descent
    scheduler: Scheduler
    exact_tol: Any  # for the search, if it has to go on to all the rows
    iterations_per_round = 1

    @property
    def rounds(self) -> Any:
        return self.search.rounds

    @property
    def capacity(self) -> int:
        return self.search.capacity

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        return (*self.search.batch_sizes, self.scheduler.block_size)

    @property
    def functions(self) -> Any:
        return self.search.functions

    @property
    def on_data(self) -> bool:
        return self.scheduler.rows is not None

    def bytes_needed(self, space: Space) -> dict[str, int]:
        return {advice: 2 * size for advice, size in self.search.bytes_needed(space).items()}

    def begin(self, run: Runner, evaluator: Evaluator, key: Array) -> State:
        state = self.search.begin(run, evaluator, key)
        sample, schedule = run(Growing._first_sample, self, evaluator.space, state.seed)
        return state._replace(memory=Memory(search=state.memory, sample=sample, schedule=schedule))

    def _sample(self, space: Space, seed: Array, blocks: Any) -> Sample:
        correction = Correction.none(space, self.search.scouts)
        return Sample(seed, jnp.asarray(blocks, jnp.int32), correction, self.scheduler.block_size)

    def _first_sample(self, space: Space, seed: Array) -> tuple[Sample, Schedule]:
        schedule = self.scheduler.first()
        return self._sample(space, random.split(seed, 1)[0], schedule.blocks), schedule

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

        def search(method: OnSample, on: Evaluator, state: State, most: Any) -> State:
            after, last = method.advance(run, on, _inner(state), most), state.memory.schedule
            status, schedule = run(type(self.scheduler).after_search, self.scheduler, last, after)
            memory = state.memory._replace(search=after.memory, schedule=schedule)
            return after._replace(memory=memory, status=status)

        def on_sample(_: Any, state: State) -> State:
            sampled = evaluator.on(state.memory.sample)
            return search(self.search, sampled, state, xp.clip(to_survey, 1, most))

        def on_all_rows(_: Any, state: State) -> State:
            return search(replace(self.search, tol=self.exact_tol), evaluator, state, most)

        def one_survey(_: Any, state: State) -> State:
            return self._survey_round(run, evaluator, state)

        # Loops that run once or never: under `vmap`, a branch would run whether it was due or not.
        state = run.repeat(1 * (phase == Phase.SEARCH), on_sample, state)
        state = run.repeat(1 * (phase == Phase.SURVEY), one_survey, state)
        if not self.on_data:
            return state
        return run.repeat(1 * (phase == Phase.ALL_ROWS), on_all_rows, state)

    def _plan(self, space: Space, state: State) -> Plan:
        memory, seeds = state.memory, random.split(random.fold(state.seed, state.round), 3)
        rows = survey.spread(state.archive, memory.search.scale, self.search.scouts, seeds[0])
        fresh_blocks = jnp.minimum(memory.schedule.fresh_blocks, self.scheduler.most_blocks)
        return Plan(
            sample=self._sample(space, seeds[1], memory.schedule.blocks),
            fresh=self._sample(space, seeds[2], fresh_blocks),
            rows=rows,
            x=state.archive.x[rows],
        )

    def _truth(self, evaluator: Evaluator, plan: Plan) -> Evaluator:
        return evaluator if self.on_data else evaluator.on(plan.fresh)

    def _survey(self, run: Runner, evaluator: Evaluator, state: State) -> survey.Survey:
        plan, memory = run(Growing._plan, self, evaluator.space, state), state.memory
        now, truth = evaluator.on(memory.sample), self._truth(evaluator, plan)
        list_ = state.archive, memory.search.scale, plan.rows
        aims = self.scheduler.tol, self.search.limits
        return survey.survey(run, self.surveyors, now, truth, plan.sample, *list_, *aims)

    def _survey_round(self, run: Runner, evaluator: Evaluator, state: State) -> State:
        result = self._survey(run, evaluator, state)
        state, sample = run(Growing._after_survey, self, state, result), result.sample
        goes_on = 1 - run.read(run(Scheduler.keeps_list, self.scheduler, state))
        on_sample = 1 * (run.read(state.memory.schedule.phase) != Phase.ALL_ROWS)

        def carry(_: Any, state: State) -> State:
            carried = loop.feasible(run, evaluator, result.carried)
            f = loop.values(run, evaluator.on(sample), carried)
            found = (carried, result.found), (f, result.found_f)
            return run(Growing._replace_list, self, state, sample, *found)

        def value_exactly(_: Any, state: State) -> State:
            x = state.archive.x
            f = loop.values(run, evaluator, x)
            return run(Growing._replace_list, self, state, sample, (x,), (f,))

        state = run.repeat(goes_on * on_sample, carry, state)
        if not self.on_data:
            return state
        return run.repeat(goes_on * (1 - on_sample), value_exactly, state)

    def _after_survey(self, state: State, result: survey.Survey) -> State:
        now = state.round + 1
        status, schedule = self.scheduler.after_survey(state.memory.schedule, result, now)
        judged = self.search.scouts * (result.rounds * self.surveyors.trials + 2)
        memory = state.memory._replace(schedule=schedule)
        state = state._replace(round=now, status=status, memory=memory)
        return loop.count_work(state, judged, judged)

    def _replace_list(
        self, state: State, sample: Sample, x: tuple[Array, ...], f: tuple[Array, ...]
    ) -> State:
        found = Candidates(x=x, f=f, evaluations=state.archive.size, gradients=0)
        state = loop.admit(self, state._replace(archive=archives.empty(state.archive)), found)
        search = self.search.begin_again(_inner(state), jnp.concatenate(f))
        return state._replace(memory=state.memory._replace(search=search, sample=sample))

    def is_spent(self, state: State) -> Array:
        return self.scheduler.is_spent(state.memory.schedule, state.round)

    def appraise(self, run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
        if evaluator.space.has_own_penalties and not briefly:
            memory = state.memory
            state = polish(run, evaluator.on(memory.sample), state, memory.search.scale)
        if self.on_data:
            shown = appraisal.on_all_rows(run, evaluator, state, briefly)
        else:
            budget = self.scheduler.tol, self.rounds
            shown = appraisal.on_fresh_draws(run, evaluator, state, briefly, *budget)
        return self.search.judged(run, shown, state.memory.search.scouts)

    def shortfall(
        self, run: Runner, evaluator: Evaluator, shown: Appraisal, state: State
    ) -> str | None:
        if shown.error is None or int(shown.state.status) == Status.INFEASIBLE:
            return self.search.shortfall(run, evaluator, shown, _inner(state))
        gain = float(self._survey(run, evaluator, state).gain)
        error = float(run(expectation.relative_error, shown.state.archive.f, shown.error))
        is_settled = float(state.memory.search.check.gain) < float(self.search.tol)
        unsettled = "" if is_settled else " The search had not settled, so parts may be missing."
        return (
            f"The budget ended before the front reached tol={float(self.scheduler.tol):.2g}. The "
            "precision reached, in units of the front's range: fresh draws would still move it by "
            f"{gain:.2g}, and its values have standard errors of {error:.2g} (see front.error)."
            f"{unsettled} Raise max_rounds from {int(self.rounds):,}, which also allows more "
            "draws, or raise tol."
        )

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return self.search.merge(archive, x, f)

    def review(self, state: State, f: Array) -> tuple[Memory, Array]:
        """After a round that adopted stored points. They have yet to be surveyed."""
        search = self.search.review(_inner(state), f)[0]
        return state.memory._replace(search=search), jnp.int32(Status.RUNNING)

    def lacks_gradient(self, space: Space, state: State) -> Array:
        return self.search.lacks_gradient(space, _inner(state))


def _is_worth_sampling(source: Rows, size: int) -> bool:
    sampled = [loss for loss, n in zip(source.losses, source.rows, strict=True) if n > size]
    saves = sum(source.rows) >= LEAST_SAVING * sum(min(size, n) for n in source.rows)
    return saves and all(loss.takes_batches for loss in sampled)


def configure(
    problem: Problem,
    capacity: int,
    rounds: Any,
    tol: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    limits: Array | None = None,
) -> Adaptive | Growing:
    """The method of `pareto_front`: on samples, if they are needed or save work."""
    source, dtype = problem.source, problem.lower.dtype
    size = int(np.clip(PER_VARIABLE * problem.num_variables, *FIRST_SAMPLE))
    search = adaptive.configure(problem, capacity, rounds, tol, optimizer, batch_size, limits)
    if isinstance(source, Sampler) and source.expectations:
        survey_tol = expectation.TOL if tol is None else tol
        sample_tol, block_size, rows = SEARCH_SHARE * survey_tol, expectation.BLOCK_SIZE, None
    elif isinstance(source, Rows) and _is_worth_sampling(source, size):
        tol = checks.array_module(search.tol).asarray(search.tol)
        survey_tol, sample_tol = SURVEY_TOL * tol, SAMPLE_TOL * tol
        block_size, rows = size, max(source.rows)
    else:
        return search
    scheduler = Scheduler(
        rounds=search.rounds,
        tol=as_array(survey_tol, dtype),
        block_size=block_size,
        first_blocks=-(-size // block_size),
        rows=rows,
    )
    return Growing(
        search=replace(OnSample(**vars(search)), tol=as_array(sample_tol, dtype)),
        surveyors=adaptive.quasi_newton(problem),
        scheduler=scheduler,
        exact_tol=search.tol,
    )
