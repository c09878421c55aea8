"""Problems with constraints, each with a true front found without smgjax."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from experiments.cases import evenly
from experiments.formulas import Case, Formula, off_centre

_T = np.linspace(0, 1, 50_001)  # along a piece of a Pareto set: finer than `evenly` resamples
_ROUNDING = 1e-9  # by how much a point on a constraint's edge may miss it
_STRESS, _VOLUME = 1e5, 0.1  # the most that the truss may have
_BEAM_BOX = np.array([0.125, 0.1, 0.1, 0.125]), np.array([5.0, 10, 10, 5])
_BEAM_POINTS = 600  # chords between so many are within 1e-5 of the front's range
_REACH = 5.0  # half the width of the closed forms' box, which holds no optimum back


def _best(values: Formula, constraints: Formula, *pieces: list[Any]) -> np.ndarray:
    """The front of the feasible points on some curves, each a list of coordinates."""
    x = np.concatenate([np.column_stack(np.broadcast_arrays(*piece)) for piece in pieces])
    return evenly(values(x[(constraints(x, np) <= _ROUNDING).all(axis=1)], np))


def _bnh(x: Any, xp: Any) -> Any:
    return xp.stack([4 * xp.sum(x**2, -1), xp.sum((x - 5) ** 2, -1)], -1)


def _bnh_limits(x: Any, xp: Any) -> Any:
    a, b = x.T
    return xp.stack([(a - 5) ** 2 + b**2 - 25, 7.7 - (a - 8) ** 2 - (b + 3) ** 2], -1)


def _bnh_front() -> np.ndarray:
    return _best(_bnh, _bnh_limits, [5 * _T, np.minimum(5 * _T, 3)])


def _srn(x: Any, xp: Any) -> Any:
    a, b = x.T
    return xp.stack([2 + (a - 2) ** 2 + (b - 1) ** 2, 9 * a - (b - 1) ** 2], -1)


def _srn_limits(x: Any, xp: Any) -> Any:
    a, b = x.T
    return xp.stack([a**2 + b**2 - 225, a - 3 * b + 10], -1)


def _srn_front() -> np.ndarray:
    """The line that textbooks give, and the two pieces along the constraints that they omit."""
    edge, angle = 1.1 - 3.6 * _T, np.arccos(-2.5 / 15) + 0.3 * _T
    line, arc = [-2.5, 2.5 + 12.5 * _T], [15 * np.cos(angle), 15 * np.sin(angle)]
    return _best(_srn, _srn_limits, [edge, (edge + 10) / 3], line, arc)


def _tnk(x: Any, xp: Any) -> Any:
    return x


def _tnk_limits(x: Any, xp: Any) -> Any:
    a, b = x.T
    wave = 1 + 0.1 * xp.cos(16 * xp.arctan2(a, b)) - a**2 - b**2
    return xp.stack([wave, (a - 0.5) ** 2 + (b - 0.5) ** 2 - 0.5], -1)


def _tnk_front() -> np.ndarray:
    angle = _T * np.pi / 2
    radius = np.sqrt(1 + 0.1 * np.cos(16 * angle))
    return _best(_tnk, _tnk_limits, [radius * np.sin(angle), radius * np.cos(angle)])


def _osy(x: Any, xp: Any) -> Any:
    a, b, c, d, e, _ = x.T
    gain = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    return xp.stack([-gain, xp.sum(x**2, -1)], -1)


def _osy_limits(x: Any, xp: Any) -> Any:
    a, b, c, d, e, f = x.T
    linear = [2 - a - b, a + b - 6, b - a - 2, a - 3 * b - 2]
    return xp.stack([*linear, (c - 3) ** 2 + d - 4, 4 - (e - 3) ** 2 - f], -1)


def _osy_front() -> np.ndarray:
    rising = 1 + 4 * _T
    pieces = [[a, b, rising, 0, e, 0] for a, b in ((5, 1), (0, 2)) for e in (1, 5)]
    pieces += [[2 + 3 * _T, _T, 1, 0, 1, 0], [_T, 2 - _T, 1, 0, 1, 0]]
    return _best(_osy, _osy_limits, *pieces)


def _truss(x: Any, xp: Any) -> Any:
    """The volume of two bars, and the stress in the longer."""
    first, second, height = x.T
    long, short = xp.sqrt(16 + height**2), xp.sqrt(1 + height**2)
    return xp.stack([first * long + second * short, 20 * long / (first * height)], -1)


def _truss_limits(x: Any, xp: Any) -> Any:
    (_, second, height), (volume, stress) = x.T, _truss(x, xp).T
    other = 80 * xp.sqrt(1 + height**2) / (second * height)
    return xp.stack([volume - _VOLUME, stress - _STRESS, other - _STRESS], -1)


def _truss_front() -> np.ndarray:
    """With the short bar at its limit, the volume at a given stress is p / height + q * height."""
    stress = _STRESS * 0.01**_T
    p, q = 320 / stress + 80 / _STRESS, 20 / stress + 80 / _STRESS
    height = np.clip(np.sqrt(p / q), 1, 3)
    f = np.c_[p / height + q * height, stress]
    return evenly(f[f[:, 0] <= _VOLUME])


def _beam(x: Any, xp: Any) -> Any:
    """The cost of a welded beam, and how far its end bends."""
    weld, length, height, width = x.T
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return xp.stack([cost, 2.1952 / (width * height**3)], -1)


def _beam_limits(x: Any, xp: Any) -> Any:
    weld, length, height, width = x.T
    throat, depth = 2**0.5 * weld * length, (weld + height) ** 2
    radius, inertia = xp.sqrt(length**2 + depth) / 2, 2 * throat * (length**2 / 12 + depth / 4)
    direct, twist = 6000 / throat, 6000 * (14 + length / 2) * radius / inertia
    shear = xp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    buckling = 4.013 * 30e6 / 1176 * height * width**3 * (1 - 0.625**0.5 * height / 28)
    bending = 504_000 / (width * height**2)
    return xp.stack([shear - 13_600, bending - 30_000, weld - width, 6000 - buckling], -1)


@cache
def _beam_front() -> np.ndarray:
    """The least cost at each deflection, by SLSQP in the logarithms of the variables."""
    units, box = np.array([13_600, 30_000, 1, 6000]), np.log(_BEAM_BOX).T

    def cheapest(z: np.ndarray, deflection: float) -> np.ndarray:
        def slack(v: np.ndarray) -> np.ndarray:
            x = np.exp(v)
            return -np.r_[_beam_limits(x, np) / units, np.log(_beam(x, np)[1] / deflection)]

        def log_cost(v: np.ndarray) -> float:
            return np.log(_beam(np.exp(v), np)[0])

        limits = {"type": "ineq", "fun": slack}
        found = minimize(log_cost, z, bounds=box, constraints=limits, tol=1e-11)
        if slack(found.x).min() < -1e-6:
            raise RuntimeError(f"SLSQP ended at an infeasible beam: {found.message}")
        return found.x

    path = [cheapest(np.log([0.3, 3, 9, 0.3]), 1.0)]
    loosest, stiffest = _beam(np.exp(path[0]), np)[1], _beam(_BEAM_BOX[1], np)[1]
    for deflection in np.geomspace(loosest, stiffest, _BEAM_POINTS)[1:]:
        path.append(cheapest(path[-1], deflection))
    return evenly(_beam(np.exp(path), np))


def _two_centres(
    n: int, nearest: Callable[[np.ndarray], np.ndarray], kind: str, formula: Formula
) -> Case:
    """Squared distances to two centres. A weighted sum of them is least at the feasible point
    `nearest` to the weighted centre. The axes are turned, so every constraint has every variable.
    """
    rng = np.random.default_rng(n)
    turn, centres = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(2, n))

    # Copies, because JAX remembers an array's precision, and the benchmark traces in both.
    def values(x: Any, xp: Any) -> Any:
        return xp.sum(((x @ turn.copy())[..., None, :] - centres.copy()) ** 2, -1)

    def limits(x: Any, xp: Any) -> Any:
        return formula(x @ turn.copy(), xp)

    def front() -> np.ndarray:
        weights = _T[::5]
        return evenly(values(nearest(np.c_[weights, 1 - weights] @ centres) @ turn.T, np))

    box = np.full(n, _REACH)
    return off_centre(values, -box, box, front, **{kind: limits})


def _outside_spheres(z: Any, xp: Any) -> Any:
    """For each three variables, their squared norm less 1."""
    return xp.sum(z.reshape(*z.shape[:-1], -1, 3) ** 2, -1) - 1


def _norms(z: np.ndarray) -> np.ndarray:
    return np.repeat(np.sqrt(_outside_spheres(z, np) + 1), 3, axis=-1)


_CEILINGS = np.r_[np.full(50, -0.3), np.full(50, np.inf)]  # about 30 of 50 hold a point back

CASES: dict[str, Case] = {
    "BNH": off_centre(_bnh, 0, [5, 3], _bnh_front, _bnh_limits),
    "SRN": off_centre(_srn, -20, [20, 20], _srn_front, _srn_limits),
    "TNK": off_centre(_tnk, 0, [np.pi, np.pi], _tnk_front, _tnk_limits),
    "OSY": off_centre(_osy, [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10], _osy_front, _osy_limits),
    "two-bar-truss": off_centre(
        _truss, [1e-5, 1e-5, 1], [100, 100, 3], _truss_front, _truss_limits
    ),
    "welded-beam": off_centre(_beam, *_BEAM_BOX, _beam_front, _beam_limits),
    "balls-30": _two_centres(
        30, lambda z: z / np.maximum(_norms(z), 1), "at_most_zero", _outside_spheres
    ),
    "spheres-60": _two_centres(60, lambda z: z / _norms(z), "zero", _outside_spheres),
    "planes-100": _two_centres(
        100,
        lambda z: np.minimum(z, _CEILINGS),
        "at_most_zero",
        lambda z, xp: z[..., :50] - _CEILINGS[:50],
    ),
}
