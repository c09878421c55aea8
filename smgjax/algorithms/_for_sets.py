"""The options of `pareto_set`, checked and turned into parts."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smgjax._maths import checks
from smgjax._problem import costs, variables
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.loss import LARGE_BATCH
from smgjax._problem.problem import Problem, check_problem
from smgjax._problem.sources import Function, Sampler
from smgjax._problem.space import Space
from smgjax._search.step_rules import Optimizer
from smgjax._set.bezier import Bezier, count_controls
from smgjax._set.training import Given, Trainer, as_tree

# The default degree is the highest that keeps to a few control points. Where all of them together
# are so small that they cost nothing beside the objectives, there may be more.
FEW_CONTROLS, LOW_DEGREE = 6, 3
SMALL, MANY_CONTROLS, HIGH_DEGREE = 2**13, 64, 7
# From so many variables, on mini-batches, it is flat: noise then costs more than stiffness does,
# and fewer control points each learn from more batches.
WIDE = 10_000
# Within both limits the coefficients of the Bernstein polynomials fit in float32.
MOST_DEGREE, MOST_CONTROLS = 64, 10_000
COPIES = 8  # of the control points: two of Adam's and the last review's, before and after a step


def refusal(problem: Problem) -> str | None:
    """What in the problem `pareto_set` cannot honour, if anything."""
    if problem.choices is not None:
        return "choices: its set is continuous. Use pareto_front."
    if problem.constraints is not None:
        return (
            "constraints or equalities: a set through feasible points need not stay feasible. Use "
            "pareto_front, or describe a convex feasible set by bounds and project."
        )
    if problem.penalty is not None:
        return (
            "a penalty: it takes no proximal steps. Use pareto_front, or add the term to the "
            "objectives, which gives no exact zeros."
        )
    if problem.num_objectives < 2:
        return "a single objective, which has no trade-off: use smg or an optax optimiser."
    return None


def check(problem: Problem, rank: int | None) -> None:
    check_problem(problem)
    if (cause := refusal(problem)) is not None:
        raise ValueError(f"pareto_set cannot honour {cause}")
    if rank is not None and (problem.bounded or problem.projections):
        raise ValueError(
            "With a rank, pareto_set cannot honour bounds or project: the nearest feasible point "
            "has no low rank. Leave rank out."
        )


def degree(problem: Problem, given: int | None, rank: int | None, batch_size: int | None) -> int:
    """The degree of the Bézier simplex: the one given, or the default for the problem's size."""
    if given is not None:
        given = checks.whole("degree", given, most=MOST_DEGREE)
        if (count := count_controls(problem.num_objectives, given)) > MOST_CONTROLS:
            raise ValueError(
                f"With {problem.num_objectives} objectives, degree {given} takes {count:,} control "
                f"points, and the limit is {MOST_CONTROLS:,}. Lower degree."
            )
        return given

    def fits(degree: int) -> bool:
        count = count_controls(problem.num_objectives, degree)
        is_small = count * problem.num_variables <= SMALL and count <= MANY_CONTROLS
        return is_small or (count <= FEW_CONTROLS and degree <= LOW_DEGREE)

    is_flat = rank is not None or (batch_size is not None and problem.num_variables > WIDE)
    return 1 if is_flat else max(filter(fits, range(1, HIGH_DEGREE + 1)), default=1)


def batch_size(problem: Problem, given: int | None) -> int | None:
    """The size of a mini-batch, or `None` if every step takes all that there is."""
    source = problem.source
    size = LARGE_BATCH if given is None else checks.whole("batch_size", given)
    if isinstance(source, Function):
        return None
    if isinstance(source, Sampler):
        is_fixed = source.exact and not source.expectations
        return None if is_fixed and len(source.sample) <= size else size
    pairs = zip(source.losses, source.rows, strict=True)
    sampled = [loss for loss, rows in pairs if rows > size]
    can_sample = given is not None or all(loss.takes_batches for loss in sampled)
    return size if sampled and can_sample else None


def shapes(problem: Problem, degree: int, rank: int | None) -> Bezier:
    """The shapes and types of the control points, with nothing allocated."""

    def constant(leaves: list[Array]) -> Bezier:
        seed = jnp.zeros(2, jnp.uint32)
        return Bezier.constant(leaves, problem.num_objectives, degree, rank, seed)

    return jax.eval_shape(constant, variables.leaves(problem.x0))


def footprint(problem: Problem, bezier: Bezier, size: int | None) -> tuple[tuple[str, int], ...]:
    """The memory that training takes: bytes, each under the advice that would shrink it."""
    source = problem.source
    controls = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(bezier))
    is_whole = size is None or isinstance(source, Function)
    evaluation = source.point_bytes if is_whole else source.batch_bytes(size)  # type: ignore[union-attr, arg-type]
    return ("Lower degree, or give a rank.", COPIES * controls), (costs.TOO_LARGE, evaluation)


def _given(problem: Problem, space: Space, bezier: Bezier, optimizer: object) -> Given:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be optax's, such as optax.adam(1e-3), not {optimizer!r}.")
    forms = bezier, shapes(problem, 0, None)
    return Given(*(Optimizer.of(optimizer, as_tree(space, each)) for each in forms))


def trainer(
    problem: Problem, evaluator: Evaluator, bezier: Bezier, optimizer: object, size: int | None
) -> Trainer:
    given = None if optimizer is None else _given(problem, evaluator.space, bezier, optimizer)
    return Trainer(given, size)
