"""Descents of single points: they find the start, the step size and the ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import random
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._set.bezier import Bezier
from smgjax._set.chebyshev import Chebyshev
from smgjax._set.convolutions import compiled
from smgjax._set.training import Lesson, Schedule, Trainer, Training, leaves_of
from smgjax._types import Int, Seed

FIRST_STEP_SIZE = 2e-3  # of each variable's size
TRIAL_STEPS, MOST_TRIALS = 30, 40
# A step size doubles only if that gains this share more. The best for a short trial is too large
# for a long run.
WORTH_DOUBLING = 0.15
TIE = 0.01  # of two step sizes whose trials differ by less, the smaller is better
MARGIN = 0.1  # of a trial's gain, by which another may fall short and still do about as well
NEVER = 2**30


class Descended(NamedTuple):
    x: Array
    f: Array


@compiled
def _begin(trainer: Trainer, space: Space, x: Array) -> Training:
    return trainer.begin(space, Bezier.constant(leaves_of(space, x), space.m))


@compiled
def valued(evaluator: Evaluator, trainer: Trainer, point: Bezier) -> Descended:
    """A simplex of degree 0 as one flat point, with its objectives on the probe's batches."""
    x = evaluator.space.ravel(point.controls)
    return Descended(x, trainer.probe(evaluator, x).f)


def descend(
    evaluator: Evaluator, trainer: Trainer, lesson: Lesson, x: Array, steps: Int
) -> Descended:
    """Take `steps` steps from `x`, shape (n,). Return the last point and its objectives."""
    start = _begin(trainer, evaluator.space, x)
    end = trainer.train(evaluator, lesson, start, 0, steps)
    return valued(evaluator, trainer, end.bezier)


@compiled
def _alone(space: Space, i: Int, schedule: Schedule, seed: Seed) -> Lesson:
    """The lesson that lowers objective i alone, which needs no scale."""
    one = jnp.ones(space.m, space.dtype)
    goal = Chebyshev(0 * one, one, one[0])
    return Lesson(goal, schedule, random.fold(seed, i), jnp.eye(space.m, dtype=space.dtype)[i])


def end_of(
    evaluator: Evaluator, trainer: Trainer, i: Int, x: Array, schedule: Schedule, seed: Seed
) -> Descended:
    """An end of the front: where a descent of objective i alone leads from `x`."""
    lesson = _alone(evaluator.space, i, schedule, seed)
    return descend(evaluator, trainer, lesson, x, schedule.end)


class Search(NamedTuple):
    """The state of the search for a step size."""

    best: Array
    falls: Array  # in the trial of the best: row i has those of all objectives as i descends
    trying: Array
    trials: Array
    is_last: Array  # whether the next trial is the last, which tests the margin of safety
    goes_on: Array


def _first_search(f: Array) -> Search:
    first, none = jnp.asarray(FIRST_STEP_SIZE, f.dtype), jnp.zeros((len(f), len(f)), f.dtype)
    return Search(first, none, first, jnp.int32(0), jnp.array(False), jnp.array(True))


def _advantage(falls: Array, others: Array) -> Array:
    """The share by which the objectives fall further in their own descents. Each counts in units
    of its largest change in any, so one that starts at its optimum has no say."""
    unit = jnp.maximum(abs(falls), abs(others)).max(axis=0)
    own, other = (jnp.where(unit > 0, jnp.diag(each) / unit, 0) for each in (falls, others))
    return jnp.sum(own - other) / jnp.maximum(abs(own), abs(other)).sum()


@compiled
def _after_trial(search: Search, falls: Array) -> Search:
    """Choose the next step size to try. Double while that pays; if it does not pay even once, halve
    while that costs nothing."""
    is_up, is_first = search.trying > search.best, search.trials == 0
    is_better = _advantage(falls, search.falls) > jnp.where(is_up, WORTH_DOUBLING, -TIE)
    is_flat, has_failed = (search.falls == 0).all(), ~jnp.isfinite(search.falls).all()
    is_better |= is_first | jnp.where(is_up, is_flat & (falls == 0).all(), has_failed)
    best = jnp.where(is_better, search.trying, search.best)
    goes_on = (is_better | (search.trials == 1)) & (search.trials < MOST_TRIALS)
    following = jnp.where(is_first | is_up & is_better, 2 * best, best / 2)
    return search._replace(
        best=best,
        falls=jnp.where(is_better, falls, search.falls),
        trying=jnp.where(goes_on, following, 4 * best),
        trials=search.trials + 1,
        is_last=~goes_on,
    )


@compiled
def _with_margin(search: Search, falls: Array) -> Search:
    """End the search, with twice the best step size if four times as much did about as well. A
    trial may reach all that it can with a step size that a long run finds slow."""
    is_safe = _advantage(falls, search.falls) > -MARGIN
    best = search.best * jnp.where(is_safe, 2, 1)
    return search._replace(best=best, trials=search.trials + 1, goes_on=jnp.array(False))


def step_size(evaluator: Evaluator, trainer: Trainer, start: Descended, seed: Seed) -> Search:
    """Search for a step size by short trials. In a trial, each objective descends alone from the
    start, on the same batches every time."""

    def trial(search: Search) -> Search:
        def try_objective(i: Int, falls: Array) -> Array:
            constant = Schedule(search.trying, start=0, end=NEVER, warm_up=1)
            lesson = _alone(evaluator.space, i, constant, seed)
            end = descend(evaluator, trainer, lesson, start.x, TRIAL_STEPS)
            return falls.at[i].set(start.f - end.f)

        falls = lax.fori_loop(0, evaluator.space.m, try_objective, search.falls)
        return lax.cond(search.is_last, _with_margin, _after_trial, search, falls)

    return lax.while_loop(lambda search: search.goes_on, trial, _first_search(start.f))


class Start(NamedTuple):
    point: Descended
    step_size: Array
    gradients: Array
    attempts: Array
    goes_on: Array


def _no_start(space: Space) -> Start:
    point, zero = Descended(space.x0, jnp.zeros(space.m, space.dtype)), jnp.int32(0)
    return Start(point, jnp.ones((), space.dtype), zero, zero, jnp.array(True))


@compiled
def _origin(space: Space, attempts: Array) -> Bezier:
    x = space.project(jnp.where(attempts == 0, space.x0, space.box[0] / 2 + space.box[1] / 2))
    return Bezier.constant(leaves_of(space, x), space.m)


@compiled
def _after_attempt(last: Start, point: Descended, search: Search | None) -> Start:
    start = last._replace(point=point, attempts=last.attempts + 1, goes_on=jnp.array(False))
    if search is None:
        return start
    gradients = last.gradients + search.trials * len(point.f) * TRIAL_STEPS
    goes_on = ~(jnp.diag(search.falls) > 0).any() & (last.attempts == 0)
    return start._replace(step_size=search.best, gradients=gradients, goes_on=goes_on)


def start(evaluator: Evaluator, trainer: Trainer, seed: Seed) -> Start:
    """Find the starting point and, unless the optimiser is the user's, the step size. The point is
    x0, or else the middle of the box, if no trial from x0 lowers any objective."""

    def attempt(last: Start) -> Start:
        point = valued(evaluator, trainer, _origin(evaluator.space, last.attempts))
        search = step_size(evaluator, trainer, point, seed) if trainer.is_ours else None
        return _after_attempt(last, point, search)

    none = _no_start(evaluator.space)
    return lax.while_loop(lambda last: last.goes_on, attempt, none)
