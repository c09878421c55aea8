"""Small problems with known answers. Sharing them lets tests share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np

from smgjax import Problem

KEY = jax.random.key(0)


def two_bowls(x):
    """The Pareto set runs from (0, 0) to (1, 1), and on it √f1 + √f2 = √2."""
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


def bowls(x0=(3.0, -2.0), **options):
    return Problem.from_function(two_bowls, jnp.array(x0), **options)


def bowls_front(points=5000):
    t = np.linspace(0, 1, points)
    return np.c_[2 * t**2, 2 * (1 - t) ** 2]


def squared_error(x, rows):
    return jnp.mean(jnp.sum((rows - x) ** 2, axis=1))


def cloud_rows(seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(300, 2)), 2 + rng.normal(size=(170, 2))]


def clouds(seed=0):
    """Two groups of unequal size; the Pareto set joins their means."""
    return Problem.from_data(squared_error, cloud_rows(seed), jnp.array([4.0, -3.0]))


def off_segment(x, a, b):
    t = np.clip((np.asarray(x) - a) @ (b - a) / np.sum((b - a) ** 2), 0, 1)
    return np.linalg.norm(x - (a + t[..., None] * (b - a)), axis=-1)
