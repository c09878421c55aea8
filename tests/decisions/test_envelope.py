"""Derivatives of a front, against closed forms and finite differences of SciPy's optima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from toys import KEY, cloud_rows, squared_error

import smgjax
from smgjax import Problem, pareto_front

W = np.array([0.3, 0.7], np.float32)


def solved(problem, **options):
    return pareto_front(problem, KEY, 100, **options)


def apart(c, **options):
    """The best of W · f is 3c² W₁W₂."""
    return Problem.from_function(
        lambda x: jnp.stack([jnp.sum(x**2), jnp.sum((x - c) ** 2)]), jnp.zeros(3), **options
    )


def best(front, weights=W):
    return jnp.min(front.f @ weights, where=front.mask, initial=jnp.inf)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_derivative_of_a_best_weighted_value(derivative):
    slope = derivative(lambda c: best(solved(apart(c))))(2.0)
    assert slope == pytest.approx(12 * W.prod(), rel=0.03)


def test_every_point_moves_rightly_along_its_normal():
    def values(c):
        return solved(apart(c)).f

    f, slopes = jax.jvp(values, (2.0,), (1.0,))
    t = np.sqrt(np.asarray(f)[:, 0] / 12)
    normal = np.c_[1 - t, t]
    np.testing.assert_allclose(np.sum(normal * slopes, axis=1), 12 * t * (1 - t), atol=0.02)


def test_a_parameter_is_tuned_by_gradient_descent():
    slope, c = jax.grad(lambda c: (best(solved(apart(c))) - 3 * W.prod()) ** 2), 1.5
    for _ in range(12):
        c = float(c - 0.1 * slope(c))
    assert c == pytest.approx(1, abs=0.01)


def bent(theta, x, xp=jnp):
    f = xp.stack([(x[0] - theta[0]) ** 2 + x[1] + x[2] ** 2, x[0] ** 2 + (x[1] + 2) ** 2 + x[3]])
    return f, x[0] ** 2 + x[1] ** 2 - theta[1], x[2] - theta[2] * x[0]


def least_by_scipy(theta, weights):
    restrictions = [
        {"type": "ineq", "fun": lambda x: -bent(theta, x, np)[1]},
        {"type": "eq", "fun": lambda x: bent(theta, x, np)[2]},
    ]
    bounds = [(-3, 3)] * 3 + [(theta[3], 3)]
    options = {"bounds": bounds, "constraints": restrictions, "tol": 1e-12}
    return optimize.minimize(lambda x: weights @ bent(theta, x, np)[0], np.zeros(4), **options).fun


@pytest.mark.slow
def test_with_active_constraints_equalities_and_bounds():
    theta, weights = np.array([2, 1.2, 0.5, 0.3]), np.array([[1, 0], [0.7, 0.3], [0.4, 0.6]])

    def bests(theta):
        problem = Problem.from_function(
            lambda x: bent(theta, x)[0] * jnp.array([1.0, -1.0]),
            jnp.zeros(4),
            bounds=(jnp.full(4, -3.0).at[3].set(theta[3]), 3),
            constraints=lambda x: bent(theta, x)[1],
            equalities=lambda x: bent(theta, x)[2],
            maximize=1,
        )
        front = solved(problem)
        return jnp.stack([best(front, np.float32(w * [1, -1])) for w in weights])

    truth = [
        [
            (least_by_scipy(theta + h, w) - least_by_scipy(theta - h, w)) / 2e-3
            for h in 1e-3 * np.eye(4)
        ]
        for w in weights
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(bests))(np.float32(theta)), truth, atol=0.03)


@pytest.mark.slow
def test_at_a_kink_every_normal_is_right():
    """The vertex of 2x + y ≥ a and x + 2y ≥ 1 is ((2a − 1) / 3, (2 − a) / 3)."""

    def bests(a):
        def g(x):
            return jnp.stack([a - 2 * x[0] - x[1], 1 - x[0] - 2 * x[1]])

        front = solved(
            Problem.from_function(lambda x: x, jnp.ones(2), bounds=(0, 1), constraints=g)
        )
        return jnp.stack([best(front, np.float32([w, 1 - w])) for w in (0.4, 0.6)])

    np.testing.assert_allclose(jax.jacfwd(bests)(1.0), [0.2 / 3, 0.8 / 3], atol=1e-3)


@pytest.mark.slow
def test_the_best_value_under_a_limit():
    """Where t (x + 1)² ≤ most, the least (x − 1)² is (2 − √(most / t))²."""

    def least(t, most):
        problem = Problem.from_function(lambda x: jnp.stack([(x - 1) ** 2, t * (x + 1) ** 2]), 0.0)
        return solved(problem, limits=[None, most]).f[:, 0].min()

    np.testing.assert_allclose(jax.grad(least, (0, 1))(1.0, 1.0), [1, -1], rtol=0.03)


@pytest.mark.slow
def test_on_a_crease_that_moves_or_that_a_constraint_pulls_on():
    """With x₀ = a and x₁ = t − a, the least of the first objective is t − a."""

    def least(a, t):
        def f(x):
            return 3 * abs(x[0] - a) + x[1] + (x[2] - jnp.array([0.0, 1.0])) ** 2

        options = {"bounds": (0, 2), "equalities": lambda x: x[0] + x[1] - t}
        return solved(Problem.from_function(f, jnp.full(3, 0.5), **options)).f[:, 0].min()

    np.testing.assert_allclose(jax.grad(least, (0, 1))(0.3, 1.0), [-1, 1], rtol=0.03)


@pytest.mark.slow
def test_on_the_crease_of_a_constraint():
    """The least of (μA) · x with Ax ≥ a b is a μ · b, and μ ≥ 0."""

    @jax.jit
    @jax.grad
    def slope(a, matrix, mu, b):
        problem = Problem.from_function(
            lambda x: mu @ matrix @ x[:3] + (x[3] - jnp.array([0.0, 1.0])) ** 2,
            jnp.ones(4),
            bounds=(-9, 9),
            constraints=lambda x: jnp.max(a * b - matrix @ x[:3]),
        )
        return solved(problem).f[:, 0].min()

    rng = np.random.default_rng(0)
    for _ in range(5):
        matrix = np.float32(np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3)))
        mu, b = np.float32(rng.uniform(0.2, 2, (2, 3)))
        assert slope(1.0, matrix, mu, b) == pytest.approx(mu @ b, rel=0.02)


@pytest.mark.slow
def test_by_the_data():
    first, second = (jnp.asarray(rows, jnp.float32) for rows in cloud_rows())

    def value(second):
        return best(solved(Problem.from_data(squared_error, [first, second], jnp.zeros(2))))

    x = W[0] * first.mean(axis=0) + W[1] * second.mean(axis=0)
    truth = 2 * W[1] * (np.asarray(second) - np.asarray(x)) / len(second)
    np.testing.assert_allclose(jax.grad(value)(second), truth, atol=2e-4)


@pytest.mark.slow
def test_a_root_at_zero_spoils_nothing():
    """The least of W₁x − W₂√(ax) is −a W₂² / 4W₁."""

    def value(a):
        problem = Problem.from_function(
            lambda x: jnp.stack([x, -jnp.sqrt(a * x)]), 1.0, bounds=(0, 3)
        )
        return best(solved(problem))

    assert jax.grad(value)(1.0) == pytest.approx(-(W[1] ** 2) / 4 / W[0], rel=0.02)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("front.x", lambda c: solved(apart(c)).x.sum()),
        ("front.x", lambda c: jnp.sum(2 * solved(apart(c)).select(weights=(1, 0)).x)),
        ("front.weights", lambda c: solved(apart(c)).weights[5, 0]),
        ("polished point", lambda c: solved(apart(c)).select(polish=True).f[0]),
    ],
)
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_what_has_no_derivative_is_refused_by_name(name, function, derivative):
    name = "front.x" if derivative is jax.jacfwd else name  # which the others need
    with pytest.raises(TypeError, match=f"{name} cannot be differentiated"):
        derivative(function)(2.0)


def in_ball(radius):
    return apart(2.0, project=lambda x: optax.projections.projection_l2_ball(x, radius))


@pytest.mark.parametrize(
    ("cause", "function"),
    [
        ("by what project closes over", lambda c: best(solved(in_ball(c)))),
        ("or penalty", lambda c: best(solved(apart(2.0, bounds=(0, c), penalty=smgjax.l1(1.0))))),
        ("twice", jax.grad(lambda c: best(solved(apart(c))))),
    ],
)
def test_what_a_front_has_no_derivative_by_is_refused_too(cause, function):
    with pytest.raises(TypeError, match=cause):
        jax.eval_shape(jax.grad(function), 2.0)
