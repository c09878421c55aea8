"""JAX's strict and debugging modes. Strict promotion is on in every test that is not `lenient`."""

import pickle
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, SOLVERS, bowls, bowls_front, two_bowls

import smgjax
from smgjax import Problem, Status


def test_the_users_own_objectives_stay_strict():
    with pytest.raises(ValueError, match="jax_numpy_rank_promotion"):
        Problem.from_function(lambda x: jnp.sum(x - jnp.eye(2), axis=1), jnp.zeros(2))
    with pytest.raises(ValueError, match="jax_numpy_dtype_promotion"):
        Problem.from_function(lambda x: x * jnp.arange(2), jnp.zeros(2))


@pytest.mark.parametrize(
    ("name", "first"),
    [("halving", 4), ("harmonic", 4), ("inverse_sqrt", 4), ("strongly_convex", 0.25)],
)
def test_the_papers_step_sizes_serve_optax_under_strict_promotion(name, first):
    tx = optax.sgd(getattr(smgjax.schedules, name)(4.0))
    assert tx.update(jnp.ones(()), tx.init(jnp.ones(())))[0] == -first


def test_a_growing_batch_size_can_be_read_under_strict_promotion():
    assert smgjax.schedules.geometric_batch(3, 1.5)(jnp.int32(2)) == 7


def root_of_a_negative(x):
    return two_bowls(x) + jnp.sqrt(x[0])


def norm_at_zero(x):
    return two_bowls(x) + jnp.linalg.norm(jnp.maximum(x, 0))


@pytest.mark.parametrize("solver", ["pareto_front", "pf_smg"])
@pytest.mark.parametrize("objectives", [root_of_a_negative, norm_at_zero])
def test_debug_nans_stops_at_the_users_nan(solver, objectives):
    problem = Problem.from_function(objectives, jnp.ones(2), bounds=(-2, 2))
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as error:
        SOLVERS[solver](problem, KEY)
    shown = "".join(traceback.format_exception(error.value))
    assert "NaN at x = [-" in shown and f"in {objectives.__name__}" in shown


def rarely_at_a_kink(x, key):
    return two_bowls(x) + jnp.linalg.norm(jnp.where(jax.random.uniform(key) < 0.003, 0.0, 1.0) * x)


@pytest.mark.parametrize("solver", ["pareto_front", "pf_smg"])
def test_debug_nans_sees_the_very_draws_of_the_search(solver):
    problem = Problem.from_sampler(rarely_at_a_kink, jnp.ones(2), value=two_bowls, bounds=(-2, 2))
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as error:
        SOLVERS[solver](problem, KEY)
    assert "in rarely_at_a_kink" in "".join(traceback.format_exception(error.value))


def test_debug_nans_passes_over_the_searchs_own_nans():
    problem = bowls(constraints=lambda x: jnp.sin(9 * x[0] - 9 * x[1]) ** 2 - 1e-4, bounds=(-2, 2))
    with jax.debug_nans(True):
        front = SOLVERS["pareto_front"](problem, KEY)
        assert np.allclose(front.select().x, 0.5, atol=0.05)
    assert front.status == Status.CONVERGED and smgjax.metrics.igd(front, bowls_front()) < 0.01


def test_debug_nans_lets_a_published_solver_pass_an_infinite_slope():
    def objectives(x):
        return jnp.sqrt(x) * jnp.array([1.0, -1.0])

    problem = Problem.from_function(objectives, jnp.ones(1), bounds=(0, 1))
    with jax.debug_nans(True):
        front = smgjax.pf_mg(problem, KEY, starts=np.float32([[0], [0.5]]), max_points=20).trim()
    assert front.status == Status.LIST_FULL and front.x.min() == 0


def test_debug_nans_stops_in_a_problems_own_methods():
    problem = Problem.from_function(root_of_a_negative, jnp.ones(2))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        problem.value(-jnp.ones(2))


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs, optax.polyak_sgd, optax.contrib.reduce_on_plateau]
)
def test_an_optimizer_that_needs_more_than_a_gradient_is_refused(optimizer):
    with pytest.raises(TypeError, match=r"cannot drive this optimizer.*optax\.adam"):
        smgjax.pareto_front(bowls(), KEY, optimizer=optimizer())


def test_a_pickled_problem_holds_no_shape_of_jaxs_own():
    stored = pickle.dumps(bowls())
    assert b"ShapeDtypeStruct" not in stored
    assert pickle.loads(stored).value(jnp.ones(2)).tolist() == [2, 0]
