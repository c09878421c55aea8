"""A test problem written once, for JAX at one point and for NumPy at a whole population."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax import Problem

# Takes x, with the variables on its last axis, and an array module. The result's last axis runs
# over the objectives or the constraints.
Formula = Callable[[Any, Any], Any]
Function = Callable[[Array], Array]

# Where in the box `off_centre` starts. Test problems put their optima at 0, 0.35, 0.5 or 1.
_START = 0.83


@dataclass(frozen=True, eq=False)
class Case:
    """Minimise `values` in `bounds`, where `at_most_zero` <= 0 and `zero` = 0."""

    values: Formula
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    front: Callable[[], np.ndarray]
    at_most_zero: Formula | None = None
    zero: Formula | None = None

    @cached_property
    def f(self) -> Function:
        return lambda x: self.values(x, jnp)

    @cached_property
    def constraints(self) -> Function | None:
        return self.at_most_zero and (lambda x: self.at_most_zero(x, jnp))

    @cached_property
    def equalities(self) -> Function | None:
        return self.zero and (lambda x: self.zero(x, jnp))

    def problem(self) -> Problem:
        given = {"constraints": self.constraints, "equalities": self.equalities}
        given = {name: function for name, function in given.items() if function}
        return Problem.from_function(self.f, jnp.asarray(self.x0), bounds=self.bounds, **given)


def off_centre(
    values: Formula,
    lower: Any,
    upper: Any,
    front: Callable[[], np.ndarray],
    at_most_zero: Formula | None = None,
    zero: Formula | None = None,
) -> Case:
    """A case whose start is chosen without regard to its optimum or its constraints."""
    lower, upper = (np.array(side, float) for side in np.broadcast_arrays(lower, upper))
    return Case(values, lower + _START * (upper - lower), (lower, upper), front, at_most_zero, zero)
