"""A round of the local searches. Each trial is some steps, and then a judgement by the objectives:
a trial that raises the merit is undone, and shrinks the trust region."""

import enum
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._host import stages
from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._maths.faces import Faces
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.many import Answer, Ask, Batch, teller
from smgjax._problem.restoration import restorer
from smgjax._problem.space import Space
from smgjax._search.local import (
    Evaluated,
    LocalSearch,
    Scalarisation,
    choose,
    multi_gradient,
    unstarted,
)
from smgjax._search.step_rules import MinNorm, Optimizer, QuasiNewton, Trial
from smgjax.gradients import control_variate

# The next radius, in lengths of a step that was accepted, and of one that was not.
RESIZE = (2.5, 0.3)
NOISY_RESIZE = (1.7, 0.8)  # a noisy direction fails half of the time at any radius


class Gradients(enum.Enum):
    EXACT = enum.auto()
    SVRG = enum.auto()  # exact at each judgement, and variance-reduced mini-batches between
    SAMPLED = enum.auto()  # mini-batches alone


def _as_seen(
    space: Space, target: Scalarisation, told: Answer, faces: Faces | None
) -> tuple[Answer, Faces | None]:
    """Unless a search roams, it sees no slope in the variables that have choices."""
    holding = partial(space.holding, holds=target.roams is None or ~target.roams)
    slopes = jax.tree.map(holding, told[1:])
    return Answer(told.f, *slopes), faces and faces._replace(jacobian=holding(faces.jacobian))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Descent:
    """How local searches move: `trials` trials a round, each of `steps` steps."""

    rule: QuasiNewton | Optimizer | MinNorm
    gradients: Gradients = field(metadata=STATIC)
    trials: int = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)
    batch_size: int = field(metadata=STATIC)
    constraints: int = field(default=0, metadata=STATIC)  # the size of their working set

    @property
    def gradients_per_trial(self) -> int:
        per_step = 2 if self.gradients is Gradients.SVRG else 1
        per_judgement = 2 if self.gradients is Gradients.SAMPLED else 1
        return per_step * (self.steps - 1) + per_judgement

    @property
    def draws(self) -> bool:
        return self.gradients is not Gradients.EXACT

    def unstarted(self, space: Space, x: Array) -> LocalSearch:
        return unstarted(space, x, self.rule.init(space, x, self.constraints), self.constraints)

    def descend(
        self,
        evaluator: Evaluator,
        space: Space,
        searches: LocalSearch,
        targets: Scalarisation,
        trials: Any,
        seed: Array,
    ) -> LocalSearch:
        """A search comes with the first step of its next trial taken, and leaves so."""
        to_step, to_judge = teller(evaluator), teller(evaluator)
        step = stages.bound(Descent._step_all, self, space, targets)
        judge = stages.bound(Descent.judge_all, self, space, targets)
        restore = restorer(evaluator)

        def one_step(_: Any, carry: tuple[LocalSearch, Array]) -> tuple[LocalSearch, Array]:
            return step(*carry, to_step(self._ask_to_step(*carry)))

        def one_trial(_: Any, carry: tuple[LocalSearch, Array]) -> tuple[LocalSearch, Array]:
            searches, seed = (
                stages.repeat(self.steps - 1, one_step, carry) if self.steps > 1 else carry
            )
            faces = None
            if restore is not None:
                faces = restore(searches.trial)[0]
                searches = searches._replace(trial=faces.x)
            return judge(searches, seed, to_judge(self.ask_to_judge(searches, seed)), faces)

        return stages.repeat(trials, one_trial, (searches, seed))[0]

    def _ask_to_step(self, searches: LocalSearch, seed: Array) -> Ask:
        if self.gradients is Gradients.EXACT:
            return Ask(searches.trial, values=True, jacobians=True)
        if self.gradients is Gradients.SAMPLED:
            return Ask(
                searches.trial, jacobians=True, batch=Batch(seed, self.batch_size, shared=False)
            )
        # Exact gradients judge every trial, so one batch can serve all: a matrix product.
        batch = Batch(seed, self.batch_size, shared=True)
        return Ask(searches.trial, jacobians=True, batch=batch, anchor=searches.best.x)

    def ask_to_judge(self, searches: LocalSearch, seed: Array) -> Ask:
        if self.gradients is not Gradients.SAMPLED:
            return Ask(searches.trial, values=True, jacobians=True)
        # One draw at both ends, so that the change in gradient is curvature and not noise.
        batch = Batch(seed, self.batch_size, shared=False)
        return Ask(searches.trial, values=True, jacobians=True, batch=batch, anchor=searches.best.x)

    def _step_all(
        self, space: Space, targets: Scalarisation, searches: LocalSearch, seed: Array, told: Answer
    ) -> tuple[LocalSearch, Array]:
        def one(target: Scalarisation, search: LocalSearch, told: Answer) -> LocalSearch:
            told = _as_seen(space, target, told, None)[0]
            return self._step(space, search, self._estimate_gradient(space, target, search, told))

        return jax.vmap(one)(targets, searches, told), random.successor(seed)

    def judge_all(
        self,
        space: Space,
        targets: Scalarisation,
        searches: LocalSearch,
        seed: Array,
        told: Answer,
        faces: Faces | None,
    ) -> tuple[LocalSearch, Array]:
        def one(
            target: Scalarisation, search: LocalSearch, told: Answer, faces: Faces | None
        ) -> LocalSearch:
            search = self._judge(space, target, search, *_as_seen(space, target, told, faces))
            return self._step(space, search, search.best.gradient)

        return jax.vmap(one)(targets, searches, told, faces), random.successor(seed)

    def _step(self, space: Space, search: LocalSearch, gradient: Array) -> LocalSearch:
        step = self.rule.step(space, search, gradient)
        return search._replace(
            trial=jnp.where(search.is_new, search.trial, step.x),
            step_length=jnp.maximum(step.length, search.step_length),
            model=step.model,
        )

    def _estimate_gradient(
        self, space: Space, target: Scalarisation, search: LocalSearch, told: Answer
    ) -> Array:
        """The merit's gradient at the trial point, from what `_ask_to_step` was told."""
        best, f, jacobian = search.best, told.f, told.jacobian
        if self.gradients is Gradients.SVRG:
            jacobian = control_variate(jacobian, told.anchor_jacobian, best.jacobian)
        if f is None:  # by the trapezoidal rule
            f = best.f + jnp.sum((best.jacobian + jacobian) * (search.trial - best.x), axis=1) / 2
            f += space.penalty(search.trial) - space.penalty(best.x)
        return multi_gradient(target.merit(f)[1], jacobian)

    def _judge(
        self,
        space: Space,
        target: Scalarisation,
        search: LocalSearch,
        told: Answer,
        faces: Faces | None,
    ) -> LocalSearch:
        """Accept the trial point or return to the best one, and learn from it either way."""
        before, is_noisy = search.best, self.gradients is Gradients.SAMPLED
        if is_noisy:
            before = before._replace(jacobian=told.anchor_jacobian)
        merit, weights = target.merit(told.f)
        after = Evaluated(
            x=search.trial, f=told.f, jacobian=told.jacobian, merit=merit, weights=weights
        )
        if faces is not None:
            f, merit = (jnp.where(faces.is_feasible, a, jnp.inf) for a in (told.f, merit))
            after = after._replace(f=f, merit=merit, faces=faces)
        reduction = before.merit - after.merit
        if isinstance(self.rule, MinNorm):
            reduction = self.rule.reduction(search, after)
        accepted = reduction >= 0

        grow, shrink = NOISY_RESIZE if is_noisy else RESIZE
        grown = jnp.maximum(search.radius, grow * search.step_length)
        radius = jnp.where(accepted, grown, shrink * search.step_length)
        radius = jnp.where(radius > 0, radius, search.radius)
        trial = Trial(before=before, after=after, accepted=accepted, radius=radius)
        model, radius = self.rule.learn(space, search, trial)

        # Until a search is feasible, each trial takes up the restoration where the last left it.
        best = choose(accepted if faces is None else accepted | search.is_new, after, before)
        change = jnp.fmax(search.largest_change, jnp.abs(reduction))
        return LocalSearch(
            best=best,
            trial=best.x,
            step_length=jnp.zeros_like(radius),
            radius=radius,
            model=model,
            largest_change=jnp.where(search.is_new, 0, change),
        )
