"""DTLZ1 to 7 of Deb, Thiele, Laumanns and Zitzler with three objectives, as textbooks write them.

Nothing guards against rounding: in float32, cos(pi / 2) is negative.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.families.fronts import positions, thinned
from experiments.formulas import Case, Formula, off_centre

Shape = Callable[[Any, Any, Any, Any], list[Any]]


def _rastrigin(z: Any, xp: Any) -> Any:
    return 100 * xp.sum(1 + (z - 0.5) ** 2 - xp.cos(20 * np.pi * (z - 0.5)), -1)


def _bowl(z: Any, xp: Any) -> Any:
    return xp.sum((z - 0.5) ** 2, -1)


def _plane(a: Any, b: Any, g: Any, xp: Any) -> list[Any]:
    return [(1 + g) / 2 * share for share in (a * b, a * (1 - b), 1 - a)]


def _sphere(a: Any, b: Any, g: Any, xp: Any) -> list[Any]:
    a, b = a * np.pi / 2, b * np.pi / 2
    return [(1 + g) * side for side in (xp.cos(a) * xp.cos(b), xp.cos(a) * xp.sin(b), xp.sin(a))]


def _curve(a: Any, b: Any, g: Any, xp: Any) -> list[Any]:
    return _sphere(a, (1 + 2 * g * b) / (2 + 2 * g), g, xp)


def _patches(a: Any, b: Any, g: Any, xp: Any) -> list[Any]:
    return [a, b, 3 * (2 + g) - sum(t * (1 + xp.sin(3 * np.pi * t)) for t in (a, b))]


def _case(distance: Formula, shape: Shape, n: int, power: int = 1) -> Case:
    def values(x: Any, xp: Any) -> Any:
        a, b = x.T[:2] ** power
        return xp.stack(shape(a, b, distance(x[..., 2:], xp), xp), -1)

    return off_centre(
        values, np.zeros(n), 1, lambda: thinned(np.stack(shape(*positions(2).T, 0, np), -1))
    )


CASES: dict[str, Case] = {
    "DTLZ1": _case(_rastrigin, _plane, 7),
    "DTLZ2": _case(_bowl, _sphere, 12),
    "DTLZ3": _case(_rastrigin, _sphere, 12),
    "DTLZ4": _case(_bowl, _sphere, 12, power=100),
    "DTLZ5": _case(_bowl, _curve, 12),
    "DTLZ6": _case(lambda z, xp: xp.sum(z**0.1, -1), _curve, 12),
    "DTLZ7": _case(lambda z, xp: 9 * xp.mean(z, -1), _patches, 22),
}
