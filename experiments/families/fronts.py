"""True fronts from samples, for two or three objectives and any number of pieces."""

from typing import Any

import moocore
import numpy as np

from experiments.formulas import Formula

# Cells along each objective, by the number of objectives: a few thousand points on a front.
_CELLS = {2: 4000, 3: 70}
_FEWEST = 1000  # a front of three objectives with fewer is nearly a curve, and gets finer cells
_CLOUD, _ROUNDS = 40_000, 40  # `searched` then takes about two seconds


def _spread(f: np.ndarray) -> np.ndarray:
    """The indices of one non-dominated row in each cell of a grid, and of each objective's best."""
    best = np.flatnonzero(moocore.is_nondominated(f))
    count, f = _CELLS[f.shape[1]], f[best]
    while True:
        cells = ((f - f.min(axis=0)) / np.ptp(f, axis=0) * count).astype(int)
        first = np.unique(cells @ (count + 1) ** np.arange(f.shape[1]), return_index=True)[1]
        if len(first) >= _FEWEST or count >= _CELLS[2]:
            return best[np.union1d(first, f.argmin(axis=0))]
        count *= 2


def thinned(f: np.ndarray) -> np.ndarray:
    """Evenly spread non-dominated rows. Nothing is interpolated, so no gap is bridged."""
    return f[_spread(f)]


def positions(dimensions: int) -> np.ndarray:
    """A grid on [0, 1] or its square. On the line it is finer near 0, where roots are steep."""
    if dimensions == 1:
        t = np.linspace(0, 1, 40_001)
        return np.r_[t, t**5][:, None]
    t = np.linspace(0, 1, 401)
    return np.stack(np.meshgrid(t, t), -1).reshape(-1, 2)


def searched(values: Formula, lower: Any, upper: Any) -> np.ndarray:
    """A front in a few variables by brute force: ever finer clouds around the best points."""
    rng, width = np.random.default_rng(0), np.subtract(upper, lower)
    x = rng.uniform(lower, upper, (_CLOUD, len(width)))
    for radius in np.geomspace(0.5, 1e-3, _ROUNDS):
        best = x[_spread(values(x, np))]
        cloud = best[rng.integers(len(best), size=_CLOUD)]
        moves = rng.normal(size=cloud.shape) * (rng.random(cloud.shape) < 0.5)
        x = np.r_[best, np.clip(cloud + radius * width * moves, lower, upper)]
    return thinned(values(x, np))
