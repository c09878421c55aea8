"""The user's constraints, g(x) ≤ 0 and h(x) = 0, as one vector of values."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._problem import inputs
from smgjax._problem.snapshot import Snapshot
from smgjax._types import PyTree


def _snapshots(name: str, given: object, x0: PyTree) -> tuple[Snapshot, ...]:
    """Trace the function, or the list or dict of functions, given as the option `name`."""
    given = inputs.joined_by_name(given)
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    functions = tuple(inputs.function(name, each, x0) for each in listed)
    for function in functions:
        kinds = [leaf.dtype for leaf in jax.tree.leaves(function.shapes)]
        others = [str(kind) for kind in kinds if not jnp.issubdtype(kind, jnp.floating)]
        if others or function.shapes is None:
            raise TypeError(
                f"{name} must return real numbers, which say how far x is from feasible, but "
                f"returned {others[0] if others else None}. For a <= b or a == b, return a - b."
            )
    return functions


def _as_given(results: list[PyTree]) -> PyTree:
    """One function's result as it is, and those of several in a list."""
    return results[0] if len(results) == 1 else results or None


def _labels(name: str, functions: tuple[Snapshot, ...]) -> list[str]:
    shapes = [function.shapes for function in functions]
    return [
        name + (jax.tree_util.keystr(path) + (str(list(index)) if index else "") or "(x)")
        for path, leaf in jax.tree.leaves_with_path(_as_given(shapes))
        for index in np.ndindex(leaf.shape)
    ]


class ConstraintValues(NamedTuple):
    """What the functions given under each of these names return; `None` if there are none."""

    constraints: PyTree = None
    equalities: PyTree = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """The traced functions g and h. Their values come in that order: inequalities first."""

    inequalities: tuple[Snapshot, ...]
    equalities: tuple[Snapshot, ...]

    @staticmethod
    def of(inequalities: object, equalities: object, x0: PyTree) -> "Constraints | None":
        """Trace the user's `constraints` and `equalities`; `None` if they return no values."""
        constraints = Constraints(
            inequalities=_snapshots("constraints", inequalities, x0),
            equalities=_snapshots("equalities", equalities, x0),
        )
        return constraints if len(constraints.is_equality) else None

    @property
    def labels(self) -> list[str]:
        """What the user would call each value, such as `constraints['stress']`."""
        return _labels("constraints", self.inequalities) + _labels("equalities", self.equalities)

    @property
    def is_equality(self) -> np.ndarray:
        """For each entry of `value`, whether it belongs to an equality."""
        counts = [
            sum(leaf.size for function in kind for leaf in jax.tree.leaves(function.shapes))
            for kind in (self.inequalities, self.equalities)
        ]
        return np.repeat([False, True], counts)

    def as_given(self, x: PyTree) -> ConstraintValues:
        """The values at `x`, in the containers that the user's functions return."""
        kinds = self.inequalities, self.equalities
        return ConstraintValues(*(_as_given([function(x) for function in kind]) for kind in kinds))

    def value(self, x: PyTree) -> Array:
        """All the values of g and then of h at the pytree `x`, in one vector."""
        values = [function(x) for function in (*self.inequalities, *self.equalities)]
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(values)])
