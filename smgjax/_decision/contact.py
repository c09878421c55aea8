"""The constraints and bounds that a point of a front touches."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smgjax._maths.faces import Faces
from smgjax._maths.jacobian import with_jacobian
from smgjax._maths.qp import norm
from smgjax._problem import inputs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.restoration import linearise
from smgjax._problem.sources import Sampler
from smgjax._problem.space import Space

# Of the front's range: a point counts as on a constraint if the way there changes no objective by
# more. The search leaves its points nearer than that.
NEAR = 1e-3
DRAWS = 4096  # that stand for a sampler's expected values: their means err by 1.6% of a deviation


def has_estimates(problem: Problem) -> bool:
    return isinstance(problem.source, Sampler) and problem.source.expectations


def evaluator_of(problem: Problem) -> Evaluator:
    """On all the rows, or on draws that had no part in the search."""
    evaluator = problem._evaluator()
    if isinstance(source := evaluator.source, Sampler) and source.expectations:
        return replace(evaluator, source=replace(source, sample=inputs.fixed_keys(DRAWS, seed=1)))
    return evaluator


def scaled_gradients(space: Space, x: Array, jacobian: Array, span: Array) -> Array:
    """In ranges of the front per side of the box, and with any penalty: an objective may be that
    alone."""
    if space.term is not None:
        jacobian = jacobian + with_jacobian(space.penalty, x)[1]
    return space.holding(jacobian) * space.scale / span[:, None]


class Contact(NamedTuple):
    at_lower: Array
    at_upper: Array
    faces: Faces | None  # whose value is zero where it touches
    steepest: Array  # the length of the longest of the `scaled_gradients`

    @staticmethod
    def at(evaluator: Evaluator, x: Array, jacobian: Array, span: Array) -> "Contact":
        """`span` holds the objectives' ranges. Variables with choices are held where they are."""
        space, faces = evaluator.space, None
        steepest = norm(scaled_gradients(space, x, jacobian, span)).max()
        near = NEAR / jnp.maximum(steepest, 1)
        if evaluator.constraints is not None:
            faces = linearise(evaluator.constraints, space, x)
            slopes = space.holding(faces.jacobian)
            touches = faces.is_equality | (faces.value >= -near * norm(slopes * space.scale))
            faces = faces._replace(value=jnp.where(touches, 0, faces.value), jacobian=slopes)
        gaps = jnp.stack([x - space.lower, space.upper - x])
        at_lower, at_upper = space.holding(gaps - near * space.scale) <= 0
        return Contact(at_lower, at_upper, faces, jnp.where(steepest > 0, steepest, 1))

    def closed_up(self, space: Space, x: Array) -> Space:
        """The space in which the constraints and bounds that x touches pass through it."""
        lower = jnp.where(self.at_lower, x, space.lower)
        upper = jnp.where(self.at_upper, x, space.upper)
        return replace(space, lower=lower, upper=upper, faces=self.faces)


def contact_at(evaluator: Evaluator, span: Array, x: Array) -> Contact:
    return Contact.at(evaluator, x, evaluator.differentiate(x)[1], span)
