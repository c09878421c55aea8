"""A problem as the solvers see it: the variables in one vector."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from smgjax._host.devices import share_rows
from smgjax._maths.dykstra import dykstra
from smgjax._problem.problem import Problem

CHUNK_BYTES = 2**28  # for the intermediate arrays of the points that are evaluated together


def repair(jacobian: Array) -> Array:
    """Zero for each NaN, and for each infinity the largest finite entry of its row, or one."""
    finite = jnp.isfinite(jacobian)
    largest = jnp.max(jnp.where(finite, jnp.abs(jacobian), 0), axis=-1, keepdims=True)
    steep = jnp.sign(jacobian) * jnp.where(largest > 0, largest, 1)
    return jnp.where(finite, jacobian, jnp.where(jnp.isnan(jacobian), 0, steep))


def norm(vector: Array) -> Array:
    """The Euclidean norm along the last axis, safe from overflow and underflow."""
    largest = jnp.max(jnp.abs(vector), axis=-1, keepdims=True)
    unit = vector / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(unit * unit, axis=-1))


def _bytes_from_x(jaxpr: Any, tainted: set[Any]) -> int:
    """The size of every array that depends on the tainted variables."""
    total = 0
    for equation in jaxpr.eqns:
        if any(id(variable) in tainted for variable in equation.invars):
            tainted.update(map(id, equation.outvars))
            shapes = [variable.aval for variable in equation.outvars]
            total += sum(math.prod(a.shape) * a.dtype.itemsize for a in shapes)
            for inner in jaxprs_in_params(equation.params):
                total += _bytes_from_x(inner, set(map(id, inner.invars)))
    return total


class Flat:
    """The problem's functions of a flat vector. Made inside a trace, and no pytree itself."""

    def __init__(self, problem: Problem, mesh: Mesh | None = None) -> None:
        self.problem, self.source, self.mesh = problem, problem.source, mesh
        self.lower, self.upper = problem.lower, problem.upper
        self.x0, self.unravel = ravel_pytree(problem.x0)
        self.dtype = self.x0.dtype
        self.euclidean = bool(problem.project or problem.penalty)  # steps pass through a user's map
        self.m, self.n = problem.num_objectives, problem.num_variables

    def ravel(self, tree: Any) -> Array:
        return ravel_pytree(tree)[0].astype(self.dtype)

    def value(self, x: Array) -> Array:
        return self.problem.value(self.unravel(x)).astype(self.dtype)

    def differentiate(self, x: Array, batch: Any = None) -> tuple[Array, Array]:
        """Values and Jacobian on a batch, or on everything. The Jacobian is always finite."""
        values, jacobian = self.source.differentiate(x, self.unravel, batch)
        return (values + self.penalty(x)).astype(self.dtype), repair(jacobian)

    def blind(self, x: Array) -> Array:
        """Whether the whole Jacobian is NaN, so that its repair says nothing about `x`."""
        return jnp.isnan(self.source.differentiate(x, self.unravel, None)[1]).all()

    def penalty(self, x: Array) -> Any:
        return 0 if self.problem.penalty is None else self.problem.penalty[0](self.unravel(x))

    @cached_property
    def point_bytes(self) -> int:
        """An upper estimate of the memory that evaluating one point takes."""
        jaxpr = jax.make_jaxpr(self.value)(self.x0).jaxpr
        return max(1, _bytes_from_x(jaxpr, {id(jaxpr.invars[0])}))

    def map(self, function: Callable[[Any], Any], rows: Any, count: Array | int, most: int) -> Any:
        """`function` of at least the first `count` rows, on all devices, up to `most` at a time."""
        chunk = max(1, min(most, CHUNK_BYTES // self.point_bytes))
        return share_rows(function, rows, count, chunk, self.mesh)

    def box(self) -> tuple[Array, Array]:
        """Where random starts are drawn. Its sides are the variables' scales."""
        if self.problem.region is not None:
            return self.clip(self.problem.region[0]), self.clip(self.problem.region[1])
        centre = self.clip(self.x0)
        reach = jnp.where(
            jnp.isfinite(self.upper - self.lower), jnp.inf, jnp.maximum(1, abs(centre))
        )
        return self.clip(centre - reach), self.clip(centre + reach)

    @property
    def scale(self) -> Array:
        """Each variable's size. A projection is Euclidean, so under one all have the same."""
        low, high = self.box()
        sides = jnp.where(high > low, high - low, 1)
        return sides.mean() if self.euclidean else sides

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.problem.bounded else x

    def _onto(self, function: Callable[..., Any], *args: Any) -> Callable[[Array], Array]:
        return lambda x: self.ravel(function(self.unravel(x), *args))

    def _proximal(self, x: Array, step: Any) -> Array:
        maps = [self._onto(each) for each in self.problem.project]
        maps += [self.clip] * self.problem.bounded
        alone = len(maps) <= 1  # then the last map makes the point feasible, agreed or not
        if self.problem.penalty is not None and step is not None:
            maps.insert(0, self._onto(self.problem.penalty[1], step))
        x, met = dykstra(maps or [self.clip], x)
        return x if alone else jnp.where(met, x, jnp.nan)

    def project(self, x: Array, step: Any = None) -> Array:
        """The nearest feasible point, or given a step its proximal point under the penalty. It is
        NaN where the sets seem not to meet."""
        x = self._proximal(x, step)
        # From far away, rounding leaves a projection outside its set: once more from close by.
        return (
            self._proximal(x, None)
            if len(self.problem.project) == 1 and not self.problem.bounded
            else x
        )

    def residual(self, x: Array, gradient: Array, step: Any, total: Any = 1) -> Array:
        """(x − project(x − step · gradient)) / step: the part of the gradient that x can follow.

        `total` is the sum of the gradient's weights, which is also the penalty's weight.
        """
        if self.euclidean:
            return (x - self._proximal(x - step * gradient, step * total)) / step
        if self.problem.bounded:
            return jnp.clip(gradient, (x - self.upper) / step, (x - self.lower) / step)
        return gradient
