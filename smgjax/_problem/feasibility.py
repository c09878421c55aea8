"""Whether given points lie in a problem's feasible set, to the rounding that a search allows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._host import programs
from smgjax._maths import random
from smgjax._maths.chunks import map_rows
from smgjax._problem import restoration
from smgjax._problem.constraints import Constraints, ConstraintValues
from smgjax._problem.costs import FULL_PRODUCT
from smgjax._problem.space import Space
from smgjax._types import PyTree

# A point is in a set if the projection moves it by no more than this many units in the last place:
# twice what Dykstra's method accepts. As there, a point counts as no smaller than a share of the
# box, from anywhere in which it may have been projected.
PROJECTION_ULPS, LEAST_SIZE = 128, 1 / 16
PROBES = 32  # random points of the box, which show how large each constraint's values are


class Faults(NamedTuple):
    """For each point, whether it breaks this part of the problem. The names are the user's."""

    bounds: Array
    choices: Array
    projections: Array
    constraints: Array


class _Halved(Constraints):
    """Constraints with half the values and the same gradients, which doubles the tolerance. A
    search may leave a point at the very edge of its tolerance, and another program rounds
    otherwise."""

    def value(self, x: PyTree) -> Array:
        value = super().value(x)
        return value - lax.stop_gradient(jnp.where(jnp.isfinite(value), value / 2, 0))


def _each(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    return map_rows(function, x, len(x), FULL_PRODUCT)


def _usual_sizes(constraints: Constraints, space: Space) -> Array:
    """Each constraint's largest finite magnitude at random points of the box. It stands in for the
    violation from which a restoration began, which a front does not keep."""
    (low, high), seed = space.box, jnp.zeros(2, jnp.uint32)
    probes = low + (high - low) * random.uniform(seed, (PROBES, space.n), space.dtype)
    sizes = jnp.abs(_each(lambda x: constraints.value(space.unravel(x)), probes))
    return jnp.max(sizes, axis=0, where=jnp.isfinite(sizes), initial=0).astype(space.dtype)


def _breaks_constraints(constraints: Constraints | None, space: Space, x: Array) -> Array:
    if constraints is None:
        return jnp.zeros(len(x), bool)
    halved = _Halved(constraints.inequalities, constraints.equalities)
    before = _usual_sizes(constraints, space)
    return ~_each(lambda x: restoration.linearise(halved, space, x, before).is_feasible, x)


def _is_off_a_set(space: Space, x: Array) -> Array:
    size = jnp.maximum(jnp.abs(x).max(), LEAST_SIZE * space.scale)
    tolerance = PROJECTION_ULPS * jnp.finfo(space.dtype).eps * size
    moves = [space.ravel(project(space.as_tree(x))) - x for project in space.projections]
    return ~jnp.array([(jnp.abs(move) <= tolerance).all() for move in moves], bool).all()


def _is_out_of_bounds(space: Space, x: Array) -> Array:
    """Whether each row of `x` breaks a bound. A variable of a narrower type than the others was
    rounded to that type, so its bounds are too."""
    lower, upper = (space.ravel(space.unravel(side)) for side in (space.lower, space.upper))
    return ((x < lower) | (x > upper)).any(axis=1)


@programs.jit
def faults(constraints: Constraints | None, space: Space, x: Array, mask: Array) -> Faults:
    """Which parts of the problem each row of `x` breaks. Rows outside `mask` break none."""
    x = jnp.where(mask[:, None], x, x[mask.argmax()])  # the padding may lie outside any domain
    return Faults(
        bounds=mask & _is_out_of_bounds(space, x),
        choices=mask & (jax.vmap(space.snap)(x) != x).any(axis=1) & (space.choices is not None),
        projections=mask & _each(lambda x: _is_off_a_set(space, x), x),
        constraints=mask & _breaks_constraints(constraints, space, x),
    )


@programs.jit
def values(constraints: Constraints, space: Space, x: Array, mask: Array) -> ConstraintValues:
    """The constraints' values at the rows of `x` that `mask` marks, and infinity in the others."""

    def padded(a: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, jnp.inf)

    x = jnp.where(mask[:, None], x, x[mask.argmax()])
    return jax.tree.map(padded, _each(lambda x: constraints.as_given(space.unravel(x)), x))
