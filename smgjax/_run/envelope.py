"""The derivative of a front's values, by the envelope theorem.

Let the objectives and the constraints depend on θ. Each point keeps its variables, but for the
least move dx that keeps it on the constraints and bounds that it touches, and

    df = ∂f/∂θ dθ + J dx.

Any other move of an optimal point runs along the front. So for every normal λ of the front there,
with the multipliers μ of the constraints g, λ · df = (λ · ∂f/∂θ + μ · ∂g/∂θ) dθ, which is the
derivative of the best value of λ · f. That holds at a kink too, and needs no μ. On a crease, the
derivatives of f and g are the means that make the point stationary (`_decision/multipliers.py`).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from smgjax._decision import contact
from smgjax._decision.contact import Contact
from smgjax._decision.multipliers import Balance, balance_at
from smgjax._decision.rules import spans
from smgjax._front import Front
from smgjax._host import programs
from smgjax._maths import derivatives, settings
from smgjax._maths.chunks import equal_chunk
from smgjax._maths.linear import product
from smgjax._problem import costs, signs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._search.local import WALL
from smgjax._types import PyTree

DEPENDENT = 1e-4  # of the largest singular value: below it, constraints count as saying the same
# Of the box. A root or a norm has no derivative at zero, and in reverse mode one point's NaN would
# spread to all. So a variable that is zero is taken this far inside.
OFF_ZERO = 1e-12
ON_LIMIT = 5 * WALL  # of the range: a search stops that far short of a limit at most

_ONLY_VALUES = (
    "cannot be differentiated: of a front, only the values front.f have a derivative. Use those "
    "alone, and return no more from a jitted function under jax.jacfwd; or to hold a point fixed, "
    "apply jax.lax.stop_gradient to the problem."
)
_NOT_BY = "A front cannot be differentiated by {}: {}, or apply jax.lax.stop_gradient."
BY_PROJECT = _NOT_BY.format("what project closes over", "give the set as constraints")
BY_CONSTRAINTS = _NOT_BY.format(
    "its constraints or bounds, if it also has project or penalty",
    "give the set as constraints and add the term to the objectives",
)
TWICE = "A front cannot be differentiated twice: take differences of its first derivative."


def _change(a: Array, where: Array) -> Array:
    """Zero, but with the derivative of `a`, which may be infinite elsewhere."""
    a = jnp.where(where, a, 0)
    return a - lax.stop_gradient(a)


def _move(fixed: Evaluator, moving: Evaluator, touched: Contact, g: Array | None) -> Array:
    """dx: zero, but with the derivative that follows the bounds of `moving`, and the values `g` of
    its constraints in the working set."""
    space, is_bound = fixed.space, touched.at_lower | touched.at_upper
    bound = jnp.where(touched.at_lower, moving.space.lower, moving.space.upper)
    move = space.holding(_change(bound, is_bound))
    if (faces := touched.faces) is None or g is None:
        return move
    touches, steepness = faces.value == 0, faces.steepness(space.scale)
    excess = (_change(g, touches) + product(move, faces.jacobian.T)) / steepness
    normals = faces.jacobian * space.scale / steepness[:, None]
    normals = jnp.where(touches[:, None] & ~is_bound, normals, 0)
    return move - space.scale * product(excess, jnp.linalg.pinv(normals, rtol=DEPENDENT).T)


class _Moving(NamedTuple):
    """All that a front depends on."""

    evaluator: Evaluator
    limits: Array | None


def _along_limits(
    slope: Array, normal: Array, span: Array, is_limited: Array, limits: Array
) -> Array:
    """A point's `slope` df, changed so that it stays on the limits that it touches. Its move along
    the `normal` is the same."""
    pinned = jnp.where(is_limited, _change(limits, is_limited), slope)
    others = jnp.where(is_limited, 0, normal)
    lost, size = jnp.sum(normal * (slope - pinned) / span), jnp.sum(others**2)
    return jnp.where(
        size > DEPENDENT**2, pinned + span * others * lost / size.clip(DEPENDENT**2), slope
    )


def _counting(f: Array, mask: Array, is_limited: Array) -> Array:
    """For each point, which objectives take part in its stationarity condition: the `some` of
    `balance_at`, shape (points, m, m). All do, but at an objective's best point, if that is on no
    limit, it counts alone. That matters on a crease, where mean gradients depend on the normal."""
    eye = jnp.eye(f.shape[1], dtype=f.dtype)
    is_best = jnp.arange(len(f))[:, None] == jnp.where(mask[:, None], f, jnp.inf).argmin(axis=0)
    is_end = is_best.any(axis=1) & ~is_limited.any(axis=1)
    return jnp.where(is_end[:, None, None], eye[is_best.argmax(axis=1)][:, None], eye)


@programs.jit
def _followed(fixed: _Moving, moving: _Moving, x: Array, f: Array, mask: Array) -> Array:
    """A function of `moving` that has the front's derivative where that equals `fixed`."""
    evaluator, span = fixed.evaluator, spans(f, mask)
    space, width = evaluator.space, equal_chunk(len(x), costs.chunk(evaluator, mask))

    @jax.checkpoint  # or reverse mode would keep every point's pass over the data
    @jax.vmap
    def values(x: Array, touched: Contact) -> tuple[Array, Array | None]:
        """f, and g in the working set."""
        inwards = OFF_ZERO * jnp.where(touched.at_upper, -space.scale, space.scale)
        f = moving.evaluator.value(jnp.where(x == 0, inwards, x))
        if (constraints := moving.evaluator.constraints) is None or touched.faces is None:
            return f, None
        return f, constraints.value(space.unravel(x))[touched.faces.rows].astype(x.dtype)

    def on_creases(found: Balance, touched: Contact) -> tuple[Array, Array | None]:
        """∂f/∂θ and ∂g/∂θ are means over the same points as the gradients are."""
        each = lax.map(lambda x: values(x, touched), jnp.swapaxes(found.visited, 0, 1))
        return jax.tree.map(partial(jnp.einsum, "pk,kpi->pi", found.shares), each)

    def of_chunk(rows: tuple[Array, Array, Array]) -> Array:
        x, some, is_limited = rows
        touched, found = jax.vmap(partial(balance_at, evaluator, span))(some, x)
        is_averaged = (found.shares[:, 0] < 1).any()
        slope, g = lax.cond(
            is_averaged, lambda: on_creases(found, touched), lambda: values(x, touched)
        )
        touched = touched._replace(faces=found.faces)
        move = jax.vmap(partial(_move, evaluator, moving.evaluator))(touched, g)
        slope += jnp.sum(found.jacobian * move[:, None], axis=2)
        if moving.limits is None:
            return slope
        along_limits = jax.vmap(_along_limits, (0, 0, None, 0, None))
        return along_limits(slope, found.weights, span, is_limited, moving.limits)

    is_limited = f >= (jnp.inf if fixed.limits is None else fixed.limits - ON_LIMIT * span)
    row = jnp.arange(len(x) + -len(x) % width).clip(max=len(x) - 1).reshape(-1, width)
    row = jnp.where(mask[row], row, mask.argmax())
    slopes = lax.map(of_chunk, (x[row], _counting(f, mask, is_limited)[row], is_limited[row]))
    return jnp.where(mask[:, None], lax.collapse(slopes, 0, 2)[: len(x)], 0)


def _with_derivative(
    given: tuple[Problem, Array | None], x: PyTree, f: Array, mask: Array
) -> Array:
    """`f`, the minimised objectives, with its derivative by `given`: a problem and any limits.
    Unless it is differentiated, this costs nothing."""

    @jax.custom_jvp
    def values(given: tuple[Problem, Array | None], x: PyTree, f: Array, mask: Array) -> Array:
        return f

    @partial(values.defjvp, symbolic_zeros=True)
    @settings.own()
    def values_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        given, x, f, mask = primals
        (leaves, structure), slopes = jax.tree.flatten(given), jax.tree.leaves(tangents[0])
        moves = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]

        def with_leaves(moved: list[Array]) -> _Moving:
            now = dict(enumerate(leaves)) | dict(zip(moves, moved, strict=True))
            problem, limits = jax.tree.unflatten(structure, now.values())
            return _Moving(contact.evaluator_of(problem), limits)

        fixed = derivatives.held(with_leaves(at := [leaves[i] for i in moves]))
        rows = jax.vmap(fixed.evaluator.space.ravel)(x), derivatives.held(f), mask
        along = [slopes[i] for i in moves]
        slope = jax.jvp(lambda at: _followed(fixed, with_leaves(at), *rows), [at], [along])[1]
        return values(*primals), slope * derivatives.tied(jnp.ones_like(f), given, TWICE)

    return values(given, x, f, mask)


def differentiable(front: Front, problem: Problem, limits: Array | None) -> Front:
    """Give a front's values their derivatives by the problem and the limits, which its traced run
    held fixed. Its `x`, `residual` and `error` refuse to be differentiated."""
    if not derivatives.varying(given := (problem, limits)):
        return front
    front = derivatives.held(front)
    f = _with_derivative(given, front.x, front._minimised, front.mask)
    f = derivatives.tied(signs.flipped(f, front.maximize), problem.projections, BY_PROJECT)
    if problem.projections or problem.penalty:
        sides = problem.constraints, problem.lower, problem.upper
        f = derivatives.tied(f, sides, BY_CONSTRAINTS)
    others = {
        name: derivatives.withheld(getattr(front, name), given, f"front.{name} {_ONLY_VALUES}")
        for name in ("x", "residual", "error")
    }
    return replace(front, f=f, **others)
