"""A selected point, and what one more unit costs there."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._decision import contact, multipliers, table
from smgjax._host import devices, programs
from smgjax._maths import checks
from smgjax._problem import inputs, many, signs, variables
from smgjax._problem.choices import is_discrete
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem

NO_PROBLEM = (
    "{} needs the problem, which a front does not keep in a file, a pickle or a copy, or through "
    "jax.jit, jax.vmap or jax.tree.map. Use front.evaluate(problem), and select from that."
)
DISCRETE = "There is no single rate: every variable has choices, so compare neighbouring designs."
ROUGH = "The point is a little off the front, so its rates are rough: select it with polish=True."
NOT_STATIONARY = (
    "not stationary in this problem: the run may have ended early, the objectives may lack "
    "gradients, or the front may be another problem's"
)


@programs.jit
def _told(query: Callable[..., Any], evaluator: Evaluator, shared: Any, x: Array) -> Any:
    return many.each(evaluator, query, (x,), shared)


def _at_rows(query: Callable[..., Any], problem: Problem, shared: Any, x: Array) -> Any:
    evaluator = contact.evaluator_of(problem).on_mesh(None)
    shared = [inputs.as_array(each, x.dtype) for each in shared]
    return devices.collect(
        _told(jax.tree_util.Partial(query), evaluator, shared, x), evaluator.mesh
    )


def weights_of(problem: Problem, span: Any, x: Array, mask: Any) -> tuple[Array, Any]:
    """Of the live rows of `x`, and zero in the others; and how many of them are not stationary."""
    xp = jnp if checks.is_tracing(problem, span, x, mask) else np
    x, mask = xp.asarray(x), xp.asarray(mask)
    x = jax.device_put(xp.where(mask[:, None], x, x[mask.argmax()]))
    weights, is_stationary = map(xp.asarray, _at_rows(multipliers.weights_at, problem, [span], x))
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
    It also tells its `rate` of exchange and what is `binding`, or all in a `report`.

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

    def _asked(self, query: Callable[..., Any], *shared: Any) -> Any:
        if checks.is_tracing():
            raise ValueError("rate and binding are for outside jax.jit: inside, use front.weights.")
        if (problem := self._around.problem) is None:
            raise ValueError(NO_PROBLEM.format("A point's rate or binding"))
        x = inputs.as_array(inputs.points(self.x, problem.x0), problem.lower.dtype)
        found = _at_rows(query, problem, (self._around.span, *shared), x)
        return jax.tree.map(lambda a: np.asarray(a)[0], found)

    @cached_property
    def _normals(self) -> multipliers.Normals:
        return self._asked(multipliers.normals_at, np.eye(len(self.f)))

    def _exchange(self, weights: Any, of: int, per: int) -> Any:
        is_opposed = (of in self._around.maximize) == (per in self._around.maximize)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (-1 if is_opposed else 1) * weights[..., per].astype(float) / weights[..., of]

    def _why_no_front(self) -> str | None:
        if is_discrete(self._around.choices):
            return DISCRETE
        if not self._normals.imbalance <= multipliers.UNBALANCED:
            return f"There is no single rate, since the point is {NOT_STATIONARY}."
        return None

    def _single_rate(self, of: int, per: int) -> float:
        """NaN if there is none."""
        normals = self._normals
        if not normals.is_single and len(self.f) > 2:
            # On a curve or an edge, the point may be on the front of these two alone.
            normals = self._asked(multipliers.normals_at, np.eye(len(self.f))[[of, per]])
            if not normals.imbalance <= multipliers.UNAIDED:
                return np.nan
        return float(self._exchange(normals.weights, of, per)) if normals.is_single else np.nan

    @property
    def _is_rough(self) -> bool:
        return bool(self._normals.imbalance > multipliers.ROUGH)

    def _at_kink(self) -> str:
        held = "" if self._around.choices is None else ", while the choices stay as they are"
        return f"There is no single rate: the front has a kink or an end here{held}."

    def rate(self, of: str | int, per: str | int) -> float:
        """The change in one objective for one more unit of another, along the front. Each is given
        by name or index. Any choices stay as they are, and so do the other objectives, unless the
        front is a curve here, along which those must follow.

        At a kink, or where every variable has choices, there is no single rate, and this raises
        `ValueError`. The rate is infinite where no amount of `of` buys more.
        """
        if self._around.span is None:
            raise ValueError(NO_PROBLEM.format("A point's rate"))
        names, count = self._around.names, len(self.f)
        i, j = signs.index_of("of", of, names, count), signs.index_of("per", per, names, count)
        if i == j:
            raise ValueError("of and per are the same objective: name two.")
        if (why := self._why_no_front()) is not None:
            raise ValueError(why)
        if not np.isnan(rate := self._single_rate(i, j)):
            if self._is_rough:
                warnings.warn(ROUGH, RuntimeWarning, stacklevel=2)
            return rate
        rates = self._exchange(self._normals.extremes, i, j)
        low, high = np.fmin.reduce(rates), np.fmax.reduce(rates)
        between = f" Its rates run from about {low:.3g} to {high:.3g}." if low < high else ""
        raise ValueError(self._at_kink() + between)

    @property
    def binding(self) -> tuple[str, ...]:
        """The constraints, equalities and bounds that the point lies on, such as
        `constraints['stress']` and `depth <= 400`. Variables with choices are not among them."""
        touched, problem, found = self._asked(contact.contact_at), self._around.problem, []
        assert problem is not None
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

    def report(self) -> str:
        """Its objectives and variables; and if it knows its problem, what binds and its rates."""
        names = table.objective_names(self._around.names, len(self.f))
        lines = [
            "objectives: " + _listed(dict(zip(names, np.asarray(self.f), strict=True))),
            "variables: " + _listed(self._variables()),
        ]
        if self._around.problem is not None:
            lines.append("binding: " + _first_few(self.binding or ("nothing",)))
            lines.append(self._why_no_front() or self._rates_in_words(names))
        return "\n".join(lines)

    def _rates_in_words(self, names: list[str]) -> str:
        """Per unit of the objective that has the most weight in every normal."""
        scaled = np.asarray(self._normals.extremes) * np.asarray(self._around.span)
        per = int((scaled / scaled.sum(axis=1, keepdims=True)).min(axis=0).argmax())
        rates = {name: self._single_rate(of, per) for of, name in enumerate(names) if of != per}
        said = [f"{name} {rate:+.4g}" for name, rate in rates.items() if np.isfinite(rate)]
        if not said:
            return self._at_kink()
        return (
            f"for one more unit of {names[per]}: {', '.join(said)}" + f"\n{ROUGH}" * self._is_rough
        )


MOST_LISTED = 12  # entries in a line of the report


def _first_few(entries: Any) -> str:
    more = len(entries) - MOST_LISTED
    return ", ".join([*entries[:MOST_LISTED], *[f"and {more:,} more"] * (more > 0)])


def _listed(values: dict[str, Any]) -> str:
    shown = {name: a if isinstance(a, str) else f"{a:.6g}" for name, a in values.items()}
    return _first_few([f"{name} = {text}" for name, text in shown.items()])
