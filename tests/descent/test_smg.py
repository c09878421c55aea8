import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, bowls, cloud_rows, clouds, off_segment, two_bowls

import smgjax
from experiments import oracle
from smgjax import Problem, Status, schedules

MEANS = [rows.mean(axis=0) for rows in cloud_rows()]


def test_steps_agree_with_the_oracle(x64):
    rng = np.random.default_rng(0)
    groups = [(rng.normal(size=(n, 3)), rng.integers(2, size=n)) for n in (20, 31)]

    def loss(x, rows):
        margin = jnp.where(rows[1] == 1, 1.0, -1.0) * (rows[0] @ x[1:] + x[0])
        return jnp.logaddexp(0, -margin).mean() + 5e-4 * x[1:] @ x[1:]

    x, bounds = np.array([1, -1, 0.5, 1]), (-1, np.array([1, 1, 0.6, 1]))
    problem = Problem.from_data(loss, groups, x, bounds=bounds)
    run = smgjax.smg(problem, KEY, 30, step_size=schedules.halving(0.8, 10), record=("f", "x"))
    value, gradients = oracle.logistic(groups)
    for k in range(30):
        x = oracle.step(x, gradients(x, rng), 0.8 / 2 ** (k // 10), bounds)
        np.testing.assert_allclose(run.history.x[k], x, atol=1e-12)
        np.testing.assert_allclose(run.history.f[k], value(x), atol=1e-12)
    assert x[2] == 0.6


def test_smg_reaches_the_pareto_set_with_either_kind_of_key():
    run = smgjax.smg(clouds(), KEY)
    assert off_segment(run.x, *MEANS) < 0.05
    np.testing.assert_allclose(run.history.weights.sum(axis=1), 1, rtol=1e-6)
    np.testing.assert_array_equal(run.x, smgjax.smg(clouds(), jax.random.PRNGKey(0)).x)
    assert (run.x != smgjax.smg(clouds(), jax.random.key(1)).x).all()


def test_a_growing_batch_ends_on_the_exact_gradient():
    run = smgjax.smg(clouds(), KEY, 200, batch_size=schedules.geometric_batch(1, 1.1))
    expected = np.minimum(np.ceil(1.1 ** np.arange(200))[:, None], [300, 170])
    np.testing.assert_array_equal(run.history.batch_size, expected)
    assert off_segment(run.x, *MEANS) < 1e-4 and run.history.direction_norm[-1] < 1e-4


def test_dynamic_sampling_follows_the_rule_of_section_5_3():
    def f(x, key):
        return jax.random.normal(key, (2, 4)) @ x * jnp.array([1.0, 3.0]) + 3 * x[0]

    problem = Problem.from_sampler(f, np.zeros(4), samples=2)
    rule = schedules.dynamic_batch(absolute=1, relative=1 / 3)
    sizes = smgjax.smg(problem, KEY, 100, step_size=0.1, batch_size=rule).history.batch_size
    # σ²n / (α (C + Ĉ ‖∇f‖))² with σ = 1 and 3, n = 4 and ‖∇f‖ = 3
    np.testing.assert_allclose(sizes[50:].mean(axis=0), [100, 900], rtol=0.05)


def test_the_papers_schedules():
    k = np.arange(1, 6)
    np.testing.assert_allclose(schedules.strongly_convex(3)(k - 1), 2 / (3 * (k + 1)))
    np.testing.assert_allclose(schedules.harmonic(3)(k - 1), 3 / k)
    np.testing.assert_allclose(schedules.inverse_sqrt(3)(k - 1), 3 / np.sqrt(k))


@pytest.mark.parametrize("step_size", [None, 0.1])
def test_mg_stops_on_the_direction_norm(step_size):
    run = smgjax.mg(bowls((3, -2)), step_size=step_size)
    assert run.status == Status.CONVERGED and run.steps < 100
    np.testing.assert_allclose(run.x, [0.5, 0.5], atol=1e-4)
    assert (np.diff(run.history.f, axis=0) <= 1e-6).all()


def test_armijo_reaches_a_front_that_lies_on_the_bounds():
    run = smgjax.mg(bowls((3, 5), bounds=([-9, 2], 9)))
    assert run.status == Status.CONVERGED
    assert run.x[1] == 2 and -1e-4 < run.x[0] < 1 + 1e-4


@pytest.mark.parametrize("solver", [smgjax.smg, smgjax.mg])
def test_divergence_warns_and_keeps_a_finite_point(solver):
    with pytest.warns(RuntimeWarning, match="Lower step_size"):
        run = solver(bowls(), KEY, step_size=5.0)
    assert run.status == Status.DIVERGED and run.steps < 100
    assert np.isfinite(run.x).all() and np.isfinite(run.history.f).all()


def test_an_infinite_gradient_at_a_bound_does_not_end_the_run():
    def f(x):
        return jnp.stack([x[0] + x[1], x[1] - jnp.sqrt(x[0])])

    run = smgjax.smg(Problem.from_function(f, [0.0, 1.0], bounds=(0, 1)), KEY)
    assert run.steps == 1000 and run.x[1] == 0


def test_a_nan_objective_is_reported():
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        run = smgjax.smg(Problem.from_function(lambda x: two_bowls(x) * jnp.nan, [0.0, 1.0]), KEY)
    assert run.status == Status.NO_FINITE_POINT


def test_any_optax_schedule_works():
    schedule = optax.linear_schedule(0.1, 0, 3)
    run = smgjax.smg(bowls((3, -2)), KEY, step_size=schedule)
    shrink = np.prod(1 - 2 * np.array([0.1, 0.2 / 3, 0.1 / 3]))
    np.testing.assert_allclose(run.x, 0.5 + shrink * np.array([2.5, -2.5]), rtol=1e-5)


@pytest.mark.parametrize("record", [None, 1, ("f", "loss")])
def test_a_wrong_record_is_refused_by_name(record):
    with pytest.raises(ValueError, match="record may hold"):
        smgjax.smg(bowls(), KEY, record=record)
