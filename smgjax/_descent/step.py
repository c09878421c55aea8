"""One multi-gradient step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import qp
from smgjax._problem.flat import Flat, norm
from smgjax._problem.problem import Problem


def step(flat: Flat, x: Array, jacobian: Array, size: Array) -> tuple[Array, qp.MinNorm]:
    """Algorithm 1: x ← P(x − α Σ λᵢ gᵢ), with λ from the min-norm subproblem."""
    solution = qp.solve(jacobian)
    return flat.project(x - size * solution.direction, size), solution


def feasible_weights(flat: Flat, x: Array, jacobian: Array, size: Array) -> tuple[Array, Array]:
    """The weights whose direction is shortest once the constraints have acted, and that length.

    The length is zero at a Pareto-stationary point on the boundary too. Each pass solves the
    subproblem for gradients restricted to the face that the last direction pressed against.
    """

    def residual(gradient: Array) -> Array:
        return flat.residual(x, gradient, size)

    def refine(weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        direction = qp.combine(weights, jacobian)
        here, linear = jax.linearize(residual, direction)
        restricted = here + jax.vmap(linear)(jacobian - direction)
        return qp.solve(restricted).weights, (weights, norm(here))

    _, (weights, lengths) = lax.scan(refine, qp.solve(jacobian).weights, length=5)
    best = jnp.argmin(jnp.where(jnp.isnan(lengths), jnp.inf, lengths))
    return weights[best], lengths[best]


@jax.jit
def stationarity(problem: Problem, x: Any, mask: Array) -> Array:
    """How far each of the stacked points is from Pareto stationarity; zero in the padding."""
    flat = Flat(problem)

    def at(point: Any) -> Array:
        point = flat.ravel(point)
        jacobian = flat.differentiate(point)[1]
        # A step so short that only the constraints which the point touches take part.
        size = 1e-3 * jnp.min(flat.scale) / jnp.maximum(norm(jacobian).min(), 1e-20)
        return jnp.where(
            flat.blind(point), jnp.inf, feasible_weights(flat, point, jacobian, size)[1]
        )

    return jnp.where(mask, flat.map(at, x, len(mask), 256), 0)
