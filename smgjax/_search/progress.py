"""Measure what the last few rounds achieved, and ask the stopping rule."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths.dominance import finite
from smgjax._maths.normalisation import Normalisation, extent
from smgjax._maths.thinning import MARGIN
from smgjax.archives import Archive
from smgjax.stopping import WINDOW, Decision, Progress, reach

GIVE_UP = 40  # rounds without a finite point
_RAYS = 2048  # the same for both fronts, so that most of the estimates' errors cancel
_BLOCK = 8  # points that all the rays are tested against at once
_ENDS = 0.01  # the weight of a move of the ends, which the area hardly sees on a flat tail


def _area(f: Array) -> Array:
    f = jnp.minimum(f, MARGIN)
    return jnp.sum(jnp.diff(f[:, 0], append=MARGIN) * (MARGIN - f[:, 1]))


def _depth(f: Array) -> Array:
    """How far rays run from the reference point before they leave what `f` dominates. The mean of
    the m-th powers is proportional to the hypervolume, so this is proportional to its m-th root."""
    m = f.shape[1]
    rays = np.abs(np.random.RandomState(0).normal(size=(_RAYS, m))) + 1e-6
    inverse = (np.linalg.norm(rays, axis=1) / rays.T).astype(f.dtype)

    def deepen(depth: Array, block: Array) -> tuple[Array, None]:
        room = [(MARGIN - block[:, j, None]) * inverse[j] for j in range(m)]
        return jnp.maximum(depth, reduce(jnp.minimum, room)), None

    blocks = jnp.pad(f, ((0, -len(f) % _BLOCK), (0, 0)), constant_values=jnp.inf)
    depth = jnp.zeros((_BLOCK, _RAYS), f.dtype)
    depth = lax.scan(deepen, depth, blocks.reshape(-1, _BLOCK, m))[0].max(axis=0)
    longest = jnp.maximum(depth.max(), 1e-30)
    return longest * jnp.mean((depth / longest) ** m) ** (1 / m)


def gain(old: Array, old_size: Array, new: Array, new_size: Array) -> Array:
    """The growth of the hypervolume, in units of the new front's range: exact for two objectives,
    and estimated by rays for more. Thinning can shrink it a little, which is no progress."""
    normalised = Normalisation.of(new, new_size)
    old, new = normalised(old), normalised(new)
    if new.shape[1] != 2:
        return _depth(new) - _depth(old)
    moved = jnp.stack(extent(old, old_size)) - jnp.stack(extent(new, new_size))
    return jnp.maximum(_area(new) - _area(old), 0) + _ENDS * jnp.abs(moved).max()


def _leads(old: Array, found: Array, scale: Array) -> Array:
    """How far each point of `found` lies ahead of all the `old`, in units of the range."""
    ahead = [(old[:, j] - found[:, j, None]) / scale[j] for j in range(len(scale))]
    return reduce(jnp.maximum, ahead).min(axis=1)


def _ends_moved(old: Array, old_size: Array, new: Archive, scale: Array) -> Array:
    """In each objective. A surface's highest values lie anywhere on its rim, and do not count."""
    moved = abs(jnp.stack(extent(old, old_size)) - jnp.stack(extent(new.f, new.size))) / scale
    return moved.max(axis=0) if len(scale) == 2 else moved[0]


class Check(NamedTuple):
    """The front at the last check, its `Progress` then, and what the rule decided."""

    f: Array
    size: Array
    gain: Array
    ends: Array
    lead: Array
    memory: Array
    last_try: Array

    @staticmethod
    def first(archive: Archive) -> "Check":
        ends = jnp.full(archive.f.shape[1], jnp.inf, archive.f.dtype)
        return Check(
            archive.f, archive.size, ends[0], ends, ends[0], jnp.int32(0), jnp.array(False)
        )


def check(
    rule: Any, tol: Any, last: Check, archive: Archive, scale: Array, leaders: Array, age: Array
) -> tuple[Check, Array]:
    """The latest check after `age` rounds, and whether to stop. `leaders` are the values of the
    local searches."""

    def measure() -> tuple[Check, Array]:
        gained = gain(last.f, last.size, archive.f, archive.size)
        # A local search that is still far ahead of the list is one that the list has refused.
        counts = finite(leaders) & (_leads(archive.f, leaders, scale) <= reach(archive, tol))
        lead = jnp.max(_leads(last.f, leaders, scale), where=counts, initial=0)
        moved = _ends_moved(last.f, last.size, archive, scale), lead
        said = rule(Progress(archive, age, gained, last.gain, *moved, tol, *last[-2:]))
        stop, memory, last_try = Decision(*said) if isinstance(said, tuple) else Decision(said)
        decided = jnp.asarray(memory, jnp.int32), jnp.asarray(last_try, bool)
        stops = jnp.where(archive.size > 0, jnp.asarray(stop, bool), age >= GIVE_UP)
        return Check(archive.f, archive.size, gained, *moved, *decided), stops

    return lax.cond(age % WINDOW == 0, measure, lambda: (last, jnp.array(False)))
