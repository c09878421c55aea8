"""Fronts that exact dominance or hypervolume would spoil, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from smgjax import Problem, pareto_front, problems

CAPACITY, SEEDS = 300, range(2)


def octant(a, b):  # in float32, cos(π/2) is −4e-8
    a, b = a * np.pi / 2, b * np.pi / 2
    return jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)])


def rugged(z):
    return 100 * jnp.sum(1 + (z - 0.5) ** 2 - jnp.cos(20 * np.pi * (z - 0.5)))


def bowl(z):
    return jnp.sum((z - 0.5) ** 2)


def arc(x, g):
    return (1 + g) * octant(x[0], (1 + 2 * g * x[1]) / (2 + 2 * g))


def simplex(a, b):
    return jnp.stack([a * b, a * (1 - b), 1 - a]) / 2


def arms(a, b):
    """A small surface with long arms along the axes, which add almost no hypervolume."""
    a, b = 0.02 + 0.98 * a, 0.02 + 0.98 * b
    return jnp.stack([a, b, 1 / (a * b) ** 2])


FORMS = {
    "DTLZ1": lambda x: (1 + rugged(x[2:])) * simplex(x[0], x[1]),
    "DTLZ2": lambda x: (1 + bowl(x[2:])) * octant(x[0], x[1]),
    "DTLZ3": lambda x: (1 + rugged(x[2:])) * octant(x[0], x[1]),
    "DTLZ4": lambda x: (1 + bowl(x[2:])) * octant(x[0] ** 100, x[1] ** 100),
    "DTLZ5": lambda x: arc(x, bowl(x[2:])),
    "DTLZ6": lambda x: arc(x, jnp.sum(x[2:] ** 0.1)),
    "arms": lambda x: (1 + bowl(x[2:])) * arms(x[0], x[1]),
}


def solve(name, seed, units=(1, 1, 1)):
    """All the forms are one program, which compiles once."""
    which, units = jnp.int32(list(FORMS).index(name)), jnp.array(units, jnp.float32)
    problem = Problem.from_function(
        lambda x: units * jax.lax.switch(which, list(FORMS.values()), x),
        jnp.full(12, 0.83),
        bounds=(0, 1),
    )
    return np.asarray(pareto_front(problem, jax.random.key(seed), CAPACITY).trim().f / units[None])


def true_front(name):
    if name == "DTLZ1":
        return np.random.RandomState(0).dirichlet([1, 1, 1], 5000) / 2
    if name in ("DTLZ5", "DTLZ6"):
        return np.asarray(octant(np.linspace(0, 1, 2000), np.full(2000, 0.5))).T
    return np.asarray(problems.true_front("DTLZ2", 5000))


def uncovered(f, truth):
    """From each true point to the front, in units of the ranges. The mean is IGD."""
    span = np.ptp(truth, axis=0)
    return KDTree(f / span).query(truth / span)[0]


def radius(name, f):
    """1 + g, which is 1 on the true front."""
    return 2 * f.sum(axis=1) if name == "DTLZ1" else np.linalg.norm(f, axis=1)


def assert_covers(name, f):
    # 300 points in a perfect pattern have an IGD of about 0.022 on the simplex, 0.03 on the sphere
    # and 0.0016 on the arc.
    limits = {"DTLZ1": (0.03, 0.1), "DTLZ5": (0.003, 0.02), "DTLZ6": (0.003, 0.02)}
    igd, hole = limits.get(name, (0.04, 0.15))
    distances = uncovered(f, true_front(name))
    assert np.median(radius(name, f)) < 1.002
    assert np.quantile(radius(name, f), 0.99) < 1.1
    assert distances.mean() < igd
    assert distances.max() < hole


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["DTLZ2", "DTLZ4", "DTLZ5", "DTLZ6"])
def test_textbook_dtlz_from_a_start_that_is_not_optimal(name, seed):
    f = solve(name, seed)
    assert_covers(name, f)
    assert radius(name, f).max() < 1.005


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DTLZ1", "DTLZ3"])
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The front has settled")
def test_textbook_dtlz_with_local_fronts(name):
    """There is a local front at about each whole g, and now and then a run stops on one."""
    fronts = [solve(name, seed) for seed in range(5)]
    levels = [round(np.median(radius(name, f))) for f in fronts]
    assert levels.count(1) >= 4
    for f, level in zip(fronts, levels, strict=True):
        assert_covers(name, f / level)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 1.0, -5.0])
def test_outliers_leave_a_curve_wherever_its_zero_lies(offset):
    def f(x):
        angle = x[0] * np.pi / 2
        return (1 + 1000 * bowl(x[1:])) * jnp.stack([jnp.cos(angle), jnp.sin(angle)]) + offset

    problem = Problem.from_function(f, jnp.full(6, 0.83), bounds=(0, 1))
    front = pareto_front(problem, jax.random.key(0), CAPACITY).trim()
    np.testing.assert_allclose(np.linalg.norm(front.f - offset, axis=1), 1, atol=0.02)


@pytest.mark.slow
def test_outliers_go_in_any_units():
    assert_covers("DTLZ6", solve("DTLZ6", 0, units=(1e-6, 1e5, 3)))


@pytest.mark.slow
@pytest.mark.optimised
def test_flat_parts_and_ends_of_a_surface_stay():
    grid = np.meshgrid(*[np.linspace(0, 1, 100) ** 3] * 2)
    truth = np.asarray(arms(*(axis.ravel() for axis in grid))).T
    distances = np.array([uncovered(solve("arms", seed), truth) for seed in range(21)])
    assert distances.mean(axis=1).max() < 0.03
    holes = distances.max(axis=1)  # two or three spacings; a lost arm leaves 0.8 or more
    assert np.median(holes) < 0.1 and holes.max() < 0.15
