"""Algorithms 1 and 2 in plain NumPy, point by point, for two objectives.

It shares no code with the package: the tests hold the compiled step and merge against it, and
`benchmarks/published.py` times it.
"""

from collections.abc import Callable

import numpy as np

Vector = np.ndarray
Gradients = Callable[[Vector, np.random.Generator], np.ndarray]


def step(x: Vector, jacobian: np.ndarray, size: float, bounds: tuple | None = None) -> Vector:
    g1, g2 = jacobian
    apart = g1 - g2
    weight = min(1.0, max(0.0, -(apart @ g2) / (apart @ apart))) if apart.any() else 0.5
    x = x - size * (g2 + weight * apart)
    return x if bounds is None else np.clip(x, *bounds)


def survivors(f: np.ndarray) -> list[int]:
    """The finite rows that no other row dominates or equals from an earlier place."""
    finite = np.flatnonzero(np.isfinite(f).all(axis=1))
    columns = f[finite].T.copy()
    kept = []
    for place, row in enumerate(finite):
        rivals = np.flatnonzero((columns <= f[row][:, None]).all(axis=0))
        if rivals[0] == place and (f[finite[rivals]] == f[row]).all():
            kept.append(int(row))
    return kept


def strict_survivors(f: np.ndarray) -> list[int]:
    """The finite rows that no other beats in every objective, or equals from an earlier place."""
    finite = np.flatnonzero(np.isfinite(f).all(axis=1))
    columns = f[finite].T.copy()
    return [
        int(row)
        for place, row in enumerate(finite)
        if not (columns < f[row][:, None]).all(axis=0).any()
        and not (columns[:, :place] == f[row][:, None]).all(axis=0).any()
    ]


def hole_ends(values: Vector) -> np.ndarray:
    order = np.argsort(values)
    if len(order) == 1:
        return order[[0, 0]]
    widest = np.argmax(np.diff(values[order]))
    return order[widest : widest + 2]


def thinned(f: np.ndarray, capacity: int) -> np.ndarray:
    """The rows of a non-dominated `f` that stay when, again and again, the point with the closest
    neighbours goes."""
    order = np.argsort(f[:, 0])
    gaps = np.linalg.norm(np.diff(f[order], axis=0) / np.ptp(f, axis=0), axis=1)
    while len(order) > capacity:
        before = np.argmin(gaps[:-1] * gaps[1:])
        gaps[before + 1] += gaps[before]
        order, gaps = np.delete(order, before + 1), np.delete(gaps, before)
    return order


def pf_smg(
    value: Callable[[Vector], Vector],
    gradients: Gradients,
    box: tuple[Vector, Vector],
    step_size: float,
    rng: np.random.Generator,
    max_iterations: int = 1000,
    is_thinned: bool = False,
) -> tuple[np.ndarray, int, int]:
    """An unconstrained run: the front's values, the iterations, and the gradients taken. If it
    `is_thinned`, the ends also take two steps alone, and a full list does not end it."""
    low, high = box
    points = [rng.uniform(low, high) for _ in range(30)]
    values = [value(x) for x in points]
    iterations = taken = 0
    while iterations < max_iterations and (is_thinned or len(points) < 1500):
        ends = [points[row] for row in np.argmin(values, axis=0)] if is_thinned else []
        for column in np.array(values).T:
            for end in hole_ends(column):
                for _ in range(5):
                    points.append(points[end] + 0.05 * (high - low) * rng.uniform(-1, 1, len(low)))
        for start in list(points):
            for _ in range(2):
                x = start
                for k in (iterations, iterations + 1):
                    x = step(x, gradients(x, rng), step_size / 2 ** (k // 200))
                    taken += 1
                points.append(x)
        for objective, x in enumerate(ends):
            for k in (iterations, iterations + 1):
                x = x - step_size / 2 ** (k // 200) * gradients(x, rng)[objective]
                taken += 1
            points.append(x)
        values += [value(x) for x in points[len(values) :]]
        kept = survivors(np.array(values))
        if is_thinned and len(kept) > 1500:
            kept = [kept[i] for i in thinned(np.array(values)[kept], 1500)]
        points, values = [points[i] for i in kept], [values[i] for i in kept]
        iterations += 2
    return np.array(values), iterations, taken


def logistic(
    groups: list[tuple[np.ndarray, Vector]], batch: int = 32
) -> tuple[Callable, Gradients]:
    """The group logistic objectives of x = (b, w), from rows and labels in {0, 1}."""
    signed = [np.c_[np.ones(len(y)), a] * (2.0 * y - 1)[:, None] for a, y in groups]
    ridge = np.r_[0, np.full(signed[0].shape[1] - 1, 1e-3)]

    def value(x: Vector) -> Vector:
        return np.array([np.logaddexp(0, -(a @ x)).mean() for a in signed]) + ridge @ x**2 / 2

    def gradients(x: Vector, rng: np.random.Generator) -> np.ndarray:
        batches = [a if len(a) <= batch else a[rng.integers(len(a), size=batch)] for a in signed]
        return np.array([-(1 / (1 + np.exp(a @ x))) @ a / len(a) for a in batches]) + ridge * x

    return value, gradients
