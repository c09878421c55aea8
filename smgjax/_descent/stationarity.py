"""How far a point is from Pareto stationarity, within the feasible set."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import qp
from smgjax._maths.qp import norm
from smgjax._problem.evaluator import Evaluator, is_undefined, repair
from smgjax._problem.restoration import linearise
from smgjax._problem.space import Space


def feasible_weights(
    space: Space, x: Array, jacobian: Array, size: Array, units: Array | None = None
) -> tuple[Array, Array]:
    """The weights whose direction is shortest once the constraints have acted, and that length.

    The length is zero at a Pareto-stationary point on the boundary too. Each pass solves the
    subproblem for gradients restricted to the face that the last direction pressed against.
    Any `units` divide the objectives, each of which then has a penalty of its own.
    """
    totals: Array | None = None  # for each objective, the weights that it puts on the penalties
    first = jacobian
    if space.has_own_penalties:
        totals = jnp.diag(jnp.ones(space.m, space.dtype) if units is None else 1 / units)
        jacobian, first = totals @ jacobian, totals @ (jacobian + jax.jacfwd(space.penalty)(x))

    def residual(gradient: Array, total: Array | None) -> Array:
        return space.residual(x, gradient, size, 1 if total is None else total)

    def refine(weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        each = jacobian, totals
        mean = jax.tree.map(partial(qp.combine, weights), each)
        here, linear = jax.linearize(residual, *mean)
        restricted = here + jax.vmap(linear)(*jax.tree.map(jnp.subtract, each, mean))
        return qp.solve(restricted).weights, (weights, norm(here))

    _, (weights, lengths) = lax.scan(refine, qp.solve(first).weights, length=5)
    best = jnp.argmin(jnp.where(jnp.isnan(lengths), jnp.inf, lengths))
    return weights[best], lengths[best]


def stationarity(evaluator: Evaluator, x: Array, is_point: Array) -> Array:
    """The length of the shortest feasible multi-gradient at x; zero in a list's padding."""
    space, raw = evaluator.space, evaluator.differentiate_raw(x)[1]
    jacobian = repair(raw)
    # A step so short that only the constraints which the point touches take part.
    lengths, here = norm(jacobian), space
    if space.has_own_penalties:  # an objective may be its penalty alone
        lengths = norm(jacobian + jax.jacfwd(space.penalty)(x))
    if evaluator.constraints is not None:
        faces = linearise(evaluator.constraints, space, x)
        here = replace(space, faces=faces, scale=jnp.min(space.scale))
    size = 1e-3 * jnp.min(space.scale) / jnp.maximum(lengths.min(), 1e-20)
    residual = feasible_weights(here, x, jacobian, size)[1]
    return jnp.where(is_point, jnp.where(is_undefined(raw), jnp.inf, residual), 0)
