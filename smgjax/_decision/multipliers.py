"""The multipliers of a point of a front: the weights λ ≥ 0 for which it is stationary,

    Σ λᵢ ∇fᵢ + (what the constraints and bounds that it touches can absorb) = 0.

They are the normal of the front, and −λᵢ / λⱼ is the rate at which fⱼ is exchanged for fᵢ. Here
objectives are in units of the front's range, and variables in sides of their box.

Where an objective or a constraint has a crease, as |x|, a maximum and a CVaR have, no one gradient
can balance the others. Then its gradient stands for a mean of those close by. Frank and Wolfe's
method finds it: each step takes in the gradients from a little way along what is still unbalanced.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._decision.contact import Contact, scaled_gradients
from smgjax._maths import qp
from smgjax._maths.dominance import finite
from smgjax._maths.faces import Faces
from smgjax._maths.linear import product
from smgjax._maths.qp import norm
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.restoration import slopes_at
from smgjax._search.local import choose

CLOSE_BY = 2e-3  # of the range: a few times the error of a point that lies on creases
AT_KINK = 5e-4  # and off them, how near a kink counts as at it: about the spacing of a curve
ABSORBING = 0.1  # of the range: a step that meets the constraints that a rough point just misses
# Passes with the point's own gradients, which find the constraints that absorb them: first those
# that it touches, and in all those that the longer step meets.
FIRST_PASSES, PASSES = 3, 5
STEPS = 42  # in all. The weights of a 30-asset portfolio are then mostly within 0.004 of an LP's
MOST_SHARE = 0.9  # of the mean for one step, so that the gradients found so far are not lost
# What stays unbalanced, as a share of the gradients: little enough to stop, and too much to trust.
BALANCED, UNBALANCED = 1e-3, 0.25
ROUGH = 0.01  # from here on, a rate may be off by several per cent
UNAIDED = 5e-3  # and little enough to need no constraint: a search leaves about that much
FLATTEST = 0.1  # of the steepest gradient: no mean of gradients counts as shorter, in that share
# Pulls on the weights, as shares of the gradients: enough to keep them still where any would do,
# and enough to move them wherever they can go.
STEADYING, TILTING = 1e-3, 0.15
TILTING_STEPS = 2 * STEPS
# Weights that can move by less than this are a single normal, if a curved one. On a crease they are
# less sure, and a front of many small faces counts as curved.
ONE_NORMAL, ONE_NORMAL_ON_CREASE = 0.03, 0.15
# Of the steepest gradient. Gradients close by that differ from the point's own by less than the
# first are not worth averaging. If their mean differs by more than the second, it is on a crease.
SMOOTH, CREASE = 0.01, 0.05


class Balance(NamedTuple):
    weights: Array
    jacobian: Array  # the mean gradients
    unbalanced: Array  # their weighted sum, less what is absorbed
    free: Array  # about the length of a gradient, less the same
    faces: Faces | None  # the constraints, with their mean gradients
    visited: Any = None  # if they are wanted, the points behind the mean gradients
    shares: Any = None  # and the share of each


def _mixed(now: Balance, there: Balance, share: Array) -> Balance:
    """`now`, with this share of its mean gradients taken from `there`."""

    def mean(old: Any, new: Any) -> Any:
        return old and old._replace(jacobian=old.jacobian + share * (new.jacobian - old.jacobian))

    return mean(now, there)._replace(faces=mean(now.faces, there.faces))


@dataclass(frozen=True)
class _Site:
    evaluator: Evaluator
    x: Array
    span: Array
    some: Array  # a row for each objective that takes part
    contact: Contact
    close_by: Any = CLOSE_BY
    absorbing: Any = CLOSE_BY

    @staticmethod
    def of(evaluator: Evaluator, span: Array, some: Array, x: Array) -> tuple["_Site", Balance]:
        """And a first balance, with no constraints. On the edge of a surface others may hold too,
        but that one is the normal of the front beside."""
        jacobian = evaluator.differentiate(x)[1]
        site = _Site(evaluator, x, span, some, Contact.at(evaluator, x, jacobian, span))
        gradients = scaled_gradients(evaluator.space, x, jacobian, span)
        weights, unbalanced, _ = qp.solve(product(some, gradients))
        touched = site.contact
        return site, Balance(weights, jacobian, unbalanced, touched.steepest, touched.faces)

    def _unbalanced(self, now: Balance, weights: Array) -> Array:
        space = self.contact._replace(faces=now.faces).closed_up(self.evaluator.space, self.x)
        weights = product(weights, self.some) / self.span
        steepest = self.contact.steepest
        step = self.absorbing / jnp.maximum(steepest, 1) / steepest * space.scale**2
        gradient = space.holding(qp.combine(weights, now.jacobian))
        return space.scale * space.residual(self.x, gradient, step, space.penalty_weight(weights))

    def reweighed(self, now: Balance, towards: Array, pull: Any) -> Balance:
        """The best weights, if the same constraints go on absorbing."""
        here, linear = jax.linearize(lambda w: self._unbalanced(now, w), now.weights)
        corners = jnp.eye(len(towards), dtype=towards.dtype)
        each = here + jax.vmap(linear)(corners - now.weights)
        pull = jnp.maximum(pull, STEADYING * self.contact.steepest)
        weights = qp.solve(jnp.hstack([each, pull * (corners - towards)])).weights
        weights = jnp.where(jnp.isfinite(weights).all(), weights, now.weights)
        unbalanced = self._unbalanced(now, weights)
        return now._replace(weights=weights, unbalanced=unbalanced, free=norm(each).max())

    def _down(self, now: Balance) -> tuple[Array, Balance, Array]:
        """A point a little way down what is unbalanced, `now` with the gradients there, and whether
        the objectives are finite there."""
        evaluator, space, length = self.evaluator, self.evaluator.space, norm(now.unbalanced)
        down = -now.unbalanced / jnp.where(length > 0, length, 1)
        reach = self.close_by / jnp.maximum(self.contact.steepest, 1)
        y = space.clip(self.x + reach * space.scale * down)
        (f, jacobian), faces = evaluator.differentiate(y), now.faces
        if faces is not None and evaluator.constraints is not None:
            slopes = slopes_at(evaluator.constraints, space, y)[1]
            faces = faces._replace(jacobian=space.holding(slopes[faces.rows]))
        return y, now._replace(jacobian=jacobian, faces=faces), finite(f)

    def _best_share(self, now: Balance, there: Balance, share: Array) -> Array:
        """A line search, by the secant through the usual `share`."""
        fall = now.unbalanced - self._unbalanced(_mixed(now, there, share), now.weights)
        best = share * jnp.sum(fall * now.unbalanced) / jnp.sum(fall**2)
        return jnp.where(best > 0, jnp.minimum(best, MOST_SHARE), share)

    def averaged(self, now: Balance, k: Array) -> Balance:
        """Frank and Wolfe's step k. A negative k changes nothing."""
        y, there, is_finite = self._down(now)
        share = jnp.where(is_finite & (k >= 0), 2 / (k + 3), 0).astype(y.dtype)
        if now.visited is None:
            return _mixed(now, there, share)
        # A derivative needs more precision. It also leaves out x itself, which may lie so exactly
        # on a crease that rounding gives its derivatives by x and by θ from different sides.
        share = jnp.where(is_finite & (k == 0), 1, self._best_share(now, there, share))
        is_new = (jnp.arange(len(now.shares)) == k + 1) & (share > 0)
        shares = (1 - share) * now.shares + share * is_new
        now = now._replace(visited=jnp.where(is_new[:, None], y, now.visited), shares=shares)
        return _mixed(now, there, share)

    def imbalance(self, now: Balance) -> Array:
        lengths = norm(scaled_gradients(self.evaluator.space, self.x, now.jacobian, self.span))
        size = jnp.maximum(
            jnp.sum(product(now.weights, self.some) * lengths), FLATTEST * self.contact.steepest
        )
        return norm(now.unbalanced) / size

    def change(self, first: Balance, now: Balance) -> Array:
        """In the mean gradients, as a share of the steepest; or in that of a constraint that the
        point touches, as a share of its own length."""
        space = self.evaluator.space
        changes = space.holding(now.jacobian - first.jacobian) * space.scale / self.span[:, None]
        change = norm(changes).max() / self.contact.steepest
        if first.faces is None or now.faces is None:
            return change
        turns = norm((now.faces.jacobian - first.faces.jacobian) * space.scale)
        turns = jnp.where(first.faces.value == 0, turns / first.faces.steepness(space.scale), 0)
        return jnp.maximum(change, turns.max())

    def balanced(self, first: Balance) -> Balance:
        """`first`, unless it needs constraints or creases to balance."""
        is_unaided = self.imbalance(first) <= UNAIDED

        def step(carry: tuple[Balance, Balance, Array]) -> tuple[Balance, Balance, Array]:
            now, best, k = carry
            site = replace(self, absorbing=jnp.where(k < FIRST_PASSES, CLOSE_BY, ABSORBING))
            now = site.reweighed(now, now.weights, 0)
            best = choose((k > 0) & (norm(best.unbalanced) < norm(now.unbalanced)), best, now)
            return self.averaged(now, k - PASSES), best, k + 1

        def goes_on(carry: tuple[Balance, Balance, Array]) -> Array:
            now, best, k = carry
            is_smooth = (k == PASSES + 1) & (self.change(first, now) < SMOOTH)
            may_gain = (k < STEPS) & (self.imbalance(best) > BALANCED) & ~is_smooth
            return ~is_unaided & ((k < FIRST_PASSES) | may_gain)

        return lax.while_loop(goes_on, step, (first, first, jnp.int32(0)))[1]

    def tilted(self, found: Balance, towards: Array) -> Array:
        """The weights nearest to `towards` that also balance. They are pulled there, and let go."""

        def step(k: Array, now: Balance) -> Balance:
            pulls = k < TILTING_STEPS
            aim, pull = choose(pulls, (towards, TILTING * found.free), (now.weights, 0.0))
            return self.averaged(self.reweighed(now, aim, pull), jnp.where(pulls, k + 1, -1))

        return lax.fori_loop(0, TILTING_STEPS + FIRST_PASSES, step, found).weights


def _in_own_units(weights: Array, span: Array) -> Array:
    weights = weights * (span.min() / span)
    return weights / weights.sum(axis=-1, keepdims=True)


def weights_among(evaluator: Evaluator, span: Array, some: Array, x: Array) -> tuple[Array, Array]:
    """In the objectives' own units; and whether they do make the point stationary. Each row of
    `some` picks an objective, with a one, and the others get no weight."""
    site, first = _Site.of(evaluator, span, some, x)
    found = site.balanced(first)
    return _in_own_units(product(found.weights, some), span), site.imbalance(found) <= UNBALANCED


def weights_at(evaluator: Evaluator, span: Array, x: Array) -> tuple[Array, Array]:
    """`weights_among` all the objectives."""
    return weights_among(evaluator, span, jnp.eye(len(span), dtype=x.dtype), x)


def balance_at(evaluator: Evaluator, span: Array, some: Array, x: Array) -> tuple[Contact, Balance]:
    """For a derivative: with the points that it visited, of which x is the first."""
    site, first = _Site.of(evaluator, span, some, x)
    shares = jnp.zeros(STEPS - PASSES + 1, x.dtype).at[0].set(1)
    first = first._replace(visited=jnp.broadcast_to(x, (len(shares), len(x))), shares=shares)
    return site.contact, site.balanced(first)


class Normals(NamedTuple):
    """Of the front of some of the objectives, at one point."""

    weights: Array
    imbalance: Array
    extremes: Array  # for each objective, the weights that favour it most and still balance
    is_single: Array


def normals_at(evaluator: Evaluator, span: Array, some: Array, x: Array) -> Normals:
    """Each row of `some` picks an objective, with a one. Weights are zero for the others."""
    site, first = _Site.of(evaluator, span, some, x)
    found = site.balanced(first)
    is_on_crease = site.change(first, found) > CREASE
    site = replace(site, close_by=jnp.where(is_on_crease, CLOSE_BY, AT_KINK).astype(x.dtype))
    extremes = jax.vmap(partial(site.tilted, found))(jnp.eye(len(some), dtype=x.dtype))
    widest = jnp.where(is_on_crease, ONE_NORMAL_ON_CREASE, ONE_NORMAL)
    return Normals(
        weights=_in_own_units(product(found.weights, some), span),
        imbalance=site.imbalance(found),
        extremes=_in_own_units(product(extremes, some), span),
        is_single=jnp.ptp(extremes, axis=0).max() <= widest,
    )
