"""A large constant in an objective. The true front is (c + 2t², 2(1 − t)²), with its knee at ½."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY

import smgjax
from smgjax import Front, Problem, Status, pareto_front
from smgjax._maths import rounding


def with_cost(fixed, refund=0.0, **options):
    def f(x):
        return jnp.stack([(fixed + x @ x) - refund, (x - 1) @ (x - 1)])

    return Problem.from_function(f, jnp.zeros(2), **{"bounds": (-2, 2)} | options)


def assert_is_true(front, constant):
    x, f = front.trim().x, front.trim().f
    assert front.status == Status.CONVERGED and len(f) == 100
    np.testing.assert_allclose(f[:, 0] - constant, np.sum(x**2, axis=1), atol=1e-6)
    np.testing.assert_allclose(np.sqrt(abs(f - [constant, 0]) / 2).sum(axis=1), 1, atol=0.01)
    np.testing.assert_allclose(front.select("knee").x, 0.5, atol=0.02)


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(("fixed", "side"), [(1e6, 2), (1e7, 2), (1e7, 100), (1e9, 2), (-1e7, 2)])
def test_the_front_is_found_in_float64(fixed, side):
    assert_is_true(pareto_front(with_cost(fixed, bounds=(-side, side)), KEY, 100), fixed)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_so_is_one_whose_large_terms_cancel():
    def f(x):
        cost = jax.lax.optimization_barrier(1e6 + x @ x)
        return jnp.stack([cost - 1e6, (x - 1) @ (x - 1)])

    assert_is_true(pareto_front(Problem.from_function(f, jnp.zeros(2)), KEY, 100), 0)


def test_its_precision_is_kept_or_its_loss_is_told(tmp_path):
    front = pareto_front(problem := with_cost(1e7), KEY, 100)
    front.save(tmp_path / "front.npz")
    assert_is_true(Front.load(tmp_path / "front.npz"), 1e7)
    assert front.to_pandas()["f1"].nunique() == 100
    assert front.select().rate(0, per=1) == pytest.approx(-1, rel=0.1)
    with pytest.raises(ValueError, match="needed float64"):
        front.select(polish=True)
    with pytest.warns(RuntimeWarning, match="Rounding blurs"):
        assert front.evaluate(problem).status == Status.BLURRED


@pytest.mark.slow
def test_under_jit_it_is_not_converged():
    solve = jax.jit(lambda fixed: pareto_front(with_cost(fixed), KEY, 100))
    statuses = [solve(fixed).status for fixed in (0.0, 1e3, 1e7, 1e9)]
    assert statuses == [Status.CONVERGED] * 2 + [Status.BLURRED] * 2
    assert "float64" in solve(1e7).message and "Subtract" in solve(1e7).message


def test_a_function_that_would_differ_in_float64_is_not_solved_in_it():
    def random(x):
        return jnp.stack([1e7 + x @ x, jnp.sum((x - 1 - jax.random.uniform(KEY)) ** 2)])

    def edited(x):
        return jnp.stack([1e7 + x @ x, jnp.sum((x - centre) ** 2)])

    centre = 1.0
    problems = [Problem.from_function(f, jnp.zeros(2), bounds=(-2, 2)) for f in (random, edited)]
    centre = 2.0
    for problem in problems:
        with pytest.warns(RuntimeWarning, match="Rounding blurs"):
            assert pareto_front(problem, KEY, 100).status == Status.BLURRED


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.stack([5 + x @ x, 7 + 3 * x @ x]),
        lambda x: jnp.stack([1e9 + 0 * x[0], x @ x]),
    ],
)
def test_objectives_that_do_not_conflict_are_not_blurred(f):
    front = pareto_front(Problem.from_function(f, jnp.ones(2), bounds=(-2, 2)), KEY, 100)
    assert front.status == Status.CONVERGED and front.f.dtype == np.float32


def test_a_front_of_two_round_values_is_not_blurred():
    options = {"bounds": (0, 1), "constraints": lambda x: x * (1 - x)}
    front = pareto_front(Problem.from_function(lambda x: [x, 1 - x], 0.0, **options), KEY, 100)
    assert front.status == Status.CONVERGED and front.trim().f.round(4).tolist()[0] == [0, 1]


def test_a_pareto_set_says_so():
    assert smgjax.pareto_set(with_cost(1e3), KEY).status == Status.CONVERGED
    for fixed in (1e6, 1e7, 1e9):
        with pytest.warns(RuntimeWarning, match="Rounding blurs"):
            assert smgjax.pareto_set(with_cost(fixed), KEY).status == Status.BLURRED


def test_the_common_step_is_the_greatest_common_power_of_two(lenient):
    rng = np.random.default_rng(0)
    powers = rng.integers(-30, 30, 50)
    odd = 2 * rng.integers(-1000, 1000, (8, 50)) + 1
    f = odd * 2.0 ** (powers + np.arange(8)[:, None])
    f[0] = np.where(abs(odd[0]) == 1, 3 * 2.0**powers, f[0])
    step = rounding.common_step(jnp.asarray(f, jnp.float32))
    np.testing.assert_array_equal(step, 2.0**powers)
