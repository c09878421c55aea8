"""The derivative of a front's values, by the envelope theorem.

Let the objectives and the constraints depend on θ. Each point keeps its variables, but for the
least move dx that keeps it on the constraints and bounds that it touches, and

    df = ∂f/∂θ dθ + J dx.

Any other move of an optimal point runs along the front. So for every normal λ of the front there,
with the multipliers μ of the constraints g, λ · df = (λ · ∂f/∂θ + μ · ∂g/∂θ) dθ, which is the
derivative of the best value of λ · f. That holds at a kink too, and needs neither λ nor μ.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from smgjax._decision import contact
from smgjax._decision.contact import Contact
from smgjax._decision.rules import spans
from smgjax._front import Front
from smgjax._host import programs
from smgjax._maths import derivatives, settings
from smgjax._maths.linear import product
from smgjax._problem import signs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem

DEPENDENT = 1e-4  # of the largest singular value: below it, constraints count as saying the same
# Of the box. A root or a norm has no derivative at zero, and in reverse mode one point's NaN would
# spread to all. So a variable that is zero is taken this far inside.
OFF_ZERO = 1e-12

_ONLY_VALUES = (
    "cannot be differentiated: of a front, only the values front.f have a derivative. Use those "
    "alone, and return no more from a jitted function under jax.jacfwd; or to hold a point fixed, "
    "apply jax.lax.stop_gradient to the problem."
)
_NOT_BY = "A front cannot be differentiated by {}: {}, or apply jax.lax.stop_gradient."
BY_LIMITS = _NOT_BY.format("its limits", "give them as constraints")
BY_PROJECT = _NOT_BY.format("what project closes over", "give the set as constraints")
BY_CONSTRAINTS = _NOT_BY.format(
    "its constraints or bounds, if it also has project or penalty",
    "give the set as constraints and add the term to the objectives",
)
TWICE = "A front cannot be differentiated twice: take differences of its first derivative."


def _move(fixed: Evaluator, touched: Contact, x: Array, moving: Evaluator) -> Array:
    """dx: zero, but with the derivative that follows the bounds and constraints of `moving`."""
    space = fixed.space

    def change(a: Array, where: Array) -> Array:
        a = jnp.where(where, a, 0)
        return a - lax.stop_gradient(a)

    is_bound = touched.at_lower | touched.at_upper
    bound = jnp.where(touched.at_lower, moving.space.lower, moving.space.upper)
    move = space.holding(change(bound, is_bound))
    if (faces := touched.faces) is None or moving.constraints is None:
        return move
    touches, steepness = faces.value == 0, faces.steepness(space.scale)
    values = moving.constraints.value(space.unravel(x))[faces.rows].astype(x.dtype)
    excess = (change(values, touches) + product(move, faces.jacobian.T)) / steepness
    normals = faces.jacobian * space.scale / steepness[:, None]
    normals = jnp.where(touches[:, None] & ~is_bound, normals, 0)
    return move - space.scale * product(excess, jnp.linalg.pinv(normals, rtol=DEPENDENT).T)


def _with_parts(fixed: Evaluator, parts: Any) -> Evaluator:
    source, constraints, term, lower, upper = parts
    space = replace(fixed.space, term=term, lower=lower, upper=upper)
    return replace(fixed, source=source, constraints=constraints, space=space)


def _parts(evaluator: Evaluator) -> Any:
    """Those that the true front depends on. It does not on x0, or on the region."""
    space = evaluator.space
    return evaluator.source, evaluator.constraints, space.term, space.lower, space.upper


@programs.jit
def _followed(fixed: Evaluator, parts: Any, x: Array, f: Array, mask: Array) -> Array:
    """A function of `parts` that has the front's derivative where they are those of `fixed`."""
    moving, space, span = _with_parts(fixed, parts), fixed.space, spans(f, mask)

    @jax.checkpoint  # or reverse mode would keep every point's pass over the data
    def at(x: Array) -> Array:
        jacobian = fixed.differentiate(x)[1]
        touched = Contact.at(fixed, x, jacobian, span)
        x = jnp.where(x == 0, OFF_ZERO * jnp.where(touched.at_upper, -space.scale, space.scale), x)
        return moving.value(x) + product(_move(fixed, touched, x, moving), jacobian.T)

    rows = jnp.where(mask[:, None], x, x[mask.argmax()])
    values = lax.map(at, rows, batch_size=min(len(x), fixed.chunk(None)))
    return jnp.where(mask[:, None], values, 0)


def _with_derivative(problem: Problem, x: Any, f: Array, mask: Array) -> Array:
    """`f` of the objectives that are minimised. Unless it is differentiated, this costs nothing."""

    @jax.custom_jvp
    def values(problem: Problem, x: Any, f: Array, mask: Array) -> Array:
        return f

    @partial(values.defjvp, symbolic_zeros=True)
    @settings.own()
    def values_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        problem, x, f, mask = primals
        leaves, structure = jax.tree.flatten(problem)
        slopes = jax.tree.leaves(tangents[0])
        moves = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]
        fixed = contact.evaluator_of(derivatives.held(problem))
        rows = jax.vmap(fixed.space.ravel)(x)

        def of_moving(*moved: Array) -> Array:
            now = dict(enumerate(leaves)) | dict(zip(moves, moved, strict=True))
            parts = _parts(contact.evaluator_of(jax.tree.unflatten(structure, now.values())))
            return _followed(fixed, parts, rows, derivatives.held(f), mask)

        slope = jax.jvp(of_moving, [leaves[i] for i in moves], [slopes[i] for i in moves])[1]
        return values(*primals), slope * derivatives.tied(jnp.ones_like(f), problem, TWICE)

    return values(problem, x, f, mask)


def differentiable(algorithm: Any, key: Array, problem: Problem) -> Front:
    """The front of a traced run. Its values have derivatives, and the rest refuses to."""
    front = derivatives.held(algorithm).execute(type(algorithm).whole_run, key)
    if not derivatives.varying((problem, algorithm.limits)):
        return front
    front = derivatives.held(front)
    f = _with_derivative(problem, front.x, front._minimised, front.mask)
    f = derivatives.tied(signs.flipped(f, front.maximize), algorithm.limits, BY_LIMITS)
    f = derivatives.tied(f, problem.project, BY_PROJECT)
    if problem.project or problem.penalty:
        sides = problem.constraints, problem.lower, problem.upper
        f = derivatives.tied(f, sides, BY_CONSTRAINTS)
    others = {
        name: derivatives.withheld(getattr(front, name), problem, f"front.{name} {_ONLY_VALUES}")
        for name in ("x", "residual", "error")
    }
    return replace(front, f=f, **others)
