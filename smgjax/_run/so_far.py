"""The result of a run that has not ended, in bounded time.

A search on samples holds no true values, and to find them all may take as long as many rounds. So
its points are valued a few at a time, in an order that covers the front wherever it stops.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax._front import Front
from smgjax._host import devices
from smgjax._maths.status import Status
from smgjax._problem import signs, variables
from smgjax._search.state import State
from smgjax.archives import Archive

LEAST_PART = 16  # points: they outline a front, and cost less than a round's proposals
MOST_PARTS = 100  # or the calls for a long list would cost more than their work
GOLDEN = (5**0.5 - 1) / 2  # any run of its multiples lies evenly around a circle


def _covering_order(f: np.ndarray) -> np.ndarray:
    """Each objective's best row, and then the others, so that any first few are spread evenly."""
    place = np.arange(len(f)) * GOLDEN % 1
    order = np.argsort(f[:, 0], kind="stable")[np.argsort(np.argsort(place))]
    is_end = np.isin(order, f.argmin(axis=0) if len(f) else [])
    return np.r_[order[is_end], order[~is_end]]


def _padded(rows: np.ndarray, length: int, fill: float = 0) -> Array:
    padding = np.full((length - len(rows), *rows.shape[1:]), fill, rows.dtype)
    return jax.device_put(np.concatenate([rows, padding]))


def _parts(state: State, width: int, mesh: Mesh | None) -> Iterator[State]:
    """Running states, whose short lists together make up this one's. There is at least one."""
    x, f, size = np.asarray(state.archive.x), np.asarray(state.archive.f), int(state.archive.size)
    order = _covering_order(f[:size])
    for start in range(0, max(size, 1), width):
        rows = np.sort(order[start : start + width])
        count, status = jax.device_put((np.int32(len(rows)), np.int32(Status.RUNNING)))
        archive = Archive(_padded(x[rows], width), _padded(f[rows], width, np.inf), count)
        archive, status = devices.spread((archive, status), mesh)
        yield state._replace(archive=archive, status=status)


def _joined(parts: list[Front], capacity: int) -> Front:
    """One front of the parts. Points that exact values show to be dominated are dropped."""
    import moocore

    columns = ((variables.leaves(part.x), part._minimised, part.error, part.mask) for part in parts)
    x, f, error, mask = jax.tree.map(lambda *each: np.concatenate(each), *columns)
    rows = np.flatnonzero(mask)
    if error is None and len(rows) > 1:
        rows = rows[moocore.is_nondominated(f[rows].astype(float))]
    rows = rows[np.argsort(f[rows, 0], kind="stable")]
    x, error, mask = jax.tree.map(lambda a: _padded(a[rows], capacity), (x, error, mask))
    x = variables.with_leaves(parts[0].x, x, lambda constant: constant[np.zeros(capacity, int)])
    f = signs.flipped(_padded(f[rows], capacity, np.inf), parts[0].maximize)
    return replace(parts[0], x=x, f=f, error=error, mask=mask)


def valued(algorithm: Any, state: Any, goes_on: Callable[[int], bool]) -> tuple[Any, int]:
    """The result so far, and how many of the list's points it leaves out. `goes_on` is asked
    between parts, with the number of points so far."""
    if not algorithm.traits.values_anew:
        return algorithm.shown(state, is_preview=True), 0
    capacity, size, parts = len(state.archive.f), int(state.archive.size), list[Front]()
    width = min(capacity, max(LEAST_PART, capacity // MOST_PARTS))
    for part in _parts(state, width, algorithm.mesh):
        if parts and not goes_on(width * len(parts)):
            break
        parts.append(algorithm.shown(part, is_preview=True))
    return _joined(parts, capacity), max(0, size - width * len(parts))
