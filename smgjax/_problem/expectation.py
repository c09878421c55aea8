"""A sampler's expected values at given points, from draws that had no part in choosing them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smgjax._host.stages import stage
from smgjax._maths import random, settings
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Sampler

BLOCK_SIZE = 256  # draws
TOL = 2e-3  # the default precision of a sampler's front, in units of its range
# The standard errors may be so many times `tol`. They fall as 1 / √N, while the points' own
# distance from the true front falls as 1 / N.
ERROR_IN_TOLS = 5
PILOT_BLOCKS = 4  # show how many draws are needed
LEAST_BLOCKS = 16  # or the mean of a skewed objective would be far from normal
RESIDUAL_BLOCKS = 64  # for the gradients behind `front.residual`
MAX_ROUNDS = 1000  # the default
DRAWS_PER_ROUND = 1024  # of `max_rounds`: the budget for any one sample


class Estimate(NamedTuple):
    f: Array
    error: Array
    is_precise: Array  # whether the budget was enough


def most_blocks(rounds: Any) -> Array:
    rounds = jnp.minimum(rounds, 2**30 // DRAWS_PER_ROUND)  # or the count of draws would overflow
    return jnp.maximum(rounds * (DRAWS_PER_ROUND // BLOCK_SIZE), LEAST_BLOCKS).astype(jnp.int32)


def relative_error(f: Array, error: Array) -> Array:
    """The mean standard error over the points, in units of the range; of the worst objective."""
    is_point = jnp.isfinite(f)
    high = jnp.max(f, axis=0, where=is_point, initial=-jnp.inf)
    span = high - jnp.min(f, axis=0, where=is_point, initial=jnp.inf)
    return jnp.max(jnp.where(span > 0, jnp.mean(error, axis=0, where=is_point) / span, 0))


@stage
def _pilot(seed: Array) -> Sample:
    return Sample(random.fold(seed, 0), jnp.int32(PILOT_BLOCKS), None, BLOCK_SIZE)


@stage
def _enough(f: Array, error: Array, seed: Array, tol: Any, rounds: Any) -> tuple[Sample, Array]:
    most = most_blocks(rounds)
    needed = PILOT_BLOCKS * (relative_error(f, error) / (ERROR_IN_TOLS * tol)) ** 2
    needed = jnp.fmax(jnp.ceil(needed), LEAST_BLOCKS)
    blocks = jnp.minimum(needed, most).astype(jnp.int32)
    return Sample(random.fold(seed, 1), blocks, None, BLOCK_SIZE), needed <= most


def estimate(evaluator: Evaluator, x: Array, seed: Array, tol: Any, rounds: Any) -> Estimate:
    """At the rows of `x`, on as many fresh draws as `tol` asks for, within the budget of so
    many `rounds`. A pilot decides how many, so that the draws themselves do not."""
    f, error = evaluator.on(_pilot(seed)).tell_each(Evaluator.value_and_error, (x,))
    sample, is_precise = _enough(f, error, seed, tol, rounds)
    f, error = evaluator.on(sample).tell_each(Evaluator.value_and_error, (x,))
    return Estimate(f, error, is_precise)


@stage
def for_residuals(seed: Array) -> Sample:
    return Sample(random.twin(seed), jnp.int32(RESIDUAL_BLOCKS), None, BLOCK_SIZE)


@settings.jit
def true_values(evaluator: Evaluator, x: Array, mask: Array, key: Array) -> tuple[Array, Any]:
    """The objectives at the live rows of `x`, and if those are estimates, their standard errors."""
    live = mask[:, None]
    x = jnp.where(live, x, x[mask.argmax()])  # or the padding would count towards the precision
    if not (isinstance(evaluator.source, Sampler) and evaluator.source.expectations):
        return jnp.where(live, evaluator.values(x), jnp.inf), None
    seed = random.fold(random.seed(key), 2)
    f, error, _ = estimate(evaluator, x, seed, TOL, MAX_ROUNDS)
    return jnp.where(live, f, jnp.inf), jnp.where(live, error, 0)
