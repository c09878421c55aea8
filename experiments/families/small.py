"""Problems in a few variables: three of Tanabe and Ishibuchi's RE designs, and three hard ones."""

from functools import cache
from typing import Any

import numpy as np

from experiments import constrained
from experiments.families.fronts import positions, searched, thinned
from experiments.formulas import Case, Formula, off_centre

_BEAM = constrained.CASES["welded-beam"]
_ROOT = 2**0.5


def _re21(x: Any, xp: Any) -> Any:
    """A four-bar truss: its volume, and how far its joint moves."""
    a, b, c, d = x.T
    volume = 200 * (2 * a + _ROOT * b + xp.sqrt(c) + d)
    return xp.stack([volume, 0.02 * (1 / a + _ROOT / b - _ROOT / c + 1 / d)], -1)


def _re32(x: Any, xp: Any) -> Any:
    """The welded beam, with its total violation as a third objective."""
    violation = xp.sum(xp.maximum(_BEAM.at_most_zero(x, xp), 0), -1, keepdims=True)
    return xp.concatenate([_BEAM.values(x, xp), violation], -1)


def _re34(x: Any, xp: Any) -> Any:
    """A car's mass, its deceleration in a crash, and how far the toe board intrudes."""
    a, b, c, d, e = x.T
    mass = 1640.2823 + x @ np.array([2.3573285, 2.3220035, 4.5688768, 7.7213633, 4.4559504])
    shock = 6.5856 + 1.15 * a - 1.0427 * b + 0.9738 * c + 0.8364 * d
    shock += 0.0861 * a * e - 0.3695 * a * d + 0.3628 * b * d
    shock += 0.1764 * d**2 - 0.1106 * a**2 - 0.3437 * c**2
    toe = 0.0181 * a + 0.1024 * b + 0.0421 * c - 0.0551 - 0.0241 * b**2 + 0.0109 * d**2
    toe += 0.024 * b * c - 0.0073 * a * b - 0.0118 * b * d - 0.0204 * c * d - 0.008 * c * e
    return xp.stack([mass, shock, toe], -1)


def _kursawe(x: Any, xp: Any) -> Any:
    first = -10 * xp.exp(-0.2 * xp.sqrt(x[..., :-1] ** 2 + x[..., 1:] ** 2))
    return xp.stack([xp.sum(first, -1), xp.sum(xp.abs(x) ** 0.8 + 5 * xp.sin(x**3), -1)], -1)


def _wells(z: Any, xp: Any) -> Any:
    """A deep, narrow well at 0.1 and a wide, shallow one at 0.9."""
    return 2 - xp.exp(-(((z - 0.1) / 0.004) ** 2)) - 0.8 * xp.exp(-(((z - 0.9) / 0.4) ** 2))


def _tkly1(x: Any, xp: Any) -> Any:
    return xp.stack([x[..., 0], xp.prod(_wells(x[..., 1:], xp), -1) / x[..., 0]], -1)


def _tkly1_front() -> np.ndarray:
    t, least = 0.1 + 0.9 * positions(1), _wells(np.linspace(0.099, 0.101, 2001), np).min()
    return thinned(np.c_[t, least**3 / t])


def _oka2(x: Any, xp: Any) -> Any:
    t, a, b = x.T
    off_helix = xp.abs(a - 5 * xp.cos(t)) ** (1 / 3) + xp.abs(b - 5 * xp.sin(t)) ** (1 / 3)
    return xp.stack([t, 1 - (t + np.pi) ** 2 / (4 * np.pi**2) + off_helix], -1)


def _oka2_front() -> np.ndarray:
    t = positions(1)
    return thinned(np.c_[np.pi * (2 * t - 1), 1 - t**2])


def _by_search(values: Formula, lower: Any, upper: Any) -> Case:
    return off_centre(values, lower, upper, cache(lambda: searched(values, lower, upper)))


CASES: dict[str, Case] = {
    "RE21": _by_search(_re21, [1, _ROOT, _ROOT, 1], [3] * 4),
    "RE32": _by_search(_re32, *_BEAM.bounds),
    "RE34": _by_search(_re34, [1] * 5, [3] * 5),
    "Kursawe": _by_search(_kursawe, [-5] * 3, [5] * 3),
    "TKLY1": off_centre(_tkly1, [0.1, 0, 0, 0], 1, _tkly1_front),
    "OKA2": off_centre(_oka2, [-np.pi, -5, -5], [np.pi, 5, 5], _oka2_front),
}
