"""A round of the scouts. Each trial is some steps and then a judgement by the true objectives: a
trial that raises the merit is undone, and shrinks the scout's trust region."""

import enum
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import random
from smgjax._maths.faces import Faces
from smgjax._problem.evaluator import Answer, Ask, Batch, Evaluator
from smgjax._problem.space import Space
from smgjax._search.loop import STATIC, restored
from smgjax._search.runner import Runner
from smgjax._search.scouts import Anchor, Iterate, Scout, choose, idle, multi_gradient
from smgjax._search.step_rules import Optimizer, QuasiNewton, Trial

# The next radius, in lengths of a step that was accepted, and of one that was not.
RESIZE = (2.5, 0.3)
NOISY_RESIZE = (1.7, 0.8)  # a noisy direction fails half of the time at any radius


class Gradients(enum.Enum):
    EXACT = enum.auto()
    SVRG = enum.auto()  # exact at each judgement, and variance-reduced mini-batches between
    SAMPLED = enum.auto()  # mini-batches alone


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Descent:
    """How scouts move: `trials` trials a round, each of `steps` steps."""

    rule: QuasiNewton | Optimizer
    gradients: Gradients = field(metadata=STATIC)
    trials: int = field(metadata=STATIC)
    steps: int = field(metadata=STATIC)
    batch_size: int = field(metadata=STATIC)
    constraints: int = field(default=0, metadata=STATIC)  # how many values they have

    @property
    def gradients_per_trial(self) -> int:
        per_step = 2 if self.gradients is Gradients.SVRG else 1
        per_judgement = 2 if self.gradients is Gradients.SAMPLED else 1
        return per_step * (self.steps - 1) + per_judgement

    def idle(self, space: Space, x: Array) -> tuple[Scout, Anchor]:
        return idle(space, self.rule.init(space, x, self.constraints), self.constraints)

    def descend(
        self,
        run: Runner,
        evaluator: Evaluator,
        scouts: Scout,
        anchors: Anchor,
        trials: Any,
        seed: Array,
    ) -> Scout:
        """A scout comes with the first step of its next trial taken, and leaves so."""
        space = evaluator.space

        def one_step(_: Any, carry: tuple[Scout, Array]) -> tuple[Scout, Array]:
            told = run(Evaluator.tell, evaluator, self._ask_to_step(*carry))
            return run(Descent._step_all, self, space, anchors, *carry, told)

        def one_trial(_: Any, carry: tuple[Scout, Array]) -> tuple[Scout, Array]:
            if self.steps > 1:
                carry = run.repeat(self.steps - 1, one_step, carry)
            x, faces = restored(run, evaluator, carry[0].trial)
            scouts, seed = carry[0]._replace(trial=x), carry[1]
            told = run(Evaluator.tell, evaluator, self._ask_to_judge(scouts, seed))
            return run(Descent._judge_all, self, space, anchors, scouts, seed, told, faces)

        return run.repeat(trials, one_trial, (scouts, seed))[0]

    def _ask_to_step(self, scouts: Scout, seed: Array) -> Ask:
        if self.gradients is Gradients.EXACT:
            return Ask(scouts.trial, values=True, jacobians=True)
        if self.gradients is Gradients.SAMPLED:
            return Ask(
                scouts.trial, jacobians=True, batch=Batch(seed, self.batch_size, shared=False)
            )
        # Exact gradients judge every trial, so one batch can serve all: a matrix product.
        batch = Batch(seed, self.batch_size, shared=True)
        return Ask(scouts.trial, jacobians=True, batch=batch, reference=scouts.best.x)

    def _ask_to_judge(self, scouts: Scout, seed: Array) -> Ask:
        if self.gradients is not Gradients.SAMPLED:
            return Ask(scouts.trial, values=True, jacobians=True)
        # One draw at both ends, so that the change in gradient is curvature and not noise.
        batch = Batch(seed, self.batch_size, shared=False)
        return Ask(scouts.trial, values=True, jacobians=True, batch=batch, reference=scouts.best.x)

    def _step_all(
        self, space: Space, anchors: Anchor, scouts: Scout, seed: Array, told: Answer
    ) -> tuple[Scout, Array]:
        def one(anchor: Anchor, scout: Scout, told: Answer) -> Scout:
            return self._step(space, scout, self._estimate_gradient(space, anchor, scout, told))

        return jax.vmap(one)(anchors, scouts, told), random.successor(seed)

    def _judge_all(
        self,
        space: Space,
        anchors: Anchor,
        scouts: Scout,
        seed: Array,
        told: Answer,
        faces: Faces | None,
    ) -> tuple[Scout, Array]:
        def one(anchor: Anchor, scout: Scout, told: Answer, faces: Faces | None) -> Scout:
            scout = self._judge(space, anchor, scout, told, faces)
            return self._step(space, scout, scout.best.gradient)

        return jax.vmap(one)(anchors, scouts, told, faces), random.successor(seed)

    def _step(self, space: Space, scout: Scout, gradient: Array) -> Scout:
        step = self.rule.step(space, scout, gradient)
        return scout._replace(
            trial=jnp.where(scout.is_new, scout.trial, step.x),
            step_length=jnp.maximum(step.length, scout.step_length),
            model=step.model,
        )

    def _estimate_gradient(self, space: Space, anchor: Anchor, scout: Scout, told: Answer) -> Array:
        """The merit's gradient at the trial point, from what `_ask_to_step` was told."""
        best, f, jacobian = scout.best, told.f, told.jacobian
        if self.gradients is Gradients.SVRG:  # Johnson and Zhang (2013)
            jacobian = best.jacobian + (jacobian - told.reference_jacobian)
        if f is None:  # by the trapezoidal rule
            f = best.f + jnp.sum((best.jacobian + jacobian) * (scout.trial - best.x), axis=1) / 2
            f += space.penalty(scout.trial) - space.penalty(best.x)
        return multi_gradient(anchor.merit(f)[1], jacobian)

    def _judge(
        self, space: Space, anchor: Anchor, scout: Scout, told: Answer, faces: Faces | None
    ) -> Scout:
        """Accept the trial point or return to the best one, and learn from it either way."""
        before, is_noisy = scout.best, self.gradients is Gradients.SAMPLED
        if is_noisy:
            before = before._replace(jacobian=told.reference_jacobian)
        merit, weights = anchor.merit(told.f)
        after = Iterate(
            x=scout.trial, f=told.f, jacobian=told.jacobian, merit=merit, weights=weights
        )
        if faces is not None:
            f, merit = (jnp.where(faces.is_feasible, a, jnp.inf) for a in (told.f, merit))
            after = after._replace(f=f, merit=merit, faces=faces)
        reduction = before.merit - after.merit
        accepted = reduction >= 0

        grow, shrink = NOISY_RESIZE if is_noisy else RESIZE
        grown = jnp.maximum(scout.radius, grow * scout.step_length)
        radius = jnp.where(accepted, grown, shrink * scout.step_length)
        radius = jnp.where(radius > 0, radius, scout.radius)
        trial = Trial(before=before, after=after, accepted=accepted, radius=radius)
        model, radius = self.rule.learn(space, scout, trial)

        # Until a scout is feasible, each trial takes up the restoration where the last left it.
        best = choose(accepted if faces is None else accepted | scout.is_new, after, before)
        change = jnp.fmax(scout.largest_change, jnp.abs(reduction))
        return Scout(
            best=best,
            trial=best.x,
            step_length=jnp.zeros_like(radius),
            radius=radius,
            model=model,
            largest_change=jnp.where(scout.is_new, 0, change),
        )
