"""`pareto_front` on samplers, judged by closed-form expectations."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, after, assert_same, bowls_front, off_segment

import smgjax
from experiments import noisy
from smgjax import Front, Problem, Status
from smgjax._run import loop
from smgjax.metrics import igd

pytestmark = pytest.mark.optimised

solve = partial(smgjax.pareto_front, capacity=100)
EVEN = 0.0055  # 100 even points score an IGD of 0.0041


def noisy_bowls(x, key):
    return jnp.sum(
        (x[None] - jnp.array([[0.0], [1.0]]) - jax.random.normal(key, (2, 2))) ** 2, axis=1
    )


def expected(x):
    return 2 + np.sum((np.asarray(x, float)[:, None] - [[0], [1]]) ** 2, axis=2)


@cache
def bowls(**options):
    return Problem.from_sampler(noisy_bowls, jnp.array([3.0, -2.0]), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        partial(noisy.regression, 50),
        noisy.portfolio,
        noisy.newsvendor,
        noisy.concave,
        noisy.broken,
        noisy.skewed,
    ],
    ids=["regression", "portfolio", "newsvendor", "concave", "broken", "skewed"],
)
def test_the_true_values_lie_on_the_true_front(make):
    case = make()
    for seed in range(2):
        front = smgjax.pareto_front(case.problem, jax.random.key(seed)).trim()
        truth = case.expected(np.asarray(front.x, float))
        assert front.status == Status.CONVERGED and igd(truth, case.truth) < 5e-3
        assert (np.abs(truth - front.f) <= 5 * front.error + 1e-5).all()
        assert (np.ptp(truth, axis=0) < 1.2 * np.ptp(case.truth, axis=0)).all()


@pytest.mark.slow
def test_the_errors_are_standard_errors_of_values_that_chose_no_point():
    fronts = [solve(bowls(), jax.random.key(seed), tol=4e-3).trim() for seed in range(60)]
    scores = np.concatenate([(each.f - expected(each.x)) / each.error for each in fronts])
    assert 0.9 < np.mean(np.abs(scores) < 2) < 0.99
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.2


@pytest.mark.slow
def test_tol_buys_precision():
    rough, fine = (solve(bowls(), KEY, tol=tol).trim() for tol in (4e-3, 5e-4))
    assert fine.status == Status.CONVERGED
    assert fine.error.mean() / 2 < 1.2 * 5 * 5e-4 < rough.error.mean() / 2 / 3  # the range is 2
    assert igd(expected(fine.x), 2 + bowls_front()) < EVEN


def test_a_spent_budget_warns_of_the_precision_reached():
    with pytest.warns(RuntimeWarning, match="budget ended before .* tol=1e-05") as caught:
        front = solve(bowls(), KEY, tol=1e-5, max_rounds=40).trim()
    assert front.status == Status.BUDGET_SPENT and igd(expected(front.x), 2 + bowls_front()) < EVEN
    said = float(re.search(r"standard errors of (\S+)", str(caught[0].message))[1])
    assert said == pytest.approx(
        float(np.max(front.error.mean(axis=0) / np.ptp(front.f, axis=0))), 0.1
    )
    with pytest.warns(RuntimeWarning, match="had not settled"):
        solve(bowls(), KEY, max_rounds=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The front has overfitted")
def test_a_fixed_sample_and_a_value_keep_their_meanings():
    for problem in bowls(samples=16), bowls(value=lambda x: noisy_bowls(x, KEY)):
        front = solve(problem, KEY).trim()
        assert front.error is None
        np.testing.assert_allclose(front.f, jax.vmap(problem.value)(front.x), rtol=1e-5, atol=1e-6)
    # Bowls averaged over a sample are bowls around its means.
    a, b = -np.asarray(bowls(samples=16).jacobian(jnp.zeros(2))) / 2
    x = solve(bowls(samples=16), KEY).trim().x
    assert np.median(off_segment(x, a, b)) < 1e-3 < 0.05 < np.linalg.norm(a)


@pytest.mark.slow
def test_under_jit_and_vmap():
    fronts = jax.jit(jax.vmap(partial(solve, bowls())))(jax.random.split(KEY, 2))
    assert (fronts.status == Status.CONVERGED).all() and fronts.error.shape == (2, 100, 2)
    for x, mask in zip(fronts.x, fronts.mask, strict=True):
        assert igd(expected(x[mask]), 2 + bowls_front()) < EVEN


@pytest.mark.parametrize("rounds", [1, 12])
def test_a_run_resumes_bit_for_bit(rounds, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_CHUNK_GROWTH", 1)  # so that it can stop after any round
    path = tmp_path / "run.npz"
    part = solve(bowls(), KEY, checkpoint=path, callback=after(rounds))
    assert part.status == Status.INTERRUPTED
    assert_same(Front.load(path).error, part.error)
    assert_same(solve(bowls(), KEY, checkpoint=path), solve(bowls(), KEY))


def overfitted():
    with pytest.warns(RuntimeWarning, match="overfitted its 16 fixed draws") as caught:
        return solve(bowls(samples=16), KEY).trim(), str(caught[0].message)


def test_an_overfitted_sample_warns_of_the_true_value():
    front, message = overfitted()
    fixed, fresh = map(float, re.search(r"f\[1\] is (\S+) on them, it is (\S+) ", message).groups())
    row = np.abs(front.f[:, 1] - fixed).argmin()
    assert fresh == pytest.approx(expected(front.x)[row, 1], rel=0.02)


def test_evaluate_takes_fresh_draws():
    front = overfitted()[0]
    first, second = (front.evaluate(bowls(), jax.random.key(seed)) for seed in (0, 1))
    assert (first.f != second.f).any()
    assert (np.abs(first.f - expected(front.x)) < 4 * first.error).all()
    assert (np.abs(front.f - expected(front.x)) > 4 * first.error).any()
