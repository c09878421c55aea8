"""From a table's matrix to a front of linear classifiers."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax.tree_util import Partial
from scipy import sparse

from smgjax._front import Front
from smgjax._host import cache, stages
from smgjax._maths.status import Status
from smgjax._problem import inputs, many
from smgjax._problem.problem import Problem
from smgjax._run import identity, loop
from smgjax._run.checkpoint import Derived
from smgjax._solvers import pf_mg, pf_smg, run
from smgjax.algorithms import adaptive
from smgjax.fair import _objectives, _refinement, _whitening
from smgjax.fair._rates import CRITERIA, GAPS, counted
from smgjax.fair._rows import Examples, check_memory
from smgjax.fair._whitening import Whitened, Whitening

METHODS = ("auto", "pf-smg", "pf-mg")
_REACH = 10.0  # of the intercept: a group with one class would push it to infinity
_UNREFINED_SHARE = 1 / 3  # of the capacity, for the front of the smooth objectives


def _checksums(rows: Examples) -> str:
    X = (rows.X.data, rows.X.indices, rows.X.indptr) if sparse.issparse(rows.X) else rows.X
    weights = [rows.weights] if np.ptp(rows.weights) else []
    return identity.checksums((X, rows.positive, rows.codes, *weights))


def _batch(data: Whitened, part: slice) -> tuple[np.ndarray, ...]:
    """Rows and signs for `regularised_loss`, with weights of mean 1 unless all are equal."""
    weights = [data.weights[part] / data.weights[part].mean()] if np.ptp(data.weights) else []
    return data.rows[part], data.signs[part], *weights


def _centred_indicators(data: Whitened, among: np.ndarray) -> np.ndarray:
    """Columns whose products with a value for each row are its covariances with the groups, among
    some rows. For two groups, one column says it all."""
    present = np.unique(data.codes[among])
    member = data.codes[:, None] == present[len(present) == 2 :]
    shares = data.weights * among / (data.weights @ among)
    return shares[:, None] * (member - shares @ member)


def _stand_in(data: Whitened, criterion: str) -> tuple[Any, Any]:
    """The smooth objective that stands in for a criterion's gap, and its one row of data."""
    if criterion == "demographic-parity":  # whitened rows have mean zero
        parts = data.groups()
        sums = [np.einsum("i,ij", data.weights[p], data.rows[p], dtype=float) for p in parts]
        covariances = np.stack(sums[len(sums) == 2 :]) / data.weights.sum(dtype=float)
        return _objectives.parity, covariances.astype(data.rows.dtype)[None]
    classes = [counted(data.signs > 0, rate) for rate in GAPS[CRITERIA[criterion]]]
    centred = np.hstack([_centred_indicators(data, rows) for rows in classes])
    used = np.any(classes, axis=0)
    batch = data.rows, data.signs, centred.astype(data.rows.dtype)
    return _objectives.error_parity, tuple(part[used][None] for part in batch)


def _problem(data: Whitened, criterion: str, pooled: np.ndarray) -> Problem:
    loss: Any = Partial(_objectives.regularised_loss, data.ridge)
    if criterion == "group-loss":
        sets = [_batch(data, part) for part in data.groups()]
    else:
        stand_in, row = _stand_in(data, criterion)
        loss, sets = [loss, stand_in], [_batch(data, slice(None)), row]
    x0 = _models(pooled.astype(data.rows.dtype))
    lower, upper = ({"w": sign * np.inf, "b": x0["b"] + sign * _REACH} for sign in (-1, 1))
    region = _models(pooled - 1), _models(pooled + 1)
    return Problem.from_data(loss, sets, x0, bounds=(lower, upper), region=region)


def _models(x: np.ndarray) -> dict[str, np.ndarray]:
    return {"w": x[..., :-1], "b": x[..., -1]}


def values(problem: Problem, models: dict[str, np.ndarray]) -> jax.Array:
    x = inputs.as_array(inputs.points(models, problem.x0), problem.lower.dtype)
    with stages.on_host(problem):
        return many.values(problem._evaluator(), x)


def _solve(problem: Problem, starts: np.ndarray, method: str, seed: int, **options: Any) -> Front:
    key = jax.random.key(seed)
    if method != "auto":
        solver = pf_smg if method == "pf-smg" else pf_mg
        options.setdefault("max_points", options.pop("capacity"))
        return solver(problem, key, step_size=0.1, **options).trim()
    # Where fairness costs nothing, the loss is the same all along the front, to rounding. That is
    # the answer, and needs no second search in float64.
    on_host = {name: options.pop(name) for name in loop.Options._fields if name in options}
    algorithm = adaptive(problem, starts=_models(starts), **options)
    with warnings.catch_warnings():  # their remedies are none that a classifier has
        warnings.filterwarnings("ignore", "An arm of this|The front has settled|Rounding blurs")
        front = run(algorithm, key, **on_host).trim()
    if front.status != Status.BLURRED:
        return front
    is_spent = front.iterations >= algorithm.length
    status = Status.BUDGET_SPENT if is_spent else Status.CONVERGED
    return replace(front, status=jax.device_put(np.int32(status)))


def _front(
    data: Whitened,
    landmarks: np.ndarray,
    added: np.ndarray,
    criterion: str,
    method: str,
    seed: int,
    **options: Any,
) -> tuple[Front, int]:
    """The solver's front from the landmarks, with the `added` models and any refined ones; and the
    row of the first of those added, which is the plain model."""
    problem, added = _problem(data, criterion, landmarks[0]), added.astype(data.rows.dtype)
    front = _solve(problem, landmarks.astype(added.dtype), method, seed, **options)
    found, f = np.c_[front.x["w"], front.x["b"]], np.asarray(front.f)
    if method != "auto":
        added = added[:1]  # a published front gains the plain model alone
    elif criterion != "group-loss" and front.status != Status.INTERRUPTED:
        capacity = options["capacity"]
        unrefined = max(2, round(_UNREFINED_SHARE * capacity))
        kept = np.unique(np.linspace(0, len(f) - 1, unrefined).round().astype(int))
        room = capacity - unrefined - len(added)
        try:
            refined = _refinement.refine(data, landmarks[0], CRITERIA[criterion], room)
        except KeyboardInterrupt:
            front = replace(front, status=jnp.full_like(front.status, Status.INTERRUPTED))
        else:
            found, f = found[kept], f[kept]
            added = np.concatenate([added, refined], dtype=added.dtype)
    x, f = np.concatenate([added, found]), np.concatenate([values(problem, _models(added)), f])
    keep = np.ones(len(f), bool)
    if method == "auto":  # the landmarks are exact, and may beat a neighbour
        keep[len(added) :] = moocore.is_nondominated(f)[len(added) :]
    order = np.flatnonzero(keep)[np.argsort(f[keep, 0], kind="stable")]
    f, mask = jax.device_put((f[order], keep[order]))
    return replace(front, x=_models(x[order]), f=f, mask=mask), int(np.argmin(order))


@cache.our_objectives()
def train(
    rows: Examples,
    l2: float,
    criterion: str,
    method: str,
    seed: int,
    plain: np.ndarray | None = None,
    **options: Any,
) -> tuple[Front, int]:
    """The trimmed front, with float64 models of the inputs as they were given; and the row of the
    plain model. That has the weights `plain` and no intercept, or else the least pooled loss."""
    check_memory(*rows.X.shape)
    file, earlier = None, None
    if options.get("checkpoint") is not None:
        file = Derived(options["checkpoint"], f"{criterion} {float(l2)} {_checksums(rows)}")
        earlier = jax.tree.map(np.asarray, file.recall())
    # With another number of BLAS threads the basis may turn, and stored models would not fit it.
    whitening = Whitening(*earlier["whitening"]) if earlier else _whitening.learn(rows, l2)
    has_groups = rows.codes.any()
    data = _whitening.whiten(rows, whitening, jnp.result_type(float) if has_groups else float)
    landmarks = earlier["landmarks"] if earlier else _whitening.landmarks(data, criterion)
    if file is not None:
        derivation = {"whitening": tuple(whitening), "landmarks": landmarks}
        options["checkpoint"] = replace(file, derivation=derivation)
    added = landmarks if plain is None else np.vstack([whitening.model(plain), landmarks])
    if has_groups:
        front, row = _front(data, landmarks, added, criterion, method, seed, **options)
    else:
        loss = np.array([[_whitening.loss(added[0], data, None)[0]]])
        front, row = Front(_models(added[:1]), *jax.device_put((loss, np.ones(1, bool)))), 0
    models = whitening.undo(front.x)
    if plain is not None:  # free of the rounding of whitening and back
        models["w"][row], models["b"][row] = plain, 0
    return replace(front, x=models), row
