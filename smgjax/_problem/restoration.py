"""Bring points to the feasible set by Newton's method: each step goes to the nearest point that
satisfies the linearised constraints. No other code calls the user's constraints."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._host.stages import stage
from smgjax._maths.chunks import map_rows
from smgjax._maths.faces import Faces
from smgjax._maths.linear import product
from smgjax._maths.qp import norm
from smgjax._problem.constraints import Constraints
from smgjax._problem.evaluator import CHUNK_BYTES, FULL_PRODUCT, Evaluator, repair
from smgjax._problem.sources import with_jacobian
from smgjax._problem.space import Space

# A constraint holds if it is off by no more than a change of each variable by so many units in its
# last place would explain. A variable near zero counts as this share of its range.
TOLERANCE, LEAST_SIZE = 8, 1e-4
# That last allowance is at most this share of the value before the restoration. Beside a pole or a
# root's zero, a steep gradient would otherwise excuse any value.
LEAST_FALL = 1e-5
STEPS = 6  # of Newton's, which take a point from a tenth of the box away to rounding error
# Of the box in any variable, for no linearisation holds further; or of the way from x0, so that
# steps grow towards a feasible set that lies far outside the box.
LONGEST_STEP = 0.5
BACKTRACK = 0.3  # the share of a failed step that is tried next
JACOBIAN_COPIES = 8  # of the constraints', roughly, that a point holds in a step


def linearise(constraints: Constraints, space: Space, x: Array, before: Any = 0) -> Faces:
    """The constraints at x. `before` is their excess where the restoration began."""
    value, jacobian = with_jacobian(lambda x: constraints.value(space.unravel(x)), x)
    value, jacobian = value.astype(space.dtype), repair(jacobian)
    slopes = TOLERANCE * jnp.finfo(space.dtype).eps * abs(jacobian).T
    near_zero = product(jnp.broadcast_to(LEAST_SIZE * space.scale, x.shape), slopes)
    tolerance = product(abs(x), slopes) + jnp.minimum(near_zero, LEAST_FALL * before)
    return Faces(
        x=x,
        value=jnp.where(jnp.abs(value) <= tolerance, 0, value),
        jacobian=jacobian,
        is_equality=jnp.asarray(constraints.is_equality),
    )


class _Walk(NamedTuple):
    best: Faces
    share: Array  # of the next step that is taken
    steps: Array


def _restore_one(constraints: Constraints, space: Space, x: Array) -> Faces:
    def step(walk: _Walk) -> _Walk:
        best = walk.best
        faces = best
        if space.prox is not None:  # a penalty's exact zeros stay, unless that has just failed
            is_held = (best.x == 0) & (walk.share == 1)
            faces = best._replace(jacobian=jnp.where(is_held, 0, best.jacobian))
        move = replace(space, faces=faces).project(best.x) - best.x
        reach = LONGEST_STEP * jnp.maximum(space.scale, jnp.abs(best.x - space.x0))
        move *= walk.share / jnp.maximum(1, jnp.abs(move / reach).max())
        tried = linearise(constraints, space, space.clip(best.x + move), first.best.excess)
        steepness = best.steepness(space.scale)
        is_nearer = norm(tried.excess / steepness) < norm(best.excess / steepness)
        return _Walk(
            best=jax.tree.map(partial(jnp.where, is_nearer), tried, best),
            share=jnp.where(is_nearer, 1, BACKTRACK * walk.share),
            steps=walk.steps + 1,
        )

    def goes_on(walk: _Walk) -> Array:
        is_off = ~walk.best.is_feasible & jnp.isfinite(walk.best.excess).all()
        return is_off & (walk.steps < STEPS)

    first = _Walk(linearise(constraints, space, x), jnp.ones((), space.dtype), jnp.int32(0))
    return lax.while_loop(goes_on, step, first).best


def _chunk(constraints: Constraints, space: Space) -> int:
    """The points that are restored together: all take as many steps as the slowest."""
    each = JACOBIAN_COPIES * len(constraints.is_equality) * space.n * space.dtype.itemsize
    return min(space.widths.live_chunk, max(FULL_PRODUCT, CHUNK_BYTES // each))


@stage
def _restore(constraints: Constraints, space: Space, x: Array) -> Faces:
    one = partial(_restore_one, constraints, space)
    return map_rows(one, x, len(x), _chunk(constraints, space))


@stage
def _feasible_rows(constraints: Constraints, space: Space, x: Array) -> Array:
    def one(x: Array) -> Array:
        faces = _restore_one(constraints, space, x)
        return jnp.where(faces.is_feasible, faces.x, jnp.nan)

    return map_rows(one, x, len(x), _chunk(constraints, space))


def feasible(evaluator: Evaluator, x: Array) -> Array:
    """Points that were projected already, brought to meet any constraints too. Where that fails
    they are NaN, and so never enter a list."""
    constraints = evaluator.constraints
    return x if constraints is None else _feasible_rows(constraints, evaluator.space, x)


def restored(evaluator: Evaluator, x: Array) -> tuple[Array, Faces | None]:
    """As `feasible`, with the constraints there. Where it fails, they say so and x stays finite."""
    if evaluator.constraints is None:
        return x, None
    faces = _restore(evaluator.constraints, evaluator.space, x)
    return faces.x, faces
