"""Measures of a front's quality, computed in float64 NumPy.

A front is a `Front`, whose padding is dropped; an array of shape (points, objectives); or a data
frame or a dict with a column for each objective. Objectives are matched by name, and where one side
has none by position. They are minimised, but for those that a `Front` in the same call maximises:
the other arguments are then in its signs.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike

from smgjax._decision.table import objective_names
from smgjax._front import Front
from smgjax._problem.names import Objectives, labels

__all__ = ["delta", "gamma", "hypervolume", "igd", "performance_profile", "purity"]

Points = Front | ArrayLike | Mapping[str, ArrayLike]
_MOST_FOR_HYPERVOLUME = 31  # objectives: moocore's limit


def purity(fronts: Sequence[Points]) -> np.ndarray:
    """For each front, the share of its points that no point of any of the fronts dominates.

    Higher is better. A point found by several fronts counts for each of them. Fronts that are
    all far from the truth can still score 1, so report `igd` too.

    >>> purity([[[0, 2], [2, 0]], [[1, 1], [3, 0]]]).tolist()
    [1.0, 0.5]
    """
    if not _is_list_of_fronts(fronts):
        raise ValueError("purity compares fronts: pass a non-empty list, as in purity([a, b]).")
    each, objectives = _together(_numbered(fronts, "fronts"))
    kept = moocore.is_nondominated(
        np.concatenate(each), maximise=_maximised(objectives), keep_weakly=True
    )
    ends = np.cumsum([len(f) for f in each])
    return np.array([part.mean() for part in np.split(kept, ends[:-1])])


def gamma(front: Points, reference: Points | Sequence[Points]) -> float:
    """Γ, the largest hole along any objective, in that objective's units. Lower is better.

    The two extreme points of ``reference`` are added first, so a missing end counts as a hole.
    ``reference`` is a front, or a list of fronts that stands for their non-dominated union.

    >>> gamma([[0, 4], [1, 3]], reference=[[0, 4], [4, 0]])
    3.0
    """
    return float(_holes(front, reference).max())


def delta(front: Points, reference: Points | Sequence[Points]) -> float:
    """Δ, the unevenness of a front: 0 if it is equally spaced and reaches both extreme points.

    With holes d[0], ..., d[M] along one objective as in `gamma`, and d̄ the mean of the inner
    ones, Δ is the largest over the objectives of

        (d[0] + d[M] + Σ |d[j] - d̄|) / (d[0] + d[M] + (M - 1) d̄),    j = 1, ..., M - 1.

    >>> delta([[0, 4], [1, 3], [4, 0]], reference=[[0, 4], [4, 0]])
    0.5
    """
    holes = _holes(front, reference)
    inner, total = holes[1:-1], holes.sum(axis=0)
    uneven = np.abs(inner - inner.sum(axis=0) / max(len(inner), 1)).sum(axis=0)
    return float(np.max((holes[0] + holes[-1] + uneven) / np.where(total > 0, total, 1)))


def igd(front: Points, reference: Points | Sequence[Points]) -> float:
    """The mean distance from a reference point to the nearest point of the front.

    Lower is better. Each objective is first scaled by its range on ``reference``, unless it is
    constant there. ``reference`` is as in `gamma`.

    >>> igd([[0, 10]], reference=[[0, 10], [0, 30]])
    0.5
    """
    f, truth, _ = _pair(front, reference)
    low, span = _scale(truth)
    return float(moocore.igd((f - low) / span, ref=(truth - low) / span))


def hypervolume(front: Points, reference_point: ArrayLike | Mapping[str, float]) -> float:
    """The volume that the front dominates, up to ``reference_point``. Higher is better.

    That has a number for each objective: in their order, or by name in a dict or a Series.

    >>> hypervolume([[1, 2], [2, 1]], [3, 3])
    3.0
    """
    (f,), objectives = _together({"front": front})
    corner, names = _values(reference_point, "reference_point", objectives)
    if names is not None:
        corner = corner[
            ..., objectives.columns_in(Objectives("reference_point", len(names), names))
        ]
    if corner.shape != f.shape[1:] or not np.isfinite(corner).all():
        raise ValueError(
            f"reference_point must be {f.shape[1]} finite numbers, one for each objective, "
            f"not {corner}."
        )
    if len(corner) > _MOST_FOR_HYPERVOLUME:
        raise ValueError(
            f"The exact hypervolume is computed for at most {_MOST_FOR_HYPERVOLUME} objectives, "
            f"and this front has {len(corner)}. Compare such fronts by igd or purity."
        )
    return float(moocore.hypervolume(f, ref=corner, maximise=_maximised(objectives)))


def performance_profile(costs: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The performance profiles of Dolan and Moré, from costs of shape (problems, solvers).

    A lower cost is better and ``inf`` marks a failure; for Purity, pass 1 / Purity.

    Returns:
        ``ratios`` and ``shares``: solver s is within a factor ``ratios[i]`` of the best solver
        on a fraction ``shares[i, s]`` of the problems. The ratios rise from 1 and include every
        one at which a profile steps up.

    >>> ratios, shares = performance_profile([[1, 2], [3, 3]])
    >>> ratios.tolist(), shares.tolist()
    ([1.0, 2.0], [[1.0, 0.5], [1.0, 1.0]])
    """
    table = np.asarray(costs, dtype=float)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"costs must be a non-empty (problems, solvers) table, not {table.shape}.")
    if not (table >= 0).all():
        raise ValueError("costs must not be negative or NaN; mark a failed run with inf.")
    best = table.min(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(np.isinf(table), np.inf, np.where(table == best, 1, table / best))
    ratios = np.union1d([1.0], ratio[np.isfinite(ratio)])
    return ratios, (ratio <= ratios[:, None, None]).mean(axis=1)


def _values(
    given: Any, what: str, known: Objectives | None = None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Values with the objectives along the last axis, and any names of those. A data frame or a
    Series that has all the `known` ones may have more columns, as that of `to_pandas` does."""
    names = labels(given)
    if names and known and known.maximize is not None and not isinstance(given, Mapping):
        wanted = tuple(objective_names(known.names, known.m))
        names = wanted if set(wanted) <= set(names) else names
    try:
        if names is None:
            return np.asarray(given, dtype=float), None
        return np.stack([np.asarray(given[name], dtype=float) for name in names], axis=-1), names
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a Front or hold one number for each objective."
        ) from error


def _points(front: Points, what: str, known: Objectives | None) -> tuple[np.ndarray, Objectives]:
    """The objective values of a front, checked and without padding, and what those are."""
    f, names = _values(front.f if isinstance(front, Front) else front, what, known)
    if f.ndim != 2 and f.size:
        raise ValueError(
            f"{what} has shape {f.shape}: pass one Front or one (points, objectives) array."
        )
    if isinstance(front, Front):
        f = f[np.asarray(front.mask, dtype=bool)]
    if f.size == 0:
        raise ValueError(f"{what} has no points; if a solver made it, check its status.")
    if not np.isfinite(f).all():
        raise ValueError(
            f"{what} has NaN or infinite values: drop those rows, or pass the Front, not its .f."
        )
    if isinstance(front, Front):
        return f, Objectives(what, f.shape[1], front._checked_names(), front.maximize)
    return f, Objectives(what, f.shape[1], names)


def _together(
    fronts: Mapping[str, Points], known: Objectives | None = None
) -> tuple[list[np.ndarray], Objectives]:
    """The values of some fronts, all with the columns of the first, and those objectives. The keys
    are what an error calls them. The first `Front`, or `known`, picks a data frame's columns."""
    ours = (_points(a, what, None)[1] for what, a in fronts.items() if isinstance(a, Front))
    known = next(ours, known)
    each = [_points(front, what, known) for what, front in fronts.items()]
    shared = reduce(Objectives.joined, (own for _, own in each))
    return [f[:, shared.columns_in(own)] for f, own in each], shared


def _maximised(objectives: Objectives) -> list[bool]:
    return [i in (objectives.maximize or ()) for i in range(objectives.m)]


def _is_list_of_fronts(value: object) -> bool:
    if isinstance(value, Front) or not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], Front | Mapping) or np.ndim(value[0]) == 2


def _numbered(fronts: Sequence[Points], what: str) -> dict[str, Points]:
    return {f"{what}[{i}]": front for i, front in enumerate(fronts)}


def _pair(
    front: Points, reference: Any, known: Objectives | None = None
) -> tuple[np.ndarray, np.ndarray, Objectives]:
    """`_together` for a front and its reference, which may be a list of fronts."""
    is_list = _is_list_of_fronts(reference)
    others = _numbered(reference, "reference") if is_list else {"reference": reference}
    (f, *parts), objectives = _together({"front": front} | others, known)
    truth = np.concatenate(parts)
    if is_list:
        truth = moocore.filter_dominated(truth, maximise=_maximised(objectives))
    return f, truth, objectives


def _scale(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    span = np.ptp(f, axis=0)
    return f.min(axis=0), np.where(span > 0, span, 1)


def _holes(front: Points, reference: Points | Sequence[Points]) -> np.ndarray:
    """The gaps along each objective, after adding the ends of the reference's widest one."""
    f, truth, _ = _pair(front, reference)
    widest = truth[:, np.ptp(truth, axis=0).argmax()]
    extremes = truth[[widest.argmin(), widest.argmax()]]
    return np.diff(np.sort(np.concatenate([f, extremes]), axis=0), axis=0)
