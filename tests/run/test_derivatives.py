"""Objectives that have only a forward mode, and derivatives of the front solvers themselves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from toys import KEY, SOLVERS

import smgjax
from smgjax import Problem


def root(a):
    return jax.lax.while_loop(lambda y: abs(y * y - a) > 1e-6 * a, lambda y: (y + a / y) / 2, a)


def looped(x, *_):
    """√(1 + ‖x‖²) and ‖x − 1‖². The relu changes no value, but has a rule of its own."""
    return jnp.stack([root(1 + jax.nn.relu(x @ x)), jnp.sum((x - 1) ** 2)])


@pytest.mark.parametrize("n", [1, 2, 70])
@pytest.mark.parametrize("kind", ["function", "sampler", "dataset", "groups"])
def test_the_jacobian_of_a_while_loop(kind, n):
    x, rows = np.linspace(0.5, 2, n), np.zeros(9)
    losses = [lambda x, _, i=i: looped(x)[i] for i in (0, 1)]
    problem = {
        "function": lambda: pickle.loads(pickle.dumps(Problem.from_function(looped, x))),
        "sampler": lambda: Problem.from_sampler(looped, x, samples=4),
        "dataset": lambda: Problem.from_dataset(looped, rows, x),
        "groups": lambda: Problem.from_data(losses, [rows, rows], x),
    }[kind]()
    truth = [x / np.sqrt(1 + x @ x), 2 * (x - 1)]
    np.testing.assert_allclose(problem.jacobian(x, KEY, 3), truth, rtol=1e-3, atol=1e-6)


def test_the_front_of_a_while_loop():
    front = smgjax.pareto_front(Problem.from_function(looped, jnp.zeros(2)), KEY, 100)
    t = np.linspace(0, 1, 2000)
    assert smgjax.metrics.igd(front, np.c_[np.sqrt(1 + 2 * t**2), 2 * (1 - t) ** 2]) < 0.01


def apart(c, x):
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - c) ** 2)])


def knee(c, solver="pareto_front"):
    return SOLVERS[solver](Problem.from_function(lambda x: apart(c, x), jnp.zeros(3)), KEY).select()


@pytest.mark.parametrize("solver", ["pf_smg", "pf_mg"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_published_front_solver_refuses_to_be_differentiated(solver, derivative):
    with pytest.raises(TypeError, match="cannot be differentiated.*stop_gradient"):
        jax.jit(derivative(lambda c: knee(c, solver).f.sum()))(1.0)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_it_refuses_outside_jit_and_around_it(derivative):
    def total(c):
        return knee(c, "pf_mg").x.sum()

    for function in (total, jax.jit(total)):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            derivative(function)(1.0)


@pytest.mark.parametrize(
    "fixed", [lambda c: knee(stop_gradient(c)).x, lambda c: stop_gradient(knee(c).x)]
)
@pytest.mark.slow
def test_a_point_that_is_held_fixed_has_a_sensitivity(fixed):
    """The knee is x = c/2, where the sum of the objectives is 3c²/2."""
    slope, c = jax.grad(lambda c: apart(c, fixed(c)).sum()), jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(c), 3 * c, rtol=0.03)
    np.testing.assert_allclose(slope(2.0), 6, rtol=0.03)
