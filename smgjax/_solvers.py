"""The front solvers: each checks its arguments, chooses the loop's parts, and runs it."""

from typing import Any

from jax import Array

from smgjax import _driver, schedules
from smgjax._fronts.front import Front
from smgjax._fronts.published import STARTS, STEPS, Published
from smgjax._maths import checks, random
from smgjax._maths.status import warn_if_failed
from smgjax._steps import estimators
from smgjax._steps.problem import Problem, check_problem


def _published(
    problem: Problem,
    variant: tuple[int, int, int | None],
    step_size: Any,
    radius: float,
    max_points: int,
    max_iterations: int,
    capacity: int | None,
) -> Published:
    repeats, perturbed, batch_size = variant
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
    return Published(sizes, radius, repeats, perturbed, batch_size, max_points, capacity or needed)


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
    progress: bool = False,
) -> Front:
    """The Pareto-front stochastic multi-gradient method (Liu and Vicente, Algorithm 2).

    From 30 random starts, each round adds 5 perturbed points around each end of the largest hole
    along each objective, takes 2 SMG steps from every point, twice, and removes the dominated
    points. Unlike the paper it also removes weakly dominated points and copies, which would
    otherwise fill the list. It stops when the list is full, however good the points are: to get
    the true front, use `pareto_front`.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key.
        step_size: The first step size, halved every 200 iterations, or an optax schedule.
        batch_size: Default: 32 rows of each group, or one draw of a sampler.
        radius: The largest perturbation, as a share of each variable's range.
        max_points: Stop once the list has this many points.
        max_iterations: Stop after this many SMG steps; a round counts two.
        capacity: The length of the padded arrays. Default: the least that evicts nothing.
        progress: Show a progress bar. It has no effect under `jax.jit`.

    >>> import jax, smgjax
    >>> front = smgjax.pf_smg(smgjax.problems.get("MOP1"), jax.random.key(0))
    >>> int(front.mask.sum()) >= 1500
    True
    """
    check_problem(problem)
    random.check_key(key)
    variant = (2, 5, estimators.fixed_size(problem, batch_size))
    method = _published(problem, variant, step_size, radius, max_points, max_iterations, capacity)
    front = _driver.run(method, problem, key, progress=progress)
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
    progress: bool = False,
) -> Front:
    """`pf_smg` with exact gradients: 10 perturbed points per end, and one chain from each point.

    A sampler's exact gradients are those of its `value`, or of its fixed sample's mean.

    >>> import jax, smgjax
    >>> smgjax.pf_mg(smgjax.problems.get("MOP1"), jax.random.key(0)).message
    'Stopped because the list reached its limit on points.'
    """
    check_problem(problem)
    random.check_key(key)
    variant = (1, 10, None)
    method = _published(problem, variant, step_size, radius, max_points, max_iterations, capacity)
    front = _driver.run(method, problem, key, progress=progress)
    warn_if_failed(front.status)
    return front
