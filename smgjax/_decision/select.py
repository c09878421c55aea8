"""`Front.select`: from the user's rule, weights and limits to a `Point`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._decision import contact, derivative, exact, point, rules, table
from smgjax._decision.point import Point, Surroundings
from smgjax._decision.rules import Rule
from smgjax._maths import checks, derivatives
from smgjax._problem import inputs, signs, variables
from smgjax._problem.choices import is_discrete


def selected(front: Any, rule: str | None, weights: Any, limits: Any, polish: bool) -> Point:
    if rule not in (None, "knee", "minmax", "min-max") or (rule and weights is not None):
        raise ValueError(f'Give rule "knee" or "minmax", or weights alone; got rule {rule!r}.')
    if rule in ("minmax", "min-max") and 0 < len(front.maximize) < front.f.shape[1]:
        raise ValueError(
            '"minmax" cannot compare an objective that is maximised with one that is '
            "minimised. Give weights instead."
        )
    xp = checks.array_module((front.f, front.mask, weights, limits))
    f, mask = xp.asarray(front._minimised), xp.asarray(front.mask)
    front._check_not_empty()
    if weights is not None:
        weights = _as_f(front, _per_objective(front, "weights", weights, missing=0))
        checks.positive("weights", weights, or_zero=True)
        checks.positive("The sum of the weights", weights.sum())
    given = _per_objective(front, "limits", [None] * f.shape[1] if limits is None else limits)
    most = _as_f(front, signs.upper_limits(given, front.maximize))
    knee = Rule.knee(f, mask)
    scoring, span = Rule.of(rule, weights, knee), knee.span
    if polish and not is_discrete(front.choices):
        limited = tuple(i for i, limit in enumerate(given) if limit is not None)
        x, values, index = _polished(front, exact.Wanted(scoring, most, limited), span)
    else:
        allowed = mask & (f <= most).all(axis=1)
        index = rules.best_row(scoring, knee, f, allowed)
        x, values = _rows(front.x, index), table.row(front.f, index)
        if derivatives.varying((values, most)) and not is_discrete(front.choices):
            chosen = derivative.Selection(front._problem, f, mask, index, scoring, span)
            minimised = signs.flipped(values, front.maximize)
            minimised = derivative.of_values(minimised, most, x, chosen, limits is not None)
            values = signs.flipped(minimised, front.maximize)
        index = checks.array_module(index).where(allowed.any(), index, -1)
    if not checks.traced(index) and index < 0:
        live = np.asarray(derivatives.held(front.f))[np.asarray(mask)]
        raise ValueError(
            f"No point is within the limits {limits}: on this front the objectives run from "
            f"{live.min(axis=0)} to {live.max(axis=0)}. "
            + ("Loosen a limit." if front.maximize else "Raise a limit.")
        )
    around = Surroundings(front._problem, span, front.names, front.maximize, front.choices)
    x = x if isinstance(x, derivatives.Withheld) else variables.for_user(x)
    return Point.of(x, values, jax.device_put(index), around)


def _polished(front: Any, wanted: exact.Wanted, span: Any) -> tuple[Any, Array, Array]:
    if (problem := front._problem) is None:
        raise ValueError(point.NO_PROBLEM.format("polish"))
    if contact.has_estimates(problem):
        raise ValueError(
            "polish needs exact values, and a sampler's are estimates. Give from_sampler "
            "samples= or value=, or zoom in with pareto_front's starts and limits."
        )
    if front.f.dtype.itemsize > problem.lower.dtype.itemsize:
        raise ValueError(
            "This front needed float64, and so does polish: call jax.config.update("
            "'jax_enable_x64', True) before you build the problem, or subtract the objective's "
            "constant part."
        )
    rows, f = front._rows_for(problem), inputs.as_array(front._minimised, problem.lower.dtype)
    given = problem._evaluator().on_mesh(None), wanted, span, rows, f, front.mask
    message = "A polished point cannot be differentiated: select it with polish=False."
    row, f, index = derivatives.tied(exact.polished(*derivatives.held(given)), given, message)
    row = checks.array_module(row).asarray(row)
    parts = jax.device_put(variables.split(row, variables.leaves(problem.x0)))
    return variables.with_leaves(problem.x0, parts), signs.flipped(f, front.maximize), index


def _per_objective(front: Any, name: str, values: Any, missing: Any = None) -> list[Any]:
    count, names = front.f.shape[1], front._checked_names()
    each = inputs.per_objective(name, values, count, names, missing)
    if any(map(np.ndim, each)):
        raise ValueError(f"{name} needs one entry for each of {count} objectives.")
    return each


def _as_f(front: Any, values: list[Any]) -> Array:
    """In the front's own precision, so that a point is within limits that are its values."""
    dtype = front.f.dtype if jnp.issubdtype(front.f.dtype, jnp.floating) else float
    with np.errstate(over="ignore"):
        return checks.array_module(values).asarray(values, dtype)


def _rows(tree: Any, index: Any) -> Any:
    is_withheld = isinstance(tree, derivatives.Withheld)
    return tree if is_withheld else jax.tree.map(lambda a: table.row(a, index), tree)
