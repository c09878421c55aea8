"""Two groups of many rows, with exact fronts by Newton's method on weighted sums in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline
from scipy.special import expit

from experiments.cases import Case, evenly
from smgjax import Problem


class Link(NamedTuple):
    """A row's loss from its score s and its label y: in JAX, and with two derivatives in NumPy."""

    loss: Callable[[Array, Array], Array]
    derivatives: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]


LINKS = {
    "logistic": Link(
        lambda s, y: jax.nn.softplus(-y * s),
        lambda s, y: (np.logaddexp(0, -y * s), -y * expit(-y * s), expit(s) * expit(-s)),
    ),
    "least squares": Link(
        lambda s, y: (s - y) ** 2, lambda s, y: ((s - y) ** 2, 2 * (s - y), np.full_like(s, 2))
    ),
    "Poisson": Link(
        lambda s, y: jnp.exp(s) - y * s, lambda s, y: (np.exp(s) - y * s, np.exp(s) - y, np.exp(s))
    ),
    # Geman and McClure's robust loss, which is bounded and not convex.
    "robust": Link(
        lambda s, y: 1 - 1 / (1 + (s - y) ** 2 / 4),
        lambda s, y: (
            1 - 4 / (4 + (s - y) ** 2),
            8 * (s - y) / (4 + (s - y) ** 2) ** 2,
            8 * (4 - 3 * (s - y) ** 2) / (4 + (s - y) ** 2) ** 3,
        ),
    ),
}


def groups(loss: str, rows: int, minority: float, n: int = 40) -> list[tuple[np.ndarray, ...]]:
    """Correlated inputs, and labels from a linear model that differs between the groups."""
    rng = np.random.default_rng(0)
    mixing = (np.eye(n) + 0.5 * rng.normal(size=(n, n)) / n**0.5).astype(np.float32)
    common, made = rng.normal(size=n), []
    for size in (rows - round(minority * rows), round(minority * rows)):
        X = rng.standard_normal((size, n), np.float32) @ mixing
        score = X @ ((common + 0.6 * rng.normal(size=n)) / n**0.5)
        if loss == "logistic":
            y = np.where(rng.random(size) < expit(score), 1, -1)
        elif loss == "Poisson":
            y = rng.poisson(np.exp(score / 2))
        else:
            y = score + 0.5 * rng.normal(size=size)
        made.append((X, y.astype(np.float32)))
    return made


def _exact_front(link: Link, data: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Each weighted sum starts from the last one's minimum. The front is smooth in the weight."""
    weights, values = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2, []
    data = [(X.astype(float), y) for X, y in data]
    x = np.linalg.lstsq(data[0][0][:10_000], data[0][1][:10_000])[0]
    for weight in weights:
        shares, step = (1 - weight, weight), np.inf
        while np.abs(step).max() > 1e-6:
            terms = [(X, *link.derivatives(X @ x, y)) for X, y in data]
            slope = sum(s * d1 @ X / len(X) for s, (X, _, d1, _) in zip(shares, terms, strict=True))
            hessians = [
                (X[:50_000].T * d2[:50_000]) @ X[:50_000] / len(d2[:50_000])
                for X, _, _, d2 in terms
            ]
            step = np.linalg.solve(np.tensordot(shares, hessians, 1), slope)
            x = x - step
        values.append([each.mean() for _, each, _, _ in terms])
    along = np.arange(len(values))
    return evenly(CubicSpline(along, values)(np.linspace(0, along[-1], 5000)))


def problem(loss: str, rows: int, minority: float, n: int = 40) -> Problem:
    def mean_loss(x: Array, batch: Any) -> Array:
        return jnp.mean(LINKS[loss].loss(batch[0] @ x, batch[1]))

    return Problem.from_data(mean_loss, groups(loss, rows, minority, n), jnp.zeros(n))


def case(loss: str, rows: int, minority: float, n: int = 40) -> Case:
    given = loss, rows, minority, n
    return Case(loss, problem(*given), _exact_front(LINKS[loss], groups(*given)))
