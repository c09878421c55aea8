"""Check a sampler's finished front on fresh draws: for a term that the gradients lack, and for a
fixed sample that the search has overfitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._front import Front
from smgjax._host.stages import rare_stage
from smgjax._maths import random
from smgjax._maths.status import Status, is_usual_end
from smgjax._problem import expectation, probes, signs, slopes
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.moments import Moments
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space
from smgjax._run import messages
from smgjax._types import Int, PyTree, Seed

LUCK = 2  # standard errors, within which a sample's mean errs whether or not it chose the point
# In units of the range. Less optimism than the first is within a sampler's default precision, and
# more than the second misleads even if it is luck.
OPTIMISM = expectation.ERROR_IN_TOLS * expectation.TOL, 0.1


def _applies(evaluator: Evaluator) -> bool:
    """Whether the problem is a sampler without `value=`. With it the draws are stand-ins, whose
    gradients may be biased, as the paper's are."""
    return isinstance(evaluator.source, Sampler) and evaluator.source.ranking is None


def _seeds(seed: Seed) -> Array:
    """Three seeds that no round draws from, nor do the final values."""
    return random.split(random.successor(random.successor(seed)), 3)


@rare_stage
def _plan_slopes(
    space: Space, x: PyTree, f: Array, seed: Seed, tails: Int
) -> tuple[Sample, slopes.Segments]:
    seeds, x = _seeds(seed), jax.vmap(space.ravel)(x)
    return slopes.draws(seeds[0], tails), slopes.segments(space, x, f, seeds[1])


@rare_stage
def _judge_slopes(found: tuple[Moments, Array], f: Array, status: Array) -> tuple[Array, Array]:
    is_judged = is_usual_end(status) | (status == Status.NO_GRADIENT)
    are_missing = slopes.are_missing(found, f) & is_judged
    return are_missing, jnp.where(are_missing.any(), Status.NO_GRADIENT, status).astype(jnp.int32)


def _slopes(evaluator: Evaluator, front: Front, seed: Seed, tails: Int) -> tuple[Array, Array]:
    """Which objectives have a term with no gradient, and the status that follows."""
    sample, along = _plan_slopes(evaluator.space, front.x, front.f, seed, tails)
    return _judge_slopes(slopes.residuals(evaluator, sample, along), front.f, front.status)


def checked(evaluator: Evaluator, front: Front, seed: Seed, tails: Int = 0) -> Front:
    """The front, with the status `NO_GRADIENT` if some objective has a term with no gradient.
    `tails` is the number of blocks of draws that a survey asked for."""
    if not _applies(evaluator):
        return front
    return replace(front, status=_slopes(evaluator, front, seed, tails)[1])


@rare_stage
def _plan_survey(space: Space, front: Front, seed: Seed) -> tuple[Sample, Array]:
    x = jax.vmap(space.ravel)(front.x)[probes.rows(front.f)]
    return expectation.survey(_seeds(seed)[2], expectation.MAX_ROUNDS), x


@rare_stage
def _judge_optimism(fixed: Moments, fresh: Moments, f: Array) -> tuple[Array, ...]:
    """For each objective, whether it is overfitted, and its means on the fixed and on the fresh
    draws at the point where that is plainest."""
    least, most = (share * probes.ranges(f) for share in OPTIMISM)
    rounding = slopes.ROUNDING * jnp.finfo(f.dtype).eps * abs(fixed.mean)
    allowed = jnp.clip(LUCK * fixed.error, least, most) + LUCK * fresh.error + rounding
    excess = jnp.nan_to_num(fresh.mean - fixed.mean - allowed)
    worst = excess.argmax(axis=0), jnp.arange(f.shape[1])
    return excess[worst] > 0, fixed.mean[worst], fresh.mean[worst]


def _optimism(evaluator: Evaluator, front: Front, seed: Seed) -> tuple[Array, ...]:
    sample, x = _plan_survey(evaluator.space, front, seed)
    fixed, fresh = (expectation.moments(evaluator, each, x) for each in (None, sample))
    return _judge_optimism(fixed, fresh, front.f)


def _on_evaluator(method: Any, check: Callable[..., Any], *args: Any) -> Any:
    return check(method.evaluator, *args)


def warnings(
    call: Callable[..., Any], evaluator: Evaluator, front: Front, seed: Seed, tails: Int = 0
) -> list[str]:
    """The warnings of missing gradients or of overfitting, for a front that was `checked` with the
    same `seed` and `tails`. `call` runs a function of its method from the host."""
    source, status = evaluator.source, int(front.status)
    if not _applies(evaluator) or not isinstance(source, Sampler):
        return []
    front = replace(front, f=jax.device_put(front._minimised), maximize=())
    if status == Status.NO_GRADIENT:
        are_missing = call(_on_evaluator, _slopes, front, seed, tails)[0]
        return messages.of_missing_slopes(source.names, are_missing)
    if is_usual_end(status) and not source.expectations:
        is_overfitted, *values = call(_on_evaluator, _optimism, front, seed)
        values = [signs.flipped(each, source.maximize) for each in values]
        return messages.of_overfitting(source.names, len(source.sample), is_overfitted, *values)
    return []
