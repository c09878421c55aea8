"""Scouts: long chains of multi-gradient steps, each anchored to one place on the front.

A scout minimises a smoothed Chebyshev distance from its anchor z,

    merit(x) = τ log Σᵢ exp((fᵢ(x) − zᵢ) / (τ sᵢ)),

where s is the front's range. Its gradient is a multi-gradient Σ λᵢ gᵢ / sᵢ with softmax weights.
Unlike a weighted sum it reaches concave parts, and unlike min-norm it does not stop at the first
stationary point. A step that raises the merit is undone and shrinks the scout's trust radius.
"""

from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.numpy.linalg import norm

from smgjax._descent import estimators
from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._problem.flat import Flat
from smgjax._problem.sources import Function
from smgjax._search import curvature
from smgjax._search.loop import STATIC

FIRST_RADIUS = 0.1


class Anchor(NamedTuple):
    z: Array
    scale: Array
    tau: Array

    def judge(self, f: Array) -> tuple[Array, Array]:
        """The merit of these values, and its derivative in each."""
        excess = (f - self.z) / self.scale / self.tau
        worst = reduce(jnp.maximum, excess)  # written out, these fuse; a reduction is a kernel
        terms = jnp.exp(excess - worst)
        total = reduce(jnp.add, terms)
        merit = self.tau * (worst + jnp.log(total))
        return jnp.where(finite(f), merit, jnp.inf), terms / total / self.scale


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), yes, no)


def _weigh(weights: Array, jacobian: Array) -> Array:
    return reduce(jnp.add, weights[:, None] * jacobian)


class Scout(NamedTuple):
    """Lengths are in variables divided by their scales. A new scout's merit is infinite."""

    anchor: Anchor
    x: Array
    f: Array
    merit: Array
    weights: Array
    jacobian: Array
    radius: Array
    slope: Array  # the norm of the last feasible gradient
    metric: Any  # a Curvature, or the state of the user's optimiser
    unrest: Array  # the largest change in merit, up or down, among the last round's trials


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Descent:
    """How scouts move: `trials` judged steps a round, each made of `moves` gradient steps."""

    trials: int = field(metadata=STATIC)
    moves: int = field(metadata=STATIC)
    pairs: int = field(metadata=STATIC)
    batch_size: int = field(metadata=STATIC)
    optimizer: optax.GradientTransformation | None = field(metadata=STATIC)

    def _blank_metric(self, flat: Flat, x: Array) -> Any:
        if self.optimizer is None:
            return curvature.blank(self.pairs, flat.n, flat.dtype)
        return self.optimizer.init(flat.unravel(x))

    def idle(self, flat: Flat) -> Scout:
        """A scout that has not started."""
        one, ones = jnp.ones((), flat.dtype), jnp.ones(flat.m, flat.dtype)
        jacobian, metric = (
            jnp.zeros((flat.m, flat.n), flat.dtype),
            self._blank_metric(flat, flat.x0),
        )
        anchor = Anchor(ones, ones, one)
        return Scout(
            anchor, flat.x0, ones, one * jnp.inf, ones, jacobian, one, one, metric, 0 * one
        )

    def restart(self, scout: Scout, x: Array, anchor: Anchor, keep: Array) -> Scout:
        """Unless `keep`, send the scout to `x`. Its first trial there resets the rest."""
        anchor, x, merit = _choose(keep, (scout.anchor, scout.x, scout.merit), (anchor, x, jnp.inf))
        return scout._replace(anchor=anchor, x=x, merit=merit, unrest=jnp.zeros_like(scout.unrest))

    def _gamma(self, scout: Scout) -> Array:
        """The length of a plain gradient step, per unit of gradient."""
        return jnp.minimum(scout.metric.gamma, jnp.minimum(scout.radius / scout.slope, 1e30))

    def _move(self, flat: Flat, scout: Scout, x: Array, g: Array, metric: Any) -> tuple[Array, ...]:
        """One step along the multi-gradient `g`: the point, the metric and the step's length."""
        if self.optimizer is not None:
            if flat.problem.penalty is not None:  # an optimiser's step has no one length
                g = g + scout.weights.sum() * jax.grad(flat.penalty)(x)
            updates, metric = self.optimizer.update(flat.unravel(g), metric, flat.unravel(x))
            return flat.project(x + scout.radius * flat.ravel(updates)), metric, scout.radius
        scale, gamma = flat.scale, self._gamma(scout)
        free = _feasible(flat, x, g, gamma, scout.weights)
        step = curvature.apply(metric, gamma, free)
        length = jnp.maximum(norm(step), gamma * norm(free))
        shrink = jnp.minimum(1, scout.radius / length)
        # The part of the gradient that the constraints absorb is kept, to hold x against them.
        step = step + gamma * (g * scale - free)
        pull = shrink * gamma * scale**2 * scout.weights.sum()
        return flat.project(x - shrink * scale * step, pull), metric, shrink * length

    def _travel(self, flat: Flat, scout: Scout, seed: Array) -> tuple[Any, ...]:
        """The moves between two trials. On data they follow SVRG gradients."""

        def estimate(x: Array, k: Array) -> Array:
            batch = flat.source.draw(random.fold(seed, k), self.batch_size)
            if isinstance(flat.source, Function):
                f, jacobian = flat.differentiate(x)
                return _weigh(scout.anchor.judge(f)[1], jacobian)
            if flat.source.exact:
                jacobian = estimators.svrg(flat, x, batch, scout.x, scout.jacobian)
            else:
                jacobian = flat.differentiate(x, batch)[1]
            f = scout.f + jnp.sum((scout.jacobian + jacobian) * (x - scout.x), axis=1) / 2
            f += flat.penalty(x) - flat.penalty(scout.x)
            return _weigh(scout.anchor.judge(f)[1], jacobian)

        first = _weigh(scout.weights, scout.jacobian)
        if self.moves == 1:
            return self._move(flat, scout, scout.x, first, scout.metric)

        def move(k: Array, state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            g = lax.cond(k == 0, lambda *_: first, estimate, state[0], k)
            x, metric, length = self._move(flat, scout, state[0], g, state[1])
            return x, metric, jnp.maximum(length, state[2])

        return lax.fori_loop(0, self.moves, move, (scout.x, scout.metric, 0 * scout.radius))

    def _trial(self, flat: Flat, scout: Scout, seed: Array) -> Scout:
        new = scout.merit == jnp.inf
        x, metric, length = self._travel(flat, scout, seed)
        x = jnp.where(new, scout.x, x)
        if flat.source.exact:
            (f, jacobian), before = flat.differentiate(x), scout.jacobian
            grow, shrink = 2.5, 0.3
        else:
            # One draw at both ends, so that the change in gradient is curvature and not noise.
            batch = flat.source.draw(random.fold(seed, self.moves), self.batch_size)
            before, jacobian = jax.vmap(lambda v: flat.differentiate(v, batch)[1])(
                jnp.stack([scout.x, x])
            )
            f = flat.value(x)
            grow, shrink = 1.7, 0.8  # a noisy direction fails half of the time at any radius
        merit, weights = scout.anchor.judge(f)
        fall = scout.merit - merit
        better = fall >= 0
        radius = jnp.where(better, jnp.maximum(scout.radius, grow * length), shrink * length)
        radius = jnp.where(radius > 0, radius, scout.radius)
        if self.optimizer is None:
            there, here = _weigh(weights, jacobian), _weigh(scout.weights, before)
            # A new scout has no step length yet: one this short sees only the face it is on.
            gamma = jnp.where(new, 1e-3 / (norm(there * flat.scale) + 1e-30), self._gamma(scout))
            there = _feasible(flat, x, there, gamma, weights)
            here = _feasible(flat, scout.x, here, gamma, scout.weights)
            metric = curvature.learn(metric, (x - scout.x) / flat.scale, there - here)
            slope = norm(jnp.where(better, there, here))
            if flat.euclidean:  # projections lose accuracy far from their set
                radius = jnp.minimum(radius, 1 + norm(x / flat.scale))
                slope = jnp.maximum(slope, 0.1 * norm(_weigh(weights, jacobian) * flat.scale))
            radius, forget = jnp.where(new, FIRST_RADIUS, radius), new
        else:
            slope, forget = scout.slope, new | ~better
            radius = jnp.where(new, 1, jnp.minimum(radius, 1))  # a factor on the optimiser's steps
        metric = _choose(forget, self._blank_metric(flat, x), metric)
        unrest = jnp.where(new, 0, jnp.fmax(scout.unrest, jnp.abs(fall)))
        stay = (scout.x, scout.f, scout.merit, scout.weights, before)
        x, f, merit, weights, jacobian = _choose(better, (x, f, merit, weights, jacobian), stay)
        return Scout(scout.anchor, x, f, merit, weights, jacobian, radius, slope, metric, unrest)

    def run(self, flat: Flat, scout: Scout, seed: Array, trials: Array) -> Scout:
        """One round of one scout."""
        return lax.fori_loop(
            0, trials, lambda k, s: self._trial(flat, s, random.fold(seed, k)), scout
        )


def _feasible(flat: Flat, x: Array, gradient: Array, gamma: Array, weights: Array) -> Array:
    """The gradient in scaled variables, less what the constraints absorb in a step of `gamma`."""
    return flat.scale * flat.residual(x, gradient, gamma * flat.scale**2, weights.sum())
