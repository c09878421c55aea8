"""How a scout turns a multi-gradient into a step: by quasi-Newton, or by the user's optimiser.

Each rule has a `model`, which it keeps in the scout. `step` goes from the scout's trial point
against a gradient. `learn` sees a trial's two ends, and returns the next model and radius.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.numpy.linalg import norm

from smgjax._problem.snapshot import Snapshot, snapshot
from smgjax._problem.space import Space
from smgjax._search import curvature
from smgjax._search.loop import STATIC
from smgjax._search.scouts import Iterate, Scout, choose

FIRST_RADIUS = 0.1  # of the box: a few accepted steps then span it
PROBE_LENGTH = 1e-3  # a step this short meets only the constraints that a point touches
LONGEST_PULL = 10  # radii: the most that a step reaches past a projection's set
HUGE, TINY = 1e30, 1e-30  # finite in float32, to stand for 1 / 0 and 0


class Step(NamedTuple):
    x: Array
    length: Array
    model: Any


class Trial(NamedTuple):
    """A step from `before` to `after`, and the radius that its outcome suggests."""

    before: Iterate
    after: Iterate
    accepted: Array
    radius: Array


def _free_gradient(space: Space, x: Array, gradient: Array, gamma: Array, weights: Array) -> Array:
    """The gradient in scaled variables, less what the constraints absorb in a step of `gamma`."""
    return space.scale * space.residual(x, gradient, gamma * space.scale**2, weights.sum())


class Secants(NamedTuple):
    metric: curvature.Curvature
    slope: Array  # the norm of the last free gradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuasiNewton:
    """Limited-memory BFGS steps within a trust region."""

    pairs: int = field(metadata=STATIC)

    def init(self, space: Space, x: Array) -> Secants:
        metric = curvature.blank(self.pairs, space.n, space.dtype)
        return Secants(metric=metric, slope=jnp.ones((), space.dtype))

    def _gamma(self, scout: Scout) -> Array:
        """The length of a plain gradient step, per unit of gradient."""
        to_boundary = jnp.minimum(scout.radius / scout.model.slope, HUGE)
        return jnp.minimum(scout.model.metric.gamma, to_boundary)

    def step(self, space: Space, scout: Scout, gradient: Array) -> Step:
        scale, gamma, weights = space.scale, self._gamma(scout), scout.best.weights
        free = _free_gradient(space, scout.trial, gradient, gamma, weights)
        direction = curvature.apply(scout.model.metric, gamma, free)
        length = jnp.maximum(norm(direction), gamma * norm(free))
        shrink = jnp.minimum(1, scout.radius / length)
        # The part of the gradient that the constraints absorb is kept, to hold x against them.
        direction = direction + gamma * (gradient * scale - free)
        proximal_step = shrink * gamma * scale**2 * weights.sum()
        x = space.project(scout.trial - shrink * scale * direction, proximal_step)
        return Step(x=x, length=shrink * length, model=scout.model)

    def learn(self, space: Space, scout: Scout, trial: Trial) -> tuple[Secants, Array]:
        before, after, radius = trial.before, trial.after, trial.radius
        steepness = norm(after.gradient * space.scale)
        gamma = jnp.where(scout.is_new, PROBE_LENGTH / (steepness + TINY), self._gamma(scout))
        free_before, free_after = (
            _free_gradient(space, end.x, end.gradient, gamma, end.weights)
            for end in (before, after)
        )
        moved = (after.x - before.x) / space.scale
        metric = curvature.learn(scout.model.metric, moved, free_after - free_before)
        slope = norm(jnp.where(trial.accepted, free_after, free_before))
        if space.euclidean:  # projections lose accuracy far from their set
            radius = jnp.minimum(radius, 1 + norm(after.x / space.scale))
            slope = jnp.maximum(slope, steepness / LONGEST_PULL)
        metric = choose(scout.is_new, self.init(space, after.x).metric, metric)
        return Secants(metric=metric, slope=slope), jnp.where(scout.is_new, FIRST_RADIUS, radius)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser's steps, times the radius, which is at most one."""

    init_state: Snapshot
    update: Snapshot
    pairs = 1  # its state is about as large as one pair of BFGS

    @staticmethod
    def of(optimizer: optax.GradientTransformation, x0: Any) -> "Optimizer":
        init_state = snapshot(optimizer.init, x0)
        return Optimizer(init_state, update=snapshot(optimizer.update, x0, init_state.shapes, x0))

    def init(self, space: Space, x: Array) -> Any:
        return self.init_state(space.unravel(x))

    def step(self, space: Space, scout: Scout, gradient: Array) -> Step:
        x = scout.trial
        if space.term is not None:  # its step has no one length to give a proximal map
            gradient = gradient + scout.best.weights.sum() * jax.grad(space.penalty)(x)
        updates, model = self.update(space.unravel(gradient), scout.model, space.unravel(x))
        x = space.project(x + scout.radius * space.ravel(updates))
        return Step(x=x, length=scout.radius, model=model)

    def learn(self, space: Space, scout: Scout, trial: Trial) -> tuple[Any, Array]:
        forgets = scout.is_new | ~trial.accepted  # or its momentum would repeat the mistake
        model = choose(forgets, self.init(space, trial.after.x), scout.model)
        return model, jnp.where(scout.is_new, 1, jnp.minimum(trial.radius, 1))
