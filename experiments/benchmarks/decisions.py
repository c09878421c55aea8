"""A front's weights, polished points and derivatives, beside the truth, and what each costs.

Errors of weights are on objectives that are scaled by their ranges.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

import smgjax
from experiments import common
from experiments.designs import Cantilever
from experiments.programmes import Portfolio

STRIDE = 25  # a linear programme for each point is slow
LIMITS, BESIDE = 8, 0.01  # so many pairs of limits, each this share of the range from a point


def _twice(call: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    first, (found, warm) = common.timed(call)[1], common.timed(call)
    return found, {"compile s": first - warm, "warm s": warm}


def _row(what: str, errors: Any, times: dict[str, float]) -> dict[str, Any]:
    median, most = np.percentile(errors, [50, 95])
    return {"what": what, "median error": median, "95%": most, "worst": np.max(errors)} | times


def weights(name: str, problem: smgjax.Problem, front: smgjax.Front, rows: Any, truth: Any) -> Any:
    found, times = _twice(lambda: front.evaluate(problem).weights)
    scaled = [each * np.ptp(front.f, axis=0) for each in (np.asarray(found)[rows], truth)]
    ours, true = (each / each.sum(axis=1, keepdims=True) for each in scaled)
    return _row(f"weights, {name}", abs(ours - true).max(axis=1), times)


def of_test_problem(name: str, normal: Callable[[np.ndarray], Any], key: jax.Array) -> Any:
    problem = smgjax.problems.get(name, noise=False)
    front = smgjax.pareto_front(problem, key).trim()
    return weights(name, problem, front, slice(None), normal(np.asarray(front.f, float)))


def of_portfolio(key: jax.Array) -> list[dict[str, Any]]:
    case = Portfolio.random()
    front = smgjax.pareto_front(problem := case.problem(), key).trim()
    f = np.asarray(front.f, float)
    rows = np.arange(STRIDE // 2, len(f), STRIDE)
    truth = np.array([case.weights(loss, turnover) for loss, _, turnover in f[rows]])
    found = [weights("portfolio", problem, front, rows, truth)]
    span, inside = np.ptp(f, axis=0), f[rows[(truth > 0).all(axis=1)]]
    between = inside[:: len(inside) // LIMITS + 1] + BESIDE * span
    limits = [(loss, None, turnover) for loss, _, turnover in between]
    least = np.array([case.least_risk(loss, turnover) for loss, _, turnover in limits])
    for what, polish in (("nearest point", False), ("polished point", True)):

        def select(limit: Any, polish: bool = polish) -> Any:
            return front.select(weights=[0, 1, 0], limits=limit, polish=polish)

        times = _twice(lambda: select(limits[0]))[1]
        risks = np.array([select(limit).f[1] for limit in limits])
        found.append(_row(f"CVaR of the {what}", abs(risks - least) / span[1], times))
    times = _twice(lambda: select(limits[0]).rate(1, per=0))[1]
    rates = [select(limit).rate(1, per=0) for limit in limits]
    true = [-case.weights(loss, turnover)[0] for loss, _, turnover in limits]
    return [
        *found,
        _row("its rate, relative; with the polish", abs(np.divide(rates, true) - 1), times),
    ]


def of_beam(key: jax.Array, load: float = 20e3) -> dict[str, Any]:
    """The least mass of a beam of any height, which has the thinnest plates of aluminium."""

    def ours(load: Any) -> Any:
        return smgjax.pareto_front(Cantilever(load).problem(any_height=True), key).f[:, 0].min()

    def true(load: float) -> float:
        def at(height: float) -> dict[str, Any]:
            return {"height": height, "flange": 4.0, "web": 4.0, "material": 1}

        case = Cantilever(load)
        return case.values(at(brentq(lambda h: case.overstress(at(h), np), 100, 400)), np)["mass"]

    slope, times = _twice(lambda: jax.grad(ours)(load))
    error = abs(slope / ((true(load + 1) - true(load - 1)) / 2) - 1)
    return _row("d mass / d load, relative; with the solve", [float(error)], times)


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.parser(__doc__), argv)
    key = jax.random.key(args.seed)
    rows = [of_test_problem("ZDT1", lambda f: np.c_[np.full(len(f), 0.5), np.sqrt(f[:, 0])], key)]
    if not args.quick:
        rows += [of_test_problem("DTLZ2", lambda f: f, key), *of_portfolio(key), of_beam(key)]
    common.table(args, "decisions", rows)


if __name__ == "__main__":
    main()
