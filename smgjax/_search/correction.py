"""Measure how far a sample misleads the search, and correct it.

1. Local searches spread over the list, and settle on the front as the search now sees it.
2. Their points become the anchors: one pass over all the rows, or over many fresh draws, gives the
   true values and Jacobians there, and so the error of a new sample.
3. They descend again, on that sample corrected. What they gain is how far the list was off.
4. Each point of the list moves as the nearest of them did.

They keep their scalarisations throughout, so concave parts and separate pieces are kept.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import stages
from smgjax._host.stages import rare_stage
from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._maths.normalisation import extent
from smgjax._maths.thinning import corners, far_apart
from smgjax._problem import many
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.many import Answer, Ask
from smgjax._problem.sample import Correction, Sample, nearest
from smgjax._problem.sources import Rows
from smgjax._problem.space import Space
from smgjax._search.local import END_OFFSET, LocalSearch, Scalarisation
from smgjax._search.step_rules import ROUNDING
from smgjax._search.trials import Descent
from smgjax.archives import Archive
from smgjax.gradients import control_variate

# A search descends towards the ideal point, moved back by this share of the range. So it meets the
# flat tails of a front as squarely as the middle, and with this τ slides little along either.
SETBACK, TAU = 0.05, 0.03
# It goes on for at most so many rounds, until one adds less than this share to what it has gained.
MOST_ROUNDS, LEAST_SHARE = 8, 0.1
# A rare gain is nothing where nothing is staked on it, and shows only in the slope of the sample's
# error. So that a search can follow that slope, a sampler's error counts as this share of the range
# at least: about that of a first sample.
LEAST_ERROR = 0.1


class Plan(NamedTuple):
    sample: Sample  # the one to correct
    fresh: Sample | None  # the draws that stand for the truth, unless all the rows do
    rows: Array  # of the list, from which the local searches start
    x: Array


class Corrected(NamedTuple):
    sample: Sample  # the new one, with its correction
    moved_list: Array
    x: Array  # the local searches' points
    f: Array
    gain: Array
    is_sound: Array  # at every anchor the true values are finite, and on data plain means
    rounds: Array  # that the local searches took in all


class Descending(NamedTuple):
    """Local searches under way. Gains are distances across the front, in units of its range."""

    searches: LocalSearch
    targets: Scalarisation
    start: Array  # the values from which the gains are counted
    scale: Array
    gain: Array  # the mean over the searches
    rounds: Array
    goes_on: Array


def spread(archive: Archive, scale: Array, count: int, seed: Array) -> Array:
    """The rows of `count` points that cover the list: its ends, and others new for each seed."""
    f, m = archive.f / scale, len(scale)
    anywhere = random.integers(seed, (1,), jnp.maximum(archive.size, 1))
    first = jnp.concatenate([corners(f, archive.size)[:m], anywhere])
    return jnp.where(archive.size > 0, far_apart(f, archive.size, first, count), 0)


def _from(
    descent: Descent, space: Space, x: Array, f: Array, targets: Scalarisation, scale: Array
) -> Descending:
    searches, zero = jax.vmap(descent.unstarted, (None, 0))(space, x), jnp.zeros((), space.dtype)
    return Descending(searches, targets, f, scale, zero, jnp.int32(0), jnp.array(True))


@rare_stage
def _from_list(
    descent: Descent, space: Space, archive: Archive, scale: Array, rows: Array, limits: Any
) -> Descending:
    f, ideal = archive.f[rows], extent(archive.f, archive.size)[0]
    is_end, counts = np.arange(len(f)) < space.m, np.eye(len(f), space.m, dtype=bool)
    targets = Scalarisation(
        z=jnp.where(is_end[:, None] & ~counts, f + END_OFFSET * scale, f),
        scale=jnp.where(is_end[:, None], scale, f - ideal + SETBACK * scale),
        tau=jnp.where(is_end, 1, TAU).astype(space.dtype),
        limits=None if limits is None else jnp.broadcast_to(limits, f.shape),
    )
    return _from(descent, space, archive.x[rows], f, targets, scale)


@rare_stage
def _from_anchors(descent: Descent, space: Space, settled: Descending, f: Array) -> Descending:
    """From where the searches stand, whose true values are `f`. Their reference points move as
    their values did, so that only a change of slope sets them going."""
    best, targets = settled.searches.best, settled.targets
    targets = targets._replace(z=targets.z + (f - best.f))
    return _from(descent, space, best.x, f, targets, settled.scale)


@rare_stage
def _with_gain(now: Descending, least_gain: Array) -> Descending:
    best, merit = now.searches.best, jax.vmap(Scalarisation.merit)(now.targets, now.start)[0]
    rounding = ROUNDING * jnp.finfo(merit.dtype).eps * jnp.sum(best.weights * abs(best.f), axis=1)
    gains = (merit - best.merit - rounding) / jnp.sum(best.weights * now.scale, axis=1)
    gain = jnp.mean(jnp.where(jnp.isfinite(gains), jnp.maximum(gains, 0), 0))
    # An end may gain little and yet move far along a flat tail. A missing ℓ adds ℓ² / 2 to IGD.
    moves = ((best.f - now.start) / now.scale)[: len(now.scale)]
    gain += jnp.sum(jnp.where(jnp.isfinite(moves), moves, 0) ** 2) / 2
    is_gaining = gain - now.gain > LEAST_SHARE * jnp.maximum(gain, least_gain)
    rounds = now.rounds + 1
    return now._replace(gain=gain, rounds=rounds, goes_on=is_gaining & (rounds < MOST_ROUNDS))


def _descend(
    descent: Descent,
    evaluator: Evaluator,
    space: Space,
    start: Descending,
    least_gain: Array,
    seed: Array,
) -> Descending:
    def one_round(now: Descending) -> Descending:
        searches = descent.descend(
            evaluator, space, now.searches, now.targets, descent.trials, seed
        )
        return _with_gain(now._replace(searches=searches), least_gain)

    return stages.repeat_while(lambda now: stages.read(now.goes_on) > 0, one_round, start)


@rare_stage
def _corrections(
    x: Array, true: Answer, sampled: Answer, scale: Array | None
) -> tuple[Correction, Correction]:
    """By the nearest anchor, and by each row's own."""
    # What the control variate adds to the sample's estimate is what it makes of a zero.
    error = control_variate(0, sampled.f, true.f)
    slope = control_variate(0, sampled.jacobian, true.jacobian)
    least = jnp.zeros_like(error[0]) if scale is None else LEAST_ERROR * scale
    by_nearest = Correction(x, error, slope, least.astype(error.dtype), jnp.array(False))
    return by_nearest, by_nearest._replace(is_paired=jnp.array(True))


def _anchor_at(
    evaluator: Evaluator, plan: Plan, x: Array, scale: Array | None = None
) -> tuple[Array, Correction, Correction]:
    """The true values at the anchors `x`, and the `_corrections` of the plan's sample. `scale`
    holds the objectives' ranges, if a rare gain may be missing from the sample."""
    ask = Ask(x, values=True, jacobians=True)
    true = many.teller(evaluator.on(plan.fresh))(ask)
    return true.f, *_corrections(x, true, many.teller(evaluator.on(plan.sample))(ask), scale)


@rare_stage
def _where_finite(correction: Correction) -> Correction:
    return correction._replace(error=jnp.nan_to_num(correction.error, posinf=0, neginf=0))


def anchored(evaluator: Evaluator, plan: Plan) -> Sample:
    """The plan's sample, corrected at its points as they are."""
    return replace(plan.sample, correction=_where_finite(_anchor_at(evaluator, plan, plan.x)[1]))


def is_mean(evaluator: Evaluator, x: Array) -> Array:
    """Whether on a block of the sample the losses are plain means over their rows."""
    source, sample = evaluator.source, evaluator.sample
    assert sample is not None and isinstance(source, Rows)
    return source.is_mean(evaluator.space.unravel(x), source.draw(sample.seed, sample.block_size))


@rare_stage
def _conclude(
    space: Space, archive: Archive, before: Descending, after: Descending, are_means: Any
) -> tuple[Array, ...]:
    anchors, best = before.searches.best.x, after.searches.best
    moved = archive.x + (best.x - anchors)[nearest(anchors, archive.x, space.scale)]
    moved = jnp.where(archive.mask[:, None], jax.vmap(space.project)(moved), jnp.nan)
    is_sound = (finite(after.start) & are_means).all()
    return moved, best.x, best.f, after.gain, is_sound, before.rounds + after.rounds


def correct(
    descent: Descent,
    now: Evaluator,
    space: Space,
    plan: Plan,
    archive: Archive,
    scale: Array,
    least_gain: Array,
    limits: Array | None,
) -> Corrected:
    """`now` is the evaluator that valued the list."""
    sample = plan.sample
    start = _from_list(descent, space, archive, scale, plan.rows, limits)
    before = _descend(
        descent, now, space, start, least_gain, sample.seed
    )  # exact steps draw nothing
    anchors = before.searches.best.x
    f, correction, paired = _anchor_at(now, plan, anchors, None if plan.fresh is None else scale)
    corrected, start = (
        now.on(replace(sample, correction=paired)),
        _from_anchors(descent, space, before, f),
    )
    after = _descend(descent, corrected, space, start, least_gain, sample.seed)
    are_means = (
        many.each(many.uncorrected(now), is_mean, (anchors,)) if plan.fresh is None else True
    )
    found = _conclude(space, archive, before, after, are_means)
    return Corrected(replace(sample, correction=correction), *found)
