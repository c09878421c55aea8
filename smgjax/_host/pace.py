"""Time a run's evaluations, so that the host gets its turn between the costly ones.

JAX queues work and returns at once. To wait for every evaluation would slow a cheap problem, so a
`Pacer` learns what each kind costs, and waits only when enough is queued to matter.
"""

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

import jax
from jax.sharding import Mesh

from smgjax._host import processes
from smgjax._types import PyTree

T = TypeVar("T")

PIECE_SECONDS = 0.1  # of work between two pauses: too short to notice, and far above their cost
TICK = 1e-6  # the least that anything takes, since a coarse clock may show no time at all


def now() -> float:
    return time.perf_counter()


@dataclass
class Pacer:
    """Learns the seconds that a unit of each kind of work takes. Its figures are the same in all
    processes, so all cut and pause alike."""

    mesh: Mesh | None
    pause: Callable[[], None]  # may raise, to abandon the work
    cuts: bool  # whether one evaluation may be cut into pieces
    worked: float = 0  # seconds in evaluations, but for the first of each kind, which compiles
    _queued: float = 0
    _unit_seconds: dict[Hashable, float] = field(default_factory=dict)

    def units_in_a_piece(self, kind: Hashable) -> int:
        return max(1, int(PIECE_SECONDS / self._unit_seconds.get(kind, PIECE_SECONDS)))

    def run(self, kind: Hashable, units: int, inputs: PyTree, work: Callable[[], T]) -> T:
        """Do so many units of a kind of work, and pause afterwards if it is time to."""
        is_known = kind in self._unit_seconds
        expected = units * self._unit_seconds[kind] if is_known else PIECE_SECONDS
        if self._queued + expected < PIECE_SECONDS:
            self._queued, self.worked = self._queued + expected, self.worked + expected
            return work()
        jax.block_until_ready(inputs)  # or the stages that make them would count too
        started = now()
        result = jax.block_until_ready(work())
        seconds = max(processes.longest(self.mesh, now() - started), TICK)
        self._unit_seconds[kind], self._queued = seconds / units, 0
        self.worked += seconds * is_known
        self.pause()
        return result


_pacer: ContextVar[Pacer | None] = ContextVar("pacer", default=None)


@contextmanager
def kept_by(pacer: Pacer | None) -> Iterator[None]:
    token = _pacer.set(pacer)
    try:
        yield
    finally:
        _pacer.reset(token)


def cutter() -> Pacer | None:
    """The present pacer, if it wants evaluations in pieces."""
    pacer = _pacer.get()
    return pacer if pacer is not None and pacer.cuts else None


def whole(kind: Hashable, inputs: PyTree, work: Callable[[], T]) -> T:
    """Do `work` on its `inputs` in one piece, under the present pacer if there is one."""
    pacer = _pacer.get()
    return work() if pacer is None else pacer.run(kind, 1, inputs, work)
