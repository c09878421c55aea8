"""Several losses on one data set, and a front's values on other rows."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, bowls, cloud_rows, every_solver, off_segment, squared_error

import smgjax
from smgjax import Problem

ROWS = np.random.default_rng(0).normal(size=(200, 2))


def near_and_far(x, rows):
    """The Pareto set joins the rows' mean to that plus two."""
    return jnp.stack([squared_error(x, rows), squared_error(x - 2, rows)])


def problem(rows=ROWS):
    return Problem.from_dataset(near_and_far, rows, jnp.array([4.0, -3.0]))


@every_solver
def test_every_solver_reaches_the_pareto_set(solver):
    result = solver(problem(), KEY)
    x = result.trim().x if isinstance(result, smgjax.Front) else result.x
    assert np.median(off_segment(x, ROWS.mean(axis=0), ROWS.mean(axis=0) + 2)) < 0.15


def test_the_objectives_share_each_batch_and_each_call():
    jacobian = problem().jacobian(jnp.zeros(2), KEY, 5)
    np.testing.assert_allclose(jacobian[0] - jacobian[1], 4, rtol=1e-5)  # the rows cancel
    assert np.abs(jacobian[0] + 2 * ROWS.mean(axis=0)).max() > 0.01

    def losses(w, rows):
        scores = rows @ w
        return jnp.stack([scores.mean(), scores.max()])

    shared = Problem.from_dataset(losses, ROWS, jnp.zeros(2))
    assert str(jax.make_jaxpr(shared.value)(shared.x0)).count("dot_general") == 1


@pytest.mark.parametrize(
    "losses, data, cause",
    [
        (squared_error, ROWS, r"must return shape \(m,\)"),
        (near_and_far, (ROWS, ROWS[:5]), "rows"),
        (near_and_far, ROWS[:0], "row"),
    ],
)
def test_bad_input(losses, data, cause):
    with pytest.raises(ValueError, match=cause):
        Problem.from_dataset(losses, data, jnp.zeros(2))


def test_inputs_and_labels_taken_as_groups_are_pointed_out():
    losses = [lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2), lambda w, b: w @ w]
    data, w = (ROWS, ROWS @ [1, 2]), jnp.array([1.0, 2.0])
    with pytest.warns(UserWarning, match="from_dataset"):
        Problem.from_data(losses, data, w)
    np.testing.assert_allclose(Problem.from_dataset(losses, data, w).value(w), [0, 5], atol=1e-6)
    for groups in cloud_rows(), (ROWS, ROWS + 1):  # warnings are errors
        Problem.from_data(squared_error, groups, w)


def test_evaluate_values_the_same_rows_on_held_out_data():
    front, held_out = smgjax.pareto_front(problem(), KEY, 100, max_rounds=2), cloud_rows()[1]
    for again in (
        front.evaluate(problem(held_out)),
        jax.jit(smgjax.Front.evaluate)(front, problem(held_out)),
    ):
        chex.assert_trees_all_equal((again.x, again.mask), (front.x, front.mask))
        x, live = np.asarray(front.x)[:, None, None], np.asarray(front.mask)
        truth = np.sum((held_out - x + np.array([0, 2])[:, None, None]) ** 2, axis=3).mean(axis=2)
        np.testing.assert_allclose(again.f[live], truth[live], rtol=1e-5)
        assert np.isinf(again.f[~live]).all() and not live.all()


def test_evaluate_refuses_other_variables_and_warns_of_nan():
    front = smgjax.pareto_front(bowls(), KEY, 100)
    with pytest.raises(ValueError, match="same variables"):
        front.evaluate(bowls((1.0, 2.0, 3.0)))
    with pytest.warns(RuntimeWarning, match="NaN"):
        front.evaluate(Problem.from_function(lambda x: jnp.log(x - 0.5), jnp.ones(2)))
