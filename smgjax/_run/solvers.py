"""The front solvers: each checks its arguments, chooses the loop's parts, and runs it."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from smgjax import schedules
from smgjax._descent import estimators
from smgjax._descent.step import stationarity
from smgjax._front import Front
from smgjax._host import devices
from smgjax._maths import checks, random
from smgjax._maths.status import Status, warn_if_failed
from smgjax._problem import expectation, inputs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem, check_problem, check_published
from smgjax._run import driver
from smgjax._search import growing, loop, verdicts
from smgjax._search.published import MERGES, STARTS, STEPS, Published
from smgjax._search.runner import Stepwise

PF_SMG, PF_MG = (2, 5), (1, 10)  # the paper's p and r for each


def _published(
    problem: Problem,
    repeats: int,
    perturbed: int,
    batch_size: int | None,
    step_size: Any,
    radius: float,
    max_points: int,
    max_iterations: int,
    capacity: int | None,
    dominance: str,
) -> Published:
    if not isinstance(dominance, str) or dominance not in MERGES:
        raise ValueError(f'dominance must be "weak" or "strict", not {dominance!r}.')
    max_points = checks.whole("max_points", max_points, STARTS + 1)
    max_iterations = checks.whole("max_iterations", max_iterations, STEPS)
    checks.positive("radius", radius)
    needed = (max_points - 1 + 2 * problem.num_objectives * perturbed) * (1 + repeats)
    if capacity is not None and checks.whole("capacity", capacity) < needed:
        raise ValueError(
            f"capacity {capacity} is too small: the last round can bring the list to {needed} "
            "points, and Algorithm 2 evicts none. Leave capacity out, or lower max_points."
        )
    schedule = step_size if callable(step_size) else schedules.halving(step_size)
    sizes = schedules.tabulate("step_size", schedule, max_iterations)
    return Published(
        step_sizes=sizes,
        radius=radius,
        repeats=repeats,
        perturbed=perturbed,
        batch_size=batch_size,
        max_points=max_points,
        capacity=capacity or needed,
        dominance=dominance,
    )


def _published_options(name: str, method: Published, capacity: Any, size: Any) -> dict[str, Any]:
    return {
        "solver or capacity": f"{name} {method.max_points} {capacity}",
        "step_size or max_iterations": method.step_sizes,
        "radius": method.radius,
        "dominance": method.dominance,
        "batch_size": str(size),
    }


def pf_smg(
    problem: Problem,
    key: Array,
    *,
    step_size: Any = 0.3,
    batch_size: int | None = None,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
) -> Front:
    """The Pareto-front stochastic multi-gradient method (Liu and Vicente, Algorithm 2).

    From 30 random starts, each round adds 5 perturbed points around each end of the largest hole
    along each objective, takes 2 SMG steps from every point, twice, and removes the dominated
    points and copies. It stops when the list is full, however good the points are: to get the true
    front, use `pareto_front`.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key.
        step_size: The first step size, halved every 200 iterations, or an optax schedule.
        batch_size: Default: 32 rows of each group, or one draw of a sampler.
        radius: The largest perturbation, as a share of each variable's range.
        max_points: Stop once the list has this many points.
        max_iterations: Stop after this many SMG steps; a round counts two.
        capacity: The length of the padded arrays. Default: the least that evicts nothing.
        dominance: `"weak"` removes a point if another is no worse in any objective. `"strict"`,
            the paper's rule, does so only if another is better in all. Its list can fill with
            points that tie in one objective, and are dominated in the usual sense.
        mesh, progress, checkpoint, callback: As in `pareto_front`.

    >>> import jax, smgjax
    >>> front = smgjax.pf_smg(smgjax.problems.get("MOP1"), jax.random.key(0))
    >>> int(front.mask.sum()) >= 1500
    True
    """
    check_published(problem, "pf_smg")
    random.check_key(key)
    variant = (*PF_SMG, estimators.fixed_size(problem, batch_size))
    sizes = max_points, max_iterations, capacity
    method = _published(problem, *variant, step_size, radius, *sizes, dominance)
    options = _published_options("pf_smg", method, capacity, batch_size)
    host = driver.Host(mesh=mesh, progress=progress, checkpoint=checkpoint, callback=callback)
    front = driver.solve(method, problem, key, None, options, host)
    warn_if_failed(front.status)
    return front


def pf_mg(
    problem: Problem,
    key: Array,
    *,
    step_size: Any = 0.3,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
) -> Front:
    """`pf_smg` with exact gradients: 10 perturbed points per end, and one chain from each point.

    A sampler's exact gradients are those of its `value`, or of its fixed sample's mean.

    >>> import jax, smgjax
    >>> smgjax.pf_mg(smgjax.problems.get("MOP1"), jax.random.key(0)).message
    'Stopped because the list reached its limit on points.'
    """
    check_published(problem, "pf_mg")
    random.check_key(key)
    variant = (*PF_MG, None)
    sizes = max_points, max_iterations, capacity
    method = _published(problem, *variant, step_size, radius, *sizes, dominance)
    options = _published_options("pf_mg", method, capacity, None)
    host = driver.Host(mesh=mesh, progress=progress, checkpoint=checkpoint, callback=callback)
    front = driver.solve(method, problem, key, None, options, host)
    warn_if_failed(front.status)
    return front


def _starts(problem: Problem, starts: Any) -> Array:
    """Starting points as flat rows. A front's padding becomes NaN, which never enters the list."""
    mask = starts.mask if isinstance(starts, Front) else None
    points = starts.x if isinstance(starts, Front) else starts
    rows = inputs.points(points, problem.x0)
    if rows is None:
        given = jax.tree.map(jnp.shape, inputs.arrays(points))
        raise ValueError(
            "starts must be a Front, or points shaped like x0, "
            f"{jax.tree.map(jnp.shape, problem.x0)}, stacked along a first axis; got shapes "
            f"{given}."
        )
    xp = checks.array_module((rows, mask))
    rows = rows if mask is None else xp.where(xp.asarray(mask)[:, None], rows, xp.nan)
    return inputs.as_array(rows, problem.lower.dtype)


def _limits(problem: Problem, limits: Any) -> Array:
    m, dtype = problem.num_objectives, problem.lower.dtype
    each = inputs.per_objective("limits", limits, m, problem.source.names, np.inf)
    if any(np.ndim(limit) or isinstance(limit, str) for limit in each):
        raise ValueError("Each of limits is one number, the most that is acceptable, or None.")
    if not checks.traced(each) and not (np.asarray(each) > -np.inf).all():
        raise ValueError("limits holds NaN or minus infinity: give a number, or None for no limit.")
    return inputs.as_array(each, dtype)


def values(problem: Problem, points: Any) -> Array:
    """The objectives of points that are stacked as `starts` are. Not under `jit`."""
    return loop.values(Stepwise(), Evaluator.of(problem), _starts(problem, points))


def pareto_front(
    problem: Problem,
    key: Array,
    capacity: int = 1500,
    *,
    starts: Any = None,
    limits: Any = None,
    max_rounds: int = expectation.MAX_ROUNDS,
    tol: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    residual: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
) -> Front:
    """The whole Pareto front, evenly covered by up to `capacity` points, with no tuning.

    It runs the loop of `pf_smg` with other parts, which docs/pareto-front.md explains, and stops
    when the front stops improving. The result does not depend on the units of an objective or
    of a bounded variable. On a sampler or on large data it searches on samples that grow
    (docs/sampling.md). `front.f` is exact on all the rows; for a sampler it comes from fresh draws,
    with standard errors in `front.error`.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key. The same key gives the same front.
        capacity: The most points to keep.
        starts: Points to begin with, stacked along a first axis, or an earlier `Front`.
        limits: The largest acceptable value of each objective, or `None` for any: a sequence, or a
            dict by name. The search keeps within them, wherever it starts. With `starts=front`
            they zoom in on a part of that front.
        max_rounds: The effort budget. A round evaluates about `capacity` / 3 points and moves
            32 scouts, or up to 256 on a GPU. A sampler's samples grow to at most 1,024 times as
            many draws. If it runs out first, `status` is `Status.BUDGET_SPENT`, and a warning says
            what was still moving.
        tol: Stop once five rounds improve the front by less, in units of its range. The default
            is at most 2% of the spacing of its points; 0 spends the whole budget. For a sampler's
            expected values it is the precision, by default 0.002: fresh draws move the front by
            less, and its standard errors are about five times it at most.
        optimizer: An optax optimiser to move the scouts, in place of the quasi-Newton steps.
        batch_size: For the steps that take mini-batches: those of an `optimizer`, by default 128
            rows of each group or draws, and those on a sampler with a `value`, by default one draw.
        residual: Also fill `front.residual`: at each point, the norm of the shortest convex
            combination of the exact gradients, less what the constraints absorb.
        mesh: A `jax.sharding.Mesh` whose devices share the rows of the data, or else the
            candidates. Default: the mesh that the data is sharded over, if it is.
        progress: Show a progress bar. It has no effect under `jax.jit`.
        checkpoint: A file that keeps the run's state. If it exists the run resumes from it: bit
            for bit, or from the front that it holds if another release wrote it.
        callback: Called with the front so far, a few times a second. Return True to stop. That,
            or Ctrl-C, returns the front so far with `Status.INTERRUPTED`.

    >>> import jax, smgjax
    >>> front = smgjax.pareto_front(smgjax.problems.get("ZDT3"), jax.random.key(0))
    >>> smgjax.metrics.igd(front, smgjax.problems.true_front("ZDT3")) < 5e-4, front.message
    (True, 'Converged.')
    """
    check_problem(problem)
    random.check_key(key)
    capacity = checks.whole("capacity", capacity)
    if capacity <= 2 * problem.num_objectives:
        raise ValueError(
            f"capacity {capacity} is too small to hold the ends of the front and a point between: "
            f"give at least {2 * problem.num_objectives + 1}."
        )
    if not checks.traced(max_rounds):
        checks.whole("max_rounds", max_rounds)
    if tol is not None:
        checks.positive("tol", tol, or_zero=True)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(1e-2).")
    size = None if batch_size is None else checks.whole("batch_size", batch_size)
    limits = None if limits is None else _limits(problem, limits)
    method = growing.configure(problem, capacity, max_rounds, tol, optimizer, size, limits)
    options = {
        "solver or capacity": f"pareto_front {capacity}",
        "tol": tol,
        "set of limits": limits,
        "batch_size": str(size),
        "optimizer": "given" if optimizer is not None else None,
    }
    starts = None if starts is None else _starts(problem, starts)
    host = driver.Host(mesh=mesh, progress=progress, checkpoint=checkpoint, callback=callback)
    front = driver.solve(method, problem, key, starts, options, host)
    warn_if_failed(front.status)
    if limits is None and not checks.traced(front) and int(front.status) <= Status.BUDGET_SPENT:
        verdicts.warn_of_long_arm(np.asarray(front.f)[np.asarray(front.mask)], front.names)
    if not residual:
        return front
    evaluator = Evaluator.of(problem).on_mesh(None)
    if front.error is not None:
        evaluator = evaluator.on(expectation.for_residuals(random.seed(key)))
    distances = stationarity(evaluator, front.x, front.mask)
    return replace(front, residual=devices.collect(distances, evaluator.mesh))
