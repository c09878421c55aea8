"""From a table's matrix to a front of linear classifiers.

The solver works on whitened inputs. That is a change of variables, with the penalty carried along,
so the models are the same, but the inputs' units and correlations cost nothing.
"""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax.tree_util import Partial
from scipy import linalg, optimize, sparse, special
from threadpoolctl import ThreadpoolController

from smgjax._front import Front
from smgjax._host import memory
from smgjax._problem.problem import Problem
from smgjax._run import identity
from smgjax._run.checkpoint import Derived
from smgjax._run.solvers import pareto_front, pf_mg, pf_smg, values
from smgjax.fair import _objectives
from smgjax.fair._rates import blocks, logistic_loss

METHODS = ("auto", "pf-smg", "pf-mg")
_REACH = 10.0  # of the intercept: a group with one class would push it to infinity


class Table(NamedTuple):
    X: Any
    positive: np.ndarray
    codes: np.ndarray  # of the groups

    def checksums(self) -> str:
        X = (self.X.data, self.X.indices, self.X.indptr) if sparse.issparse(self.X) else self.X
        return identity.checksums((X, self.positive, self.codes))


class Whitening(NamedTuple):
    """The inputs (X − mean) @ basis are white, and `ridge` is the penalty on each one's weight."""

    mean: np.ndarray
    basis: np.ndarray
    ridge: np.ndarray


class Whitened(NamedTuple):
    """Whitened rows in order of group, with their signs and the weights' penalties."""

    rows: np.ndarray
    signs: np.ndarray
    codes: np.ndarray
    ridge: np.ndarray

    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        cuts = np.flatnonzero(np.diff(self.codes)) + 1
        return list(zip(np.split(self.rows, cuts), np.split(self.signs, cuts), strict=True))


def _whitening(X: Any, l2: float) -> Whitening:
    count, width = X.shape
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
    return Whitening(mean=mean, basis=basis @ turn, ridge=ridge.clip(0))


def _whiten(table: Table, whitening: Whitening) -> Whitened:
    order, dtype = np.argsort(table.codes, kind="stable"), jnp.result_type(float)
    rows = np.empty(table.X.shape, dtype)
    for part, block in blocks(table.X, order):
        rows[part] = (block - whitening.mean) @ whitening.basis
    signs = np.where(table.positive[order], 1, -1).astype(dtype)
    return Whitened(rows, signs, codes=table.codes[order], ridge=whitening.ridge.astype(dtype))


def _loss(x: np.ndarray, data: Whitened, softness: float | None) -> tuple[float, np.ndarray]:
    """The pooled loss of a model, intercept last, or a soft maximum over the groups; and its
    gradient."""
    sizes = np.bincount(data.codes)
    margins = data.signs * (data.rows @ x[:-1].astype(data.rows.dtype) + x[-1])
    losses = np.bincount(data.codes, logistic_loss(margins)) / sizes
    if softness is None:
        shares = sizes / sizes.sum()
        value = shares @ losses
    else:
        shares = special.softmax(losses / softness)
        value = softness * special.logsumexp(losses / softness)
    pull = -data.signs * special.expit(-margins) * (shares / sizes)[data.codes]
    slope = pull.astype(data.rows.dtype) @ data.rows + data.ridge * x[:-1]
    return value + data.ridge @ x[:-1] ** 2 / 2, np.r_[slope, pull.sum()]


@cache
def _thread_pools() -> ThreadpoolController:
    """NumPy and SciPy each have a BLAS whose idle threads spin. Called by turns, they slow each
    other more than threads can gain on a matrix-vector product."""
    return ThreadpoolController().select(user_api="blas")


def _landmarks(data: Whitened, criterion: str) -> np.ndarray:
    """The pooled model and, since a sample of a surface would miss it, the min-max model."""

    def minimise(start: np.ndarray, softness: float | None) -> np.ndarray:
        options = {"maxiter": 300, "gtol": 1e-6, "ftol": 1e-10}
        given = (data, softness)
        with _thread_pools().limit(limits=1):
            return optimize.minimize(_loss, start, given, "L-BFGS-B", jac=True, options=options).x

    pooled = minimise(np.zeros(data.rows.shape[1] + 1), None)
    if criterion != "group-loss" or data.codes[-1] < 2:
        return pooled[None]
    return np.stack([pooled, minimise(minimise(pooled, 1e-2), 1e-3)])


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


def _solve(
    data: Whitened, landmarks: np.ndarray, criterion: str, method: str, seed: int, **options: Any
) -> Front:
    starts, key = _models(landmarks.astype(data.rows.dtype)), jax.random.key(seed)
    if data.codes[-1] == 0:  # one group
        loss = np.array([[_loss(landmarks[0], data, None)[0]]], data.rows.dtype)
        return Front(starts, jax.device_put(loss), jax.device_put(np.ones(1, bool)))
    problem = _problem(data, criterion, landmarks[0])
    if method != "auto":
        solver = pf_smg if method == "pf-smg" else pf_mg
        options.setdefault("max_points", options.pop("capacity"))
        return solver(problem, key, step_size=0.1, **options).trim()
    with warnings.catch_warnings():  # its remedy is an option that a classifier does not have
        warnings.filterwarnings("ignore", "An arm of this front")
        front = pareto_front(problem, key, starts=starts, **options).trim()
    if len(landmarks) == 1:
        return front
    kept = (starts, values(problem, starts))  # thinning may have dropped them
    x, f = jax.tree.map(lambda *a: np.concatenate(a), (front.x, front.f), kept)
    return replace(front, x=x, f=f, mask=moocore.is_nondominated(f)).trim()


def train(table: Table, l2: float, criterion: str, method: str, seed: int, **options: Any) -> Front:
    """The trimmed front, with float64 models of the inputs as they were given."""
    count, width = table.X.shape
    memory.require({"Use fewer rows or columns.": 8 * count * width + 64 * width**2})
    file, earlier = None, None
    if options.get("checkpoint") is not None:
        file = Derived(options["checkpoint"], f"{criterion} {float(l2)} {table.checksums()}")
        earlier = jax.tree.map(np.asarray, file.recall())
    # With another number of BLAS threads the basis may turn, and stored models would not fit it.
    whitening = Whitening(*earlier["whitening"]) if earlier else _whitening(table.X, l2)
    data = _whiten(table, whitening)
    landmarks = earlier["landmarks"] if earlier else _landmarks(data, criterion)
    if file is not None:
        derivation = {"whitening": tuple(whitening), "landmarks": landmarks}
        options["checkpoint"] = replace(file, derivation=derivation)
    front = _solve(data, landmarks, criterion, method, seed, **options)
    w = np.asarray(front.x["w"], float) @ whitening.basis.T
    return replace(front, x={"w": w, "b": np.asarray(front.x["b"], float) - w @ whitening.mean})
