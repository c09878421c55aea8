"""Bring points to the feasible set by Newton's method: each step goes to the nearest point that
satisfies the linearised constraints."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._host import stages
from smgjax._host.backend import Effort
from smgjax._host.stages import Width
from smgjax._maths.chunks import map_rows
from smgjax._maths.faces import Faces
from smgjax._maths.jacobian import FORWARD_COLUMNS, with_jacobian
from smgjax._maths.linear import product
from smgjax._maths.qp import norm
from smgjax._problem.choices import is_discrete
from smgjax._problem.constraints import Constraints
from smgjax._problem.evaluator import Evaluator, repair
from smgjax._problem.space import Space
from smgjax._types import Float

# A constraint holds if it is off by no more than a change of each variable by this many units in
# its last place would explain. A variable near zero counts as this share of its range.
TOLERANCE, LEAST_SIZE = 8, 1e-4
# That last allowance is at most this share of the value before the restoration. Beside a pole or a
# root's zero, a steep gradient would otherwise excuse any value.
LEAST_FALL = 1e-5
STEPS = 6  # Newton steps, which take a point from a tenth of the box away to rounding error
# The longest step in any variable, as a share of the box, since no linearisation holds further; or
# of the distance from x0 if that is more, so steps grow towards a feasible set far outside the box.
LONGEST_STEP = 0.5
BACKTRACK = 0.3  # the share of a failed step that is tried next
SPARE_FACES = 8  # in a working set, so that a few constraints are never left out of it
COPIES = 8  # of the constraints' Jacobian and of Newton's system, roughly, in one point's step


def working_size(constraints: Constraints, n: int) -> int:
    """The size of a point's working set of linearised constraints (`Faces`). Beside the equalities,
    n can be active at the point, and as many more can block its next step."""
    equalities = int(constraints.is_equality.sum())
    return min(len(constraints.is_equality), equalities + 2 * n + SPARE_FACES)


def linearise(constraints: Constraints, space: Space, x: Array, before: Float = 0) -> Faces:
    """The working set of the constraints, linearised at x. `before` is their violation where the
    restoration began, which caps part of the tolerance."""
    return _working(constraints, space, _all_faces(constraints, space, x, before))


def _working(constraints: Constraints, space: Space, faces: Faces) -> Faces:
    return faces.working_set(working_size(constraints, space.n), space.scale)


def slopes_at(constraints: Constraints, space: Space, x: Array) -> tuple[Array, Array]:
    """The values of all the constraints at x, and their Jacobian, which is always finite."""
    is_tall = len(constraints.is_equality) > working_size(constraints, space.n)
    value, jacobian = with_jacobian(lambda x: constraints.value(space.unravel(x)), x, is_tall)
    return value.astype(space.dtype), repair(jacobian)


def _all_faces(constraints: Constraints, space: Space, x: Array, before: Float) -> Faces:
    """Linearise all the constraints at x. A value within rounding error of zero becomes zero."""
    value, jacobian = slopes_at(constraints, space, x)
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
    best: Faces  # the working set at the best point so far
    steepness: Array  # the length of every constraint's scaled gradient there
    distance: Array  # from the feasible set, to first order
    share: Array  # the fraction of the next Newton step to take
    steps: Array


def _restore_one(constraints: Constraints, space: Space, x: Array) -> Faces:
    """Take up to `STEPS` damped Newton steps from x. Returns the best point's working set."""

    def standing_at(faces: Faces, steps: Array) -> _Walk:
        steepness, whole = faces.steepness(space.scale), jnp.ones((), space.dtype)
        best = _working(constraints, space, faces)
        return _Walk(best, steepness, norm(faces.excess / steepness), whole, steps)

    def step(walk: _Walk) -> _Walk:
        best = walk.best
        faces = best
        if space.prox is not None:  # a penalty's exact zeros stay, unless that has just failed
            is_held = (best.x == 0) & (walk.share == 1)
            faces = best._replace(jacobian=jnp.where(is_held, 0, best.jacobian))
        if space.choices is not None and not space.choices.are_all:  # choices stay likewise
            faces = best._replace(jacobian=space.holding(best.jacobian, walk.share == 1))
        move = replace(space, faces=faces).project(best.x) - best.x
        reach = LONGEST_STEP * jnp.maximum(space.scale, jnp.abs(best.x - space.x0))
        move *= walk.share / jnp.maximum(1, jnp.abs(move / reach).max())
        tried = _all_faces(constraints, space, space.snap(space.clip(best.x + move)), first.excess)
        is_nearer = norm(tried.excess / walk.steepness) < walk.distance
        failed = walk._replace(share=BACKTRACK * walk.share, steps=walk.steps + 1)
        return jax.tree.map(partial(jnp.where, is_nearer), standing_at(tried, failed.steps), failed)

    def goes_on(walk: _Walk) -> Array:
        is_off = ~walk.best.is_feasible & jnp.isfinite(walk.best.excess).all()
        return is_off & (walk.steps < STEPS)

    first = _all_faces(constraints, space, x, 0)
    return lax.while_loop(goes_on, step, standing_at(first, jnp.int32(0))).best


def _point_bytes(constraints: Constraints, space: Space) -> int:
    """An estimate of the memory that restoring one point takes."""
    functions = *constraints.inequalities, *constraints.equalities
    evaluation = sum(function.program.work.point_bytes for function in functions)
    jacobian = len(constraints.is_equality) * space.n
    numbers = COPIES * (jacobian + working_size(constraints, space.n) ** 2)
    return numbers * space.dtype.itemsize + evaluation * min(space.n, FORWARD_COLUMNS)


def _chunk(constraints: Constraints, space: Space) -> int:
    """How many points are restored together. All take as many steps as the slowest."""
    fitting = space.widths.quick_bytes // _point_bytes(constraints, space)
    return max(1, min(space.widths.live_chunk, fitting))


def bytes_needed(constraints: Constraints, space: Space) -> int:
    """An estimate of the memory that restoring one chunk of points takes."""
    return _chunk(constraints, space) * _point_bytes(constraints, space)


def _restore(constraints: Constraints, space: Space, x: Array) -> tuple[Faces, Array]:
    """Restore each row of `x`. Returns the working sets where they end, and those end points with
    NaN in place of any that is not feasible."""

    def one(x: Array) -> tuple[Faces, Array]:
        faces = _restore_one(constraints, space, x)
        return faces, jnp.where(faces.is_feasible, faces.x, jnp.nan)

    return map_rows(one, x, len(x), _chunk(constraints, space))


def _if_feasible(constraints: Constraints, space: Space, x: Array) -> Array:
    """`x` with NaN in its infeasible rows, for problems with no continuous variable. There rounding
    undoes most Newton steps, so restoration is left to the local searches."""

    def one(x: Array) -> Array:
        return jnp.where(_all_faces(constraints, space, x, 0).is_feasible, x, jnp.nan)

    return map_rows(one, x, len(x), _chunk(constraints, space))


def feasible(evaluator: Evaluator, x: Array, width: int) -> Array:
    """Restore the rows of `x`, already projected, to any constraints. Rows where that fails become
    NaN, and so never enter a list. `width` is the number of points in the other calls of
    `restorer`, whose compiled program then serves here too."""
    if (restore := restorer(evaluator)) is None:
        return x
    if is_discrete(evaluator.space.choices):
        given = evaluator.constraints, evaluator.space, x
        return stages.call(_if_feasible, *given, effort=Effort.OBJECTIVES)
    if not stages.is_on_host():
        return restore(x)[1]
    return _joined([restore(block)[1] for block in blocks(x, Width(width))], Width(len(x)))


@stages.stage
def blocks(x: Array, width: Width) -> list[Array]:
    """Split `x` into blocks of `width` rows. Copies of the last row fill up the last block."""
    x = jnp.pad(x, ((0, -len(x) % width), (0, 0)), mode="edge")
    return jnp.split(x, len(x) // width)


@stages.stage
def _joined(blocks: list[Array], length: Width) -> Array:
    return jnp.concatenate(blocks)[:length]


def restorer(evaluator: Evaluator) -> Callable[[Array], tuple[Faces, Array]] | None:
    """`_restore`, as a stage for one number of points; or `None` if there are no constraints."""
    if evaluator.constraints is None:
        return None
    return stages.bound(_restore, evaluator.constraints, evaluator.space, effort=Effort.OBJECTIVES)
