"""`limits`: the largest acceptable value of each objective, infinite where there is none."""

import jax.numpy as jnp
from jax import Array

from smgjax._maths import archive as archives
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import compact, finite
from smgjax._maths.status import Status
from smgjax._search.loop import Appraisal

# Until a point is within the limits, those stay that are at most so many times as far from them as
# the nearest. So the list closes in, and the ranges that the scouts go by shrink with it.
CLOSING_IN = 4


def near(limits: Array, archive: Archive, newcomers: Array) -> tuple[Archive, Array]:
    """The list and the newcomers' values, infinite where they lie too far beyond the limits."""
    f = jnp.concatenate([archive.f, newcomers])
    excess = jnp.where(finite(f)[:, None], jnp.maximum(f - limits, 0), jnp.inf)
    unit = jnp.min(excess, axis=0, where=excess > 0, initial=jnp.inf)
    is_inside = (excess == 0).all(axis=1)
    distance = jnp.max(excess / jnp.where(unit < jnp.inf, unit, 1), axis=1)
    stays = jnp.where(is_inside.any(), is_inside, distance <= CLOSING_IN * distance.min())
    kept = jnp.where(stays[:, None], f, jnp.inf)
    return archive._replace(f=kept[: len(archive.f)]), kept[len(archive.f) :]


def acceptable(limits: Array, shown: Appraisal) -> Appraisal:
    """What the user is shown of a list: its points within the limits, if there are any."""
    state, (x, f, _) = shown.state, shown.state.archive
    stays = state.archive.mask & (f <= limits).all(axis=1)
    index, size = compact(stays, jnp.arange(len(f), dtype=jnp.int32)), stays.sum(dtype=jnp.int32)
    archive, error = archives.take(x, f, index, size, len(f)), shown.error
    has_failed = (size == 0) & (state.archive.size > 0) & (state.status != Status.RUNNING)
    status = jnp.where(has_failed, Status.INFEASIBLE, state.status).astype(jnp.int32)
    return Appraisal(
        state=state._replace(archive=archive, status=status),
        error=None if error is None else jnp.where(archive.mask[:, None], error[index], 0),
    )
