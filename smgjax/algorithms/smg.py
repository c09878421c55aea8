"""The stochastic multi-gradient method: Liu and Vicente's Algorithm 1, by its line numbers.

`Kernel.step` is the body of the loop: `SMG` repeats it on one point, and Algorithm 2 on every point
of its list. `smg`, at the end, makes the algorithm from a user's options.
A `seed` is a JAX key as plain integers, and `Draws` a seed with the indices to fold into it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax import schedules
from smgjax._descent import one_pass
from smgjax._descent.batches import Fixed, Varying, count_samples
from smgjax._descent.estimation import Direction, Estimate, Estimator, Seeds
from smgjax._maths import aggregate, checks
from smgjax._maths.qp import norm
from smgjax._maths.random import Draws
from smgjax._maths.rule import Rule, RuleMemory
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem, check_published
from smgjax._run.algorithm import Request
from smgjax._run.point import PointAlgorithm, State, StepInfo
from smgjax.algorithms import _options


class Memory(NamedTuple):
    """What the estimator and the weighting rule remember of a point's past."""

    estimator: Any
    weighting: RuleMemory


class Iterate(NamedTuple):
    x: Array  # the variables in one vector, shape (n,)
    memory: Memory
    f: Array | None = None  # the objectives there, shape (m,), if they are known
    row: Array | None = None  # its number among many points, which gives it draws of its own
    samples: Array | None = None  # that its steps have used, if they are being counted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """One step of Algorithm 1, and its parts."""

    step_sizes: Array  # αₖ for every k
    estimator: Estimator
    weighting: Rule
    # Line 4's inner products, equal up to rounding, by a formula with no `cond`: faster in `vmap`.
    is_branchless: bool = field(default=False, metadata={"static": True})
    shares_batches: bool = field(default=False, metadata={"static": True})  # among many points

    def step(
        self, evaluator: Evaluator, k: Any, draws: Draws, point: Iterate
    ) -> tuple[Iterate, StepInfo]:
        """Lines 3 to 5: from xₖ to xₖ₊₁, with the random numbers wₖ of `draws`."""
        alpha = self.step_size(k, point.x)
        found = self.direction(evaluator, k, draws, point)
        g = found.g  # `g.direction` is the multi-gradient Σ λᵢ gᵢ, which points uphill

        # Line 5: xₖ₊₁ = P(xₖ − αₖ Σ λᵢ gᵢ). Not in the paper: under a penalty such as L1, P is its
        # proximal map, with the step αₖ Σ λᵢ.
        x = evaluator.space.project(point.x - alpha * g.direction, alpha * g.weights.sum())
        # Nor is this: NaN marks a step that is not finite. `SMG` then ends at xₖ; a list drops it.
        x = jnp.where(g.is_finite, x, jnp.nan)

        memory = Memory(found.memory, g.memory)
        if self.weighting.learns:  # as FAMO does, from what the step did to its own mini-batch
            assert found.value_at is not None
            learnt = aggregate.learn(self.weighting, g.memory, found.value_at(x))
            memory = memory._replace(weighting=learnt)
        samples = None if point.samples is None else point.samples + found.samples
        info = StepInfo(g.weights, g.direction, alpha, found.batch_size)
        return Iterate(x, memory, row=point.row, samples=samples), info

    def direction(self, evaluator: Evaluator, k: Any, draws: Draws, point: Iterate) -> Direction:
        """Lines 3 and 4: the stochastic multi-gradient at the point."""
        rule, source = self.weighting, evaluator.source
        if rule.one_pass is not None:
            step = k, self.step_size(k, point.x), self.seeds(draws, point.row)
            return one_pass.direction(evaluator, self.estimator, rule, *step, point.x, point.memory)

        # Line 3: gᵢ(xₖ, wₖ) for every objective i.
        estimates = self.estimates(evaluator, k, draws, point)
        jacobians, (_, batch, memory) = [each.jacobian for each in estimates], estimates[0]

        # Line 4: the weights λ, by default those of the min-norm subproblem.
        f = None
        if rule.needs == "value":  # as `preference` does
            f = evaluator.value(point.x) if point.f is None else point.f
        g = aggregate.aggregate(
            rule, point.memory.weighting, *jacobians, value=f, is_branchless=self.is_branchless
        )

        samples = len(estimates) * count_samples(source, batch.sizes)
        samples += self.estimator.exact_samples(source, memory, k)
        return Direction(g, batch.sizes, samples, memory)

    def estimates(
        self, evaluator: Evaluator, k: Any, draws: Draws, point: Iterate
    ) -> list[Estimate]:
        """One, or as many independent ones as the rule asks for."""
        seeds = [self.seeds(draws, point.row)]  # which decide wₖ
        while len(seeds) < self.weighting.batches:
            seeds.append(seeds[-1].twin())
        alpha = self.step_size(k, point.x)  # for section 5.3's dynamic batch size
        given = evaluator, point.x, k, alpha, point.memory.estimator
        return [self.estimator.estimate(*given, each) for each in seeds]

    def seeds(self, draws: Draws, row: Array | None) -> Seeds:
        of_batch = draws.seed_for(None if self.shares_batches else row)
        return Seeds(batch=of_batch, point=draws.seed_for(row))

    def step_size(self, k: Any, x: Array) -> Array:
        return self.step_sizes[k].astype(x.dtype)

    def first_memory(self, evaluator: Evaluator, x: Array, draws: Draws, row: Any = None) -> Memory:
        of_weighting = aggregate.init(self.weighting, evaluator.space.m, x)
        return Memory(self.estimator.init(evaluator, x, self.seeds(draws, row)), of_weighting)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SMG(PointAlgorithm):
    """Algorithm 1. `PointAlgorithm` has line 1's x₀, the loop of line 2, and the history."""

    kernel: Kernel
    draws_batches = True  # so the history has their sizes

    def first_memory(self, x: Array, seed: Array) -> Memory:
        return self.kernel.first_memory(self.evaluator, x, Draws(seed))

    def next_state(self, state: State) -> tuple[State, StepInfo]:
        k, x = state.step, self.evaluator.space.ravel(state.x)
        point = Iterate(x, state.memory, state.f, samples=jnp.float32(0))
        point, info = self.kernel.step(self.evaluator, k, Draws(state.seed, (k,)), point)
        state = self.move(state, point.x, point.memory)._replace(samples=point.samples)  # to xₖ₊₁
        return self.log(state, info, norm(info.direction)), info  # a row of the history; k ← k + 1

    def first_samples(self, memory: Memory) -> Array:
        return self.kernel.estimator.exact_samples(self.evaluator.source, memory.estimator, None)

    @property
    def parts(self) -> Kernel:
        """What a checkpoint compares, to know whether it can resume bit for bit."""
        return self.kernel

    @property
    def is_unbiased(self) -> Any:
        """Whether the gᵢ are, as the paper assumes. If not, the status is `NO_GRADIENT`."""
        return self.kernel.estimator.is_unbiased


def kernel_for(
    problem: Problem, step_sizes: Any, batches: Fixed | Varying, gradients: Any, weighting: Any
) -> tuple[Evaluator, Kernel]:
    """The problem's objectives, ready for these batches, and the step with the user's parts.
    `None` stands for plain mini-batch `gradients`, and for min-norm `weighting`."""
    rule, evaluator = _options.rule(problem, weighting), Evaluator.of(problem, *batches.sizes or ())
    return evaluator, Kernel(step_sizes, _options.estimator(evaluator, batches, gradients), rule)


def smg(
    problem: Problem,
    steps: int = 1000,
    *,
    x0: Any = None,
    step_size: Any = None,
    batch_size: Any = None,
    gradients: Any = None,
    weighting: Any = None,
    svrg: int | None = None,
    record: tuple[str, ...] = ("f",),
) -> SMG:
    """Algorithm 1, with the options of `smgjax.smg`.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.smg(smgjax.problems.get("MOP1", noise=False), x0=[3.0])
    >>> state, info = algorithm.step(algorithm.init(jax.random.key(0)))
    >>> info.weights.tolist(), info.direction.tolist(), state.x.round(2)
    ([0.0, 1.0], [2.0], Array([2.8], dtype=float32))
    """
    check_published(problem, "smg")
    problem, steps = _options.starting_at(problem, x0), checks.whole("steps", steps)
    record = _options.record(problem, steps, record)
    schedule = schedules.halving(0.1) if step_size is None else step_size
    step_sizes = schedules.tabulate("step_size", schedule, steps)
    batches = _options.batches(problem, batch_size, steps)
    estimator = _options.svrg_or(problem, svrg, gradients)
    evaluator, kernel = kernel_for(problem, step_sizes, batches, estimator, weighting)
    given = {
        "solver or capacity": f"smg {steps} {record}",
        "step_size": step_sizes,
        "batch_size": _options.in_words(batch_size),
        **_options.parts_given(gradients=estimator, weighting=weighting),
    }
    tracks_f = "f" in record or kernel.weighting.needs_exact_value
    return SMG(evaluator, Request.of(problem, given), steps, record, tracks_f, kernel)
