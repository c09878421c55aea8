"""From a table's matrix to a front of linear classifiers.

The solver works on whitened inputs. That is a change of variables, with the penalty carried along,
so the models are the same, but the inputs' units and correlations cost nothing.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax.tree_util import Partial
from scipy import linalg, optimize, special

from smgjax._front import Front
from smgjax._host import memory
from smgjax._problem.problem import Problem
from smgjax._run.solvers import pareto_front, pf_mg, pf_smg
from smgjax._search import loop
from smgjax.fair import _objectives
from smgjax.fair._rates import blocks

METHODS = ("auto", "pf-smg", "pf-mg")
_REACH = 10.0  # of the intercept: a group with one class would push it to infinity


class Whitened(NamedTuple):
    """Rows (X − mean) @ basis in order of group, with their signs and the weights' penalties."""

    rows: np.ndarray
    signs: np.ndarray
    codes: np.ndarray
    ridge: np.ndarray
    mean: np.ndarray
    basis: np.ndarray

    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        cuts = np.flatnonzero(np.diff(self.codes)) + 1
        return list(zip(np.split(self.rows, cuts), np.split(self.signs, cuts), strict=True))


def whiten(X: Any, positive: np.ndarray, codes: np.ndarray, l2: float) -> Whitened:
    count, width = X.shape
    memory.require({"Use fewer rows or columns.": 8 * count * width + 64 * width**2})
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sum(block.sum(axis=0) for _, block in blocks(X)) / count
        centred = (block - mean for _, block in blocks(X))
        curvature = sum(block.T @ block for block in centred) / count + 5 * l2 * np.eye(width)
    if not np.isfinite(curvature).all():
        raise ValueError("X has values whose squares overflow: rescale its largest columns.")
    size = np.sqrt(np.diag(curvature) + 1e-20 * mean**2)
    size[size == 0] = 1
    factor = linalg.cholesky(curvature / size / size[:, None] + 1e-9 * np.eye(width))
    basis = linalg.solve_triangular(factor, np.eye(width)) / size[:, None]
    basis[np.diag(curvature) <= 1e-26 * mean**2] = 0  # no weight for an unpenalised constant
    ridge, turn = linalg.eigh(l2 * basis.T @ basis)
    basis, order, dtype = basis @ turn, np.argsort(codes, kind="stable"), jnp.result_type(float)
    rows = np.empty((count, width), dtype)
    for part, block in blocks(X, order):
        rows[part] = (block - mean) @ basis
    signs = np.where(positive[order], 1, -1).astype(dtype)
    return Whitened(rows, signs, codes[order], ridge.clip(0).astype(dtype), mean, basis)


def _landmark(data: Whitened, start: np.ndarray, softness: float | None) -> np.ndarray:
    """The model, intercept last, of least pooled loss, or of least soft maximum over the groups."""
    sizes = np.bincount(data.codes)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = data.signs * (data.rows @ x[:-1].astype(data.rows.dtype) + x[-1])
        losses = np.bincount(data.codes, np.logaddexp(0, -margins)) / sizes
        if softness is None:
            shares = sizes / sizes.sum()
            value = shares @ losses
        else:
            shares = special.softmax(losses / softness)
            value = softness * special.logsumexp(losses / softness)
        pull = -data.signs * special.expit(-margins) * (shares / sizes)[data.codes]
        slope = pull.astype(data.rows.dtype) @ data.rows + data.ridge * x[:-1]
        return value + data.ridge @ x[:-1] ** 2 / 2, np.r_[slope, pull.sum()]

    options = {"maxiter": 300, "gtol": 1e-6, "ftol": 1e-10}
    return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def _centred_indicators(codes: np.ndarray) -> np.ndarray:
    """A column for each group that has rows; for two groups, one says it all."""
    present = np.unique(codes)
    member = codes[:, None] == present[len(present) == 2 :]
    return member - member.mean(axis=0, dtype=np.float32)


def _problem(data: Whitened, criterion: str, pooled: np.ndarray) -> Problem:
    loss: Any = Partial(_objectives.regularised_loss, data.ridge)
    sets: list[Any] = data.groups()
    if criterion == "demographic-parity":  # whitened rows have mean zero
        sums = np.stack([rows.sum(axis=0, dtype=float) for rows, _ in sets[len(sets) == 2 :]])
        sets = [(data.rows, data.signs), (sums / len(data.rows)).astype(data.rows.dtype)[None]]
        loss = [loss, _objectives.parity]
    elif criterion == "equal-opportunity":
        chosen = data.signs > 0
        positives = data.rows[chosen][None], _centred_indicators(data.codes[chosen])[None]
        loss, sets = [loss, _objectives.opportunity], [(data.rows, data.signs), positives]
    x0 = _models(pooled.astype(data.rows.dtype))
    lower, upper = ({"w": sign * np.inf, "b": x0["b"] + sign * _REACH} for sign in (-1, 1))
    region = _models(pooled - 1), _models(pooled + 1)
    return Problem.from_data(loss, sets, x0, bounds=(lower, upper), region=region)


def _models(x: np.ndarray) -> dict[str, np.ndarray]:
    return {"w": x[..., :-1], "b": x[..., -1]}


def train(data: Whitened, criterion: str, method: str, seed: int, **options: Any) -> Front:
    """The trimmed front, with float64 models of the inputs as they were given."""
    landmarks = [_landmark(data, np.zeros(data.rows.shape[1] + 1), None)]
    groups, key = data.codes[-1] + 1, jax.random.key(seed)
    if criterion == "group-loss" and groups > 2:  # a sample of a surface misses its min-max point
        landmarks.append(_landmark(data, _landmark(data, landmarks[0], 1e-2), 1e-3))
    starts = _models(np.array(landmarks, data.rows.dtype))
    if groups == 1:
        w, b = starts["w"], starts["b"]
        loss = (
            np.logaddexp(0, -data.signs * (data.rows @ w[0] + b)).mean()
            + data.ridge @ w[0] ** 2 / 2
        )
        front = Front(starts, jax.device_put(np.array([[loss]])), jax.device_put(np.ones(1, bool)))
    elif method != "auto":
        solver = pf_smg if method == "pf-smg" else pf_mg
        options.setdefault("max_points", options.pop("capacity"))
        front = solver(
            _problem(data, criterion, landmarks[0]), key, step_size=0.1, **options
        ).trim()
    else:
        problem = _problem(data, criterion, landmarks[0])
        front = pareto_front(problem, key, starts=starts, **options).trim()
        if len(landmarks) > 1:  # thinning may have dropped them
            x, f = jax.tree.map(
                lambda *a: np.concatenate(a),
                (front.x, front.f),
                (starts, loop.values(problem, np.c_[starts["b"], starts["w"]])),
            )
            front = replace(front, x=x, f=f, mask=moocore.is_nondominated(f)).trim()
    w = np.asarray(front.x["w"], float) @ data.basis.T
    return replace(front, x={"w": w, "b": np.asarray(front.x["b"], float) - w @ data.mean})
