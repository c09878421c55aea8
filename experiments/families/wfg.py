"""WFG1 to 9 of Huband, Hingston, Barone and While (2006), with two objectives.

Each maps 4 variables to a position on the front and 20 to a distance from it.
"""

from typing import Any

import numpy as np

from experiments.families.fronts import positions, thinned
from experiments.formulas import Case, Formula, off_centre

K, N = 4, 24
_UPPER = 2.0 * np.arange(1, N + 1)
_BEST = 0.35  # where every shift puts its optimum
_BEFORE = np.tri(N, k=-1).T / np.maximum(np.arange(N), 1)  # y @ _BEFORE: means of earlier entries
_AFTER = _BEFORE[::-1, ::-1]


def _linear(y: Any, xp: Any) -> Any:
    return xp.abs(y - _BEST) / xp.where(y > _BEST, 1 - _BEST, _BEST)


def _deceptive(y: Any, xp: Any) -> Any:
    """A well of half-width 0.001 at the optimum, and false minima of 0.05 at the bounds."""
    return xp.interp(y, np.r_[0, _BEST + np.array([-1e-3, 0, 1e-3]), 1], np.r_[0.05, 1, 0, 1, 0.05])


def _multimodal(y: Any, minima: int, hills: int, xp: Any) -> Any:
    t = _linear(y, xp) / 2
    return (1 - xp.cos((4 * minima + 2) * np.pi * t) + 4 * hills * t**2) / (hills + 2)


def _flat(y: Any, xp: Any) -> Any:
    return xp.interp(y, np.array([0, 0.75, 0.85, 1]), np.array([0, 0.8, 0.8, 1]))


def _dependent(y: Any, u: Any, xp: Any) -> Any:
    """y to a power that rises from 0.02 through 1 to 50 with u."""
    return y ** xp.interp(u, np.array([0, 0.5, 1]), np.array([0.02, 1, 50]))


def _entangled(y: Any, xp: Any) -> Any:
    """The reduction that cannot be separated, over the whole last axis."""
    n, half = y.shape[-1], -(-y.shape[-1] // 2)
    total = xp.sum(y, -1) + xp.sum(xp.abs(y[..., None] - y[..., None, :]), (-1, -2))
    return total / (half * (1 + 2 * n - 2 * half))


def _means(y: Any, xp: Any) -> tuple[Any, Any]:
    return xp.mean(y[..., :K], -1), xp.mean(y[..., K:], -1)


def _wfg1(y: Any, xp: Any) -> tuple[Any, Any]:
    position, distance = y[..., :K] ** 0.02, _flat(_linear(y[..., K:], xp), xp) ** 0.02
    return position @ _UPPER[:K] / _UPPER[:K].sum(), distance @ _UPPER[K:] / _UPPER[K:].sum()


def _wfg2(y: Any, xp: Any) -> tuple[Any, Any]:
    pairs = _linear(y[..., K:], xp).reshape(*y.shape[:-1], -1, 2)
    return xp.mean(y[..., :K], -1), xp.mean(_entangled(pairs, xp), -1)


def _wfg6(y: Any, xp: Any) -> tuple[Any, Any]:
    return _entangled(y[..., :K], xp), _entangled(_linear(y[..., K:], xp), xp)


def _wfg7(y: Any, xp: Any) -> tuple[Any, Any]:
    position = _dependent(y[..., :K], y @ _AFTER[:, :K], xp)
    return xp.mean(position, -1), xp.mean(_linear(y[..., K:], xp), -1)


def _wfg8(y: Any, xp: Any) -> tuple[Any, Any]:
    distance = _linear(_dependent(y[..., K:], y @ _BEFORE[:, K:], xp), xp)
    return xp.mean(y[..., :K], -1), xp.mean(distance, -1)


def _wfg9(y: Any, xp: Any) -> tuple[Any, Any]:
    y = xp.concatenate([_dependent(y[..., :-1], y @ _AFTER[:, :-1], xp), y[..., -1:]], -1)
    position, distance = _deceptive(y[..., :K], xp), _multimodal(y[..., K:], 30, 95, xp)
    return _entangled(position, xp), _entangled(distance, xp)


def _mixed(t: Any, xp: Any) -> list[Any]:
    return [1 - xp.cos(t * np.pi / 2), 1 - t + xp.sin(10 * np.pi * t) / (10 * np.pi)]


def _broken(t: Any, xp: Any) -> list[Any]:
    return [1 - xp.cos(t * np.pi / 2), 1 - t * xp.cos(5 * np.pi * t) ** 2]


def _concave(t: Any, xp: Any) -> list[Any]:
    return [xp.sin(t * np.pi / 2), xp.cos(t * np.pi / 2)]


def _case(reduced: Formula, shape: Formula = _concave) -> Case:
    def values(x: Any, xp: Any) -> Any:
        position, distance = reduced(x / _UPPER, xp)
        return distance[..., None] + _UPPER[:2] * xp.stack(shape(position, xp), -1)

    def front() -> np.ndarray:
        return thinned(_UPPER[:2] * np.stack(shape(positions(1)[:, 0], np), -1))

    return off_centre(values, 0, _UPPER, front)


CASES: dict[str, Case] = {
    "WFG1": _case(_wfg1, _mixed),
    "WFG2": _case(_wfg2, _broken),
    "WFG3": _case(_wfg2, lambda t, xp: [t, 1 - t]),
    "WFG4": _case(lambda y, xp: _means(_multimodal(y, 30, 10, xp), xp)),
    "WFG5": _case(lambda y, xp: _means(_deceptive(y, xp), xp)),
    "WFG6": _case(_wfg6),
    "WFG7": _case(_wfg7),
    "WFG8": _case(_wfg8),
    "WFG9": _case(_wfg9),
}
