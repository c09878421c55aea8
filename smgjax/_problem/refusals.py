"""What some solvers cannot honour in a problem. Each check raises, and names one that can."""

from smgjax._problem import inputs
from smgjax._problem.problem import Problem, check_problem

MOST_FOR_A_FRONT = 100  # objectives: a front's programs grow with each one


def check_for_a_front(problem: Problem, solver: str) -> None:
    check_problem(problem)
    if problem.num_objectives > MOST_FOR_A_FRONT:
        raise ValueError(
            f"{solver} takes at most {MOST_FOR_A_FRONT} objectives, and there are "
            f"{problem.num_objectives:,}. Add like ones together, or use pareto_set or smg."
        )


def check_continuous(problem: Problem, solver: str) -> None:
    if problem.choices is not None:
        raise ValueError(f"{solver} cannot honour choices. Use pareto_front.")


def check_published(problem: Problem, solver: str) -> None:
    """Raise unless the paper's methods can solve `problem`. They know one convex feasible set, and
    take their weights from smooth gradients."""
    check_problem(problem)
    check_continuous(problem, solver)
    if problem.constraints is not None:
        raise ValueError(
            f"{solver} cannot honour constraints or equalities. Use pareto_front, or describe a "
            "convex feasible set by bounds and project."
        )
    if problem.penalty is not None and inputs.output_shape(problem.penalty[0]) != ():
        raise ValueError(
            f"{solver} cannot honour a penalty for each objective. Use pareto_front, or give one "
            "penalty for all."
        )
