"""MW1 to MW14 of Ma and Wang (2019), in 15 variables, as pymoo defines them.

The first variables give a position on the front, the others a distance g >= 1 from it. The
constraints are functions of the objectives.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from experiments.families.fronts import positions, thinned
from experiments.formulas import Case, Formula, off_centre

N = 15
_ROUNDING = 1e-9  # some fronts have lone points that lie exactly on a constraint
_DISTANCES = np.linspace(1, 3, 501)  # no front has a larger g; bisection refines the step
_POSITIONS, _BISECTIONS = np.linspace(0, 1, 8001), 20

Shape = Callable[[Any, Any, Any], list[Any]]


def _biased(x: Any, first: int, xp: Any) -> Any:
    z = x[..., first:] ** (N - first - 1) - 0.5 - np.arange(first, N) / (2 * N)
    return 1 + xp.sum(1 - xp.exp(-10 * z**2), -1)


def _multimodal(x: Any, first: int, xp: Any) -> Any:
    z = 1 - xp.exp(-10 * (x[..., first:] - np.arange(first, N) / N) ** 2)
    return 1 + xp.sum(0.1 / N * z**2 + 1.5 * (1 - xp.cos(2 * np.pi * z)), -1)


def _linked(x: Any, first: int, xp: Any) -> Any:
    return 1 + 2 * xp.sum((x[..., first:] + (x[..., first - 1 : -1] - 0.5) ** 2 - 1) ** 2, -1)


def _line(slope: float) -> Shape:
    return lambda p, g, xp: [p[0], g - slope * p[0]]


def _ray(height: Formula) -> Shape:
    return lambda p, g, xp: [g * p[0], g * height(p[0], xp)]


def _arc(radius: float) -> Shape:
    return _ray(lambda t, xp: xp.sqrt(xp.maximum(radius**2 - t**2, 0)))


def _plane(p: Any, g: Any, xp: Any) -> list[Any]:
    return [g * (1 - p[0]) * (1 - p[1]), g * (1 - p[0]) * p[1], g * p[0]]


def _sphere(p: Any, g: Any, xp: Any) -> list[Any]:
    (c0, c1), (s0, s1) = xp.cos(p * np.pi / 2), xp.sin(p * np.pi / 2)
    return [g * c0 * c1, g * c0 * s1, g * s0]


def _shape10(p: Any, g: Any, xp: Any) -> list[Any]:
    return [g * p[0] ** N, g * (1 - p[0] ** (2 * N))]


def _height12(t: Any, xp: Any) -> Any:
    return 0.85 - 0.8 * t - 0.08 * xp.abs(xp.sin(3.2 * np.pi * t))


def _height13(t: Any, xp: Any) -> Any:
    return 5 - xp.exp(t) - 0.5 * xp.abs(xp.sin(3 * np.pi * t))


def _shape14(p: Any, g: Any, xp: Any) -> list[Any]:
    return [p[0], p[1], g * xp.mean(6 - xp.exp(p) - 1.5 * xp.sin(1.1 * np.pi * p**2), 0)]


def _ripple(f: Any, frequency: float, xp: Any) -> Any:
    return xp.sin(frequency * np.pi * 2**0.5 * (f[1] - f[0]))


def _limits1(f: Any, xp: Any) -> list[Any]:
    return [f[0] + f[1] - 1 - 0.5 * _ripple(f, 2, xp) ** 8]


def _limits2(f: Any, xp: Any) -> list[Any]:
    return [f[0] + f[1] - 1 - 0.5 * _ripple(f, 3, xp) ** 8]


def _limits3(f: Any, xp: Any) -> list[Any]:
    total, ripple = f[0] + f[1], _ripple(f, 0.75, xp)
    return [total - 1.05 - 0.45 * ripple**6, 0.85 - total + 0.3 * ripple**2]


def _limits4(f: Any, xp: Any) -> list[Any]:
    a, b, c = f
    return [a + b + c - 1 - 0.4 * xp.sin(2.5 * np.pi * (c - a - b)) ** 8]


def _polar(f: Any, xp: Any) -> tuple[Any, Any]:
    """The squared radius and the angle."""
    return f[0] ** 2 + f[1] ** 2, xp.arctan2(f[1], f[0])


def _limits5(f: Any, xp: Any) -> list[Any]:
    square, angle = _polar(f, xp)
    wave = xp.sin(6 * (np.pi / 2 - 2 * xp.abs(angle - np.pi / 4)) ** 3)
    outer = 1.7 - 0.2 * xp.sin(2 * angle)
    return [square - outer**2, (1 + 0.5 * wave) ** 2 - square, (1 - 0.45 * wave) ** 2 - square]


def _limits6(f: Any, xp: Any) -> list[Any]:
    wave = xp.cos(6 * _polar(f, xp)[1] ** 4) ** 10
    return [(f[0] / (1 + 0.15 * wave)) ** 2 + (f[1] / (1 + 0.75 * wave)) ** 2 - 1]


def _limits7(f: Any, xp: Any) -> list[Any]:
    square, angle = _polar(f, xp)
    wave = xp.sin(4 * angle) ** 8
    return [square - (1.2 + 0.4 * wave**2) ** 2, (1.15 - 0.2 * wave) ** 2 - square]


def _limits8(f: Any, xp: Any) -> list[Any]:
    level = f[0] ** 2 + f[1] ** 2
    wave = xp.sin(6 * xp.arctan2(f[2], xp.sqrt(level))) ** 2
    return [level + f[2] ** 2 - (1.25 - 0.5 * wave) ** 2]


def _band(f: Any, *parabolas: tuple[float, float]) -> Any:
    """Negative between two parabolas, each given by its height and its curvature."""
    first, second = (height - bend * f[0] ** 2 - f[1] for height, bend in parabolas)
    return first * second


def _limits9(f: Any, xp: Any) -> list[Any]:
    first, second = ((1 + shift) ** 2 - (f[0] + shift) ** 2 - f[1] for shift in (0.35, 0.15))
    return [xp.minimum(_band(f, (1, 0.64), (1, 0.36)), first * second)]


def _limits10(f: Any, xp: Any) -> list[Any]:
    return [-_band(f, (2, 4), (2, 8)), _band(f, (2, 2), (2, 16)), _band(f, (1, 1), (1.2, 1.2))]


def _limits11(f: Any, xp: Any) -> list[Any]:
    steep = [-_band(f, (3, 1), (3, 2)), _band(f, (3, 0.625), (3, 7))]
    return [*steep, -_band(f, (1.62, 0.18), (1.125, 0.125)), _band(f, (2.07, 0.23), (0.63, 0.07))]


def _limits12(f: Any, xp: Any) -> list[Any]:
    def below(height: float, slope: float, period: float) -> Any:
        wave = xp.sin(2 * np.pi * (f[1] / height - f[0] / period))
        return height - slope * f[0] - f[1] + 0.08 * wave

    inner = below(1, 0.625, 1.6) * below(1.4, 0.875, 1.6)
    return [-inner, below(1, 0.8, 1.5) * below(1.8, 1.125, 1.6)]


def _limits13(f: Any, xp: Any) -> list[Any]:
    t, room = f[0], 4 - 0.5 * xp.sin(3 * np.pi * f[0]) - f[1]
    return [(t + t**2 / 2 - room) * (room - 0.7 * t), (room + 1 - xp.exp(t)) * (room - 0.4 * t)]


def _limits14(f: Any, xp: Any) -> list[Any]:
    return [f[2] - sum(5.1 - t - t**2 / 2 - 1.5 * xp.sin(1.1 * np.pi * t**2) for t in f[:2]) / 2]


def _case(distance: Any, shape: Shape, limits: Formula, upper: float = 1, first: int = 1) -> Case:
    """`first` variables give the position."""

    def objectives(x: Any, xp: Any) -> list[Any]:
        return shape(x.T[:first], distance(x, first, xp), xp)

    def feasible(p: np.ndarray, g: Any) -> np.ndarray:
        return np.max(limits(shape(p, g, np), np), axis=0) <= _ROUNDING

    @cache
    def front() -> np.ndarray:
        """The least feasible distance at each position."""
        if first == 2:  # these constraints only bound the distance from above
            p = upper * positions(2).T
            return thinned(np.stack(shape(p, 1, np), -1)[feasible(p, 1)])
        p = np.r_[upper * _POSITIONS, _POSITIONS ** (1 / N)][None]  # the root undoes MW10's power
        allowed = np.array([feasible(p, g) for g in _DISTANCES])
        p, least = p[:, allowed.any(axis=0)], allowed.argmax(axis=0)[allowed.any(axis=0)]
        low, high = _DISTANCES[np.maximum(least - 1, 0)], _DISTANCES[least]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = np.where(feasible(p, middle), [low, middle], [middle, high])
        return thinned(np.stack(shape(p, high, np), -1))

    return off_centre(
        lambda x, xp: xp.stack(objectives(x, xp), -1),
        np.zeros(N),
        upper,
        front,
        lambda x, xp: xp.stack(limits(objectives(x, xp), xp), -1),
    )


CASES: dict[str, Case] = {
    "MW1": _case(_biased, _line(0.85), _limits1),
    "MW2": _case(_multimodal, _line(1), _limits2),
    "MW3": _case(_linked, _line(1), _limits3),
    "MW4": _case(_biased, _plane, _limits4, first=2),
    "MW5": _case(_biased, _arc(1), _limits5),
    "MW6": _case(_multimodal, _arc(1.1), _limits6, 1.1),
    "MW7": _case(_linked, _arc(1), _limits7),
    "MW8": _case(_multimodal, _sphere, _limits8, first=2),
    "MW9": _case(_biased, _ray(lambda t, xp: 1 - t**0.6), _limits9),
    "MW10": _case(_multimodal, _shape10, _limits10),
    "MW11": _case(_linked, _arc(2**0.5), _limits11, 2**0.5),
    "MW12": _case(_biased, _ray(_height12), _limits12),
    "MW13": _case(_multimodal, _ray(_height13), _limits13, 1.5),
    "MW14": _case(_linked, _shape14, _limits14, 1.5, first=2),
}
