"""True fronts, in float64 NumPy whatever precision JAX is set to."""

from functools import cache
from statistics import NormalDist

import moocore
import numpy as np

from smgjax.problems._formulas import Definition, define

# Lengths are measured with each objective scaled by its range on the front.
_CELL = 2e-4  # the grid search keeps one point for each such length
_HOLE = 3e-3  # a longer step between neighbours is a discontinuity


def sample(name: str, objectives: int, points: int) -> np.ndarray:
    if objectives == 2:
        return _respace(_outline(name), points)
    if name == "DTLZ2":
        # The direction of a Gaussian vector is uniform on the sphere.
        z = np.vectorize(NormalDist().inv_cdf)((1 + _low_discrepancy(points, objectives)) / 2)
        return z / np.linalg.norm(z, axis=1, keepdims=True)
    # DTLZ7 is a sum over its first variables, so its Pareto set is a power of the curve's.
    line = _respace(_outline(name), 100_000)[:, 0]
    x = line[(_low_discrepancy(points, objectives - 1) * len(line)).astype(int)].T
    return np.stack(define(name, objectives).formula(np.vstack([x, np.zeros(points)]), np), axis=1)


@cache
def _outline(name: str) -> np.ndarray:
    """Closely but unevenly spaced points of a two-objective front, by increasing f1."""
    definition = define(name, 2)
    if definition.curve is None:
        return _search(definition)
    return _non_dominated(definition, np.stack(definition.curve(np.linspace(0, 1, 100_001))))[1]


def _non_dominated(definition: Definition, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    f = np.stack(definition.formula(x, np), axis=1)
    keep = np.flatnonzero(moocore.is_nondominated(f))
    keep = keep[np.argsort(f[keep, 0])]
    return x[:, keep], f[keep]


def _search(definition: Definition) -> np.ndarray:
    """Search a square of two variables, halving the grid around its non-dominated points."""
    lower, upper = np.asarray(definition.lower), np.asarray(definition.upper)
    axis, step = np.linspace(lower, upper, 401, retstep=True)
    x = np.stack(np.meshgrid(axis, axis))
    around = np.mgrid[-2:3, -2:3].reshape(2, 1, -1)
    for _ in range(10):
        x, f = _non_dominated(definition, x.reshape(2, -1))
        cells = np.cumsum(_steps(f)) // _CELL
        keep = np.r_[True, np.diff(cells) > 0, True]
        step = step / 2
        x = np.clip(x[:, keep, None] + step * around, lower, upper)
    return f[keep]


def _steps(f: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(f, axis=0) / np.ptp(f, axis=0), axis=1)


def _respace(f: np.ndarray, points: int) -> np.ndarray:
    """Interpolate at equal arc lengths; a hole has no length, so no point falls in it."""
    steps = _steps(f)
    arc = np.r_[0, np.cumsum(np.where(steps > _HOLE, 0, steps))]
    return np.stack([np.interp(np.linspace(0, arc[-1], points), arc, c) for c in f.T], axis=1)


def _low_discrepancy(points: int, size: int) -> np.ndarray:
    """An additive recurrence in the unit cube, from the generalised golden ratio."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.outer(np.arange(1, points + 1), ratio ** -np.arange(1, size + 1))) % 1
