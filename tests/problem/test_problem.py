from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, bowls, cloud_rows, clouds, squared_error, two_bowls

import smgjax
from smgjax import Problem

X = np.zeros(2)
ROWS = np.ones((3, 2))


def noisy(x, key):
    return two_bowls(x + jax.random.normal(key, (2,)))


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: Problem.from_function(jnp.sum, X), r"shape \(m,\).*shape \(\)"),
        (lambda: Problem.from_function(lambda x: x[:, None], X), r"shape \(2, 1\)"),
        (lambda: Problem.from_function(lambda x: {"a": x}, X), "one scalar for each name"),
        (lambda: Problem.from_function(two_bowls, [np.nan, 0]), "finite starting point"),
        (lambda: Problem.from_function(two_bowls, {}), "no variables"),
        (lambda: bowls(bounds=([0, 2], 1)), "variable 1.*lower is 2 and upper is 1"),
        (lambda: bowls(bounds=(np.nan, 1)), "lower is nan"),
        (lambda: bowls(bounds=(np.zeros(3), 1)), "shaped like x0"),
        (lambda: bowls(bounds=1), "pair"),
        (lambda: bowls(region=(0, None)), "must be finite"),
        (lambda: bowls(project=jnp.sum), "shapes of x0"),
        (lambda: Problem.from_sampler(noisy, X, value=lambda x: x[:1]), "1 objectives"),
        (lambda: Problem.from_data(squared_error, [ROWS, ROWS[:0]], X), r"data\[1\] is an empty"),
        (lambda: Problem.from_data(squared_error, ROWS, X), "one pytree of rows per objective"),
        (lambda: Problem.from_data(squared_error, [(ROWS, X)], X), "same number of rows"),
        (lambda: Problem.from_data([squared_error], [ROWS, ROWS], X), "1 losses for 2 groups"),
        (lambda: Problem.from_data(lambda x, b: b @ x, [ROWS], X), "mean over the batch"),
        (lambda: smgjax.pf_smg(bowls(), KEY, capacity=1500), "capacity 1500 is too small"),
        (lambda: smgjax.smg(bowls(), KEY, 0), "steps must be"),
        (lambda: smgjax.smg(bowls(), KEY, step_size=-1), "step_size must be"),
        (lambda: smgjax.smg(bowls(), KEY, batch_size=0.5), "batch_size must be"),
        (lambda: smgjax.smg(bowls(), 0), r"jax.random.key\(0\)"),
        (lambda: smgjax.smg(two_bowls, KEY), "Problem.from_function"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


def test_data_gradients_match_the_closed_form():
    x = np.array([0.5, -1.0])
    truth = [2 * (x - rows.mean(axis=0)) for rows in cloud_rows()]
    np.testing.assert_allclose(clouds().jacobian(x), truth, rtol=1e-5)
    draws = jax.vmap(lambda key: clouds().jacobian(x, key, 4))(jax.random.split(KEY, 4000))
    np.testing.assert_allclose(draws.mean(axis=0), truth, atol=0.06)
    np.testing.assert_allclose(
        draws.var(axis=0), [4 * r.var(axis=0) / 4 for r in cloud_rows()], rtol=0.1
    )


def test_a_sampler_without_value_is_ranked_by_one_fixed_sample():
    problem = Problem.from_sampler(noisy, X, samples=4000)
    np.testing.assert_array_equal(problem.value(X), problem.value(X))
    np.testing.assert_allclose(problem.value(X), [2, 4], rtol=0.05)


def test_pytree_variables_and_bounds():
    def f(x):
        return x["a"].sum() + x["b"], x["a"].sum() + 2 * x["b"]

    bounds = ({"a": [0, 1], "b": -2}, None)
    with pytest.warns(UserWarning, match="treated as continuous"):
        problem = Problem.from_function(f, {"a": np.array([3, 3]), "b": 1}, bounds=bounds)
    run = smgjax.mg(problem)
    assert run.x["a"].tolist() == [0, 1] and run.x["b"] == -2


def test_bounds_and_a_projection_intersect():
    def f(x):
        return jnp.sum((x - jnp.array([2.0, 0.3, 0.0])) ** 2)[None]

    simplex = optax.projections.projection_simplex
    run = smgjax.mg(Problem.from_function(f, np.zeros(3), bounds=(0, 0.5), project=simplex))
    np.testing.assert_allclose(run.x, [0.5, 0.4, 0.1], atol=1e-3)


def test_gradients_that_are_all_nan_are_not_convergence():
    def trap(x):
        return two_bowls(x) + jnp.sum(jnp.where(x > 100, jnp.sqrt(x - 100), 0))

    problem = Problem.from_function(trap, np.full(2, 5.0))
    for solve in (smgjax.mg, smgjax.smg, partial(smgjax.pareto_front, capacity=20, residual=True)):
        with pytest.warns(RuntimeWarning, match="jnp.where"):
            result = solve(problem, KEY)
        assert result.status == smgjax.Status.NO_GRADIENT
    assert np.isinf(result.trim().residual).all()


def test_a_front_that_runs_off_to_infinity_says_so():
    problem = Problem.from_function(lambda x: two_bowls(x) * np.array([-1.0, 1.0]), np.zeros(2))
    with pytest.warns(RuntimeWarning, match="signs"):
        assert smgjax.pareto_front(problem, KEY, 20).status == smgjax.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ((0.5, 2.5), ((0, 1), (2, 3))),
        (np.zeros(2), [[0, 1], [0, 1]]),
        ((0.0, 0.0), ((-1.0, 1.0), (0.0, 2.0))),
    ],
)
def test_bounds_that_scipy_would_read_otherwise_warn(x0, bounds):
    with pytest.warns(UserWarning, match="SciPy would read it as") as caught:
        problem = Problem.from_function(lambda x: jnp.stack([x[0], x[1]]), x0, bounds=bounds)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal([problem.lower, problem.upper], bounds)


@pytest.mark.parametrize(
    "bounds",
    [([0, 1], [1, 2]), ([1, 0], [2, 3]), (np.array([0, 1]), np.array([2, 3])), ([0, 0], [1, 1])],
    ids=["alike", "not SciPy's", "arrays", "the unit square"],
)
def test_bounds_with_one_reading_do_not_warn(bounds):
    problem = bowls(bounds=bounds)
    np.testing.assert_array_equal([problem.lower, problem.upper], bounds)


def test_bounds_of_more_than_two_variables_have_no_other_reading():
    problem = Problem.from_function(
        lambda x: x.sum(axis=0), np.zeros((3, 2)), bounds=([0, 1], [2, 3])
    )
    assert problem.upper.tolist() == [2, 3] * 3


def test_scipys_none_is_no_limit():
    problem = bowls(bounds=tuple(np.transpose([(0, None), (None, 2.5)])))
    np.testing.assert_array_equal([problem.lower, problem.upper], [[0, -np.inf], [np.inf, 2.5]])


@pytest.mark.parametrize("pairs", [[(0, 1), (2, 3)], [(0, 1), (2, 3), (4, 5)]])
def test_scipys_bounds_are_refused_with_a_remedy_that_works(pairs):
    with pytest.raises(ValueError, match=r"tuple\(np.transpose\(pairs\)\)"):
        bowls(np.zeros(len(pairs)), bounds=pairs)
    problem = bowls(np.zeros(len(pairs)), bounds=tuple(np.transpose(pairs)))
    assert list(zip(problem.lower.tolist(), problem.upper.tolist(), strict=True)) == pairs
