"""Dykstra's method: the projection onto an intersection, or the proximal map of a sum."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from smgjax._types import Bool, Int

PASSES = 1000


_State = tuple[Array, list[Array], Array, Int]  # the point, corrections, spread in ulps, passes


def dykstra(maps: Sequence[Callable[[Array], Array]], x: Array) -> tuple[Array, Bool]:
    """Cycle through the `maps` from `x`, for at most `PASSES` passes. Return the last map's last
    point, and whether all the maps agree on it to rounding error."""
    if len(maps) == 1:
        return maps[0](x), True

    def sweep(state: _State) -> _State:
        _, removed, _, passes = state  # what each map after the first took off the point
        first = point = maps[0](x - sum(removed))
        taken, spread = [], jnp.zeros((), x.dtype)
        for function, earlier in zip(maps[1:], removed, strict=True):
            given, point = point + earlier, function(point + earlier)
            taken.append(given - point)
            spread = jnp.maximum(spread, jnp.abs(point - first).max())
        size = jnp.maximum(jnp.abs(point).max(), jnp.abs(x).max() / 16)
        return point, taken, spread / (jnp.finfo(x.dtype).eps * size + 1e-35), passes + 1

    start: _State = (x, [jnp.zeros_like(x)] * (len(maps) - 1), jnp.array(jnp.inf, x.dtype), 0)
    point, _, ulps, _ = lax.while_loop(lambda s: (s[2] > 8) & (s[3] < PASSES), sweep, start)
    return point, ulps <= 64
