"""Feasible sets and penalties, against SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections
from scipy.optimize import minimize
from toys import KEY, bowls

import smgjax
from smgjax import Problem, weighting

RNG = np.random.default_rng(0)
SHARES = (0.0, 0.1, 0.5, 0.9, 1.0)


def check(problem, least, feasible, step_size, **options):
    """Both solvers reach the least of each weighted sum, and return feasible points alone."""
    front = smgjax.pareto_front(problem, KEY, 300).trim()
    span = np.ptp(np.asarray(front.f), axis=0)
    assert feasible(np.asarray(front.x))
    for share in SHARES:
        weights = np.array([share, 1 - share])
        best = least(weights)
        rule = weighting.fixed(weights)
        run = smgjax.smg(
            problem, KEY, step_size=step_size, weighting=rule, record=("x",), **options
        )
        assert feasible(np.asarray(run.history.x))
        for f in (front.f, run.f[None]):
            assert np.min(f @ weights) == pytest.approx(best, abs=3e-4 * span @ weights)
    return front


def test_a_portfolio_on_the_simplex():
    factors, gain = RNG.normal(size=(8, 8)) / 4, RNG.uniform(size=8)
    risk = factors @ factors.T + 0.05 * np.eye(8)

    def f(x):
        return x @ risk @ x, -x @ gain

    def least(weights):
        whole = {"type": "eq", "fun": lambda x: x.sum() - 1}
        start = np.full(8, 1 / 8)
        return minimize(
            lambda x: weights @ f(x), start, bounds=[(0, 1)] * 8, constraints=whole, tol=1e-12
        ).fun

    problem = Problem.from_function(f, np.zeros(8), project=projections.projection_simplex)
    check(problem, least, lambda x: x.min() >= 0 and np.allclose(x.sum(-1), 1, atol=1e-5), 0.3)
    far = smgjax.smg(problem, KEY, step_size=1e6, weighting=weighting.fixed([1, 1]), record=("x",))
    np.testing.assert_allclose(far.history.x.sum(axis=1), 1, atol=1e-5)


def test_a_two_group_lasso_is_sparse_and_counts_its_penalty():
    truths = np.r_[2, -1, np.zeros(6)], np.r_[1, 0, 1.5, np.zeros(5)]
    inputs = RNG.normal(size=(200, 8)), RNG.normal(size=(150, 8))
    data = [(a, a @ w + 0.1 * RNG.normal(size=len(a))) for a, w in zip(inputs, truths, strict=True)]

    def loss(x, batch):
        return ((batch[0] @ x - batch[1]) ** 2).mean() / 2

    def least(weights):
        def split(v):  # x = v⁺ − v⁻
            return weights @ [loss(v[:8] - v[8:], group) for group in data] + 0.3 * v.sum()

        return minimize(split, np.zeros(16), bounds=[(0, None)] * 16, tol=1e-12).fun

    problem = Problem.from_data(loss, data, np.ones(8), penalty=smgjax.l1(0.3))

    def zeros(x):
        return np.mean(np.asarray(x)[-200:, 3:] == 0)

    front = check(problem, least, lambda x: zeros(x) > 0.8, 0.1, svrg=20)
    # Under about one key in a hundred, an eighth of the points keep entries near 1e-4.
    fronts = [smgjax.pareto_front(problem, key, 300).trim() for key in jax.random.split(KEY, 7)]
    assert np.median([zeros(each.x) for each in fronts]) > 0.95
    x = np.asarray(front.x[100], float)
    np.testing.assert_allclose(front.f[100], [loss(x, g) + 0.3 * abs(x).sum() for g in data], 1e-5)


def test_a_ball_two_half_spaces_and_a_penalty_together():
    normals, limits = np.array([[1.0, -2.0], [-1.0, -1.0]]), (-0.3, -0.4)
    sets = [partial(projections.projection_l2_ball, scale=0.9)] + [
        partial(projections.projection_halfspace, a=jnp.array(a), b=b)
        for a, b in zip(normals, limits, strict=True)
    ]

    def slack(x):
        return np.c_[0.81 - np.sum(x**2, axis=-1), np.atleast_2d(limits - x @ normals.T)]

    def least(weights):
        def total(x):
            return weights @ [x @ x, (x - 1) @ (x - 1)] + 0.1 * abs(x).sum()

        inside = {"type": "ineq", "fun": lambda x: slack(x)[0]}
        return minimize(total, [0.3, 0.5], constraints=inside, tol=1e-12).fun

    check(bowls(project=sets, penalty=smgjax.l1(0.1)), least, lambda x: slack(x).min() > -1e-5, 0.1)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(0.1, "smgjax.l1"), ((jnp.abs, jnp.minimum), "scalar"), ((jnp.sum, lambda x, t: t), "shapes")],
)
def test_bad_penalty(penalty, message):
    with pytest.raises(ValueError, match=message):
        bowls(penalty=penalty)
