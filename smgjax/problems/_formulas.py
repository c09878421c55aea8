"""The objectives, ranges and Pareto sets of the test problems.

A formula takes ``x`` with the variables along its first axis and an array module ``xp``:
``jax.numpy`` for the solvers, NumPy for the float64 grids that give the true fronts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import pi
from typing import Any, NamedTuple

import numpy as np


class Definition(NamedTuple):
    formula: Callable[[Any, Any], Sequence[Any]]
    size: int
    lower: float | tuple[float, ...]
    upper: float | tuple[float, ...]
    # A curve x(t), 0 <= t <= 1, that contains the Pareto set; None if only a search finds it.
    curve: Callable[[np.ndarray], Sequence[np.ndarray]] | None
    bounded: bool = True


def _zdt(shape: Callable[[Any, Any, Any], Any], size: int = 30) -> Definition:
    def formula(x: Any, xp: Any) -> Sequence[Any]:
        g = 1 + 9 * xp.mean(x[1:], axis=0)
        return x[0], g * shape(x[0] / g, x[0], xp)

    # g = 1 for any size, so one zero stands for all. t**4 evens out the roots at x1 = 0.
    return Definition(formula, size, 0, 1, lambda t: (t**4, 0 * t))


def _bump(x: Any, xp: Any, c: float, p: float, q: float) -> Any:
    return xp.exp(-c * ((x[0] - p) ** 2 + (x[1] - q) ** 2))


def _sp1(x: Any, xp: Any) -> Sequence[Any]:
    return (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2, (x[1] - 3) ** 2 + (x[0] - x[1]) ** 2


def _sp1_curve(t: np.ndarray) -> Sequence[np.ndarray]:
    """The minimiser of (1 - t) f1 + t f2."""
    determinant = 1 + t - t**2
    return 1 + 2 * t / determinant, 3 - 2 * (1 - t) / determinant


def _im1(x: Any, xp: Any) -> Sequence[Any]:
    return 2 * xp.sqrt(x[0]), x[0] * (1 - x[1]) + 5


def _ff1(x: Any, xp: Any) -> Sequence[Any]:
    return 1 - _bump(x, xp, 1, 1, -1), 1 - _bump(x, xp, 1, -1, 1)


def _far1(x: Any, xp: Any) -> Sequence[Any]:
    e = partial(_bump, x, xp, 20)
    centre = _bump(x, xp, 15, 0.1, 0)
    return (
        -2 * centre - e(0.6, 0.6) + e(-0.6, 0.6) + e(0.6, -0.6) + e(-0.6, -0.6),
        2 * e(0, 0) + e(0.4, 0.6) - e(-0.5, 0.7) - e(0.5, -0.7) + e(-0.4, -0.8),
    )


def _sk1(x: Any, xp: Any) -> Sequence[Any]:
    t = x[0]
    return (
        t**4 + 3 * t**3 - 10 * t**2 - 10 * t - 10,
        0.5 * t**4 - 2 * t**3 - 10 * t**2 + 10 * t - 5,
    )


def _mop1(x: Any, xp: Any) -> Sequence[Any]:
    return x[0] ** 2, (x[0] - 2) ** 2


def _mop2(x: Any, xp: Any) -> Sequence[Any]:
    centre = len(x) ** -0.5
    return [1 - xp.exp(-xp.sum((x - c) ** 2, axis=0)) for c in (centre, -centre)]


def _mop3(x: Any, xp: Any) -> Sequence[Any]:
    def b(u: Any, v: Any) -> tuple[Any, Any]:
        return (
            0.5 * xp.sin(u) - 2 * xp.cos(u) + xp.sin(v) - 1.5 * xp.cos(v),
            1.5 * xp.sin(u) - xp.cos(u) + 2 * xp.sin(v) - 0.5 * xp.cos(v),
        )

    (a1, a2), (b1, b2) = b(1.0, 2.0), b(x[0], x[1])
    return 1 + (a1 - b1) ** 2 + (a2 - b2) ** 2, (x[0] + 3) ** 2 + (x[1] + 1) ** 2


def _deb41(x: Any, xp: Any) -> Sequence[Any]:
    narrow, wide = xp.exp(-(((x[1] - 0.2) / 0.004) ** 2)), xp.exp(-(((x[1] - 0.6) / 0.4) ** 2))
    return x[0], (2 - narrow - 0.8 * wide) / x[0]


def _deb41_curve(t: np.ndarray) -> Sequence[np.ndarray]:
    """The floor of the narrow valley, which the slope of the wide one moves off x2 = 0.2."""
    return 0.1 + 0.9 * t, np.full_like(t, 0.20001177)


def _dtlz2(x: Any, xp: Any, m: int) -> Sequence[Any]:
    radius = 1 + xp.sum((x[m - 1 :] - 0.5) ** 2, axis=0)
    f = []
    for angle in x[: m - 1] * (pi / 2):
        f.append(radius * xp.sin(angle))
        radius = radius * xp.cos(angle)
    return [radius, *reversed(f)]


def _dtlz7(x: Any, xp: Any, m: int) -> Sequence[Any]:
    f, g = x[: m - 1], 1 + 9 * xp.mean(x[m - 1 :], axis=0)
    return [*f, (1 + g) * m - xp.sum(f * (1 + xp.sin(3 * pi * f)), axis=0)]


PAPER = {
    "ZDT1": _zdt(lambda r, x1, xp: 1 - xp.sqrt(r)),
    "ZDT2": _zdt(lambda r, x1, xp: 1 - r**2),
    "ZDT3": _zdt(lambda r, x1, xp: 1 - xp.sqrt(r) - r * xp.sin(10 * pi * x1)),
    "JOS2": _zdt(lambda r, x1, xp: 1 - r**0.25 - r**4, size=10),
    "SP1": Definition(_sp1, 2, -1, 5, _sp1_curve, bounded=False),
    "IM1": Definition(_im1, 2, 1, (4, 2), lambda t: (1 + 3 * t, np.full_like(t, 2))),
    "FF1": Definition(_ff1, 2, -4, 4, lambda t: (2 * t - 1, 1 - 2 * t), bounded=False),
    "Far1": Definition(_far1, 2, -1, 1, None),
    "SK1": Definition(_sk1, 1, -10, 10, lambda t: (10 * t - 5,), bounded=False),
    "MOP1": Definition(_mop1, 1, -5, 5, lambda t: (2 * t,), bounded=False),
    "MOP2": Definition(_mop2, 15, -4, 4, lambda t: [(2 * t - 1) / 15**0.5] * 15),
    "MOP3": Definition(_mop3, 2, -pi, pi, None),
    "DEB41": Definition(_deb41, 2, (0.1, 0), 1, _deb41_curve),
}

# Each formula, with the value that its last variables take on the Pareto set.
SCALABLE = {"DTLZ2": (_dtlz2, 0.5), "DTLZ7": (_dtlz7, 0.0)}


def define(name: str, objectives: int) -> Definition:
    if name in PAPER:
        return PAPER[name]
    formula, best = SCALABLE[name]
    curve = (lambda t: (t, np.full_like(t, best))) if objectives == 2 else None
    return Definition(partial(formula, m=objectives), max(10, objectives), 0, 1, curve)
