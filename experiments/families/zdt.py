"""The real-valued problems of Zitzler, Deb and Thiele (2000), in their published sizes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.families.fronts import positions, thinned
from experiments.formulas import Case, Formula, off_centre

Shape = Callable[[Any, Any, Any], list[Any]]


def _mean(z: Any, xp: Any) -> Any:
    return 1 + 9 * xp.mean(z, -1)


def _rastrigin(z: Any, xp: Any) -> Any:
    return 1 + xp.sum(10 + z**2 - 10 * xp.cos(4 * np.pi * z), -1)


def _convex(t: Any, g: Any, xp: Any) -> list[Any]:
    return [t, g * (1 - xp.sqrt(t / g))]


def _concave(t: Any, g: Any, xp: Any) -> list[Any]:
    return [t, g * (1 - (t / g) ** 2)]


def _broken(t: Any, g: Any, xp: Any) -> list[Any]:
    return [t, g * (1 - xp.sqrt(t / g)) - t * xp.sin(10 * np.pi * t)]


def _uneven(t: Any, g: Any, xp: Any) -> list[Any]:
    return _concave(1 - xp.exp(-4 * t) * xp.sin(6 * np.pi * t) ** 6, g, xp)


def _case(distance: Formula, shape: Shape, n: int, low: float = 0, high: float = 1) -> Case:
    return off_centre(
        lambda x, xp: xp.stack(shape(x[..., 0], distance(x[..., 1:], xp), xp), -1),
        np.r_[0, np.full(n - 1, low)],
        np.r_[1, np.full(n - 1, high)],
        lambda: thinned(np.stack(shape(positions(1)[:, 0], 1, np), -1)),
    )


CASES: dict[str, Case] = {
    "ZDT1": _case(_mean, _convex, 30),
    "ZDT2": _case(_mean, _concave, 30),
    "ZDT3": _case(_mean, _broken, 30),
    "ZDT4": _case(_rastrigin, _convex, 10, -5, 5),
    "ZDT6": _case(lambda z, xp: 1 + 9 * xp.mean(z, -1) ** 0.25, _uneven, 10),
}
