"""Whitened inputs, and the models that plain minimisation finds on them.

Whitening is a change of variables, with the penalty carried along, so the models are the same,
but the inputs' units and correlations cost nothing. A model is one vector, the intercept last.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from threadpoolctl import ThreadpoolController

from smgjax.fair._rates import logistic_loss
from smgjax.fair._rows import Examples, blocks

_LEAST_WEIGHT = 1e-30  # in float32, a group of lighter rows would weigh nothing at all


class Whitening(NamedTuple):
    """The inputs (X − mean) @ basis are white, and `ridge` is the penalty on each one's weight."""

    mean: np.ndarray
    basis: np.ndarray
    ridge: np.ndarray

    def model(self, w: np.ndarray) -> np.ndarray:
        """The model of the white inputs that gives the scores X @ w."""
        return np.r_[np.linalg.lstsq(self.basis, w, rcond=None)[0], w @ self.mean]

    def undo(self, models: dict[str, Any]) -> dict[str, np.ndarray]:
        """The same models, in float64, of the inputs as they were given."""
        w = np.asarray(models["w"], float) @ self.basis.T
        return {"w": w, "b": np.asarray(models["b"], float) - w @ self.mean}


class Whitened(NamedTuple):
    """Whitened rows in order of group, with their signs, groups and weights; and the penalties."""

    rows: np.ndarray
    signs: np.ndarray
    codes: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray

    def groups(self) -> list[slice]:
        edges = [0, *np.flatnonzero(np.diff(self.codes)) + 1, len(self.codes)]
        return list(map(slice, edges, edges[1:]))


def learn(rows: Examples, l2: float) -> Whitening:
    X, shares, width = rows.X, rows.weights / rows.weights.sum(), rows.X.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.sum([shares[part] @ block for part, block in blocks(X)], axis=0)
        centred = ((block - mean) * np.sqrt(shares[part, None]) for part, block in blocks(X))
        curvature = sum(block.T @ block for block in centred) + 5 * l2 * np.eye(width)
    if not np.isfinite(curvature).all():
        raise ValueError("X has values whose squares overflow: rescale its largest columns.")
    size = np.sqrt(np.diag(curvature) + 1e-20 * mean**2)
    size[size == 0] = 1
    factor = linalg.cholesky(curvature / size / size[:, None] + 1e-9 * np.eye(width))
    basis = linalg.solve_triangular(factor, np.eye(width)) / size[:, None]
    basis[np.diag(curvature) <= 1e-26 * mean**2] = 0  # no weight for an unpenalised constant
    ridge, turn = linalg.eigh(l2 * basis.T @ basis)
    return Whitening(mean=mean, basis=basis @ turn, ridge=ridge.clip(0))


def whiten(rows: Examples, whitening: Whitening, dtype: Any) -> Whitened:
    order = np.argsort(rows.codes, kind="stable")
    white = np.empty(rows.X.shape, dtype)
    for part, block in blocks(rows.X, order):
        white[part] = (block - whitening.mean) @ whitening.basis
    return Whitened(
        rows=white,
        signs=np.where(rows.positive[order], 1, -1).astype(dtype),
        codes=rows.codes[order],
        weights=rows.weights[order].clip(_LEAST_WEIGHT).astype(dtype),
        ridge=whitening.ridge.astype(dtype),
    )


def loss(x: np.ndarray, data: Whitened, softness: float | None) -> tuple[float, np.ndarray]:
    """A model's pooled loss, or a soft maximum over the groups; and its gradient."""
    sizes = np.bincount(data.codes, data.weights)
    margins = data.signs * (data.rows @ x[:-1].astype(data.rows.dtype) + x[-1])
    losses = np.bincount(data.codes, data.weights * logistic_loss(margins)) / sizes
    if softness is None:
        shares = sizes / sizes.sum()
        value = shares @ losses
    else:
        shares = special.softmax(losses / softness)
        value = softness * special.logsumexp(losses / softness)
    pull = -data.signs * data.weights * special.expit(-margins) * (shares / sizes)[data.codes]
    slope = pull.astype(data.rows.dtype) @ data.rows + data.ridge * x[:-1]
    return value + data.ridge @ x[:-1] ** 2 / 2, np.r_[slope, pull.sum()]


@cache
def _thread_pools() -> ThreadpoolController:
    """NumPy and SciPy each have a BLAS whose idle threads spin. Called by turns, they slow each
    other more than threads can gain on a matrix-vector product."""
    return ThreadpoolController().select(user_api="blas")


def landmarks(data: Whitened, criterion: str) -> np.ndarray:
    """The pooled model and, since a sample of a surface would miss it, the min-max model."""

    def minimise(start: np.ndarray, softness: float | None) -> np.ndarray:
        options = {"maxiter": 300, "gtol": 0, "ftol": 1e-10}
        given = (data, softness)
        with _thread_pools().limit(limits=1):
            return optimize.minimize(loss, start, given, "L-BFGS-B", jac=True, options=options).x

    pooled = minimise(np.zeros(data.rows.shape[1] + 1), None)
    if criterion != "group-loss" or data.codes[-1] < 2:
        return pooled[None]
    return np.stack([pooled, minimise(minimise(pooled, 1e-2), 1e-3)])
