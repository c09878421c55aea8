"""Check a set that has stopped gaining: its points descend on their own, free of the simplex."""

import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import random
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._set import simplex
from smgjax._set.bezier import Bezier
from smgjax._set.chebyshev import Chebyshev
from smgjax._set.convolutions import compiled
from smgjax._set.ends import descend
from smgjax._set.training import Lesson, Schedule, Trainer
from smgjax._types import Int, Seed

STEPS, SMOOTHING = 100, 0.01  # so sharp, a point hardly slides along the front
BOLDNESS = 4  # times the set's step size, which may be too short to show what is left
LONGEST_TAIL = 0.1  # that counts, in units of the scales: a policy's or a network's may have no end
LEAST_GAIN = 1e-5  # that is no rounding, in units of the scales


@compiled
def _across_front(
    space: Space, bezier: Bezier, k: Int, f: Array, scale: Array, step_size: Array, seed: Seed
) -> tuple[Lesson, Array]:
    """The lesson and the start of a descent from landmark k, which lowers alike all the objectives
    that count there."""
    u = jnp.asarray(simplex.landmarks(space.m), space.dtype)[k]
    goal = Chebyshev(f[k] - scale, scale, jnp.asarray(SMOOTHING, space.dtype))
    schedule = Schedule(BOLDNESS * step_size, 0, STEPS, STEPS // 2)
    lesson = Lesson(goal, schedule, random.fold(seed, k), (u > 0) / jnp.sum(u > 0, dtype=u.dtype))
    return lesson, space.ravel(bezier.strictly_at(u))


@compiled
def _with_distance(total: Array, lesson: Lesson, k: Int, f: Array, after: Array) -> Array:
    """`total`, plus landmark k's part of the distance to the front. A curve's end may gain little,
    yet go a length ℓ along a flat tail. That adds ℓ² / 2 to IGD."""
    assert lesson.only is not None
    goal, m = lesson.goal, len(after)
    distance = jnp.sum(goal.weights(after, lesson.only) * (f[k] - after))
    tail = jnp.max(((after - f[k]) / goal.scale).clip(0, LONGEST_TAIL)) ** 2 / 2
    return total + jnp.where(
        distance > LEAST_GAIN, distance / len(f) + tail * ((k < m) & (m == 2)), 0
    )


def shortfall(
    evaluator: Evaluator, trainer: Trainer, bezier: Bezier, f: Array, *given: Array
) -> Array:
    """How far the set is from the front, in units of the scales: what its points at the landmarks,
    with values `f`, gain when each descends on its own. `given` are the scales, a step size and a
    seed."""

    def check(k: Int, total: Array) -> Array:
        lesson, x = _across_front(evaluator.space, bezier, k, f, *given)
        after = descend(evaluator, trainer, lesson, x, STEPS).f
        return _with_distance(total, lesson, k, f, after)

    return lax.fori_loop(0, len(f), check, jnp.zeros((), f.dtype))
