"""A sampler's status on rare events, and on terms with no gradient."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import KEY

import smgjax
from experiments import noisy
from smgjax import Front, Problem, Status
from smgjax._problem.moments import Moments
from smgjax._run import audit
from smgjax.metrics import igd

pytestmark = pytest.mark.optimised

solve = partial(smgjax.pareto_front, capacity=100)  # the shapes of test_samplers.py
LINE = jnp.linspace(0, 1, 20)[:, None] * jnp.ones((1, 2))


def on_line(f):
    return Front(LINE, f, jnp.ones(len(LINE), bool), status=jnp.int32(Status.CONVERGED))


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_pooled_moments_are_those_of_all_the_draws(unit, lenient):
    draws = 100 + np.random.default_rng(0).lognormal(size=1000)
    parts = np.split((unit * draws).astype("f"), [500])
    found = jax.jit(lambda a, b: Moments.of(a).pooled(Moments.of(b)))(*parts)
    truth = 1000, unit * draws.mean(), unit * draws.std(), stats.skew(draws)
    np.testing.assert_allclose(found, truth, rtol=1e-4)


@pytest.mark.slow
def test_a_rare_loss_shapes_a_converged_front():
    """The first two corrections are likely to miss it, and so to agree."""
    case = noisy.rare(1e-4)
    front = solve(case.problem, KEY, tol=4e-3).trim()
    truth = case.expected(np.asarray(front.x, float))
    assert front.status == Status.CONVERGED and igd(truth, case.truth) < 0.01
    assert front.error[:, 1].mean() <= 5 * 4e-3 * np.ptp(front.f[:, 1])
    assert (np.abs(truth - front.f) <= 4 * front.error + 1e-6).all()


@pytest.mark.slow
def test_a_rare_gain_is_found_from_a_point_that_stakes_nothing():
    def f(x, key):
        prize = jnp.where(jax.random.uniform(key) < 1e-4, 1e4, 0)
        return jnp.stack([x @ x, x[1] ** 2 - prize * x[0]])

    problem = Problem.from_sampler(f, jnp.full(2, 0.5), bounds=(0, 1))
    front = solve(problem, KEY, tol=0.02).trim()
    assert front.x[:, 0].min() < 0.1 and front.x[:, 0].max() > 0.9  # the front runs from 0 to 1


@pytest.mark.slow
def test_too_few_draws_of_a_rare_loss_are_no_convergence():
    """The errors are within 5 tol, but rest on about ten events."""
    with pytest.warns(RuntimeWarning, match="rare event or a heavy tail rests on few draws"):
        front = solve(noisy.rare(2e-4).problem, KEY, tol=0.02, max_rounds=50)
    assert front.status == Status.BUDGET_SPENT


@pytest.mark.slow
def test_two_errors_cover_the_truth_of_a_rare_loss():
    case, x = noisy.rare(1e-3), np.array([[0, 0.5], [1, 0.25]])
    truth = case.expected(x)
    front = Front(jnp.asarray(x), jnp.asarray(truth), jnp.ones(2, bool))
    found = [front.evaluate(case.problem, jax.random.key(seed)) for seed in range(30)]
    f, error = np.array([(each.f[:, 1], each.error[:, 1]) for each in found]).swapaxes(0, 1)
    assert np.mean(abs(f - truth[:, 1]) <= 2 * error) >= 0.9
    assert (error.mean(axis=1) <= 0.01 * np.ptp(f, axis=1)).all()


def costs(x, key, step=1.0, kinks=0.0, jump=0.0, offset=0.0):
    """All the variants are one program, since only their floats differ."""
    margin = x.sum() + jax.random.normal(key) - 1
    risk = step * (margin < 0).astype(x.dtype) + jump * (x[0] > 0.5).astype(x.dtype)
    risk += kinks * (jax.nn.relu(-margin - 1) / 0.05 + abs(x[1] - 0.3))
    risk += kinks * jax.nn.sigmoid(-margin / 0.02)
    return {"cost": x @ x + offset, "risk": risk + 0.1 * (x - 1) @ (x - 1) + offset}


def sampler(**terms):
    return Problem.from_sampler(partial(costs, **terms), jnp.zeros(2), bounds=(-2, 2))


def test_a_term_with_no_gradient_is_named_beside_a_smooth_one():
    with pytest.warns(RuntimeWarning) as caught:
        front = solve(sampler(), KEY, tol=0.02)
    named = [str(each.message) for each in caught if "has a term" in str(each.message)]
    assert front.status == Status.NO_GRADIENT
    assert len(named) == 1 and re.match("'risk' has a term with no gradient.*Smooth it", named[0])


@jax.jit
def statuses(evaluator, f):
    seeds = jax.random.key_data(jax.random.split(KEY, 10))
    return jax.lax.map(lambda seed: audit.checked(evaluator, on_line(f), seed).status, seeds)


def audited(problem):
    return set(statuses(problem._evaluator(), jnp.c_[LINE[:, 0], 1 - LINE[:, 0]]).tolist())


def test_kinks_fixed_jumps_and_rounding_are_no_missing_gradient(lenient):
    for terms in {"kinks": 1.0}, {"jump": 1.0}, {"kinks": 1.0, "offset": 1e6}:
        assert audited(sampler(step=0.0, **terms)) == {Status.CONVERGED}
    assert audited(sampler(step=1.0, kinks=0.1)) == {Status.NO_GRADIENT}


def test_with_a_value_the_draws_are_stand_ins(lenient):
    """The paper's gradients are taken at a perturbed point, and are biased beside a bound."""
    problem = smgjax.problems.get("ZDT1")
    again = Problem.from_sampler(
        problem.source.f, problem.x0, value=problem.source.ranking, bounds=(0, 1)
    )
    assert solve(again, KEY).status == Status.CONVERGED
