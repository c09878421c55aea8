"""Samplers whose expectations have closed forms, each with a true front found without smgjax."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize, stats

from experiments.cases import evenly
from smgjax import Problem

T = np.linspace(0, 1, 2001)


class Noisy(NamedTuple):
    name: str
    problem: Problem
    expected: Callable[[np.ndarray], np.ndarray]  # the true objectives of stacked points
    truth: np.ndarray


def regression(n: int = 200) -> Noisy:
    """Two linear regressions on the same random inputs. A few hundred draws overfit them."""
    weights = np.random.default_rng(0).normal(size=(2, n)) / n**0.5
    a, b = jnp.asarray(weights)

    def f(x: Array, key: Array) -> Array:
        z = jax.random.normal(key, (n + 2,))
        return (jnp.stack([z[:n] @ (x - a), z[:n] @ (x - b)]) + z[n:]) ** 2

    def expected(x: np.ndarray) -> np.ndarray:
        return 1 + np.sum((x[:, None] - weights) ** 2, axis=2)

    truth = evenly(expected(weights[0] + T[:, None] * (weights[1] - weights[0])))
    return Noisy("regression", Problem.from_sampler(f, jnp.zeros(n)), expected, truth)


def portfolio(n: int = 10, tail: float = 0.05) -> Noisy:
    """The mean loss of normal returns on the simplex, against the CVaR in Rockafellar and Uryasev's
    form. Its threshold is the last variable."""
    rng = np.random.default_rng(0)
    gain = np.linspace(0.02, 0.14, n)
    factor = np.c_[0.04 * rng.normal(size=(n, 3)), np.diag(np.linspace(0.04, 0.3, n))]

    def f(x: Array, key: Array) -> Array:
        loss = -(gain + factor @ jax.random.normal(key, (n + 3,))) @ x[:n]
        return jnp.stack([loss, x[n] + jax.nn.relu(loss - x[n]) / tail])

    def project(x: Array) -> Array:
        return jnp.append(optax.projections.projection_simplex(x[:n]), x[n])

    def expected(x: np.ndarray) -> np.ndarray:
        mean, spread = -x[:, :n] @ gain, np.linalg.norm(x[:, :n] @ factor, axis=1)
        z = (mean - x[:, n]) / spread
        return np.c_[mean, x[:, n] + spread * (stats.norm.pdf(z) + z * stats.norm.cdf(z)) / tail]

    def cvar(w: np.ndarray) -> float:
        return np.linalg.norm(w @ factor) * stats.norm.pdf(stats.norm.ppf(tail)) / tail - gain @ w

    w, values = np.full(n, 1 / n), []
    for target in np.linspace(gain[0], gain[-1], 300):
        limits = (
            optimize.LinearConstraint(np.ones(n), 1, 1),
            optimize.LinearConstraint(gain, target),
        )
        w = optimize.minimize(cvar, w, bounds=[(0, 1)] * n, constraints=limits, tol=1e-13).x
        values.append([-gain @ w, cvar(w)])
    problem = Problem.from_sampler(f, np.r_[np.full(n, 1 / n), 0], project=project)
    return Noisy("portfolio", problem, expected, evenly(np.array(values)))


def newsvendor(n: int = 5) -> Noisy:
    """The cost of unsold stock against that of unmet demand, which is exponential."""
    demand, waste, loss = np.linspace(20, 100, n), np.linspace(1, 2, n), np.linspace(4, 1, n)

    def f(x: Array, key: Array) -> Array:
        excess = x - demand * jax.random.exponential(key, (n,))
        return jnp.stack([waste @ jax.nn.relu(excess), loss @ jax.nn.relu(-excess)])

    def expected(x: np.ndarray) -> np.ndarray:
        unmet = demand * np.exp(-x / demand)
        return np.c_[(x - demand + unmet) @ waste, unmet @ loss]

    ratio = np.r_[0, np.geomspace(1e-3, 1e7, 4000)][:, None]  # each has its critical fractile
    truth = evenly(expected(np.minimum(demand * np.log1p(ratio * loss / waste), 200)))
    problem = Problem.from_sampler(f, jnp.full(n, 50.0), bounds=(0, 200))
    return Noisy("newsvendor", problem, expected, truth)


def concave(n: int = 4, noise: float = 0.2) -> Noisy:
    """Fonseca and Fleming's two wells, seen from a point that normal noise displaces."""
    centres, widening = np.outer([1, -1], np.ones(n)) / n**0.5, 1 + 2 * noise**2

    def f(x: Array, key: Array) -> Array:
        seen = x + noise * jax.random.normal(key, (n,))
        return 1 - jnp.exp(-jnp.sum((seen[None] - centres) ** 2, axis=1))

    def expected(x: np.ndarray) -> np.ndarray:
        return 1 - np.exp(-np.sum((x[:, None] - centres) ** 2, axis=2) / widening) / widening ** (
            n / 2
        )

    truth = evenly(expected((2 * T[:, None] - 1) * centres[0]))
    return Noisy(
        "concave", Problem.from_sampler(f, jnp.full(n, 0.5), bounds=(-2, 2)), expected, truth
    )


def broken(n: int = 5, noise: float = 0.3) -> Noisy:
    """ZDT3's five pieces, at the bottom of a bowl whose centre is noisy."""

    def ridge(t: Array, xp: object = jnp) -> Array:
        return 1 - t - t * xp.sin(10 * np.pi * t) / 2

    def f(x: Array, key: Array) -> Array:
        z = noise * jax.random.normal(key, (n,))
        return jnp.stack(
            [x[0] * (1 + z[0]), ridge(x[0]) + jnp.sum((x[1:] - x[0] / 2 - z[1:]) ** 2)]
        )

    def expected(x: np.ndarray) -> np.ndarray:
        bowl = np.sum((x[:, 1:] - x[:, :1] / 2) ** 2, axis=1) + (n - 1) * noise**2
        return np.c_[x[:, 0], ridge(x[:, 0], np) + bowl]

    truth = evenly(expected(np.linspace(0, 1, 20_001)[:, None] * np.r_[1, np.full(n - 1, 0.5)]))
    bounds = np.r_[0, np.full(n - 1, -2)], np.r_[1, np.full(n - 1, 2)]
    return Noisy(
        "broken", Problem.from_sampler(f, jnp.full(n, 0.5), bounds=bounds), expected, truth
    )


def skewed(n: int = 10, rare: float = 0.05) -> Noisy:
    """Two bowls whose centres now and then jump far one way. On most draws they lie a little the
    other way, and min-norm weights follow those."""
    centres = np.outer([0, 1], np.ones(n)) / n**0.5
    jumps = np.stack([np.cos(np.arange(n)), np.sin(np.arange(n))]) * 4 / n**0.5

    def f(x: Array, key: Array) -> Array:
        drawn = centres + jumps * (jax.random.bernoulli(key, rare, (2, n)).astype(x.dtype) - rare)
        return jnp.sum((x[None] - drawn) ** 2, axis=1)

    def expected(x: np.ndarray) -> np.ndarray:
        return np.sum((x[:, None] - centres) ** 2 + rare * (1 - rare) * jumps**2, axis=2)

    truth = evenly(expected(T[:, None] * centres[1]))
    return Noisy("skewed", Problem.from_sampler(f, jnp.zeros(n)), expected, truth)


def cases() -> Iterator[Noisy]:
    return (make() for make in (regression, portfolio, newsvendor, concave, broken, skewed))


def _scaled_risk(name: str, factor: Callable[[Array], Array]) -> Noisy:
    """Two bowls, of which one pays `factor(key)` x₁². The factor's mean is one, so the front has
    x₁ from 1/2 to 1/4, where draws that miss its tail would keep x₁ near 1/2."""

    def f(x: Array, key: Array) -> Array:
        risk = factor(key).astype(x.dtype) * x[1] ** 2
        return jnp.stack([x[0] ** 2, (1 - x[0]) ** 2 + risk]) + (x[1] - 0.5) ** 2

    def expected(x: np.ndarray) -> np.ndarray:
        return np.c_[x[:, 0] ** 2, (1 - x[:, 0]) ** 2 + x[:, 1] ** 2] + (x[:, 1:] - 0.5) ** 2

    truth = evenly(expected(np.c_[T, 0.5 / (1 + T)]))
    return Noisy(name, Problem.from_sampler(f, jnp.full(2, 0.5), bounds=(0, 1)), expected, truth)


def rare(probability: float = 1e-3) -> Noisy:
    """A loss of 1 / `probability`, with that probability."""
    return _scaled_risk(
        f"rare, p = {probability:g}",
        lambda key: jnp.where(jax.random.uniform(key) < probability, 1 / probability, 0),
    )


def lognormal(sigma: float = 2.0) -> Noisy:
    return _scaled_risk(
        f"lognormal, σ = {sigma:g}",
        lambda key: jnp.exp(sigma * jax.random.normal(key) - sigma**2 / 2),
    )
