"""With f = (x², (x − a)²), the best f₁ under f₂ ≤ L is (a − √L)²."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY

from smgjax import Problem, pareto_front


def apart(a):
    return Problem.from_function(lambda x: jnp.stack([x**2, (x - a) ** 2]), 0.5, bounds=(-5, 5))


def solved(a):
    return pareto_front(apart(a), KEY, 400)


def under(a, limit):
    return solved(a).select(weights=(1, 0), limits=(None, limit)).f


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_a_limit_that_binds_holds_the_point(derivative):
    slopes = derivative(under, (0, 1))(2.0, 0.25)
    np.testing.assert_allclose(slopes, [[3, 0], [-3, 1]], rtol=0.03, atol=1e-6)


def test_it_holds_the_knee_too_and_a_front_that_is_given():
    def knee(a):
        return solved(a).select(limits=(None, 0.25)).f

    np.testing.assert_allclose(jax.jacrev(knee)(2.0), [3, 0], rtol=0.03, atol=1e-6)
    front = solved(2.0)
    slope = jax.grad(lambda limit: front.select(limits=(None, limit)).f[0])(0.25)
    assert slope == pytest.approx(-3, rel=0.03)


def test_a_limit_that_does_not_bind_holds_nothing():
    assert jax.grad(lambda a: under(a, 9.0)[0])(2.0) == pytest.approx(0, abs=1e-3)
    with pytest.raises(TypeError, match="slides along the front"):
        jax.grad(lambda a: under(a, 9.0)[1])(2.0)
    assert np.isnan(jax.jacfwd(under)(2.0, 9.0)).tolist() == [False, True]


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_maximised_objective():
    """The least x² with ax ≥ L is (L / a)², or 0 for L < 0."""

    def cost(a, limit, i):
        options = {"bounds": (0, 3), "maximize": 1}
        problem = Problem.from_function(lambda x: jnp.stack([x**2, a * x]), 1.0, **options)
        return pareto_front(problem, KEY, 400).select(weights=(1, 0), limits=(None, limit)).f[i]

    slopes = jax.jit(jax.vmap(jax.grad(cost, (0, 1)), (None, 0, 0)))
    found = slopes(2.0, jnp.array([4.0, 4, -1, -1]), jnp.array([0, 1, 0, 1]))
    np.testing.assert_allclose(np.array(found)[:, :3], [[-4, 0, 0], [2, 1, 0]], atol=0.06)
    assert np.isnan(found[0][3])


@pytest.mark.slow
def test_a_value_that_changes_only_by_sliding_is_not_given_zero():
    """Where (x − a)² is least, x² is a²."""
    assert np.isnan(jax.jit(jax.grad(lambda a: solved(a).select(weights=(0, 1)).f[0]))(2.0))


@pytest.mark.slow
def test_one_limit_among_three_objectives():
    def least(a):
        centres = a * jnp.array([[0.0, 0], [1, 0], [0, 1]])
        problem = Problem.from_function(lambda x: ((x[None] - centres) ** 2).sum(1), jnp.zeros(2))
        return pareto_front(problem, KEY).select(weights=(1, 0, 0), limits=(None, 0.25, None)).f[0]

    assert jax.grad(least)(2.0) == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_a_limit_in_a_gap_of_the_front_holds_nothing():
    """The front of (x, a (2 − x)) has no point with 0.5 < x < 1.5."""

    def least(a, limit):
        options = {"bounds": (0, 2), "constraints": lambda x: 0.25 - (x - 1) ** 2}
        problem = Problem.from_function(lambda x: jnp.stack([x, a * (2 - x)]), 0.0, **options)
        return pareto_front(problem, KEY, 100).select(weights=(0, 1), limits=(limit, None)).f[1]

    np.testing.assert_allclose(jax.grad(least, (0, 1))(1.0, 1.0), [1.5, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("cause", "point"),
    [
        ("slides along", lambda a: solved(a).select("knee")),
        ("slides along", lambda a: solved(a).select("minmax")),
        ("slides along", lambda a: solved(a).select(weights=(1, 2))),
        ("needs the problem", lambda a: jax.tree.map(lambda b: b, solved(a)).select(limits=(1, 9))),
    ],
)
def test_other_selections_are_refused(cause, point):
    with pytest.raises(TypeError, match=cause):
        jax.grad(lambda a: point(a).f[0])(2.0)


def test_points_that_stay_where_they_are_need_no_limit():
    front = solved(2.0)
    slopes = jax.jacrev(lambda a: front.evaluate(apart(a)).select("knee").f)(2.0)
    np.testing.assert_allclose(slopes, [0, 2], atol=0.03)
