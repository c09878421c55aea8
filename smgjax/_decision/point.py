"""A selected point, and what one more unit costs there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smgjax._decision import contact, multipliers, table
from smgjax._host import devices, programs
from smgjax._maths import checks
from smgjax._problem import inputs, signs, variables
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem

NO_PROBLEM = (
    "{} needs the problem, which a front does not keep in a file or a pickle, or through jax.jit, "
    "jax.vmap or jax.tree.map. Use front.evaluate(problem), or ask within the jitted function."
)
DISCRETE = "There is no single rate: every variable has choices, so compare neighbouring designs."
NOT_STATIONARY = (
    "not stationary in this problem: the run may have ended early, the objectives may lack "
    "gradients, or the front may be another problem's"
)


@programs.jit
def _told(query: Callable[..., Any], evaluator: Evaluator, span: Array, x: Array) -> Any:
    return evaluator.tell_each(query, (x,), (span,))


def _at_rows(query: Callable[..., Any], problem: Problem, span: Any, x: Array) -> Any:
    evaluator = contact.evaluator_of(problem).on_mesh(None)
    span = inputs.as_array(span, x.dtype)
    return devices.collect(_told(jax.tree_util.Partial(query), evaluator, span, x), evaluator.mesh)


def is_discrete(problem: Problem) -> bool:
    return problem.choices is not None and problem.choices.are_all


def weights_of(problem: Problem, span: Any, x: Array, mask: Any) -> tuple[Array, Any]:
    """Of the live rows of `x`, and zero in the others; and how many of them are not stationary."""
    xp = checks.array_module((problem, span, x, mask, jax.device_put(np.int32(0))))
    x, mask = xp.asarray(x), xp.asarray(mask)
    x = jax.device_put(xp.where(mask[:, None], x, x[mask.argmax()]))
    weights, is_stationary = map(xp.asarray, _at_rows(multipliers.weights_at, problem, span, x))
    return jax.device_put(xp.where(mask[:, None], weights, 0)), xp.sum(mask & ~is_stationary)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What a point knows of its front."""

    problem: Problem | None
    span: Any  # of the objectives
    names: tuple[str, ...] | None
    maximize: tuple[int, ...]
    choices: Any


class _Row(NamedTuple):
    x: Any
    f: Array
    index: Array  # type: ignore[assignment]


class Point(_Row):
    """One point of a front: the tuple of its `x`, its `f` and its `index` in the front's arrays.
    Printed, it is a report of its values, its rates of exchange and what binds it.

    >>> import jax, smgjax
    >>> f = lambda x: {"cost": x**2, "gain": 3 * x}
    >>> problem = smgjax.Problem.from_function(f, 1.0, bounds=(0, 4), maximize="gain")
    >>> front = smgjax.pareto_front(problem, jax.random.key(0), 40)
    >>> point = front.select(weights={"cost": 1}, limits={"gain": 9}, polish=True)
    >>> round(float(point.x), 3), round(point.rate("cost", per="gain"), 3), point.binding
    (3.0, 2.0, ())
    """

    _around = Surroundings(None, None, None, (), None)

    @staticmethod
    def of(x: Any, f: Array, index: Array, around: Surroundings) -> "Point":
        point = Point(x, f, index)
        point._around = around
        return point

    def __getstate__(self) -> None:
        """A pickle holds the tuple alone, since a problem's functions may not go into one."""

    def _problem(self, need: str) -> Problem:
        if self._around.problem is None:
            raise ValueError(NO_PROBLEM.format(need))
        return self._around.problem

    @cached_property
    def _normals(self) -> multipliers.Normals:
        if checks.is_tracing():
            raise ValueError(
                "Rates and binding are for outside jax.jit: inside, use front.weights."
            )
        problem = self._problem("To know a point's rates and constraints, smgjax")
        x = inputs.as_array(inputs.points(self.x, problem.x0), problem.lower.dtype)
        found = _at_rows(multipliers.normals_at, problem, self._around.span, x)
        return jax.tree.map(lambda a: np.asarray(a)[0], found)

    def _exchange(self, weights: Any, of: int, per: int) -> Any:
        is_opposed = (of in self._around.maximize) == (per in self._around.maximize)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (-1 if is_opposed else 1) * weights[..., per].astype(float) / weights[..., of]

    def _why_no_rate(self) -> str | None:
        if self._around.choices is not None and self._around.choices.are_all:
            return DISCRETE
        if not self._normals.is_stationary:
            return f"There is no single rate, since the point is {NOT_STATIONARY}."
        if self._normals.is_single:
            return None
        held = "" if self._around.choices is None else ", while the choices stay as they are"
        return f"There is no single rate: the front has a kink or an edge here{held}."

    def rate(self, of: str | int, per: str | int) -> float:
        """The change in one objective for one more unit of another, along the front, while the
        other objectives and any choices stay as they are. Each is given by name or index.

        At a kink, or where every variable has choices, there is no single rate, and this raises
        `ValueError`. The rate is infinite where no amount of `of` buys more.
        """
        names, count = self._around.names, len(self.f)
        i, j = signs.index_of("of", of, names, count), signs.index_of("per", per, names, count)
        if i == j:
            raise ValueError("of and per are the same objective: name two.")
        if (why := self._why_no_rate()) is not None:
            raise ValueError(why + self._range_of_rates(i, j))
        if np.isnan(rate := self._exchange(self._normals.weights, i, j)):
            raise ValueError("There is no single rate: neither objective has any weight here.")
        return float(rate)

    def _range_of_rates(self, of: int, per: int) -> str:
        if self._why_no_rate() == DISCRETE or not self._normals.is_stationary:
            return ""
        rates = self._exchange(self._normals.extremes, of, per)
        low, high = np.fmin.reduce(rates), np.fmax.reduce(rates)
        return "" if np.isnan(low) else f" Its rates run from about {low:.3g} to {high:.3g}."

    @property
    def binding(self) -> tuple[str, ...]:
        """The constraints, equalities and bounds that the point lies on, such as
        `constraints['stress']` and `depth <= 400`. Variables with choices are not among them."""
        problem, touched = self._problem("binding"), self._normals.contact
        found = []
        if problem.constraints is not None:
            labels, faces = problem.constraints.labels, touched.faces
            found += [labels[row] for row in np.sort(faces.rows[faces.value == 0])]
        sides = (">=", touched.at_lower, problem.lower), ("<=", touched.at_upper, problem.upper)
        for i, name in enumerate(self._variables()):
            if problem.choices is None or i not in problem.choices.columns:
                found += [
                    f"{name} {op} {np.asarray(at)[i]:g}" for op, is_on, at in sides if is_on[i]
                ]
        return tuple(found)

    def _variables(self) -> dict[str, Any]:
        x = variables.mapped(lambda a: np.asarray(a)[None], variables.held(self.x))
        return {name: a[0] for name, a in table.variable_columns(x, self._around.choices)}

    def __str__(self) -> str:
        if self._around.span is None or checks.traced(self.f):
            return repr(self)
        names = table.objective_names(self._around.names, len(self.f))
        lines = [
            "objectives: " + _listed(dict(zip(names, np.asarray(self.f), strict=True))),
            "variables: " + _listed(self._variables()),
        ]
        if self._around.problem is not None:
            lines.append("binding: " + _first_few(self.binding or ("nothing",)))
            lines.append(self._why_no_rate() or self._rates_in_words(names))
        return "\n".join(lines)

    def _rates_in_words(self, names: list[str]) -> str:
        """In units of the objective that weighs most, so that none is infinite."""
        weights = self._normals.weights
        of = int(np.argmax(weights * np.asarray(self._around.span)))
        others = [per for per in range(len(names)) if per != of]
        rates = [f"{self._exchange(weights, of, per) + 0:+.4g} per {names[per]}" for per in others]
        return f"rates: {names[of]} changes by {', '.join(rates)}"


MOST_LISTED = 12  # entries in a line of the report


def _first_few(entries: Any) -> str:
    more = len(entries) - MOST_LISTED
    return ", ".join([*entries[:MOST_LISTED], *[f"and {more:,} more"] * (more > 0)])


def _listed(values: dict[str, Any]) -> str:
    shown = {name: a if isinstance(a, str) else f"{a:.6g}" for name, a in values.items()}
    return _first_few([f"{name} = {text}" for name, text in shown.items()])
