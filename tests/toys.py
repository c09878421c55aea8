"""Small problems with known answers. Sharing them lets tests share compiled programs."""

from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smgjax
from smgjax import Problem

KEY = jax.random.key(0)
SOLVERS = {
    "smg": partial(smgjax.smg, steps=300),
    "mg": partial(smgjax.mg, steps=50),
    "pf_smg": partial(smgjax.pf_smg, max_points=100),
    "pf_mg": partial(smgjax.pf_mg, max_points=100),
    "pareto_front": partial(smgjax.pareto_front, capacity=100),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def two_bowls(x):
    """The Pareto set runs from (0, 0) to (1, 1), and on it √f1 + √f2 = √2."""
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


def bowls(x0=(3.0, -2.0), **options):
    return Problem.from_function(two_bowls, jnp.array(x0, float), **options)


def bowls_front(points=5000):
    t = np.linspace(0, 1, points)
    return np.c_[2 * t**2, 2 * (1 - t) ** 2]


def squared_error(x, rows):
    return jnp.mean(jnp.sum((rows - x[None]) ** 2, axis=1))


def error_and_size(x, rows):
    return jnp.stack([squared_error(x, rows), x @ x])


def cloud_rows(seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(300, 2)), 2 + rng.normal(size=(170, 2))]


def clouds(seed=0):
    """Two groups of unequal size; the Pareto set joins their means."""
    return Problem.from_data(squared_error, cloud_rows(seed), jnp.array([4.0, -3.0]))


def off_segment(x, a, b):
    t = np.clip((np.asarray(x) - a) @ (b - a) / np.sum((b - a) ** 2), 0, 1)
    return np.linalg.norm(x - (a + t[..., None] * (b - a)), axis=-1)


def after(rounds):
    """A callback that stops a run."""
    return lambda front: front.iterations >= rounds


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@contextmanager
def compilations():
    """The names of the programs that are handed to XLA meanwhile."""
    names, is_listening = [], True

    def note(event, seconds, fun_name=None, **_):
        if is_listening and event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        is_listening = False  # the oldest jax cannot remove a listener
