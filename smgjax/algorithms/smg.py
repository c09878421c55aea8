"""The stochastic multi-gradient method: Liu and Vicente's Algorithm 1, by its line numbers.

`Kernel.step` is the body of the loop: `SMG` repeats it on one point, and Algorithm 2 on every point
of its list. `smg`, at the end, makes the algorithm from a user's options.
A `seed` is a JAX key as plain integers, and `Draws` a seed with the indices to fold into it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smgjax import schedules
from smgjax._descent import estimation, trajectory
from smgjax._descent.batches import count_samples
from smgjax._descent.estimation import GradientEstimator, Seeds
from smgjax._descent.history import Run
from smgjax._descent.trajectory import Record, State, StepInfo
from smgjax._host.stages import STATIC
from smgjax._maths import aggregate, checks, random
from smgjax._maths.aggregate import MultiGradient
from smgjax._maths.qp import norm
from smgjax._maths.random import Draws
from smgjax._maths.rule import Rule, RuleMemory
from smgjax._problem.evaluator import Drawn, Evaluator, FixedBatches
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_published
from smgjax._problem.sources import Groups
from smgjax._problem.space import Space
from smgjax._run.solver import Request, Solver, Traits
from smgjax._search.step_rules import Optimizer
from smgjax._types import Int, PyTree, Seed, StepSize
from smgjax.algorithms import _options


class KernelMemory(NamedTuple):
    """What the kernel's parts remember of a point's past. With the paper's own, that is unused."""

    batches: PyTree
    estimator: PyTree
    weighting: RuleMemory
    optimizer: PyTree = None


class Iterate(NamedTuple):
    x: Array  # the variables in one vector, shape (n,)
    memory: KernelMemory
    f: Array | None = None  # the objectives there, shape (m,), if they are known
    row: Array | None = None  # its number among many points, which gives it draws of its own


class Estimate(NamedTuple):
    """What line 3 finds."""

    jacobian: Array  # a row gᵢ for each objective, shape (m, n)
    drawn: Drawn  # what the mini-batch itself gave
    memory: KernelMemory


class Direction(NamedTuple):
    """What lines 3 and 4 find."""

    g: MultiGradient  # `g.weights` are the λᵢ, and `g.direction` is Σ λᵢ gᵢ, which points uphill
    batch_size: Array | None  # shape (m,); `None` for exact gradients
    samples: Array  # the rows or draws in its mini-batches
    memory: KernelMemory
    value_at: Callable[[Array], Array] | None = None  # the objectives on the same mini-batch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernel:
    """One step of Algorithm 1, and its parts."""

    step_sizes: Array  # αₖ for every k
    batches: Any  # by default `FixedBatches`, in `_problem/evaluator.py`
    estimator: GradientEstimator | None  # such as SVRG. The paper has none.
    weighting: Rule  # by default the min-norm subproblem
    # Line 4's inner products, equal up to rounding, by a formula with no `cond`: faster in `vmap`.
    is_branchless: bool = field(default=False, metadata=STATIC)
    shares_batches: bool = field(default=False, metadata=STATIC)  # among many points
    optimizer: Optimizer | None = None  # in place of the step sizes. The paper has none.

    def step(
        self, evaluator: Evaluator, k: Int, draws: Draws, point: Iterate, alone: Array | None = None
    ) -> tuple[Iterate, StepInfo]:
        """Lines 3 to 5: from xₖ to xₖ₊₁, with the random numbers wₖ of `draws`. Given the index
        of an objective, it descends that one `alone`."""
        alpha, seeds = self.step_size(k, point.x), self.seeds(draws, point.row)
        # Lines 3 and 4. The paper's way is `direction`.
        find = self.direction if self.weighting.one_pass is None else self.direction_in_one_pass
        find = find if alone is None else partial(self.direction_of_one, alone)
        g, batch_size, samples, memory, value_at = find(evaluator, k, seeds, point)

        # Line 5: xₖ₊₁ = P(xₖ − αₖ Σ λᵢ gᵢ). Not in the paper: under a penalty such as L1, P is its
        # proximal map, with the step αₖ Σ λᵢ.
        if self.optimizer is None:
            x = evaluator.space.project(point.x - alpha * g.direction, alpha * g.weights.sum())
        else:
            x, alpha, memory = _optimizers_step(self.optimizer, evaluator.space, point.x, g, memory)
        # Nor is this: NaN marks a step that is not finite. `SMG` then ends at xₖ; a list drops it.
        x = jnp.where(g.is_finite, x, jnp.nan)

        memory = memory._replace(weighting=g.memory)
        if self.weighting.learns and value_at:  # as FAMO does, from what the step did to its batch
            learnt = aggregate.learn(self.weighting, g.memory, value_at(x))
            memory = memory._replace(weighting=learnt)
        samples += self.exact_samples(evaluator, memory, is_first=False)
        info = StepInfo(g.weights, g.direction, alpha, batch_size, samples)
        return Iterate(x, memory, row=point.row), info

    def direction(self, evaluator: Evaluator, k: Int, seeds: Seeds, point: Iterate) -> Direction:
        """Lines 3 and 4: the stochastic multi-gradient at the point."""
        # Line 3. By default there is one estimate.
        estimates = self.estimates(evaluator, k, seeds, point)
        jacobians = [each.jacobian for each in estimates]
        rule, sizes, memory = self.weighting, estimates[0].drawn.sizes, estimates[0].memory

        # Line 4: the weights λ, by default those of the min-norm subproblem.
        f = None
        if rule.needs == "value":  # as `preference` does
            f = evaluator.value(point.x) if point.f is None else point.f
        g = aggregate.aggregate(
            rule, memory.weighting, *jacobians, value=f, is_branchless=self.is_branchless
        )
        samples = len(estimates) * count_samples(evaluator.source, sizes)
        return Direction(g, sizes, samples, memory)

    def estimates(
        self, evaluator: Evaluator, k: Int, seeds: Seeds, point: Iterate
    ) -> list[Estimate]:
        """Line 3 once, or on as many independent batches as the weighting rule asks for."""
        found = []
        for _ in range(self.weighting.batches):
            found.append(self.estimate(evaluator, k, seeds, point))
            seeds = seeds.twin()
        return found

    def estimate(self, evaluator: Evaluator, k: Int, seeds: Seeds, point: Iterate) -> Estimate:
        """Line 3: gᵢ(xₖ, wₖ) for every objective i, on the mini-batch wₖ of `seeds.batch`."""
        x, memory = point.x, point.memory
        k, alpha = jnp.asarray(k, jnp.int32), self.step_size(k, x)
        drawn = self.batches.differentiate(evaluator, x, k, alpha, memory.batches, seeds.batch)
        after = memory._replace(batches=drawn.memory)
        if self.estimator is None:
            return Estimate(drawn.jacobian.astype(x.dtype), drawn, after)
        how = k, alpha, memory.batches, seeds.batch
        oracle = estimation.oracle(evaluator, self.batches, how, x, drawn.jacobian, seeds.point)
        jacobian, of_estimator = self.estimator.estimate(oracle, memory.estimator)
        return Estimate(jacobian, drawn, after._replace(estimator=of_estimator))

    def seeds(self, draws: Draws, row: Array | None) -> Seeds:
        """The seed of a point's mini-batch, which on data all points share, and its own."""
        of_batch = draws.seed_for(None if self.shares_batches else row)
        return Seeds(batch=of_batch, point=draws.seed_for(row))

    def step_size(self, k: Int, x: Array) -> Array:
        return self.step_sizes[k].astype(x.dtype)

    # The rest of the class serves parts that are not in the paper.

    def first_memory(
        self, evaluator: Evaluator, x: Array, draws: Draws, row: Array | None = None
    ) -> KernelMemory:
        """What the parts remember of a point that starts at `x`."""
        of_estimator = None
        if self.estimator is not None and (init := self.estimator.first_memory) is not None:
            seeds = self.seeds(draws, row)
            of_estimator = init(estimation.first_oracle(evaluator, self.batches, x, seeds))
        of_weighting = aggregate.init(self.weighting, evaluator.space.m, x)
        of_optimizer = self.optimizer and self.optimizer.init(evaluator.space, x)
        of_batches = self.batches.init(evaluator.space)
        return KernelMemory(of_batches, of_estimator, of_weighting, of_optimizer)

    def exact_samples(
        self, evaluator: Evaluator, memory: KernelMemory, is_first: bool = True
    ) -> Array:
        """The rows or draws in an estimator's exact passes: for its first memory, or in a step."""
        if self.estimator is None:
            return jnp.float32(0)
        return self.estimator.exact_samples(evaluator.source, memory.estimator, is_first)

    def direction_of_one(
        self, objective: Array, evaluator: Evaluator, k: Int, seeds: Seeds, point: Iterate
    ) -> Direction:
        """Line 3, and in place of line 4 all the weight on one objective."""
        jacobian, drawn, memory = self.estimate(evaluator, k, seeds, point)
        weights = jax.nn.one_hot(objective, len(jacobian), dtype=jacobian.dtype)
        gradient = jacobian[objective]
        g = MultiGradient(gradient, weights, memory.weighting, jnp.isfinite(gradient).all())
        return Direction(g, drawn.sizes, count_samples(evaluator.source, drawn.sizes), memory)

    def direction_in_one_pass(
        self, evaluator: Evaluator, k: Int, seeds: Seeds, point: Iterate
    ) -> Direction:
        """Lines 4 and 3, in that order, for the rules of `weighting.one_pass`. They choose λ from
        the losses alone, so one backward pass gives Σ λᵢ gᵢ."""
        source, rule, batches = evaluator.source, self.weighting, self.batches
        x, memory = point.x, point.memory
        # All the points of a list keep time by k, so that they take their Jacobians together.
        of_rule = memory.weighting._replace(steps=jnp.asarray(k, jnp.int32))
        is_one_batch = isinstance(batches, FixedBatches) and batches.is_one_batch(source)
        if is_one_batch and self.estimator is None:
            batch, sizes = batches.batch(source, seeds.batch), batches.used(source)
            value_at = partial(evaluator.value, batch=batch)
            gradient = partial(evaluator.weighted_gradient, x, batch)
            g = aggregate.from_passes(
                rule, of_rule, value_at(x), gradient, lambda: evaluator.differentiate(x, batch)[1]
            )
        else:  # these work on whole Jacobians, so no pass is saved

            def value_at(x: Array) -> Array:  # type: ignore[misc]
                return self.estimate(evaluator, k, seeds, point._replace(x=x)).drawn.value

            jacobian, drawn, memory = self.estimate(evaluator, k, seeds, point)
            g, sizes = aggregate.aggregate(rule, of_rule, jacobian, value=drawn.value), drawn.sizes
        needed = sizes
        if sizes is not None and isinstance(source, Groups) and rule.needs != "value":
            needed = jnp.where((g.weights != 0) | rule.is_due(of_rule.steps), sizes, 0)
        return Direction(g, sizes, count_samples(source, needed), memory, value_at)


def _optimizers_step(
    optimizer: Optimizer, space: Space, x: Array, g: MultiGradient, memory: KernelMemory
) -> tuple[Array, Array, KernelMemory]:
    """Line 5 by an optimiser, which takes the multi-gradient for its gradient. Returns xₖ₊₁, the αₖ
    of a plain step as long, and the memory with the optimiser's next state."""
    change, state = optimizer.change(space, x, g.direction, g.weights, memory.optimizer)
    length = norm(g.direction)
    alpha = jnp.where(length > 0, norm(change) / length, 0)
    return space.project(x + change), alpha, memory._replace(optimizer=state)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SMG:
    """Algorithm 1. A run is `init`, then `advance` by its `length`, then `result`."""

    evaluator: Evaluator  # the objectives
    kernel: Kernel
    record: Record = field(metadata=STATIC)
    traits = Traits(finds="point")

    def init(self, key: Array) -> State:
        """Line 1's x₀. Its step sizes are the kernel's."""
        space = self.evaluator.space
        return self.starting_at(space.project(space.x0), random.seed(key))

    def advance(self, state: State, count: Int) -> State:
        """The loop of line 2, for so many steps."""
        return lax.fori_loop(0, count, lambda _, state: self.next_state(state)[0], state)

    def next_state(self, state: State) -> tuple[State, StepInfo]:
        """Lines 3 to 5, and a row of the history."""
        k, point = state.step, Iterate(self.evaluator.space.ravel(state.x), state.memory, state.f)
        point, info = self.kernel.step(self.evaluator, k, Draws(state.seed, (k,)), point)
        state = trajectory.moved(self.evaluator, state, point.x, point.memory)  # to xₖ₊₁
        return trajectory.logged(self.record, state, info, norm(info.direction)), info  # k ← k + 1

    def step(self, state: State) -> tuple[State, StepInfo]:
        """For stepping by hand: `next_state`, unless the run has ended."""
        return trajectory.unless_done(state, *self.next_state(state))

    def result(self, state: State) -> Run:
        return trajectory.result(self.evaluator, state, self.kernel.batches.is_unbiased)

    def starting_at(self, x: Array, seed: Seed) -> State:
        memory = self.kernel.first_memory(self.evaluator, x, Draws(seed))
        samples = self.kernel.exact_samples(self.evaluator, memory)
        return trajectory.first(self.evaluator, self.record, x, seed, memory, samples)

    @property
    def length(self) -> int:
        return self.record.steps


def kernel_for(
    problem: Problem,
    step_sizes: Any,
    batches: Any,
    gradients: Any = None,
    weighting: Any = None,
    optimizer: Optimizer | None = None,
) -> tuple[Evaluator, Kernel]:
    """The problem's objectives, ready for these batches, and the step with the user's parts.
    `None` stands for plain mini-batch `gradients`, and for min-norm `weighting`."""
    rule, evaluator = _options.rule(problem, weighting), problem._evaluator(*batches.sizes or ())
    estimator = _options.estimator(evaluator, batches, gradients)
    return evaluator, Kernel(step_sizes, batches, estimator, rule, optimizer=optimizer)


def smg(
    problem: Problem,
    steps: int = 1000,
    *,
    x0: PyTree = None,
    step_size: StepSize | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: Any = None,
    gradients: Any = None,
    weighting: Any = None,
    svrg: int | None = None,
    record: tuple[str, ...] = ("f",),
) -> Solver:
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
    driven = _options.in_place_of_step_size(problem, optimizer, step_size, batch_size)
    evaluator, kernel = kernel_for(problem, step_sizes, batches, estimator, weighting, driven)
    given = {  # for a checkpoint
        "solver or capacity": f"smg {steps} {record}",
        "step_size": step_sizes,
        "batch_size": _options.in_words(batch_size),
        **_options.parts_given(gradients=estimator, weighting=weighting, optimizer=optimizer),
    }
    tracks_f = "f" in record or kernel.weighting.needs_exact_value
    method = SMG(evaluator, kernel, Record(steps, (*record, "batch_size"), tracks_f))
    return Solver(method, Request.of(problem, given))
