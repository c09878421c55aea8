"""The worst point of a surface, against `linprog` and SLSQP."""

import numpy as np
import pytest
from toys import KEY

from experiments.benchmarks import worst
from experiments.families import small
from experiments.programmes import Portfolio
from smgjax import Status, algorithms, metrics, pareto_front

pytestmark = pytest.mark.slow
PORTFOLIO = Portfolio.random(assets=12, scenarios=200)


def test_no_portfolio_could_shed_half_a_percent_of_the_range(lenient):
    front = pareto_front(PORTFOLIO.problem(), KEY, 200).trim()
    assert front.status == Status.CONVERGED and len(front.f) > 190
    assert PORTFOLIO.excess(front.f).max() < 5e-3


def test_points_that_still_gain_when_the_budget_ends_are_no_convergence(lenient):
    """The front is taken for settled after two rounds, with two more for each point."""
    algorithm = algorithms.adaptive(PORTFOLIO.problem(), 200, max_rounds=2)
    state = algorithm.advance(algorithm.init(KEY), 2)
    state = state.with_status(Status.CONVERGED)
    front = algorithm.result(state)
    assert front.status == Status.BUDGET_SPENT
    assert "before every point was near optimal" in algorithm.warnings(state, front)[0]


def test_no_point_of_five_quadratics_lags(lenient):
    problem, gaps = worst.bowls(5, 12)
    front = pareto_front(problem, KEY, 200).trim()
    assert front.status == Status.CONVERGED
    assert gaps(np.asarray(front.x, float), np.asarray(front.f, float)).max() < 1e-3


def test_a_point_goes_on_when_some_of_its_objectives_are_zero_already():
    problem, gaps = worst.sphere(8)
    front = pareto_front(problem, KEY, 400).trim()
    assert front.status == Status.CONVERGED and gaps(front.x, np.asarray(front.f)).max() < 1e-3


def test_points_stay_on_arms_that_are_almost_flat(lenient):
    case = small.CASES["RE32"]
    front = pareto_front(case.problem(), KEY)
    assert front.status == Status.CONVERGED and metrics.igd(front, case.front()) < 5e-3
