"""Objectives that set groups of rows against each other."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from smgjax._problem.problem import Problem

DEFAULT_L2 = 1e-3
SHARPNESS = 8.0  # of the smoothed min(0, s)

Model = dict[str, Array]


def group_logistic(
    X: ArrayLike, y: ArrayLike, groups: ArrayLike, *, l2: float = DEFAULT_L2
) -> Problem:
    """One regularised logistic loss for each group, all of the same linear classifier.

    With s = 2y - 1, objective i is

        mean over the rows a of group i of log(1 + exp(-s (w·a + b)))  +  (l2 / 2) ‖w‖².

    Args:
        X: Inputs, shape (rows, features).
        y: Labels, 0 or 1.
        groups: Each row's group, as a code 0, 1, ..., m - 1. Code i gives objective i.
        l2: The weight of the penalty, which leaves the intercept free.

    Returns:
        A problem in the variables ``{"w": (features,), "b": ()}``, which start at zero.

    Example:
        >>> problem = group_logistic([[1.0], [-1.0], [2.0]], [1, 0, 0], [0, 0, 1])
        >>> values = problem.value({"w": jnp.ones(1), "b": jnp.zeros(())})
        >>> [round(v, 3) for v in values.tolist()]
        [0.314, 2.127]
    """
    try:
        with np.errstate(over="ignore"):  # reported below, as values that are not finite
            X = np.asarray(X, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise ValueError("X must be a dense numeric array; encode any text columns") from error
    y, groups = np.asarray(y), np.asarray(groups)
    if X.ndim != 2 or not len(X):
        raise ValueError(f"X must have shape (rows, features) with at least one row, got {X.shape}")
    if not y.shape == groups.shape == (len(X),):
        raise ValueError(
            f"y and groups need one entry for each of the {len(X)} rows of X, "
            f"got shapes {y.shape} and {groups.shape}"
        )
    if not np.isfinite(X).all():
        raise ValueError(f"X has values that are not finite in {X.dtype}; drop or replace them")
    if not np.isin(y, (0, 1)).all():
        raise ValueError("y must hold only 0 and 1; for the labels -1 and +1, pass y > 0")
    recode = "np.unique(groups, return_inverse=True)[1] gives such codes"
    if groups.dtype.kind not in "biu" or groups.min() < 0:
        raise ValueError(f"groups must be integer codes 0, 1, ..., m - 1; {recode}")
    codes = np.unique(groups)
    missing = np.flatnonzero(codes != np.arange(len(codes)))
    if missing.size:
        raise ValueError(f"group {missing[0]} is empty: codes must run from 0 unbroken; {recode}")
    if not 0 <= l2 < np.inf:
        raise ValueError(f"l2 must be finite and at least 0, got {l2}")

    signs = np.where(y == 1, 1, -1).astype(X.dtype)
    data = [(X[groups == code], signs[groups == code]) for code in codes]
    x0 = {"w": np.zeros(X.shape[1], X.dtype), "b": np.zeros((), X.dtype)}
    return Problem.from_data(Partial(regularised_loss, np.asarray(l2, X.dtype)), data, x0)


def _score(x: Model, rows: Array) -> Array:
    return jnp.matmul(rows, x["w"], precision="highest") + x["b"]


def regularised_loss(l2: Array, x: Model, batch: tuple[Array, ...]) -> Array:
    """The mean logistic loss of (rows, signs) or (rows, signs, weights), plus a penalty of weight
    `l2`, or one per input."""
    rows, signs, *weights = batch
    losses = logistic(signs * _score(x, rows))
    return jnp.mean(losses * weights[0] if weights else losses) + jnp.sum(l2 * x["w"] ** 2) / 2


def _largest_square(values: Array) -> Array:
    """A smooth maximum of the squares, their 4-norm, which is zero when they all are."""
    squares = values**2
    top = lax.stop_gradient(squares.max())
    ratios = jnp.where(top > 0, squares / jnp.where(top > 0, top, 1), 1)
    return top * jnp.sum(ratios**4) ** 0.25


def parity(x: Model, batch: Array) -> Array:
    """The squared covariance of score and group. The score is linear, so `batch` is one row: the
    inputs' covariance with each group, shape (1, groups, features). It is never sampled."""
    return _largest_square(jnp.matmul(batch[0], x["w"], precision="highest"))


def error_parity(x: Model, batch: tuple[Array, Array, Array]) -> Array:
    """The squared covariance of a smoothed min(0, margin) and group, within one class or each.

    `batch` holds all those rows, their signs and their centred group indicators as its one row:
    on a sample, a squared mean has a biased gradient and the wrong curvature.
    """
    rows, signs, centred = (a[0] for a in batch)
    shortfalls = logistic(SHARPNESS * signs * _score(x, rows)) / -SHARPNESS
    return _largest_square(jnp.matmul(shortfalls, centred, precision="highest"))


@jax.custom_jvp
def logistic(margin: Array) -> Array:
    """log(1 + exp(-margin)) without overflow; faster on a CPU than ``jax.nn.softplus``."""
    return jnp.maximum(-margin, 0) + jnp.log1p(jnp.exp(-jnp.abs(margin)))


@logistic.defjvp
def _logistic_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Autodiff through max and abs is wrong at margin 0, which is every row's margin at x = 0.
    return logistic(primals[0]), -jax.nn.sigmoid(-primals[0]) * tangents[0]
