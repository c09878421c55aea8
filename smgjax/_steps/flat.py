"""A problem as the solvers see it: the variables in one vector."""

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree

from smgjax._steps.problem import Problem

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

    def __init__(self, problem: Problem) -> None:
        self.problem, self.source = problem, problem.source
        self.lower, self.upper = problem.lower, problem.upper
        self.x0, self.unravel = ravel_pytree(problem.x0)
        self.dtype = self.x0.dtype
        self.m, self.n = problem.num_objectives, problem.num_variables

    def ravel(self, tree: Any) -> Array:
        return ravel_pytree(tree)[0].astype(self.dtype)

    def value(self, x: Array) -> Array:
        return self.problem.value(self.unravel(x)).astype(self.dtype)

    def differentiate(self, x: Array, batch: Any = None) -> tuple[Array, Array]:
        """Values and Jacobian on a batch, or on everything. The Jacobian is always finite."""
        values, jacobian = self.source.differentiate(x, self.unravel, batch)
        return values.astype(self.dtype), repair(jacobian)

    @cached_property
    def point_bytes(self) -> int:
        """An upper estimate of the memory that evaluating one point takes."""
        jaxpr = jax.make_jaxpr(self.value)(self.x0).jaxpr
        return max(1, _bytes_from_x(jaxpr, {id(jaxpr.invars[0])}))

    def chunk(self, most: int) -> int:
        """How many points to evaluate together."""
        return max(1, min(most, CHUNK_BYTES // self.point_bytes))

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
        return sides if self.problem.project is None else sides.mean()

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.problem.bounded else x

    def project(self, x: Array) -> Array:
        """The nearest feasible point; NaN where the bounds and the set seem not to meet."""
        project = self.problem.project
        if project is None:
            return self.clip(x)

        def onto_set(v: Array) -> Array:
            return self.ravel(project(self.unravel(v)))

        if not self.problem.bounded:
            return onto_set(x)

        def apart(inside: Array, boxed: Array, ulps: int) -> Array:
            slack = ulps * jnp.finfo(self.dtype).eps * jnp.max(jnp.abs(boxed))
            return jnp.max(jnp.abs(inside - boxed)) > slack

        def dykstra(state: Any) -> Any:
            _, _, off_box, count = state
            inside = onto_set(x - off_box)
            boxed = self.clip(inside + off_box)
            return inside, boxed, inside + off_box - boxed, count + 1

        inside, boxed, _, _ = lax.while_loop(
            lambda s: (s[3] == 0) | apart(s[0], s[1], 4) & (s[3] < 200),
            dykstra,
            (x, x, jnp.zeros_like(x), jnp.array(0)),
        )
        return jnp.where(apart(inside, boxed, 64), jnp.nan, boxed)

    def residual(self, x: Array, gradient: Array, step: Array | float) -> Array:
        """(x − project(x − step · gradient)) / step: the part of the gradient that x can follow."""
        if self.problem.project is not None:
            return (x - self.project(x - step * gradient)) / step
        if self.problem.bounded:
            return jnp.clip(gradient, (x - self.upper) / step, (x - self.lower) / step)
        return gradient
