"""A local search from every point of the list, which then takes that point's place.

On a curve a point that lags is soon dominated by a neighbour. On a surface the neighbours are far
apart, so it stays: only its own descent shows how good it is. The points queue for as many local
searches as a round has, so that this runs the round's own compiled stages.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._host import stages
from smgjax._host.stages import rare_stage, stage
from smgjax._maths import random
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._search.local import STALL, LocalSearch, Scalarisation, choose
from smgjax._search.state import State
from smgjax._search.step_rules import MinNorm, Pace, QuasiNewton
from smgjax._search.trials import Descent

TAU = 0.003  # so sharp that a point goes straight to the front, and the list stays even
# A search that runs out of rounds has settled all the same if the second half of them gained less
# than this share of the range. If gains fall as 1 / rounds or faster, no more than that is left.
SETTLED = 1e-3
# A smooth search gains nearly all in its first round. One that gains more than this afterwards may
# stall on a kink, so it starts again where it is, until that gains less.
WORTH_REPEATING = 1e-4
SLIDE = 1e-5  # of the range: the most that a move of τ along a curved front gains, across it
WEIGHTLESS = 3  # in τ: an objective that has fallen so far hardly counts in the merit

# A point is near its optimum, and may lie beside a kink. Steps take 15 trials to shrink tenfold.
PACE = Pace(first_radius=0.01, least_share=0.85)


class Queue(NamedTuple):
    """The list, and the searches that work through it."""

    x: Array
    f: Array
    is_unsettled: Array  # for each row, whether its search was still gaining when it had to end
    searches: LocalSearch
    targets: Scalarisation
    row: Array  # from which each search started. Past the list's size, it is idle
    rounds: Array  # that it has run
    halfway: Array  # its merit after half of the rounds that it may run
    mark: Array  # its merit after its first round, or when it last started again
    passes: Array  # the rounds of all the searches side by side


def _starts(descent: Descent, space: Space, state: State, row: Array) -> tuple[Any, Scalarisation]:
    (x, f, size), like = state.archive, state.memory.targets
    row = jnp.minimum(row, size - 1)
    targets = like._replace(
        z=f[row],
        scale=jnp.broadcast_to(state.memory.scale, like.scale.shape),
        tau=jnp.full_like(like.tau, TAU),
        roams=None if like.roams is None else jnp.zeros_like(like.roams),
    )
    return jax.vmap(descent.unstarted, (None, 0))(space, x[row]), targets


@rare_stage
def _first(descent: Descent, space: Space, state: State) -> Queue:
    (x, f, _), merit = state.archive, state.memory.searches.best.merit
    row = jnp.arange(len(merit), dtype=jnp.int32)
    started = _starts(descent, space, state, row)
    return Queue(x, f, jnp.zeros(len(f), bool), *started, row, 0 * row, merit, merit, jnp.int32(0))


def _has_left_behind(f: Array, targets: Scalarisation) -> Array:
    """Whether some objective has fallen far below the target, and the others lost only rounding.
    Those may be at their least, and then the merit stalls however much further the first could
    fall. Any real loss counts, or points would slide off the front's flat arms."""
    change = (f - targets.z) / targets.scale
    fall = -change.min(axis=1)
    return (fall > WEIGHTLESS * TAU) & (change.max(axis=1) <= jnp.finfo(f.dtype).eps * fall)


def _after_round(descent: Descent, space: Space, queue: Queue, most: Any) -> tuple[Queue, Array]:
    """Searches that stalled too soon start again. Also which of the others have stalled."""
    searches, best, rounds = queue.searches, queue.searches.best, queue.rounds + 1
    halfway = jnp.where(rounds <= (most + 1) // 2, best.merit, queue.halfway)
    mark = jnp.where(rounds == 1, best.merit, queue.mark)

    has_stalled = ~(searches.largest_change > STALL)
    aims_anew = has_stalled & _has_left_behind(best.f, queue.targets)
    repeats = aims_anew | (has_stalled & (mark - best.merit > WORTH_REPEATING))
    again = jax.vmap(descent.unstarted, (None, 0))(space, best.x)
    going_on = searches._replace(largest_change=jnp.zeros_like(searches.largest_change))
    return queue._replace(
        searches=jax.vmap(choose)(repeats, again, going_on),
        targets=queue.targets._replace(z=jnp.where(aims_anew[:, None], best.f, queue.targets.z)),
        rounds=rounds,
        halfway=jnp.where(aims_anew, jnp.inf, halfway),
        mark=jnp.where(repeats, best.merit, mark),
        passes=queue.passes + 1,
    ), has_stalled & ~repeats


def _should_stay(space: Space, state: State, queue: Queue) -> Array:
    """Whether a search has only slid along the front, from a point that marks an end. Each
    objective's best point does. With choices any may, as the front is in many pieces."""
    f, best = state.archive.f, queue.searches.best
    gain = jnp.sum(best.weights * (f[queue.row] - best.f), axis=1)
    has_slid = gain < SLIDE * jnp.sum(best.weights * state.memory.scale, axis=1)
    if space.choices is not None:
        return has_slid
    return has_slid & (queue.row[:, None] == f.argmin(axis=0)).any(axis=1)


@stage
def _hand_over(
    descent: Descent, space: Space, state: State, queue: Queue, most_rounds: Any
) -> tuple[Queue, Array]:
    """Searches that have ended give up their points, and take the next. Also whether any works."""
    best, has_point, size = queue.searches.best, ~queue.searches.is_new, state.archive.size
    queue, has_stalled = _after_round(descent, space, queue, most_rounds)
    has_ended = (has_stalled | (queue.rounds >= most_rounds)) & (queue.row < size)
    if not isinstance(descent.rule, MinNorm):
        has_point &= ~_should_stay(space, state, queue)
    place = jnp.where(has_ended & has_point, queue.row, len(queue.f))
    is_unsettled = ~has_stalled & (queue.halfway - best.merit > SETTLED)

    row = jnp.where(has_ended, queue.row.max() + jnp.cumsum(has_ended, dtype=jnp.int32), queue.row)
    fresh = _starts(descent, space, state, row)
    searches, targets = jax.vmap(choose)(has_ended, fresh, (queue.searches, queue.targets))
    return queue._replace(
        x=queue.x.at[place].set(best.x, mode="drop"),
        f=queue.f.at[place].set(best.f, mode="drop"),
        is_unsettled=queue.is_unsettled.at[place].set(is_unsettled, mode="drop"),
        searches=searches,
        targets=targets,
        row=row,
        rounds=jnp.where(has_ended, 0, queue.rounds),
    ), (row < size).any()


def polish(
    descent: Descent, evaluator: Evaluator, space: Space, state: State, most_rounds: Any
) -> Queue:
    """Each point descends until it stalls, or for `most_rounds` rounds of `descent`."""
    if isinstance(descent.rule, QuasiNewton):
        descent = replace(descent, rule=replace(descent.rule, pace=jax.device_put(PACE)))

    def one_pass(carry: tuple[Queue, Any]) -> tuple[Queue, Array]:
        queue, seed = carry[0], stages.call(random.fold, state.seed, carry[0].passes)
        searches = descent.descend(
            evaluator, space, queue.searches, queue.targets, descent.trials, seed
        )
        queue = queue._replace(searches=searches)
        return _hand_over(descent, space, state, queue, most_rounds)

    first = _first(descent, space, state), stages.read(state.archive.size) > 0
    return stages.repeat_while(lambda carry: stages.read(carry[1]) > 0, one_pass, first)[0]
