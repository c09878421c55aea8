"""A linear programme's front by a general solver: the ε-constraint method, with warm starts.

The solvers are told the true front's range, and get exact derivatives from NumPy in float64.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from experiments.programmes import Linear

Solver = Callable[[np.ndarray, float], np.ndarray]  # from a start, under a level of the second cost
_WARM = 1e-6  # Ipopt's first barrier and its push from the bounds: the defaults undo a warm start


def slsqp(case: Linear) -> Solver:
    rows, bounds = np.vstack([case.faces, case.costs[1]]), [case.bounds] * len(case.x0)
    sums = {"type": "eq", "fun": lambda x: case.sums @ x - 1, "jac": lambda _: case.sums}

    def solve(start: np.ndarray, level: float) -> np.ndarray:
        room = np.r_[case.room, level]
        faces = {"type": "ineq", "fun": lambda x: room - rows @ x, "jac": lambda _: -rows}
        return minimize(
            lambda x: (case.costs[0] @ x, case.costs[0].copy()),
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[faces, sums] if len(case.sums) else [faces],
        ).x

    return solve


def ipopt(case: Linear) -> Solver:
    """It is also told which derivatives are zero, and starts from the last multipliers."""
    import cyipopt

    rows, n = np.vstack([case.faces, case.sums, case.costs[1]]), len(case.x0)
    entries, ones = np.nonzero(rows), np.ones(len(case.sums))
    slopes, last = rows[entries], {}
    functions = SimpleNamespace(
        objective=lambda x: case.costs[0] @ x,
        gradient=lambda _: case.costs[0],
        constraints=lambda x: rows @ x,
        jacobian=lambda _: slopes,
        jacobianstructure=lambda: entries,
        hessian=lambda *_: np.zeros(1),
        hessianstructure=lambda: ([0], [0]),
    )
    box = [np.full(n, side, float) for side in case.bounds]
    least = np.r_[np.full(len(case.room), -np.inf), ones, -np.inf]
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-6, "jac_c_constant": "yes"}
    quiet |= {"jac_d_constant": "yes", "hessian_constant": "yes"}
    pushes = (f"warm_start_{what}_push" for what in ("bound", "slack_bound", "mult_bound"))
    warm = {"warm_start_init_point": "yes"} | dict.fromkeys(["mu_init", *pushes], _WARM)

    def solve(start: np.ndarray, level: float) -> np.ndarray:
        most = np.r_[case.room, ones, level]
        programme = cyipopt.Problem(n, len(rows), functions, *box, least, most)
        for option in (quiet | warm if last else quiet).items():
            programme.add_option(*option)
        x, found = programme.solve(start, **last)
        last.update(lagrange=found["mult_g"], zl=found["mult_x_L"], zu=found["mult_x_U"])
        return x

    return solve


def sweep(case: Linear, solve: Solver, truth: np.ndarray, points: int) -> np.ndarray:
    """The values at so many even levels of the second cost."""
    found = [case.x0]
    with threadpool_limits(1):  # threads slow the solvers' small matrices
        for level in np.linspace(truth[:, 1].max(), truth[:, 1].min(), points):
            found.append(solve(found[-1], level))
    return np.array(found[1:]) @ case.costs.T
