"""How a local search steps: by quasi-Newton, by the user's optimiser, or by the multi-gradient.

Each rule has a `model`, which it keeps in the search. `step` goes from the search's trial point
against a gradient. `learn` sees a trial's two ends, and returns the next model and radius.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.numpy.linalg import norm

from smgjax._descent.stationarity import feasible_weights
from smgjax._host.stages import STATIC
from smgjax._maths import qp, settings
from smgjax._problem.snapshot import Snapshot, snapshot
from smgjax._problem.space import Space
from smgjax._search import curvature
from smgjax._search.local import Evaluated, LocalSearch, choose
from smgjax._types import PyTree

PAIRS = 8  # of limited-memory BFGS, which customarily keeps 5 to 10
FIRST_RADIUS = 0.1  # of the box: a few accepted steps then span it
PROBE_LENGTH = 1e-3  # a step this short meets only the constraints that a point touches
LONGEST_PULL = 10  # radii: the most that a step reaches past a projection's set
STRETCHES = (1e-6, 1e2)  # the least and the most: beyond them float32 cannot add the steps
FIRST_GAIN = 0.01  # of the front's range: what a first min-norm step would gain, if unopposed
ROUNDING = 4  # units in the last place: a change below this is none
HUGE, TINY = 1e30, 1e-30  # finite in float32, to stand for 1 / 0 and 0


def usual_pairs(n: int) -> int:
    """For n variables."""
    return min(PAIRS, 2 * n)


class Step(NamedTuple):
    x: Array
    length: Array
    model: Any


class Trial(NamedTuple):
    """A step from `before` to `after`, and the radius that its outcome suggests."""

    before: Evaluated
    after: Evaluated
    accepted: Array
    radius: Array


def _free_gradient(space: Space, point: Evaluated, gradient: Array, gamma: Array) -> Array:
    """The gradient in scaled variables, less what the constraints absorb in a step of `gamma`."""
    space, total = replace(space, faces=point.faces), space.penalty_weight(point.weights)
    return space.scale * space.residual(point.x, gradient, gamma * space.scale**2, total)


class Contact(NamedTuple):
    """How a gradient presses on the constraints. That is costly to find, so a search keeps it."""

    free: Array  # the part that they do not absorb
    multipliers: Array


def _contact(
    space: Space, before: Evaluated, point: Evaluated, gamma: Array, last: Contact
) -> Contact:
    """At `point`, starting from the `last`, which was at `before`."""
    assert point.faces is not None and before.faces is not None
    guess = gamma * point.faces.matched(last.multipliers, before.faces)
    faces, size = point.faces._replace(guess=guess), gamma * space.scale**2
    move = faces.nearest_move(-size * point.gradient, space.scale, space.lower, space.upper)
    return Contact(free=-move.change / size, multipliers=move.multipliers / gamma)


class Secants(NamedTuple):
    metric: curvature.Curvature
    slope: Array  # the norm of the last free gradient
    stretch: Array  # what it has learnt of each variable's scale, as a factor on the space's
    contact: Contact | None  # at its best point; under a user's maps it is found anew each time


def _stretched(space: Space, model: Secants) -> Space:
    return replace(space, scale=space.scale * model.stretch)


class Pace(NamedTuple):
    """A step across a kink fails at any length, and shows a curvature without bound. Steps that
    shrink as fast as that suggests stall beside the kink, where slower ones learn to follow it."""

    first_radius: Any = FIRST_RADIUS
    least_share: Any = 0.0  # of the radius, and of the inverse curvature, that one trial leaves


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuasiNewton:
    """Limited-memory BFGS steps within a trust region, along any constraints."""

    pairs: int = field(metadata=STATIC)
    pace: Pace | None = None  # numbers that are given need no compiling to be changed

    def init(self, space: Space, x: Array, constraints: int = 0) -> Secants:
        contact = Contact(jnp.zeros_like(x), multipliers=jnp.zeros(constraints, space.dtype))
        return Secants(
            metric=curvature.blank(self.pairs, space.n, space.dtype),
            slope=jnp.ones((), space.dtype),
            stretch=jnp.ones_like(space.scale),
            contact=contact if constraints and not space.euclidean else None,
        )

    def _gamma(self, search: LocalSearch) -> Array:
        """The length of a plain gradient step, per unit of gradient."""
        to_boundary = jnp.minimum(search.radius / search.model.slope, HUGE)
        return jnp.minimum(search.model.metric.gamma, to_boundary)

    def step(self, space: Space, search: LocalSearch, gradient: Array) -> Step:
        space, contact = _stretched(space, search.model), search.model.contact
        scale, gamma, best = space.scale, self._gamma(search), search.best
        if contact is None:
            free = _free_gradient(space, best._replace(x=search.trial), gradient, gamma)
        else:
            free = scale * contact.free
        direction = curvature.apply(search.model.metric, gamma, free)
        length = jnp.maximum(norm(direction), gamma * norm(free))
        shrink = jnp.minimum(1, search.radius / length)
        # The part of the gradient that the constraints absorb is kept, to hold x against them.
        direction = direction + gamma * (gradient * scale - free)
        proximal_step = shrink * gamma * scale**2 * space.penalty_weight(best.weights)
        faces = best.faces
        if faces is not None and contact is not None:
            faces = faces._replace(guess=shrink * gamma * contact.multipliers)
        x = replace(space, faces=faces).project(
            search.trial - shrink * scale * direction, proximal_step
        )
        return Step(x=x, length=shrink * length, model=search.model)

    def learn(self, space: Space, search: LocalSearch, trial: Trial) -> tuple[Secants, Array]:
        before, after, radius = trial.before, trial.after, trial.radius
        space, contact = _stretched(space, search.model), search.model.contact
        steepness = norm(after.gradient * space.scale)
        gamma = jnp.where(search.is_new, PROBE_LENGTH / (steepness + TINY), self._gamma(search))
        if contact is None:
            free_before, free_after = (
                _free_gradient(space, end, end.gradient, gamma) for end in (before, after)
            )
        else:
            now = _contact(space, before, after, gamma, contact)
            free_before, free_after = space.scale * contact.free, space.scale * now.free
            contact = choose(trial.accepted, now, contact)
        moved = (after.x - before.x) / space.scale
        metric = curvature.learn(search.model.metric, moved, free_after - free_before)
        if self.pace is not None:
            metric = metric._replace(gamma=jnp.maximum(metric.gamma, self.pace.least_share * gamma))
            radius = jnp.maximum(radius, self.pace.least_share * search.radius)
        slope = norm(jnp.where(trial.accepted, free_after, free_before))
        if space.euclidean or after.faces is not None:  # both lose accuracy far from their set
            radius = jnp.minimum(radius, 1 + norm(after.x / space.scale))
            slope = jnp.maximum(slope, steepness / LONGEST_PULL)
        metric = choose(search.is_new, self.init(space, after.x).metric, metric)
        stretch = search.model.stretch
        if not space.euclidean:
            balanced = stretch * curvature.balance(metric)
            factor = jnp.clip(balanced, *STRETCHES) / stretch
            metric, stretch = curvature.rescale(metric, factor), stretch * factor
        model = Secants(metric=metric, slope=slope, stretch=stretch, contact=contact)
        return model, jnp.where(search.is_new, (self.pace or Pace()).first_radius, radius)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser. A local search scales its steps by the radius, which is at most one."""

    init_state: Snapshot
    update: Snapshot
    pairs = 1  # its state is about as large as one pair of BFGS

    @staticmethod
    @settings.own()  # optax's optimisers are not written for strict promotion
    def of(optimizer: optax.GradientTransformation, x0: Any) -> "Optimizer":
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise TypeError("optimizer must be an optax optimiser, such as optax.adam(1e-2).")
        init_state = snapshot(optimizer.init, x0)
        try:
            update = snapshot(optimizer.update, x0, init_state.shapes, x0)
        except (TypeError, ValueError, AttributeError, KeyError) as error:
            raise TypeError(
                "smgjax cannot drive this optimizer: it calls update(gradient, state, x) "
                "and got the error above. Line searches, lbfgs, polyak_sgd and reduce_on_plateau "
                "need a loss too, and multi_gradient a Jacobian. Give one such as "
                "optax.adam(1e-2), or leave optimizer out."
            ) from error
        return Optimizer(init_state, update)

    def init(self, space: Space, x: Array, constraints: int = 0) -> Any:
        return self.init_state(space.as_tree(x))

    def at_rest(self, space: Space, x: Array, state: PyTree) -> PyTree:
        """The state begun afresh at `x`, except that any schedule goes on."""
        injected = type(optax.schedules.WrappedSchedule(float).init())  # it has no public name

        def is_schedule(node: object) -> bool:
            return isinstance(node, (optax.ScaleByScheduleState, injected))

        def chosen(fresh: PyTree, old: PyTree) -> PyTree:
            return old if is_schedule(old) else fresh

        return jax.tree.map(chosen, self.init(space, x), state, is_leaf=is_schedule)

    def change(
        self, space: Space, x: Array, gradient: Array, weights: Array, state: PyTree
    ) -> tuple[Array, PyTree]:
        """What the optimiser would add to `x`, shape (n,), and its next state. `gradient` is that
        of the objectives' sum with these `weights`."""
        if space.term is not None:  # its step has no one length to give a proximal map
            gradient += jax.grad(lambda x: jnp.sum(weights * space.penalty(x)))(x)
        updates, state = self.update(space.as_tree(gradient), state, space.as_tree(x))
        return space.ravel(updates), state

    def step(self, space: Space, search: LocalSearch, gradient: Array) -> Step:
        best, x = search.best, search.trial
        change, model = self.change(space, x, gradient, best.weights, search.model)
        x = replace(space, faces=best.faces).project(x + search.radius * change)
        return Step(x=x, length=search.radius, model=model)

    def learn(self, space: Space, search: LocalSearch, trial: Trial) -> tuple[Any, Array]:
        forgets = search.is_new | ~trial.accepted  # or its momentum would repeat the mistake
        model = choose(forgets, self.init(space, trial.after.x), search.model)
        return model, jnp.where(search.is_new, 1, jnp.minimum(trial.radius, 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MinNorm:
    """The proximal multi-gradient step (Tanabe, Fukuda and Yamashita, 2019), with the radius for
    its size. It lowers every objective, so a point does not slide along the front."""

    scale: Array  # each objective's range, by which it is divided
    pairs = 0  # of BFGS

    def init(self, space: Space, x: Array, constraints: int = 0) -> Array:
        """Its model is the weights of its last step."""
        return 1 / self.scale

    def reduction(self, search: LocalSearch, after: Evaluated) -> Array:
        """Its merit is the sum with those weights, in which a loss by rounding is none."""
        before = search.best.f + ROUNDING * jnp.finfo(after.f.dtype).eps * abs(search.best.f)
        return jnp.where(
            after.merit < jnp.inf, jnp.sum(search.model * (before - after.f)), -jnp.inf
        )

    def step(self, space: Space, search: LocalSearch, gradient: Array) -> Step:
        best, size, space = search.best, search.radius, replace(space, faces=search.best.faces)
        weights = feasible_weights(space, best.x, best.jacobian, size, self.scale)[0] / self.scale
        x = space.project(best.x - size * qp.combine(weights, best.jacobian), size * weights)
        return Step(x=x, length=size, model=weights)

    def learn(self, space: Space, search: LocalSearch, trial: Trial) -> tuple[Array, Array]:
        slopes = qp.norm(trial.after.jacobian + jax.jacfwd(space.penalty)(trial.after.x))
        return self.init(space, trial.after.x), jnp.where(
            search.is_new, FIRST_GAIN / (slopes / self.scale).max() ** 2, trial.radius
        )
