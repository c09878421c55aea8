"""Problems for the accuracy benchmarks, each with a true front found without smgjax's solvers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from scipy.optimize import minimize
from scipy.special import expit

import smgjax
from smgjax import Problem
from smgjax.fair._objectives import DEFAULT_L2

UNITS = np.array([1e6, 1e-3])


class Case(NamedTuple):
    name: str
    problem: Problem
    truth: np.ndarray


def evenly(f: np.ndarray, points: int = 10_000) -> np.ndarray:
    """The non-dominated rows, resampled evenly by arc length. Jumps count as short steps."""
    f = moocore.filter_dominated(f)
    f = f[np.argsort(f[:, 0])]
    steps = np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1)
    along = np.r_[0, np.cumsum(np.where(steps > 0.02, 1e-12, steps))]
    return np.column_stack([np.interp(np.linspace(0, along[-1], points), along, c) for c in f.T])


def _weights(count: int) -> np.ndarray:
    """Weights from 0 to 1, denser towards the ends."""
    t = np.linspace(-3, 3, count - 2)
    return np.r_[0, expit(t + t**3 / 3), 1]


def logistic_front(data: Any, count: int = 801) -> np.ndarray:
    """The exact front of two groups' logistic losses, by Newton's method on weighted sums."""
    rows = np.c_[data.X, np.ones(len(data.X))] * np.where(data.y, 1.0, -1.0)[:, None]
    shares = np.stack([(data.groups == g) / np.sum(data.groups == g) for g in (0, 1)])
    ridge = DEFAULT_L2 * np.r_[np.ones(data.X.shape[1]), 0]
    x, values = np.zeros(rows.shape[1]), []
    for weight in _weights(count):
        share = np.array([weight, 1 - weight]) @ shares
        for _ in range(50):
            p = expit(-rows @ x)
            hessian = (rows.T * (share * p * (1 - p))) @ rows + np.diag(ridge)
            step = np.linalg.solve(hessian, ridge * x - (share * p) @ rows)
            x = x - step
            if np.abs(step).max() < 1e-9:
                break
        values.append(shares @ np.logaddexp(0, -rows @ x) + ridge @ x**2 / 2)
    return evenly(np.array(values))


def synthetic(noise: bool = True, names: Any = None) -> Iterator[Case]:
    for name in names or smgjax.problems.names():
        yield Case(name, smgjax.problems.get(name, noise=noise), smgjax.problems.true_front(name))


def logistic(names: Any) -> Iterator[Case]:
    for name in names:
        data = smgjax.fair.load(name)
        problem = smgjax.fair.group_logistic(data.X, data.y, data.groups)
        yield Case(name, problem, logistic_front(data))


def rescaled(case: Case) -> Case:
    """The same case with its objectives multiplied by `UNITS`."""

    problem, source = case.problem, case.problem.source

    def times(factor: Any, f: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *args: f(*args) * jnp.asarray(factor)

    if source.rows:
        source = source.of(list(map(times, UNITS, source.losses)), source.data, problem.x0)
    else:
        source = source.of(times(UNITS, source.f), times(UNITS, source.ranking), None, problem.x0)
    return Case(case.name, replace(problem, source=source), case.truth * UNITS)


def _quadratics(hessians: Array, centres: Array, x: Array) -> Array:
    return jnp.einsum("ki,kij,kj->k", x[None] - centres, hessians, x[None] - centres) / 2


def quadratics(n: int = 50, condition: float = 1000) -> Case:
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    hessians = turns * np.geomspace(1, condition, n) @ turns.mT
    centres = rng.normal(size=(2, n))
    weights = np.c_[_weights(2001), 1 - _weights(2001)]
    pulls = weights @ np.einsum("kij,kj->ki", hessians, centres)
    x = np.linalg.solve(np.einsum("wk,kij->wij", weights, hessians), pulls[..., None])[..., 0]
    offsets = x[:, None] - centres
    truth = np.einsum("wki,kij,wkj->wk", offsets, hessians, offsets) / 2
    f = Partial(_quadratics, jnp.asarray(hessians), jnp.asarray(centres))
    return Case("quadratics", Problem.from_function(f, jnp.zeros(n)), evenly(truth))


def far_basin(width: float = 0.08) -> Case:
    """ZDT1's front lies in a narrow well, far from the start, whose own basin has a worse one."""

    def f(x: Array) -> Array:
        near, far = 0.5 + jnp.sum((x[1:] - 0.15) ** 2), jnp.sum((x[1:] - 0.8) ** 2) / 2 / width**2
        g = 1 + jnp.minimum(near, far)
        return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])

    t = np.linspace(0, 1, 2001)
    problem = Problem.from_function(f, jnp.full(4, 0.3), bounds=(0, 1))
    return Case("far basin", problem, evenly(np.c_[t**2, 1 - t]))


def ripples(n: int = 6) -> Case:
    """ZDT1's front lies at the bottom of a bowl with fine ripples, which follow no axis."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n - 1, n - 1)))[0].astype("f4")

    def f(x: Array) -> Array:
        z = rotation @ (x[1:] - 0.4 - 0.2 * x[0])
        g = 1 + jnp.sum(z**2 + 0.01 * (1 - jnp.cos(200 * z)))
        return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])

    t = np.linspace(0, 1, 2001)
    problem = Problem.from_function(f, jnp.full(n, 0.9), bounds=(0, 1))
    return Case("ripples", problem, evenly(np.c_[t**2, 1 - t]))


def sampler() -> Case:
    """Bowls around two noisy centres. Their sample averages are bowls around the sample means."""

    def f(x: Array, key: Array) -> Array:
        centres = jnp.array([[0.0], [1.0]]) + jax.random.normal(key, (2, 5))
        return jnp.sum((x - centres) ** 2, axis=1)

    problem = Problem.from_sampler(f, jnp.zeros(5), samples=512)
    a, b = -np.asarray(problem.jacobian(problem.x0)) / 2
    x = a + np.linspace(0, 1, 2001)[:, None] * (b - a)
    return Case("sampler, fixed sample", problem, evenly(np.asarray(jax.vmap(problem.value)(x))))


def _zdt(name: str) -> Case:
    def f(x: Array) -> Array:
        if name == "ZDT4":
            g = 91 + jnp.sum(x[1:] ** 2 - 10 * jnp.cos(4 * jnp.pi * x[1:]))
            return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])
        first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
        g = 1 + 9 * jnp.mean(x[1:]) ** 0.25
        return jnp.stack([first, g * (1 - (first / g) ** 2)])

    t = np.linspace(0, 1, 20_001)
    if name == "ZDT4":
        bounds, truth = (np.r_[0, [-5] * 9], np.r_[1, [5] * 9]), np.c_[t**2, 1 - t]
    else:
        first = 1 - np.exp(-4 * t) * np.sin(6 * np.pi * t) ** 6
        bounds, truth = (0, 1), np.c_[first, 1 - first**2]
    return Case(name, Problem.from_function(f, jnp.full(10, 0.3), bounds=bounds), evenly(truth))


def _refined(f: Callable[[Array], Array], lower: Any, upper: Any) -> np.ndarray:
    """A front in a few variables by brute force: ever finer clouds around the best points."""
    rng, many = np.random.default_rng(0), jax.jit(jax.vmap(f))
    x = rng.uniform(lower, upper, (200_000, len(lower)))
    for radius in np.geomspace(0.1, 1e-4, 16):
        best = x[moocore.is_nondominated(np.asarray(many(x), float))][:100_000]
        cloud = best[rng.integers(len(best), size=200_000 - len(best))]
        cloud += (
            radius
            * (upper - lower)
            * rng.normal(size=cloud.shape)
            * (rng.random(cloud.shape) < 0.6)
        )
        x = np.clip(np.r_[best, cloud], lower, upper)
    return evenly(np.asarray(many(x), float))


def _kursawe(x: Array) -> Array:
    first = jnp.sum(-10 * jnp.exp(-0.2 * jnp.sqrt(x[:-1] ** 2 + x[1:] ** 2)))
    return jnp.stack([first, jnp.sum(jnp.abs(x) ** 0.8 + 5 * jnp.sin(x**3))])


def _truss(x: Array) -> Array:
    """The volume of a four-bar truss, and how far its joint moves."""
    root = np.sqrt(2.0)
    volume = 200 * (2 * x[0] + root * x[1] + root * x[2] + x[3])
    return jnp.stack([volume, 0.01 * (2 / x[0] + 2 * root / x[1] - 2 * root / x[2] + 2 / x[3])])


def portfolio(n: int = 20) -> Case:
    """Variance against negated return, on the simplex."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(n, 4)) * 0.1
    risk, gain = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n)), rng.uniform(0, 0.2, n)
    x, values = np.full(n, 1 / n), []
    for target in np.linspace(gain.min(), gain.max(), 400):
        limits = [
            {"type": "eq", "fun": lambda v: v.sum() - 1},
            {"type": "ineq", "fun": lambda v, t=target: gain @ v - t},
        ]
        x = minimize(
            lambda v: v @ risk @ v,
            x,
            jac=lambda v: 2 * risk @ v,
            bounds=[(0, 1)] * n,
            constraints=limits,
            tol=1e-14,
        ).x
        values.append([x @ risk @ x, -gain @ x])
    problem = Problem.from_function(
        lambda v: jnp.stack([v @ risk @ v, -v @ gain]),
        jnp.full(n, 1 / n),
        project=optax.projections.projection_simplex,
    )
    return Case("portfolio", problem, evenly(np.array(values)))


def others() -> Iterator[Case]:
    """Problems of other kinds than the paper's."""
    yield from map(_zdt, ("ZDT4", "ZDT6"))
    root = np.sqrt(2.0)
    for name, f, lower, upper in (
        ("Kursawe", _kursawe, np.full(3, -5.0), np.full(3, 5.0)),
        ("truss", _truss, np.array([1, root, root, 1]), np.full(4, 3.0)),
    ):
        problem = Problem.from_function(f, (lower + 2 * upper) / 3, bounds=(lower, upper))
        yield Case(name, problem, _refined(f, lower, upper))
    yield portfolio()
