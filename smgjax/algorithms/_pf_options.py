"""`pf_smg` and `pf_mg`: from a user's options to the method in `pf_smg.py`."""

from dataclasses import replace
from typing import Any

import optax

from smgjax import archives, schedules
from smgjax._front import Front
from smgjax._maths import checks
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_for_a_front, check_published
from smgjax._run.solver import Request, Solver
from smgjax._types import PyTree, StepSize
from smgjax.algorithms import _options, _sizes
from smgjax.algorithms.pf_smg import PFSMG, Settings
from smgjax.algorithms.smg import kernel_for

FIRST_STEP_SIZE = 0.3  # the paper's, on its test problems
MOST_STEPS = 2**30  # so that their numbers fit in 32 bits


def pf_smg(
    problem: Problem,
    *,
    step_size: StepSize | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: Any = None,
    gradients: Any = None,
    weighting: Any = None,
    starts: int | Front | PyTree = 30,
    perturbed: int = 5,
    repeats: int = 2,
    steps: int = 2,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
    end_steps: int = 0,
    archive: Any = None,
    proposals: Any = None,
) -> Solver:
    """Algorithm 2, with the options of `smgjax.pf_smg`. A step is one pass of its outer loop.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.pf_smg(smgjax.problems.get("MOP1"))
    >>> state, info = algorithm.step(algorithm.init(jax.random.key(0)))
    >>> int(state.archive.size - info.added + info.removed), int(info.mask.sum())
    (30, 100)
    """
    name = "pf_mg" if batch_size is _options.EXACT else "pf_smg"
    check_published(problem, name)
    check_for_a_front(problem, name)
    r, p = checks.whole("perturbed", perturbed, 0), checks.whole("repeats", repeats)
    q, end_steps = checks.whole("steps", steps), checks.whole("end_steps", end_steps, 0, MOST_STEPS)
    max_iterations = checks.whole("max_iterations", max_iterations, q, MOST_STEPS)
    checks.positive("radius", radius)
    points, count = _options.first_list(problem, starts)
    if not isinstance(dominance, str) or dominance not in ("weak", "strict"):
        raise ValueError(f'dominance must be "weak" or "strict", not {dominance!r}.')
    m = problem.num_objectives
    if archive is None:
        max_points = checks.whole("max_points", max_points, 2 if points is not None else count + 1)
        running_rows = max(max_points - 1, count)
    elif capacity is None and dominance == "weak":
        running_rows = max_points = checks.whole("max_points", max_points, 2 * m + 1)
    else:
        raise ValueError(
            "An archive keeps at most max_points by its own rule, so leave capacity and dominance "
            "out. For strict dominance, give archive=smgjax.archives.strict."
        )
    nearby, ends = 2 * m * r, m if end_steps else 0
    added = nearby + ends + p * (nearby + running_rows)  # the most that a round can add
    needed = running_rows + added if archive is None else max_points
    if capacity is not None and checks.whole("capacity", capacity) < needed:
        raise ValueError(
            f"capacity {capacity} is too small: the last round can bring the list to {needed} "
            "points, and Algorithm 2 evicts none. Leave capacity out, lower max_points, or thin "
            "the list with archive=smgjax.archives.even."
        )

    schedule = FIRST_STEP_SIZE if step_size is None else step_size
    schedule = schedule if callable(schedule) else schedules.halving(schedule)
    longest = max_iterations + max(0, end_steps - q)  # the last round's ends may step further
    step_sizes = schedules.tabulate("step_size", schedule, longest)
    batches = _options.batches(problem, batch_size, longest)
    driven = _options.in_place_of_step_size(problem, optimizer, step_size, batch_size)
    evaluator, kernel = kernel_for(problem, step_sizes, batches, gradients, weighting, driven)
    mix = merge = None
    if proposals is not None:
        mix = _options.mix(problem, proposals, running_rows, nearby, option="perturbed")
    if archive is not None:
        merge = _options.archive(problem, archive, max_points, added)

    settings = Settings(
        radius=radius,
        starts=count,
        perturbed=r,
        repeats=p,
        steps=q,
        rounds=max_iterations // q,
        max_points=max_points,
        running_rows=running_rows,
        capacity=capacity or needed,
        merge=archives.strict if dominance == "strict" else archives.nondominated,
        end_steps=end_steps,
    )
    constants = count if points is None else 30, r, p, q
    is_papers = constants == ((30, 10, 1, 2) if name == "pf_mg" else (30, 5, 2, 2))
    given = {  # for a checkpoint
        "solver or capacity": f"{name} {max_points} {capacity}",
        "end_steps": end_steps,
        "step_size or max_iterations": step_sizes,
        "radius": radius,
        "dominance": dominance,
        "batch_size": _options.in_words(batch_size),
        "starts": points,
        **_options.parts_given(
            None if is_papers else constants,
            gradients=gradients,
            weighting=weighting,
            optimizer=optimizer,
            archive=archive,
            proposals=proposals,
        ),
    }
    footprint = _sizes.of_list(evaluator.space, settings, kernel)
    kernel = replace(kernel, is_branchless=True, shares_batches=problem.source.rows is not None)
    method = PFSMG(evaluator, kernel, settings, points, mix, merge)
    return Solver(method, Request.of(problem, given), footprint)


def pf_mg(
    problem: Problem,
    *,
    step_size: StepSize | None = None,
    optimizer: optax.GradientTransformation | None = None,
    weighting: Any = None,
    starts: int | Front | PyTree = 30,
    perturbed: int = 10,
    repeats: int = 1,
    steps: int = 2,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
    end_steps: int = 0,
    archive: Any = None,
    proposals: Any = None,
) -> Solver:
    """`pf_smg` with exact gradients, and the options of `smgjax.pf_mg`.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.pf_mg(smgjax.problems.get("MOP1"), max_points=100)
    >>> smgjax.run(algorithm, jax.random.key(0)).message
    'Stopped because the list reached its limit on points.'
    """
    return pf_smg(
        problem,
        step_size=step_size,
        optimizer=optimizer,
        batch_size=_options.EXACT,
        weighting=weighting,
        starts=starts,
        perturbed=perturbed,
        repeats=repeats,
        steps=steps,
        radius=radius,
        max_points=max_points,
        max_iterations=max_iterations,
        capacity=capacity,
        dominance=dominance,
        end_steps=end_steps,
        archive=archive,
        proposals=proposals,
    )
