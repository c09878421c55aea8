"""Measures of a front's quality, computed in float64 NumPy.

A front is a `Front`, whose padding is dropped, or an array of shape (points, objectives).
Objectives are minimised, but for those that a `Front` in the same call maximises: arrays and
reference points are then in its signs.
"""

from collections.abc import Sequence
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike

from smgjax._front import Front

__all__ = ["delta", "gamma", "hypervolume", "igd", "performance_profile", "purity"]

Points = Front | ArrayLike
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
    each = _several(fronts, "fronts")
    kept = moocore.is_nondominated(
        np.concatenate(each), maximise=_maximised(*fronts), keep_weakly=True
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
    f, truth = _pair(front, reference)
    low, span = _scale(truth)
    return float(moocore.igd((f - low) / span, ref=(truth - low) / span))


def hypervolume(front: Points, reference_point: ArrayLike) -> float:
    """The volume that the front dominates, up to ``reference_point``. Higher is better.

    >>> hypervolume([[1, 2], [2, 1]], [3, 3])
    3.0
    """
    f, corner = _points(front, "front"), np.asarray(reference_point, dtype=float)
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
    return float(moocore.hypervolume(f, ref=corner, maximise=_maximised(front)))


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


def _points(front: Points, what: str) -> np.ndarray:
    """The objective values of a front, checked and without padding."""
    try:
        f = np.asarray(front.f if isinstance(front, Front) else front, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a Front or a (points, objectives) array.") from error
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
    return f


def _maximised(*fronts: Any) -> Any:
    """For moocore: a flag for each objective, or `False` for all."""
    ours = [front for front in fronts if isinstance(front, Front)]
    if len(kinds := {front.maximize for front in ours}) > 1:
        raise ValueError(
            f"These fronts maximise different objectives, {sorted(kinds)}, so they cannot be "
            "compared. Value one in the other's problem with front.evaluate."
        )
    return any(kinds) and [i in ours[0].maximize for i in range(ours[0].f.shape[-1])]


def _is_list_of_fronts(value: object) -> bool:
    if isinstance(value, Front) or not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], Front) or np.ndim(value[0]) == 2


def _several(fronts: Sequence[Points], what: str) -> list[np.ndarray]:
    each = [_points(front, f"{what}[{i}]") for i, front in enumerate(fronts)]
    counts = [f.shape[1] for f in each]
    if len(set(counts)) > 1:
        raise ValueError(f"{what} must all have the same number of objectives, not {counts}.")
    return each


def _pair(front: Points, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    f = _points(front, "front")
    if _is_list_of_fronts(reference):
        union = np.concatenate(_several(reference, "reference"))
        fits = union.shape[1] == f.shape[1]  # or the error below says why not
        truth = moocore.filter_dominated(union, maximise=fits and _maximised(front, *reference))
    else:
        _maximised(front, reference)
        truth = _points(reference, "reference")
    if f.shape[1] != truth.shape[1]:
        raise ValueError(
            f"front has {f.shape[1]} objectives and reference has {truth.shape[1]}: both must "
            "have shape (points, objectives) and come from the same problem."
        )
    return f, truth


def _scale(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    span = np.ptp(f, axis=0)
    return f.min(axis=0), np.where(span > 0, span, 1)


def _holes(front: Points, reference: Points | Sequence[Points]) -> np.ndarray:
    """The gaps along each objective, after adding the ends of the reference's widest one."""
    f, truth = _pair(front, reference)
    widest = truth[:, np.ptp(truth, axis=0).argmax()]
    extremes = truth[[widest.argmin(), widest.argmax()]]
    return np.diff(np.sort(np.concatenate([f, extremes]), axis=0), axis=0)
