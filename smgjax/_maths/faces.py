"""Constraints linearised at a point, and the nearest point that satisfies them.

    minimise ½ ‖d − t‖²   subject to   c + A d ≤ 0 (or = 0),   lower ≤ d ≤ upper.

The bounds are kept by clipping, so the dual has one multiplier for each constraint, however many
variables there are. It is concave and piecewise quadratic, and Newton's method climbs it.
A *face* is one linearised constraint.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from smgjax._maths.linear import product, solve_positive
from smgjax._maths.qp import norm
from smgjax._types import Float

NEWTON_STEPS = 12  # each may change many faces at once; a move that is still off is merely rejected
SHARES = np.array([2, 1, 0.5, 0.2, 0.04, 0.01, 0.002])  # of a Newton step: the best is taken
# Levenberg and Marquardt's damping, per unit of relative residual. Where more faces take part than
# variables are free, Newton's system is singular, and this makes the least share of its step about
# as long as the target. More would slow the regular systems.
DAMPING = 0.002
# Newton's system has a row for each face that takes part. Its shape must be known when it compiles,
# so it comes in sizes: the first, each so many times the last, and one for all the faces.
FIRST_SYSTEM, SYSTEM_GROWTH = 32, 4
SPARE_ROWS = 4  # beyond the n faces that can hold a point, for those that are about to
LEAST_SAVING = 1.5  # times fewer rows than there are faces, for a size to be worth compiling
LARGEST_GUESS = 4  # times the target's length: a larger multiplier belongs to some other target
ROUNDING = 16  # units in the last place of a sum of many terms


class Move(NamedTuple):
    change: Array
    multipliers: Array


class Faces(NamedTuple):
    """The constraints' values and Jacobian at `x`. A value within its tolerance of zero is zero."""

    x: Array
    value: Array
    jacobian: Array
    is_equality: Array
    guess: Array | None = None  # a warm start for the multipliers of the next move
    rows: Array | None = None  # which of the constraints these are

    @property
    def excess(self) -> Array:
        """By how much each constraint is violated, in its own units."""
        excess = jnp.where(self.is_equality, jnp.abs(self.value), jnp.maximum(self.value, 0))
        return jnp.where(jnp.isnan(self.value), jnp.inf, excess)

    @property
    def is_feasible(self) -> Array:
        return (self.excess == 0).all(axis=-1)

    def steepness(self, scale: Array) -> Array:
        """The length of each gradient in scaled variables: it turns a value into a distance."""
        lengths = norm(self.jacobian * scale)
        return jnp.where(lengths > 0, lengths, 1)

    def working_set(self, count: int, scale: Array) -> "Faces":
        """The `count` faces that matter most: the equalities, and then those that `x` is most
        beyond or nearest to. So `x` is feasible for all if it is for these."""
        if count == len(self.value):
            return self._replace(rows=jnp.arange(count, dtype=jnp.int32))
        beyond = jnp.where(self.excess > 0, self.excess, self.value) / self.steepness(scale)
        beyond = jnp.where(self.excess > 0, jnp.fmax(beyond, 0) + 1, jnp.fmin(beyond, 0))
        rows = lax.top_k(jnp.where(self.is_equality, jnp.inf, beyond), count)[1]
        return Faces(
            self.x, self.value[rows], self.jacobian[rows], self.is_equality[rows], None, rows
        )

    def matched(self, multipliers: Array, earlier: "Faces") -> Array:
        """The multipliers of an `earlier` working set, for this one."""
        assert self.rows is not None
        return jnp.sum(jnp.where(self.rows[:, None] == earlier.rows, multipliers, 0), axis=1)

    def nearest_move(self, target: Array, scale: Array, lower: Float, upper: Float) -> Move:
        """The feasible move from `x` that is nearest to the move `target`, shape (n,). Distances
        are measured in the variables divided by `scale`."""
        steepness = self.steepness(scale)
        normals = self.jacobian * scale / steepness[:, None]
        # A face far beyond the target's reach may be brought closer, which keeps the sums finite.
        offsets = jnp.maximum(self.value / steepness, -1 / jnp.finfo(target.dtype).eps)
        box = (lower - self.x) / scale, (upper - self.x) / scale
        guess = jnp.zeros_like(offsets) if self.guess is None else self.guess * steepness
        solve = _in_turn if len(offsets) > FIRST_SYSTEM else _nearest
        move = solve(normals, offsets, self.is_equality, target / scale, *box, guess)
        return Move(change=scale * move.change, multipliers=move.multipliers / steepness)


class _Climb(NamedTuple):
    multipliers: Array
    values: Array  # of the active faces, after the move that the multipliers give
    is_active: Array
    steps: Array


def _nearest(
    normals: Array,
    offsets: Array,
    is_equality: Array,
    target: Array,
    lower: Array,
    upper: Array,
    guess: Array,
) -> Move:
    """Solve the module's problem, with A = `normals`, c = `offsets` and t = `target`."""
    rounding = ROUNDING * jnp.finfo(target.dtype).eps

    def pushed(multipliers: Array) -> Array:
        return target - product(multipliers, normals)

    def slack(multipliers: Array) -> tuple[Array, Array]:
        """The dual's gradient on the faces that take part, and which those are."""
        values = offsets + product(jnp.clip(pushed(multipliers), lower, upper), normals.T)
        is_active = is_equality | (multipliers > 0) | (values > 0)
        return jnp.where(is_active, values, 0), is_active

    def is_held(state: _Climb) -> Array:
        return is_equality | (state.multipliers > 0)

    def chosen(size: int, state: _Climb) -> tuple[slice | Array, Array]:
        """The rows of Newton's system: the faces that hold the move, then the most violated."""
        if size == len(offsets):
            return slice(None), state.is_active
        some = lax.top_k(jnp.where(is_held(state), jnp.inf, state.values), size)[1]
        most = jnp.maximum(len(target), is_held(state).sum() + 1)
        return some, state.is_active[some] & (jnp.arange(size) < most)

    def climb(size: int, state: _Climb) -> _Climb:
        multipliers, values, _, steps = state
        some, takes_part = chosen(size, state)
        free = pushed(multipliers)
        rows = jnp.where(takes_part[:, None] & (free >= lower) & (free <= upper), normals[some], 0)
        gram = product(rows, rows.T)
        ridge = rounding * (jnp.diagonal(gram) + np.sqrt(rounding).item())
        ridge += DAMPING * norm(values) / length
        newton = solve_positive(gram + jnp.diag(ridge), jnp.where(takes_part, values[some], 0))
        newton = jnp.zeros_like(values).at[some].add(newton)
        tried = multipliers + SHARES.astype(target.dtype)[:, None] * newton
        tried = jnp.where(is_equality, tried, jnp.maximum(tried, 0))
        multipliers = tried[jnp.argmax(rise(multipliers, values, tried))]
        return _Climb(multipliers, *slack(multipliers), steps + 1)

    def rise(multipliers: Array, values: Array, tried: Array) -> Array:
        """The change in the dual, written in differences so that nothing large cancels."""
        free, change = pushed(multipliers), tried - multipliers
        push = product(change, normals)
        move = jnp.clip(free, lower, upper)
        shift = jnp.clip(-push + (free - move), lower - move, upper - move)
        rises = jnp.sum(change * values, axis=1) + jnp.sum(
            shift * (shift / 2 + push + (move - free)), axis=1
        )
        return jnp.where(jnp.isnan(rises), -jnp.inf, rises)

    violation = jnp.where(is_equality, jnp.abs(offsets), offsets).max()
    length = jnp.maximum(violation, 0) + norm(target)
    guess = jnp.where(jnp.abs(guess).max() <= LARGEST_GUESS * norm(target), guess, 0)

    def goes_on(size: int, state: _Climb) -> Array:
        is_off = jnp.abs(state.values).max() > 4 * rounding * length
        has_room = (size == len(offsets)) | (is_held(state).sum() < size)
        return is_off & has_room & (state.steps < NEWTON_STEPS)

    state = _Climb(guess, *slack(guess), steps=jnp.int32(0))
    for size in _system_sizes(*normals.shape):  # a loop that no point needs makes no pass
        state = lax.while_loop(partial(goes_on, size), partial(climb, size), state)
    return Move(jnp.clip(pushed(state.multipliers), lower, upper), state.multipliers)


def _in_turn(*given: Array) -> Move:
    """`_nearest`, which under `vmap` a CPU solves for one point after another. LAPACK would do so
    anyway, and then no point waits for the steps of the slowest."""
    return lax.platform_dependent(*given, cpu=sequential_vmap(_nearest), default=_nearest)


def _system_sizes(faces: int, n: int) -> Iterator[int]:
    size = min(FIRST_SYSTEM, n + SPARE_ROWS)
    while LEAST_SAVING * size <= faces:
        yield size
        size *= SYSTEM_GROWTH
    yield faces
