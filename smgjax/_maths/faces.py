"""Constraints linearised at a point, and the nearest point that satisfies them.

    minimise ½ ‖d − t‖²   subject to   c + A d ≤ 0 (or = 0),   lower ≤ d ≤ upper.

The bounds are kept by clipping, so the dual has one multiplier for each constraint, however many
variables there are. It is concave and piecewise quadratic, and Newton's method climbs it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.linear import product, solve_positive
from smgjax._maths.qp import norm

NEWTON_STEPS = 12  # each may change many faces at once; a move that is still off is merely rejected
# Shares of a Newton step to try. Where the faces are dependent, only a tiny share of it holds.
SHARES = np.array([1, 0.5, 0.2, 0.03, 1e-3, 3e-5, 1e-6])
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
    guess: Array | None = None  # at the multipliers of the next move, if there is one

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

    def nearest_move(self, target: Array, scale: Array, lower: Any, upper: Any) -> Move:
        """The move from `x` that is nearest to the move `target`, in variables over `scale`."""
        steepness = self.steepness(scale)
        normals = self.jacobian * scale / steepness[:, None]
        # A face far beyond the target's reach may be brought closer, which keeps the sums finite.
        offsets = jnp.maximum(self.value / steepness, -1 / jnp.finfo(target.dtype).eps)
        box = (lower - self.x) / scale, (upper - self.x) / scale
        guess = jnp.zeros_like(offsets) if self.guess is None else self.guess * steepness
        move = _nearest(normals, offsets, self.is_equality, target / scale, *box, guess)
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
    rounding = ROUNDING * jnp.finfo(target.dtype).eps
    eye = jnp.eye(len(offsets), dtype=target.dtype)

    def pushed(multipliers: Array) -> Array:
        return target - product(multipliers, normals)

    def slack(multipliers: Array) -> tuple[Array, Array]:
        """The dual's gradient on the faces that take part, and which those are."""
        values = offsets + product(jnp.clip(pushed(multipliers), lower, upper), normals.T)
        is_active = is_equality | (multipliers > 0) | (values > 0)
        return jnp.where(is_active, values, 0), is_active

    def climb(state: _Climb) -> _Climb:
        multipliers, values, is_active, steps = state
        free = pushed(multipliers)
        rows = jnp.where(is_active[:, None] & (free >= lower) & (free <= upper), normals, 0)
        gram = product(rows, rows.T)
        ridge = rounding * (jnp.diagonal(gram) + np.sqrt(rounding).item())
        newton = solve_positive(gram + ridge * eye, values)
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
    enough = 4 * rounding * (jnp.maximum(violation, 0) + norm(target))
    guess = jnp.where(jnp.abs(guess).max() <= LARGEST_GUESS * norm(target), guess, 0)

    def is_off(state: _Climb) -> Array:
        return (jnp.abs(state.values).max() > enough) & (state.steps < NEWTON_STEPS)

    first = _Climb(guess, *slack(guess), steps=jnp.int32(0))
    multipliers = lax.while_loop(is_off, climb, first).multipliers
    return Move(change=jnp.clip(pushed(multipliers), lower, upper), multipliers=multipliers)
