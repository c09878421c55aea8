"""Fronts that are easy to cut short, and what the status says of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import lars_path
from toys import KEY

import smgjax
from experiments import cases
from smgjax import Problem, Status, pareto_front
from smgjax._search import progress
from smgjax.archives import Archive


@pytest.mark.slow
@pytest.mark.optimised
def test_stiff_quadratics():
    """One run in four ends too soon, and rounding decides which."""
    case = cases.quadratics(20, 1e5)
    fronts = [pareto_front(case.problem, jax.random.key(seed)) for seed in range(11)]
    assert np.median([smgjax.metrics.igd(front, case.truth) for front in fronts]) < 1e-3


@pytest.mark.slow
def test_unscaled_features_reach_the_least_loss():
    """The features' sizes run from 0.004 to 900. Newton's method has a loss of 0.028 at C = 1e6."""
    features, labels = load_breast_cancer(return_X_y=True)
    margins = jnp.asarray(features * (2 * labels[:, None] - 1))
    problem = Problem.from_function(
        lambda w: jnp.stack([jnp.mean(jnp.logaddexp(0, -margins @ w)), w @ w]), jnp.zeros(30)
    )
    assert pareto_front(problem, KEY, 200, max_rounds=300).trim().f[0, 0] < 0.028


def lasso(features, labels):
    def objectives(w):
        return {"error": jnp.mean((features @ w - labels) ** 2), "size": 0.0}

    return Problem.from_function(objectives, jnp.zeros(10), penalty={"size": smgjax.l1(1.0)})


@pytest.mark.slow
def test_a_penalty_as_one_objective_gives_the_lasso_path():
    features, labels = load_diabetes(return_X_y=True)
    labels = labels - labels.mean()
    front = pareto_front(lasso(features, labels), KEY, 300).trim()
    w, path = np.asarray(front.x), lars_path(features, labels, method="lasso")[2]
    size, sizes = np.abs(w).sum(axis=1), np.abs(path).sum(axis=0)
    true = np.column_stack([np.interp(size, sizes, each) for each in path])
    np.testing.assert_allclose(front.f[:, 1], size, rtol=1e-5)
    assert front.status == Status.CONVERGED and size.max() > 0.99 * sizes[-1]
    assert size.min() < 1e-3 * sizes[-1]  # whether it is exactly zero depends on the processor
    assert np.median(np.abs(w - true).max(axis=1)) < 2e-3 * np.abs(path).max()
    # A variable enters the path at zero, so just there either answer is as good.
    is_clear = np.abs(size[:, None] - sizes).min(axis=1) > 0.01 * sizes[-1]
    assert is_clear.mean() > 0.7
    np.testing.assert_array_equal(w[is_clear] != 0, true[is_clear] != 0)


def test_the_published_solvers_refuse_a_penalty_for_each_objective():
    with pytest.raises(ValueError, match="mg cannot honour a penalty for each objective"):
        smgjax.mg(lasso(np.eye(10), np.ones(10)))


@pytest.mark.filterwarnings("error:The budget")
def test_a_spent_budget_says_what_was_still_moving():
    problem = cases.quadratics(20, 1e5).problem
    with pytest.warns(RuntimeWarning, match=r"an end moved by .* in f\[.\].*max_rounds from 10"):
        assert pareto_front(problem, KEY, max_rounds=10).status == Status.BUDGET_SPENT
    with pytest.warns(RuntimeWarning, match="too soon to measure"):
        pareto_front(problem, KEY, max_rounds=2)
    assert pareto_front(problem, KEY, max_rounds=10, tol=0).status == Status.BUDGET_SPENT


@pytest.mark.parametrize(
    ("tried", "lead", "stops"), [(True, 0.0, True), (False, 0.0, False), (True, 0.0015, False)]
)
@pytest.mark.usefixtures("lenient")
def test_only_a_last_try_that_fails_ends_the_run(tried, lead, stops):
    t, tol = jnp.linspace(0, 1, 1500), 1e-5
    archive = Archive(x=t[:, None], f=jnp.c_[t, 1 - t], size=jnp.int32(1500))
    last = progress.Check.first(archive)._replace(last_try=jnp.array(tried))
    leaders = archive.f[750:751] - lead  # over two spacings ahead, yet it adds less area than `tol`
    archive = archive._replace(
        f=jnp.where((archive.f >= leaders).all(1)[:, None], leaders, archive.f)
    )
    check, stopped = progress.check(
        smgjax.stopping.stalled(), tol, last, archive, jnp.ones(2), leaders, jnp.int32(20)
    )
    assert stopped == stops and check.last_try
    np.testing.assert_allclose(check.lead, lead, atol=1e-6)
