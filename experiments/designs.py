"""Designs with whole numbers, catalogues and categories: five of the RE suite, and a cantilever.

The RE problems are from Tanabe and Ishibuchi, "An easy-to-use real-world multi-objective
optimization problem suite", Applied Soft Computing 89 (2020), with the corrections made in
github.com/ryojitanabe/reproblems. In each, the last objective is the total violation of the
constraints. The suite rounds inside its objectives. These formulas expect allowed values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np

from experiments.formulas import Formula
from smgjax import Problem

_START = 0.83  # where in the box to start, without regard to the front, as in `off_centre`


@dataclass(frozen=True, eq=False)
class Design:
    """Minimise `values`. A variable is a tuple of two bounds, or a rising list or range of choices.

    `ideal` and `nadir` are the suite's, from its approximate fronts. `front` is by brute force.
    """

    values: Formula
    variables: Sequence[Sequence[float]]
    ideal: Sequence[float]
    nadir: Sequence[float]
    front: Callable[[], np.ndarray] | None = None

    @property
    def choices(self) -> dict[int, Sequence[float]]:
        return {i: v for i, v in enumerate(self.variables) if not isinstance(v, tuple)}

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.array([(v[0], v[-1]) for v in self.variables], float).T
        return lower, upper

    @property
    def x0(self) -> np.ndarray:
        lower, upper = self.bounds
        return self.nearest(lower + _START * (upper - lower))

    def nearest(self, x: Any) -> np.ndarray:
        """The nearest allowed points, in float64."""
        x = np.clip(np.asarray(x, float), *self.bounds)
        for i, choices in self.choices.items():
            x[..., i] = np.take(choices, np.abs(x[..., i, None] - choices).argmin(axis=-1))
        return x

    def allows(self, x: Any) -> np.ndarray:
        """Whether each point is exactly an allowed one, in its own precision."""
        x = np.asarray(x)
        return (self.nearest(x).astype(x.dtype) == x).all(axis=-1)

    def normalised(self, f: np.ndarray) -> np.ndarray:
        return (f - self.ideal) / np.subtract(self.nadir, self.ideal)

    def problem(self) -> Problem:
        x0, bounds, choices = jnp.asarray(self.x0), self.bounds, self.choices
        return Problem.from_function(
            lambda x: self.values(x, jnp), x0, bounds=bounds, choices=choices
        )


def _with_violation(objectives: list[Any], at_most_zero: list[Any], xp: Any) -> Any:
    return xp.stack([*objectives, sum(xp.maximum(g, 0) for g in at_most_zero)], -1)


def _re22(x: Any, xp: Any) -> Any:
    """The cost of a reinforced concrete beam."""
    steel, width, depth = x.T
    strength = steel * depth - 7.735 * steel**2 / width
    cost = 29.4 * steel + 0.6 * width * depth
    return _with_violation([cost], [180 - strength, depth / width - 4], xp)


def _re23(x: Any, xp: Any) -> Any:
    """The cost of a pressure vessel, whose plates come in sixteenths of an inch."""
    (shell, head), (radius, length) = x.T[:2] / 16, x.T[2:]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
    return _with_violation([cost], limits, xp)


def _re25(x: Any, xp: Any) -> Any:
    """The volume of a coil spring, under a preload of 300 and a load of 1,000.

    The suite's fifth constraint is left out: its terms cancel, and leave only rounding error.
    """
    coils, diameter, wire = x.T
    index = diameter / wire
    compliance = 8 * coils * index**3 / (11.5e6 * wire)
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    shear = 8000 * wahl * index / (np.pi * wire**2)
    length = 1000 * compliance + 1.05 * (coils + 2) * wire
    volume = np.pi**2 / 4 * diameter * wire**2 * (coils + 2)
    deflections = [300 * compliance - 6, 700 * compliance - 1.25]
    return _with_violation([volume], [shear - 189_000, length - 14, 3 - index, *deflections], xp)


def _re35(x: Any, xp: Any) -> Any:
    """The weight of a speed reducer, and the stress in the first of its two shafts."""
    face, module, teeth, length1, length2, shaft1, shaft2 = x.T
    pitch = module * teeth
    weight = 0.7854 * face * module**2 * (10 / 3 * teeth**2 + 14.933 * teeth - 43.0934)
    limits = [1 / (face * module * pitch) - 1 / 27, 1 / (face * pitch**2) - 1 / 397.5]
    limits += [pitch - 40, face / module - 12, 5 - face / module]
    stresses = []
    for length, shaft, torsion, room, strength in (
        (length1, shaft1, 1.69e7, 1.5, 1300),
        (length2, shaft2, 1.575e8, 1.1, 1100),
    ):
        weight += shaft**2 * (7.477 * shaft + 0.7854 * length - 1.508 * face)
        stresses.append(10 * xp.sqrt((745 * length / pitch) ** 2 + torsion) / shaft**3)
        bending = length**3 / (pitch * shaft**4)
        limits += [bending - 1 / 1.93, 1.9 + room * shaft - length, stresses[-1] - strength]
    return _with_violation([weight, stresses[0]], limits, xp)


def _re36(x: Any, xp: Any) -> Any:
    """How far a train of four gears misses its ratio, and the teeth of the largest.

    With one division, trains of equal ratio tie exactly. With the suite's two, they need not.
    """
    a, b, c, d = x.T
    error = xp.abs(6.931 - c * d / (a * b))
    return _with_violation([error, xp.max(x, -1)], [error / 6.931 - 0.5], xp)


@cache
def _re36_front() -> np.ndarray:
    """Every train, but for the order within the driving pair and within the driven pair."""
    pairs = np.take(_TEETH, np.triu_indices(len(_TEETH))).T.astype(float)
    trains = (np.c_[np.broadcast_to(pair, pairs.shape), pairs] for pair in pairs)
    return moocore.filter_dominated(
        np.concatenate([moocore.filter_dominated(_re36(x, np)) for x in trains])
    )


# The suite's code has "3,10" for 3.10, which repeats 3, adds 10 and leaves out 3.10.
_STEEL_AREAS = [
    0.20, 0.31, 0.40, 0.44, 0.60, 0.62, 0.79, 0.80, 0.88, 0.93, 1.00, 1.20, 1.24, 1.32, 1.40,
    1.55, 1.58, 1.60, 1.76, 1.80, 1.86, 2.00, 2.17, 2.20, 2.37, 2.40, 2.48, 2.60, 2.64, 2.79,
    2.80, 3.00, 3.08, 3.10, 3.16, 3.41, 3.52, 3.60, 3.72, 3.95, 3.96, 4.00, 4.03, 4.20, 4.34,
    4.40, 4.65, 4.74, 4.80, 4.84, 5.00, 5.28, 5.40, 5.53, 5.72, 6.00, 6.16, 6.32, 6.60, 7.11,
    7.20, 7.80, 7.90, 8.00, 8.40, 8.69, 9.00, 9.48, 10.27, 11.0, 11.06, 11.85, 12.0, 13.0, 14.0,
    15.0,
]  # fmt: skip
# The suite's widths start at 0, where it divides by zero. Every width below 0.01 is dominated.
_WIDTHS = (0.01, 20)
# The suite lists 23 thinner wires, from 0.009, but its bound of 0.09 puts them out of reach.
_WIRES = [
    0.092, 0.105, 0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283,
    0.307, 0.331, 0.362, 0.394, 0.4375, 0.5,
]  # fmt: skip
_TEETH = range(12, 61)

RE: dict[str, Design] = {
    "RE22": Design(_re22, [_STEEL_AREAS, _WIDTHS, (0, 40)], [5.88, 0], [361.262944647, 180.01547]),
    "RE23": Design(
        _re23,
        [range(1, 101), range(1, 101), (10, 200), (10, 240)],
        [15.9018007813, 0],
        [5852.05896876, 1288669.78054],
    ),
    "RE25": Design(
        _re25,
        [range(1, 71), (0.6, 3), _WIRES],
        [0.0375913492429, 0],
        [0.40397042546, 2224669.22419],
    ),
    "RE35": Design(
        _re35,
        [(2.6, 3.6), (0.7, 0.8), range(17, 29), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        [2352.34611145, 694.233587469, 0],
        [6634.56208, 1695.96387746, 397.358927317],
    ),
    "RE36": Design(
        _re36, [_TEETH] * 4, [7.89473684213e-05, 12, 0], [5.931, 56, 0.355720675227], _re36_front
    ),
}

_SPAN, _BREADTH = 2000.0, 120.0  # of the cantilever, whose units are mm, N and kg
_PLATES = [4.0, 5.0, 6.0, 8.0, 10.0, 12.0, 15.0, 20.0]
_MATERIALS = {  # Young's modulus, density, yield stress, price of a kg
    "steel": (210e3, 7850e-9, 235, 1.2),
    "aluminium": (70e3, 2700e-9, 160, 4.5),
    "titanium": (114e3, 4430e-9, 550, 30),
}


@dataclass(frozen=True)
class Cantilever:
    """An I-beam with a `load` at its tip, whose heights run from 100 to 400 by `step`.

    A design is a dict of numbers, or of arrays of them. Its material is a position in `choices`.
    """

    load: float = 20e3
    step: int = 1

    @property
    def choices(self) -> dict[str, Sequence[Any]]:
        heights = range(100, 401, self.step)
        return {"height": heights, "flange": _PLATES, "web": _PLATES, "material": list(_MATERIALS)}

    def _parts(self, x: dict[str, Any], xp: Any) -> tuple[Any, ...]:
        """The section's area and second moment, then the properties of its material."""
        inside, hollow = x["height"] - 2 * x["flange"], _BREADTH - x["web"]
        area = 2 * _BREADTH * x["flange"] + inside * x["web"]
        inertia = (_BREADTH * x["height"] ** 3 - hollow * inside**3) / 12
        return area, inertia, *xp.asarray(list(_MATERIALS.values()))[x["material"]].T

    def values(self, x: dict[str, Any], xp: Any = jnp) -> dict[str, Any]:
        area, inertia, modulus, density, _, price = self._parts(x, xp)
        mass, deflection = density * _SPAN * area, self.load * _SPAN**3 / (3 * modulus * inertia)
        return {"mass": mass, "deflection": deflection, "cost": price * mass}

    def overstress(self, x: dict[str, Any], xp: Any = jnp) -> Any:
        """By what share the stress at the root exceeds the yield stress."""
        _, inertia, _, _, strength, _ = self._parts(x, xp)
        return self.load * _SPAN * x["height"] / (2 * inertia * strength) - 1

    def problem(self, any_height: bool = False) -> Problem:
        choices = {
            name: a for name, a in self.choices.items() if name != "height" or not any_height
        }
        x0 = {"height": 250.0, "flange": 10, "web": 8, "material": "steel"}
        return Problem.from_function(
            lambda x: self.values(x),
            x0,
            bounds=({"height": 100}, {"height": 400}),
            constraints=lambda x: self.overstress(x),
            choices=choices,
        )

    def truth(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The designs that are Pareto optimal and their objectives, by brute force in float64."""
        axes = {name: np.array(v, float) for name, v in self.choices.items() if name != "material"}
        axes["material"] = np.arange(len(_MATERIALS))
        x = {
            name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values()), strict=True)
        }
        f = np.column_stack(list(self.values(x, np).values()))
        best = np.flatnonzero(self.overstress(x, np) <= 0)
        best = best[moocore.is_nondominated(f[best], keep_weakly=True)]
        return {name: column[best] for name, column in x.items()}, f[best]
