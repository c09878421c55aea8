"""One multi-gradient step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import qp
from smgjax._steps.flat import Flat, norm


def step(flat: Flat, x: Array, jacobian: Array, size: Array) -> tuple[Array, qp.MinNorm]:
    """Algorithm 1: x ← P(x − α Σ λᵢ gᵢ), with λ from the min-norm subproblem."""
    solution = qp.solve(jacobian)
    return flat.project(x - size * solution.direction), solution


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
