"""UF1 to UF10 of the CEC 2009 competition (Zhang and others), in 30 variables.

Each objective is a shape plus a penalty on how far its own variables are from a curved set.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.families.fronts import positions, thinned
from experiments.formulas import Case, Formula, off_centre

N = 30
_J = np.arange(1, N + 1)  # the report counts variables from 1

Penalty = Callable[[Any, np.ndarray, Any], Any]


def _sine(x: Any, xp: Any) -> Any:
    return xp.sin(6 * np.pi * x[..., :1] + _J * np.pi / N)


def _spiral(x: Any, xp: Any) -> Any:
    t = x[..., :1]
    radius = 0.3 * t**2 * xp.cos(24 * np.pi * t + 4 * _J * np.pi / N) + 0.6 * t
    return radius * xp.sin(6 * np.pi * t + _J * np.pi / N + _J % 2 * np.pi / 2)


def _powers(x: Any, xp: Any) -> Any:
    return x[..., :1] ** (0.5 + 1.5 * (_J - 2) / (N - 2))


def _sheet(x: Any, xp: Any) -> Any:
    return 2 * x[..., 1:2] * xp.sin(2 * np.pi * x[..., :1] + _J * np.pi / N)


def _squares(y: Any, j: np.ndarray, xp: Any) -> Any:
    return xp.mean(y**2, -1)


def _griewank(y: Any, j: np.ndarray, xp: Any) -> Any:
    waves = xp.prod(xp.cos(20 * np.pi * y / np.sqrt(j)), -1)
    return (4 * xp.sum(y**2, -1) - 2 * waves + 2) / len(j)


def _fading(y: Any, j: np.ndarray, xp: Any) -> Any:
    return xp.mean(xp.abs(y) / (1 + xp.exp(2 * xp.abs(y))), -1)


def _rastrigin(scale: int) -> Penalty:
    return lambda y, j, xp: xp.mean(scale * y**2 - xp.cos(2 * scale * np.pi * y) + 1, -1)


def _convex(p: Any, xp: Any) -> list[Any]:
    return [p[0], 1 - xp.sqrt(p[0])]


def _dots(p: Any, xp: Any) -> list[Any]:
    bump = 0.15 * xp.abs(xp.sin(20 * np.pi * p[0]))
    return [p[0] + bump, 1 - p[0] + bump]


def _dashes(p: Any, xp: Any) -> list[Any]:
    bump = xp.maximum(0, 0.7 * xp.sin(4 * np.pi * p[0]))
    return [p[0] + bump, 1 - p[0] + bump]


def _sphere(p: Any, xp: Any) -> list[Any]:
    (c0, c1), (s0, s1) = xp.cos(p * np.pi / 2), xp.sin(p * np.pi / 2)
    return [c0 * c1, c0 * s1, s0]


def _wings(p: Any, xp: Any) -> list[Any]:
    bump = xp.maximum(0, 0.55 * (1 - 4 * (2 * p[0] - 1) ** 2))
    return [(bump + p[0]) * p[1], (bump + 1 - p[0]) * p[1], 1 - p[1]]


def _case(
    optimum: Formula, penalty: Penalty, shape: Formula, box: tuple[int, int], objectives: int = 2
) -> Case:
    first = objectives - 1
    owned = [_J[first:][(_J[first:] - 1) % objectives == i] for i in range(objectives)]

    def values(x: Any, xp: Any) -> Any:
        y = x - optimum(x, xp)
        penalties = xp.stack([penalty(y[..., j - 1], j, xp) for j in owned], -1)
        return xp.stack(shape(x.T[:first], xp), -1) + 2 * penalties

    return off_centre(
        values,
        np.where(first >= _J, 0, box[0]),
        np.where(first >= _J, 1, box[1]),
        lambda: thinned(np.stack(shape(positions(first).T, np), -1)),
    )


CASES: dict[str, Case] = {
    "UF1": _case(_sine, _squares, _convex, (-1, 1)),
    "UF2": _case(_spiral, _squares, _convex, (-1, 1)),
    "UF3": _case(_powers, _griewank, _convex, (0, 1)),
    "UF4": _case(_sine, _fading, lambda p, xp: [p[0], 1 - p[0] ** 2], (-2, 2)),
    "UF5": _case(_sine, _rastrigin(2), _dots, (-1, 1)),
    "UF6": _case(_sine, _griewank, _dashes, (-1, 1)),
    "UF7": _case(_sine, _squares, lambda p, xp: [p[0] ** 0.2, 1 - p[0] ** 0.2], (-1, 1)),
    "UF8": _case(_sheet, _squares, _sphere, (-2, 2), 3),
    "UF9": _case(_sheet, _squares, _wings, (-2, 2), 3),
    "UF10": _case(_sheet, _rastrigin(4), _sphere, (-2, 2), 3),
}
