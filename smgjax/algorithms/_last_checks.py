"""What follows once an `Adaptive` search has converged: its points are polished, a scan looks
for signs that the front is only a local one, and its values are checked for rounding.
`search` is the `Adaptive` throughout."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from smgjax import archives
from smgjax._host import stages
from smgjax._host.stages import rare_stage
from smgjax._maths import dominance, rounding
from smgjax._maths.status import Status
from smgjax._problem.space import Space
from smgjax._search import valleys
from smgjax._search.own_merge import OwnMerge
from smgjax._search.polish import Queue, polish
from smgjax._search.state import State
from smgjax._search.step_rules import MinNorm
from smgjax._search.tour import Tour
from smgjax._search.trials import Descent, Gradients
from smgjax._types import Int

FINAL_TRIALS = 32  # of plain steps from every point: correlated variables need this many
POLISH_SHARE = 32  # a point's own search may take a round for every so many of `max_rounds`
MOST_DROPPED = 0.02  # of the points, for not settling: so few leave no hole


def _if_converged(search: Any, check: Callable[[State], State], state: State) -> State:
    has_converged = stages.read(state.status) == Status.CONVERGED
    return stages.when(has_converged, check, state) if search.settings.confirms else state


def scanned(search: Any, state: State) -> State:
    """The state, with the status `MAYBE_LOCAL` if it has converged but there are too many local
    fronts to have tried them all, or its designs were mostly found by luck."""
    proposals = sum(search.mix.counts)

    def scan(state: State) -> State:
        sizes = proposals, search.settings.local_searches
        counted = valleys.local_fronts(search.evaluator, search.space, state, *sizes)
        return _with_doubt(state, *counted)

    if (tour := search.settings.tour) is not None:
        if tour.is_whole:
            return state
        state = _if_converged(search, partial(_with_doubt_of_tour, tour), state)
    can_scan = valleys.can_scan(search.space, proposals)
    return _if_converged(search, scan, state) if can_scan else state


def settled(search: Any, state: State) -> State:
    """The list after a local search from every point, where it needs one."""
    settings, space = search.settings, search.space

    def polished(descent: Descent, most_rounds: Int, state: State) -> State:
        queue = polish(descent, search.evaluator, space, state, most_rounds)
        return _with_polished(settings, descent, state, queue)

    # A design with its own choices may stand alone, with no neighbour to show that it lags.
    needs_polish = space.m > 2 if space.choices is None else not space.choices.are_all
    if needs_polish and search.descent.trials:
        most_rounds = stages.read(settings.rounds) // POLISH_SHARE + 2
        state = _if_converged(search, partial(polished, search.descent, most_rounds), state)
    if space.has_own_penalties:
        # Proposals pass through no proximal map, so they hold small values where an objective's
        # own penalty would leave exact zeros. Plain steps clear those.
        rule, constraints = MinNorm(state.memory.scale), search.descent.constraints
        plain = Descent(rule, Gradients.EXACT, FINAL_TRIALS, 1, 1, constraints)
        state = polished(plain, 1, state)
    return state


def is_blurred(space: Space, descent: Descent, state: State) -> Array:
    """Whether an objective has too few values along the front. It may have but one there: then it
    has few anywhere, although its gradient says that it varies."""
    f, mask, memory = state.archive.f, state.archive.mask, state.memory
    step = rounding.last_place(f, mask)
    # Choices and constraints may allow only round numbers, and a sampler's `value` may be a count.
    is_free = space.choices is None and not descent.constraints
    if is_free and descent.gradients is not Gradients.SAMPLED:
        step = jnp.maximum(step, jnp.where(memory.spread > 0, memory.step, 0))
    has_slope = (memory.searches.best.jacobian != 0).any(axis=(0, 2))
    can_move = ~(space.lower == space.upper).all()
    is_hidden = can_move & has_slope & rounding.is_coarse(memory.spread, step)
    return rounding.is_blurred(f, mask, step) | is_hidden.any()


@rare_stage
def _with_polished(settings: Any, descent: Descent, state: State, queue: Queue) -> State:
    """Make the polished points the list. A few that have not settled are dropped; if there are
    more, they stay, and the status is `BUDGET_SPENT`."""
    falls_short = queue.is_unsettled.sum() > MOST_DROPPED * state.archive.size
    f = jnp.where((queue.is_unsettled & ~falls_short)[:, None], jnp.inf, queue.f)
    if isinstance(settings.merge, OwnMerge) or settings.tour is not None:  # where points may meet
        archive = settings.merge(archives.empty(state.archive), queue.x, f)
    else:  # nothing needs thinning, which is slow to compile
        archive = archives.take(queue.x, f, *dominance.nondominated(f), len(f))
    trials = queue.passes * len(queue.row) * descent.trials
    state = state._replace(archive=archive).counting(trials, trials * descent.gradients_per_trial)
    return state.with_status(Status.BUDGET_SPENT, where=falls_short)


@rare_stage
def _with_doubt(state: State, local_fronts: Array, evaluations: Int) -> State:
    """Set `MAYBE_LOCAL` if there are more local fronts than can have been tried: each step of a
    local search lay in one basin."""
    are_too_many = local_fronts > jnp.maximum(state.gradients, evaluations)
    return state.counting(evaluations).with_status(Status.MAYBE_LOCAL, where=are_too_many)


@rare_stage
def _with_doubt_of_tour(tour: Tour, state: State) -> State:
    return state.with_status(Status.MAYBE_LOCAL, where=tour.is_doubtful(state.archive))
