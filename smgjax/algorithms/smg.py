"""The stochastic multi-gradient method: Liu and Vicente's Algorithm 1, by its line numbers.

`Kernel.step` is the body of the loop, and the only SMG step in the package: `SMG` repeats it on one
point, and Algorithm 2 on every point of its list. `smgjax.algorithms.smg` chooses the parts.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._descent.estimation import Estimate, Estimator
from smgjax._maths import aggregate, random
from smgjax._maths.aggregate import Rule, Weighing
from smgjax._maths.qp import norm
from smgjax._maths.random import Draws
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._run.point import PointAlgorithm, State, StepInfo


class Memory(NamedTuple):
    """What the estimator and the weighting rule remember of a point's past."""

    estimator: Any
    weighing: Weighing


class Iterate(NamedTuple):
    x: Array  # the variables in one vector
    memory: Memory
    f: Array | None = None  # the objectives there, if they are known
    row: Array | None = None  # among many points, its number, if each draws its own mini-batch


class Gradients(NamedTuple):
    """The gᵢ of line 3, with what some weighting rules need beside them."""

    estimate: Estimate
    second: Array | None  # the Jacobian of an independent mini-batch
    value: Array | None  # the objectives


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """The parts of one step."""

    step_sizes: Array  # αₖ for every k
    estimator: Estimator
    weighting: Rule
    is_branchless: bool = field(default=False, metadata={"static": True})  # as suits `vmap`

    def first_memory(self, evaluator: Evaluator, x: Array, seed: Array) -> Memory:
        weighing = aggregate.init(self.weighting, evaluator.space.m, x)
        return Memory(self.estimator.init(evaluator, x, seed), weighing)

    def step(
        self, evaluator: Evaluator, k: Any, draws: Draws, point: Iterate, each: Any = partial
    ) -> tuple[Iterate, StepInfo]:
        """Lines 3 to 5. For a stack of points, `each` is a `partial` that maps over them."""
        gradients = each(_stochastic_gradients, evaluator, self, k, draws)(point)
        return each(_descend, evaluator.space, self, k)(point, gradients)


def _stochastic_gradients(
    evaluator: Evaluator, kernel: Kernel, k: Any, draws: Draws, point: Iterate
) -> Gradients:
    """Line 3: gᵢ(xₖ, wₖ) for every objective i. The seed stands for wₖ."""
    alpha, seed = kernel.step_sizes[k].astype(point.x.dtype), draws.seed_for(point.row)
    memory = point.memory.estimator
    estimate = partial(kernel.estimator.estimate, evaluator, point.x, k, alpha, memory)
    second = value = None
    if kernel.weighting.needs == "second":
        second = estimate(random.twin(seed)).jacobian
    if kernel.weighting.needs == "value":
        value = evaluator.value(point.x) if point.f is None else point.f
    return Gradients(estimate(seed), second, value)


def _descend(
    space: Space, kernel: Kernel, k: Any, point: Iterate, gradients: Gradients
) -> tuple[Iterate, StepInfo]:
    alpha, (estimate, second, value) = kernel.step_sizes[k].astype(space.dtype), gradients
    # Line 4: the weights λ, by default those of the min-norm subproblem, and g = Σ λᵢ gᵢ.
    rule, weighing, jacobian = kernel.weighting, point.memory.weighing, estimate.jacobian
    g = aggregate.aggregate(rule, weighing, jacobian, second, value, kernel.is_branchless)
    # Line 5: xₖ₊₁ = P(xₖ − αₖ g). Under a penalty, P is its proximal map with the step αₖ Σ λᵢ.
    x = space.project(point.x - alpha * g.direction, alpha * g.weights.sum())
    x = jnp.where(g.is_finite, x, jnp.nan)  # which ends Algorithm 1, and never enters a list
    moved = Iterate(x, Memory(estimate.memory, g.weighing), row=point.row)
    return moved, StepInfo(g.weights, g.direction, alpha, estimate.batch_size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SMG(PointAlgorithm):
    """Algorithm 1. `PointAlgorithm` has line 1's x₀, the loop of line 2, and the history."""

    kernel: Kernel
    draws_batches = True

    def first_memory(self, x: Array, seed: Array) -> Memory:
        return self.kernel.first_memory(self.evaluator, x, seed)

    def next_state(self, state: State) -> tuple[State, StepInfo]:
        k, point = state.step, Iterate(self.evaluator.space.ravel(state.x), state.memory, state.f)
        point, info = self.kernel.step(self.evaluator, k, Draws(state.seed, (k,)), point)
        return self.log(self.move(state, point.x, point.memory), info, norm(info.direction)), info

    @property
    def parts(self) -> Kernel:
        return self.kernel

    @property
    def has_true_gradients(self) -> Any:
        return self.kernel.estimator.is_sound
