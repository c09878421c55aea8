"""A sampler's expected values at given points, from draws that had no part in choosing them.

A small sample cannot show that it is too small: it may hold no rare event at all. So a *survey*
takes many draws at a few of the points, and every point then gets as many as the survey and its own
draws ask for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smgjax._host import programs, stages
from smgjax._host.stages import rare_stage
from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._problem import many, probes
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.moments import Moments
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Sampler
from smgjax._types import Float, Int, Seed

BLOCK_SIZE = 256  # draws
TOL = 2e-3  # the default precision of a sampler's front, in units of its range
# The standard errors may be this many times `tol`. They fall as 1 / √N, while the points' own
# distance from the true front falls as 1 / N.
ERROR_IN_TOLS = 5
# Cochran's rule: a mean is near normal after this many draws for each unit of squared skewness.
# For a rare event, that means having seen it this many times.
DRAWS_PER_SKEWNESS = 25
# A tail may go unseen if the standard error is below this many times `tol`: the tail then holds
# less than about `tol`.
SLIGHT_IN_TOLS = 0.5
LEAST_BLOCKS = 16  # for any estimate: they are enough for a skewness of 12
SURVEY_BLOCKS = 512  # miss an event of probability 1e-4 twice in a million, and 3e-5 once in 50
PIECE_BLOCKS = 4, 64  # at least, to be worth a call; and at most, so that a run can pause
RESIDUAL_BLOCKS = 64  # for the gradients behind `front.residual`
MAX_ROUNDS = 1000  # the default
DRAWS_PER_ROUND = 1024  # of `max_rounds`: the budget for any one sample


class Estimate(NamedTuple):
    """The expected objectives at k points and their standard errors, each of shape (k, m)."""

    f: Array
    error: Array
    is_precise: Array  # whether the budget was enough


class Evidence(NamedTuple):
    """The state of the loop in `estimate`: the draws so far, and the next to take."""

    listed: Moments  # at every point
    surveyed: Moments  # at a few, on the survey's draws and on those of all the points
    estimate: Estimate
    piece: Sample  # to draw next, which has no blocks once the drawing is over


def most_blocks(rounds: Int) -> Array:
    """The most blocks that one sample may have in a run of at most `rounds` rounds."""
    rounds = jnp.minimum(rounds, 2**30 // DRAWS_PER_ROUND)  # or the count of draws would overflow
    return jnp.maximum(rounds * (DRAWS_PER_ROUND // BLOCK_SIZE), LEAST_BLOCKS).astype(jnp.int32)


def fresh(seed: Seed, blocks: ArrayLike) -> Sample:
    """An uncorrected sample of `blocks` blocks of `BLOCK_SIZE` draws."""
    return Sample(seed, jnp.asarray(blocks).astype(jnp.int32), None, BLOCK_SIZE)


def survey(seed: Seed, rounds: Int) -> Sample:
    """The sample of a survey: `SURVEY_BLOCKS` blocks, or as many as the budget allows."""
    return fresh(seed, jnp.minimum(SURVEY_BLOCKS, most_blocks(rounds)))


def moments_at(evaluator: Evaluator, x: Array) -> Moments:
    """The moments of the objectives' draws at one point. The mean includes any penalty."""
    source, sample, point = evaluator.source, evaluator.sample, evaluator.space.unravel(x)
    assert isinstance(source, Sampler)
    if sample is None:
        found = Moments.of(source.each(point, None))
    else:
        found = sample.moments(source, lambda batch: source.each(point, batch))
    return found._replace(mean=found.mean + evaluator.space.penalty(x))


def moments(evaluator: Evaluator, sample: Sample | None, x: Array) -> Moments:
    """The objectives' moments at each row of `x`: on `sample`, or else the sampler's fixed keys."""
    return many.each(evaluator.on(sample), moments_at, (x,))


def _relative(error: Array, is_point: Array, span: Array) -> Array:
    mean = jnp.mean(error, axis=0, where=is_point[:, None])
    return jnp.max(jnp.where(span > 0, mean / span, 0))


def relative_error(f: Array, error: Array) -> Array:
    """The mean standard error over the points, in units of the range, for the worst objective."""
    return _relative(error, finite(f), probes.ranges(f))


def draws_for_tails(found: Moments, span: Array, tol: Float) -> Array:
    """The number of draws after which every mean is near normal, or else errs too little to matter.
    `span` is each objective's range."""
    normal = DRAWS_PER_SKEWNESS * found.skewness**2
    slight = (found.deviation / (SLIGHT_IN_TOLS * tol * span)) ** 2
    return jnp.max(jnp.fmin(normal, slight), where=jnp.isfinite(normal), initial=0)


def _draws_needed(found: Moments, span: Array, tol: Float) -> Array:
    error = _relative(found.error, finite(found.mean), span)
    for_errors = found.draws[0, 0] * (error / (ERROR_IN_TOLS * tol)) ** 2
    return jnp.fmax(for_errors, draws_for_tails(found, span, tol))


@rare_stage
def _first_piece(seed: Seed) -> Sample:
    return fresh(random.fold(seed, 0), LEAST_BLOCKS)


@rare_stage
def _plan_survey(
    x: Array, first: Moments, seed: Seed, rounds: Int
) -> tuple[Array, Array, Sample, Moments]:
    """The survey's row indices, points and sample; and the moments of no draws, to start from."""
    rows, none = probes.rows(first.mean), jax.tree.map(jnp.zeros_like, first)
    return rows, x[rows], survey(random.twin(seed), rounds), none


@rare_stage
def _weigh(
    listed: Moments,
    surveyed: Moments,
    piece: Moments,
    rows: Array,
    seed: Seed,
    budget: tuple[Array, Int],
) -> Evidence:
    """Pool the moments of one more piece of draws, and size the next. `budget` is (tol, rounds)."""
    tol, rounds = budget
    listed = listed.pooled(piece)
    surveyed = surveyed.pooled(jax.tree.map(lambda a: a[rows], piece))
    span, drawn = probes.ranges(listed.mean), listed.draws[0, 0] / BLOCK_SIZE
    needed = jnp.fmax(*(_draws_needed(each, span, tol) for each in (listed, surveyed)))
    lacking = jnp.ceil(needed / BLOCK_SIZE) - drawn
    blocks = jnp.minimum(jnp.clip(lacking, *PIECE_BLOCKS), most_blocks(rounds) - drawn)
    following = fresh(random.fold(seed, drawn), jnp.where(lacking > 0, blocks, 0))
    f, error = listed.mean.astype(tol.dtype), listed.error.astype(tol.dtype)
    return Evidence(listed, surveyed, Estimate(f, error, lacking <= 0), following)


def estimate(evaluator: Evaluator, x: Array, seed: Seed, tol: Array, rounds: Int) -> Estimate:
    """Estimate the expected objectives at the rows of `x`, in the dtype of `tol`. It takes as many
    fresh draws as `tol` asks for, up to `most_blocks(rounds)` blocks."""
    first = moments(evaluator, _first_piece(seed), x)
    rows, few, sample, none = _plan_survey(x, first, seed, rounds)
    given = rows, seed, (tol, rounds)

    def draw_more(now: Evidence) -> Evidence:
        return _weigh(now.listed, now.surveyed, moments(evaluator, now.piece, x), *given)

    start = _weigh(none, moments(evaluator, sample, few), first, *given)
    end = stages.repeat_while(lambda now: stages.read(now.piece.blocks) > 0, draw_more, start)
    return end.estimate


@rare_stage
def for_residuals(seed: Seed) -> Sample:
    """The sample on which the gradients behind `front.residual` are taken."""
    return fresh(random.twin(seed), RESIDUAL_BLOCKS)


@programs.jit
def true_values(
    evaluator: Evaluator, x: Array, mask: Array, key: Array
) -> tuple[Array, Array | None]:
    """The objectives at the rows of `x` that `mask` marks, and infinity in the others; and their
    standard errors if they are estimates, or else `None`."""
    live = mask[:, None]
    if not (isinstance(evaluator.source, Sampler) and evaluator.source.expectations):
        x = jnp.where(live, x, x[mask.argmax()])
        return jnp.where(live, many.values(evaluator, x), jnp.inf), None
    # The padding counts towards the precision, so it repeats all the points in turn.
    turns = jnp.flatnonzero(mask, size=len(x))[jnp.arange(len(x)) % mask.sum().clip(1)]
    seed, tol = random.fold(random.seed(key), 2), jnp.asarray(TOL, x.dtype)
    f, error, _ = estimate(evaluator, jnp.where(live, x, x[turns]), seed, tol, MAX_ROUNDS)
    return jnp.where(live, f, jnp.inf), jnp.where(live, error, 0)
