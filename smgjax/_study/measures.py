"""What a study measures: the names that it takes, and the columns that they give."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from smgjax import metrics
from smgjax._decision import table
from smgjax._descent.history import final_status
from smgjax._descent.stationarity import stationarity
from smgjax._front import Front
from smgjax._maths import qp
from smgjax._maths.status import Status
from smgjax._problem import expectation, signs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.names import Objectives
from smgjax._problem.problem import Problem
from smgjax._problem.snapshot import snapshot
from smgjax._study.grid import did_you_mean

OF_POINT = ("bias", "variance", "stationarity", "distance", "objectives", "weights")
OF_FRONT = ("igd", "hypervolume", "distance", "points")
NEED_REFERENCE = ("distance", "igd", "hypervolume")
MARGIN = 0.1  # of the reference's range: how far beyond its worst values the hypervolume begins


class Measures(NamedTuple):
    ours: tuple[str, ...]
    functions: dict[str, Callable[[Any], Any]]  # of the state, by the names of their columns

    @property
    def redraws(self) -> bool:
        return bool({"bias", "variance"} & {*self.ours})


def named(given: Any, is_front: bool, has_reference: bool) -> Measures:
    """From a name, a function, a dict of functions by name, or a sequence of any of these."""
    known = OF_FRONT if is_front else OF_POINT
    if given is None:
        given = ["points"] if is_front else ["stationarity", "objectives"]
        given += ["igd" if is_front else "distance"] * has_reference
    ours, functions = [], list[tuple[Any, Any]]()
    for item in given if isinstance(given, list | tuple | set) else [given]:
        if isinstance(item, Mapping):
            functions += item.items()
        elif callable(item):
            functions.append((getattr(item, "__name__", "<lambda>"), item))
        elif str(item).lower() in known:
            ours.append(item.lower())
        else:
            kind = "a front" if is_front else "one point"
            hint = did_you_mean(item, known)
            raise ValueError(f"{item!r} is no measure of {kind}.{hint} Or give a function.")
    for name, function in functions:
        if name == "<lambda>" or not isinstance(name, str) or not callable(function):
            raise TypeError(
                'Name each function of the state: measure=("bias", {"mine": function}).'
            )
    if len(dict(functions)) < len(functions):
        raise ValueError("Two functions in measure have one name: give them in a dict, by others.")
    if not has_reference and (lacking := [name for name in ours if name in NEED_REFERENCE]):
        raise ValueError(f"{lacking[0]} is measured against a front: give reference= too.")
    return Measures(tuple(dict.fromkeys(ours)), dict(functions))


def traced(name: str, function: Callable[[Any], Any], state: Any, first: Callable[[], Any]) -> Any:
    """A user's measure as a snapshot, or `None` if it takes only actual arrays, as NumPy does."""
    taken = None
    with suppress(Exception):  # an error of its own comes again below
        taken = snapshot(lambda state: jnp.asarray(function(state)), state)
    value = np.asarray(function(first())) if taken is None else taken.shapes
    if value.ndim > 1 or np.dtype(value.dtype).kind not in "biufV":
        raise ValueError(
            f"The measure {name} must return a number or a vector of numbers. "
            "A state has no f in a study: measure 'objectives'."
        )
    return taken


def objectives_of(problem: Problem) -> Objectives:
    source = problem.source
    return Objectives("the problem", problem.num_objectives, source.names, source.maximize)


def objective_names(problem: Problem) -> list[str]:
    return table.objective_names(problem.source.names, problem.num_objectives)


class Assessment(NamedTuple):
    f: Array
    status: Array  # if the run ends here
    stationarity: Array | None
    jacobian: Array | None
    multi_gradient: Array | None


def assess(measures: tuple[str, ...], evaluator: Evaluator, given: Any) -> Assessment:
    """Of an iterate, the status of its run, and the objectives at the start if those are known.
    This is one program for all the algorithms of a study."""
    (x, status, first_f), source = given, evaluator.source
    x = evaluator.space.ravel(x)
    f, residual, jacobian = evaluator.value(x), None, None
    if first_f is not None:
        status = final_status(status, first_f, f, evaluator.differentiate_raw(x)[1])
    if getattr(source, "expectations", False):  # whose fixed sample is too small to be the truth
        evaluator = evaluator.on(expectation.for_residuals(jnp.zeros(2, jnp.uint32)))
    if "stationarity" in measures:
        residual = stationarity(evaluator, x, jnp.array(True))
    if {"bias", "variance"} & {*measures}:
        jacobian = evaluator.differentiate(x)[1]
    exact = None if jacobian is None else qp.solve(jacobian).direction
    is_finite = jnp.isfinite(x).all() & jnp.isfinite(f).all() | (first_f is not None)
    return Assessment(f, jnp.where(is_finite, status, Status.DIVERGED), residual, jacobian, exact)


@dataclass(frozen=True)
class Reference:
    """A front of the objectives that are minimised, and the units in which its range is one."""

    f: np.ndarray
    low: np.ndarray
    span: np.ndarray
    tree: KDTree

    @staticmethod
    def of(given: Any, objectives: Objectives) -> "Reference":
        """From a front or one point, in the order of a problem's `objectives`."""
        if not isinstance(given, Front):
            f, names = metrics._values(given, "reference", objectives)
            f = np.atleast_2d(f)
            given = f if names is None else dict(zip(names, f.T, strict=True))
        f, own = metrics._points(given, "reference", objectives)
        f = signs.flipped(f[:, objectives.columns_in(own)], objectives.maximize or ())
        low, span = metrics._scale(f)
        return Reference(f, low, span, KDTree((f - low) / span))

    def distances(self, f: np.ndarray) -> np.ndarray:
        is_finite = np.isfinite(f).all(axis=1)
        scaled = np.where(is_finite[:, None], (f - self.low) / self.span, 0)
        return np.where(is_finite, self.tree.query(scaled)[0], np.inf)

    @property
    def corner(self) -> np.ndarray:
        return self.f.max(axis=0) + MARGIN * np.ptp(self.f, axis=0)


def of_front(name: str, padded: np.ndarray, reference: Any) -> float:
    f = padded[np.isfinite(padded).all(axis=1)].astype(float)
    if name == "points":
        return len(f)
    if name == "hypervolume":
        return metrics.hypervolume(f, reference.corner) if len(f) else 0.0
    if not len(f):
        return np.inf
    return metrics.igd(f, reference.f) if name == "igd" else reference.distances(f).mean()
