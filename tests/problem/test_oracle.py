"""`value`, `jacobian` and `project`: all that a researcher's own method asks of a problem."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, bowls, cloud_rows, clouds, error_and_size, two_bowls

import smgjax
from experiments import oracle
from smgjax import Problem

X = jnp.array([0.5, -1.0])


def shifted(x, key):
    return two_bowls(x + jax.random.normal(key, (2,)))


KINDS = {
    "function": bowls,
    "sampler": lambda: Problem.from_sampler(shifted, X),
    "sampler with a value": lambda: Problem.from_sampler(shifted, X, value=two_bowls),
    "groups": clouds,
    "shared rows": lambda: Problem.from_dataset(error_and_size, cloud_rows()[0], X),
    "maximised": lambda: Problem.from_sampler(shifted, X, maximize=1),
    "constrained": lambda: Problem.from_sampler(shifted, X, constraints=jnp.sum),
}


@pytest.mark.parametrize("kind", KINDS)
def test_one_key_gives_the_value_and_the_jacobian_one_batch(kind):
    """Central differences are exact on quadratics."""
    problem = KINDS[kind]()
    value = jax.jit(lambda x, key: problem.value(x, key, batch_size=5))
    slopes = [(value(X + e, KEY) - value(X - e, KEY)) / 2 for e in jnp.eye(2)]
    np.testing.assert_allclose(problem.jacobian(X, KEY, 5), np.transpose(slopes), atol=1e-4)
    is_random = (value(X, KEY) != value(X, jax.random.key(1))).any()
    assert is_random == (kind != "function")


def test_a_batchs_value_has_the_mean_and_variance_of_so_many_rows():
    keys, losses = (
        jax.random.split(KEY, 4000),
        [((r - np.asarray(X)) ** 2).sum(axis=1) for r in cloud_rows()],
    )
    drawn = jax.vmap(lambda key: clouds().value(X, key, 8))(keys)
    np.testing.assert_allclose(drawn.mean(axis=0), [a.mean() for a in losses], rtol=0.02)
    np.testing.assert_allclose(drawn.var(axis=0), [a.var() / 8 for a in losses], rtol=0.1)
    np.testing.assert_allclose(clouds().value(X, KEY, 300), [a.mean() for a in losses], rtol=1e-5)


@pytest.mark.parametrize("penalty", [None, smgjax.l1(0.7)])
def test_the_three_rebuild_the_steps_of_smg(penalty):
    problem, x = bowls((0.8, -0.9), bounds=(-1, 0.8), penalty=penalty), np.array([0.8, -0.9])
    for _ in range(5):
        x = problem.project(oracle.step(x, np.asarray(problem.jacobian(x, KEY)), 0.3), 0.3)
    np.testing.assert_allclose(smgjax.smg(problem, KEY, 5, step_size=0.3).x, x, atol=1e-5)


def test_a_drawn_jacobian_is_finite_where_a_slope_is_not():
    problem = Problem.from_function(lambda x: jnp.sqrt(x[:1]) - 3 * x[1:], jnp.ones(2))
    assert problem.jacobian(jnp.zeros(2)).tolist() == [[np.inf, -3]]
    assert problem.jacobian(jnp.zeros(2), KEY).tolist() == [[3, -3]]


def test_a_penalty_counts_in_a_batchs_value_but_not_in_its_jacobian():
    problem = bowls(penalty=smgjax.l1(2.0))
    assert problem.value(X, KEY).tolist() == [1.25 + 3, 4.25 + 3]
    assert problem.jacobian(X, KEY).tolist() == [[1, -2], [-1, -4]]
    assert problem.project(X).tolist() == [0.5, -1]
    np.testing.assert_allclose(problem.project(X, 0.3), [0, -0.4], atol=1e-6)


def test_project_meets_bounds_and_sets_together_also_under_jit_and_vmap():
    simplex = optax.projections.projection_simplex
    problem = Problem.from_function(lambda x: x[:2], np.zeros(3), bounds=(0, 0.5), project=simplex)
    points = jnp.array([[2.0, 0.3, 0.0], [0.2, 0.3, 0.5]])
    nearest = jax.jit(jax.vmap(Problem.project, (None, 0)))(problem, points)
    np.testing.assert_allclose(nearest, [[0.5, 0.4, 0.1], [0.2, 0.3, 0.5]], atol=1e-3)


def test_project_rounds_to_choices_and_its_point_can_be_valued():
    problem = Problem.from_function(
        lambda x: {"sum": x["teeth"] + x["width"], "metal": jnp.array([5.0, 7.0])[x["metal"]]},
        {"teeth": 12, "width": 1.0, "metal": "steel"},
        choices={"teeth": range(12, 20, 2), "metal": ["steel", "brass"]},
        bounds=({"teeth": 0, "width": 0, "metal": 0}, {"teeth": 99, "width": 2, "metal": 1}),
        maximize="metal",
    )
    x = problem.project({"teeth": 14.9, "width": 3.0, "metal": "brass"})
    assert x == {"teeth": 14, "width": 2, "metal": 1} and problem.maximize == (1,)
    assert problem.value(x, KEY).tolist() == [16, 7]
    assert problem.jacobian(x, KEY)["width"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda problem: problem.project(np.zeros((5, 2))), "jax.vmap"),
        (lambda problem: problem.value(X, 0), r"jax.random.key\(0\)"),
        (lambda problem: problem.value(X, KEY, 0), "batch_size must be"),
        (lambda problem: problem.value(X, batch_size=8), "needs a key"),
    ],
)
def test_a_bad_call_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(clouds())


def test_a_point_is_valued_as_it_is_given_in_any_order_of_keys(x64):
    def f(x):
        return jnp.stack([x["n"].astype(float), x["a"].astype(float) + 1e9])

    x0 = OrderedDict(n=np.float32(1), a=np.float32(1))
    problem = Problem.from_function(f, x0, choices={"n": range(6)})
    x = {"n": np.float32(3), "a": np.float32(2.25)}
    assert problem.value(x, KEY).tolist() == [3, 1e9 + 2.25]
