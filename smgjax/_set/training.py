"""Mini-batch steps of an optax optimiser on a Bézier simplex, or on a single point."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from smgjax._host import devices
from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._problem import variables
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space
from smgjax._search.step_rules import Optimizer
from smgjax._set import simplex
from smgjax._set.bezier import Bezier, LowRank
from smgjax._set.chebyshev import Chebyshev
from smgjax._set.convolutions import compiled
from smgjax._types import Int, PyTree, Seed

# Each vertex takes one step in so many, and all together at most half. They hold the ends in place.
VERTEX_EVERY = 20
PROBE_BATCHES = 8  # the same in every run, on which progress is judged
# The second moment forgets within a short descent, and the objectives may have any units.
MOMENTS = {"b1": 0.9, "b2": 0.95, "eps": 1e-16}


class Schedule(NamedTuple):
    """A step size that falls in a straight line from `peak` at step `start` to zero at `end`. In
    the first `warm_up` steps of all it rises from zero, or a network would lose many units."""

    peak: Array
    start: Int
    end: Int
    warm_up: Int

    def at(self, k: Array) -> Array:
        share = jnp.minimum((k + 1) / self.warm_up, 1) * (self.end - k) / (self.end - self.start)
        return self.peak * share.astype(self.peak.dtype)


class Lesson(NamedTuple):
    """What stays the same over a stretch of steps."""

    goal: Chebyshev
    schedule: Schedule
    seed: Seed
    only: Array | None = None  # the coordinates, if every step takes the same


class Taken(NamedTuple):
    preference: Array
    weights: Array
    step_size: Array


class Training(NamedTuple):
    bezier: Bezier
    memory: optax.OptState  # the optimiser's
    last: Taken


class Given(NamedTuple):
    """A user's optimiser, for each shape of control points."""

    for_set: Optimizer
    for_point: Optimizer


class Probed(NamedTuple):
    f: Array
    noise: Array  # the standard deviation of one batch's values


def as_tree(space: Space, bezier: Bezier) -> PyTree:
    """The control points under the names of the variables, for an optimiser."""
    return jax.tree.unflatten(jax.tree.structure(variables.alone(space.start)), bezier.controls)


def leaves_of(space: Space, x: Array) -> list[Array]:
    """A flat point, shape (n,), as a list of the arrays of variables."""
    return variables.leaves(space.unravel(x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trainer:
    """Takes the steps of training, with a user's optimiser if one is `given`."""

    given: Given | None
    batch_size: int | None = field(metadata=STATIC)  # `None` takes all that there is

    @property
    def is_ours(self) -> bool:
        """Whether the optimiser is the default, which steps in units of each variable's size."""
        return self.given is None

    def optimizer(self, space: Space, bezier: Bezier) -> optax.GradientTransformation:
        """The user's optimiser, or Adam, or with projections NovoGrad. A projection is Euclidean,
        so before one all variables must be scaled alike. With Adam's scale for each, the steps
        would come to rest at a point that is not optimal."""
        if self.given is not None:
            theirs = self.given.for_set if bezier.degree else self.given.for_point
            return optax.GradientTransformation(theirs.init_state, theirs.update)
        if space.projections:
            return optax.flatten(optax.novograd(1.0, **MOMENTS))
        return optax.adam(1.0, **MOMENTS)

    def begin(self, space: Space, bezier: Bezier) -> Training:
        none = jnp.zeros(space.m, space.dtype)
        memory = self.optimizer(space, bezier).init(as_tree(space, bezier))
        return Training(bezier, memory, Taken(none, none, none[0]))

    def batch(self, evaluator: Evaluator, seed: Seed) -> PyTree:
        source = evaluator.source
        if self.batch_size is None:
            return None
        if isinstance(source, Sampler) and source.exact and not source.expectations:
            batch = source.sample[random.integers(seed, (self.batch_size,), len(source.sample))]
        else:
            batch = source.draw(seed, self.batch_size)
        return batch if evaluator.mesh is None else devices.split_rows(batch, evaluator.mesh)

    def probe(self, evaluator: Evaluator, x: Array) -> Probed:
        """The objectives at `x` and their noise, on batches that are the same in every run."""
        evaluator = devices.unpadded(evaluator)
        seeds = random.split(jnp.zeros(2, jnp.uint32), PROBE_BATCHES if self.batch_size else 1)
        each = lax.map(lambda seed: evaluator.value(x, self.batch(evaluator, seed)), seeds)
        return Probed(each.mean(axis=0), each.std(axis=0))

    def train(
        self, evaluator: Evaluator, lesson: Lesson, training: Training, first: Int, last: Int
    ) -> Training:
        """The steps from `first` up to `last`."""

        def step(k: Array, training: Training) -> Training:
            return _step(evaluator, self, lesson, training, k)

        return lax.fori_loop(jnp.int32(first), jnp.int32(last), step, training)


def _coordinates(k: Array, seed: Seed, m: int, dtype: DTypeLike) -> Array:
    """The coordinates that step k trains: now and then a vertex, and otherwise spread evenly."""
    every = max(VERTEX_EVERY // m, 2)
    vertex = jnp.eye(m, dtype=dtype)[k // every % m]
    return jnp.where(k % every == 0, vertex, simplex.evenly(seed[0] + jnp.uint32(k), m, dtype))


def _in_units(space: Space, moves: Bezier) -> Bezier:
    sizes = leaves_of(space, jnp.broadcast_to(space.scale, (space.n,)))

    def scaled(move: Array | LowRank, size: Array) -> Array | LowRank:
        if isinstance(move, LowRank):
            return LowRank(move.base * size, move.left * size.mean(), move.right * size.mean())
        return move * size

    return replace(moves, controls=list(map(scaled, moves.controls, sizes)))


def projected(space: Space, bezier: Bezier) -> Bezier:
    """The simplex with each control point projected onto the feasible set."""

    def nearest(leaves: list[Array]) -> list[Array]:
        return leaves_of(space, space.project(space.ravel(leaves)))

    is_free = not space.bounded and not space.projections
    return bezier if is_free else replace(bezier, controls=jax.vmap(nearest)(bezier.controls))


def _scalarised_gradient(
    evaluator: Evaluator, x: Array, batch: PyTree, weigh: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The weights that `weigh` gives to the values on a batch, and the gradient of that weighted
    sum, from one pass forwards and one back."""
    try:
        values, pull_back = jax.vjp(lambda v: evaluator.value(v, batch), x)
        (gradient,) = pull_back(weights := weigh(values))
    except (ValueError, NotImplementedError, TypeError):  # such as for a `lax.while_loop`
        gradient = evaluator.weighted_gradient(
            x, batch, weights := weigh(evaluator.value(x, batch))
        )
    return weights, repair(gradient)


@compiled
def _step(
    evaluator: Evaluator, trainer: Trainer, lesson: Lesson, training: Training, k: Array
) -> Training:
    evaluator, (bezier, memory, _) = devices.unpadded(evaluator), training
    space, step_size = evaluator.space, lesson.schedule.at(k)
    u = _coordinates(k, lesson.seed, space.m, space.dtype) if lesson.only is None else lesson.only
    preference = simplex.preference_at(u)
    batch = trainer.batch(evaluator, random.fold(lesson.seed, k))

    x, to_controls = jax.vjp(lambda bezier: space.ravel(bezier.at(u)), bezier)
    weights, gradient = _scalarised_gradient(
        evaluator, space.clip(x), batch, lambda f: lesson.goal.weights(f, preference)
    )
    slopes, controls = (as_tree(space, each) for each in (*to_controls(gradient), bezier))
    updates, memory = trainer.optimizer(space, bezier).update(slopes, memory, controls)
    moves = jax.tree.unflatten(jax.tree.structure(bezier), jax.tree.leaves(updates))
    moves = _in_units(space, moves) if trainer.is_ours else moves
    bezier = projected(space, optax.tree.add_scale(bezier, step_size, moves))
    return Training(bezier, memory, Taken(preference, weights / weights.sum(), step_size))
