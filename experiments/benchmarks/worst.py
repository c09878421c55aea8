"""The worst point of a surface: how far it is from optimal, as a share of the front's range."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import smgjax
from experiments import common
from experiments.programmes import Portfolio

SEEDS = 3
Gaps = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the points x with the values f


def sphere(m: int) -> tuple[smgjax.Problem, Gaps]:
    """DTLZ2, whose front has the radius 1."""
    return smgjax.problems.get("DTLZ2", objectives=m), lambda _, f: np.linalg.norm(f, axis=1) - 1


def bowls(m: int, n: int, seed: int = 0) -> tuple[smgjax.Problem, Gaps]:
    """Rotated quadratics. A point's gap is the most that SLSQP can take off all its values."""
    rng = np.random.default_rng(seed)
    roots, centres = np.eye(n) + rng.normal(size=(m, n, n)) / n**0.5, rng.normal(size=(m, n))

    def residuals(x: Any, xp: Any = np) -> Any:
        return xp.einsum("ijk,ik->ij", roots, x[None] - centres)

    def gap(x: np.ndarray, f: np.ndarray, span: np.ndarray) -> float:
        """The last variable is what is taken off."""

        def room(v: np.ndarray) -> np.ndarray:
            return (f - np.sum(residuals(v[:n]) ** 2, axis=1)) / span - v[n]

        def slopes(v: np.ndarray) -> np.ndarray:
            gradients = 2 * np.einsum("ij,ijk->ik", residuals(v[:n]), roots)
            return -np.c_[gradients / span[:, None], np.ones(m)]

        lower = {"type": "ineq", "fun": room, "jac": slopes}
        options = {"jac": lambda _: -np.eye(n + 1)[n], "constraints": lower, "tol": 1e-9}
        return minimize(lambda v: -v[n], np.r_[x, 0], method="SLSQP", **options).x[n]

    def objectives(x: Any) -> Any:
        return jnp.sum(residuals(x, jnp) ** 2, axis=1)

    def gaps(x: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.array([gap(*point, np.ptp(f, axis=0)) for point in zip(x, f, strict=True)])

    return smgjax.Problem.from_function(objectives, jnp.zeros(n)), gaps


def portfolio(assets: int, scenarios: int, stride: int) -> tuple[smgjax.Problem, Gaps]:
    """A linear programme for each point is slow, so only one point in `stride` is checked."""
    case = Portfolio.random(assets, scenarios)
    return case.problem(), lambda _, f: case.excess(f, stride)


CASES = {
    "DTLZ2, 3 objectives": partial(sphere, 3),
    "DTLZ2, 10 objectives": partial(sphere, 10),
    "3 quadratics, 30 variables": partial(bowls, 3, 30),
    "10 quadratics, 30 variables": partial(bowls, 10, 30),
    "portfolio, 30 assets": partial(portfolio, 30, 1000, 5),
    "portfolio, 100 assets": partial(portfolio, 100, 2000, 25),
}


def _row(problem: smgjax.Problem, gaps: Gaps, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # the table gives each status
        front, seconds = common.timed(lambda: smgjax.pareto_front(problem, jax.random.key(seed)))
    front = front.trim()
    found = gaps(np.asarray(front.x, float), np.asarray(front.f, float))
    about = {"seed": seed, "status": smgjax.Status(int(front.status)).name, "seconds": seconds}
    counts = {"points": len(front.f), "checked": len(found)}
    return about | counts | {"median": np.median(found), "worst": found.max()}


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    rows, seeds = [], range(args.seed, args.seed + (1 if args.quick else SEEDS))
    for name in list(CASES)[: 1 if args.quick else None]:
        print(name, end="; ", flush=True)
        case = CASES[name]()
        rows += [{"problem": name} | _row(*case, seed) for seed in seeds]
    common.table(args, "worst", rows)


if __name__ == "__main__":
    main()
