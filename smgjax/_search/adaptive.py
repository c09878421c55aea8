"""The parts that make the loop `pareto_front`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from smgjax._maths import archive as archives
from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import BLOCK
from smgjax._maths.status import Status
from smgjax._maths.thinning import RAYS, corner_objectives, corners, extent
from smgjax._problem.flat import Flat
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function
from smgjax._search.loop import STATIC, Candidates, State
from smgjax._search.proposals import SURFACE, Mix, Proposals, propose
from smgjax._search.scouts import Anchor, Descent, Scout
from smgjax._search.stopping import progress

WINDOW = 5  # rounds between checks of progress
STALL = 1e-5  # a scout whose merit changes by less in each trial of a round starts anew
PATIENCE = 6  # checks without progress that each new basin earns
GIVE_UP = 40  # rounds without a finite point


class Memory(NamedTuple):
    scouts: Scout
    scale: Array  # each objective's range over the front
    checked_f: Array  # the front at the last check of progress
    checked_size: Array
    gained: Array  # the progress that it found
    patience: Array  # how many more checks may find none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive:
    """Scouts find the front, proposals fill it, thinning keeps it even, and progress ends it."""

    descent: Descent
    rounds: Any
    tol: Any
    mix: Mix = field(metadata=STATIC)
    capacity: int = field(metadata=STATIC)
    candidates: int = field(metadata=STATIC)
    scouts: int = field(metadata=STATIC)
    iterations_per_round = 1

    def settings(self) -> dict[str, Any]:
        descent = self.descent
        return {
            "solver or capacity": self.capacity,
            "tol": self.tol,
            "batch_size": descent.batch_size,
            "optimizer": descent.optimizer is None,
        }

    def memory(self, flat: Flat) -> dict[str, int]:
        rows, size = self.capacity + self.candidates, flat.dtype.itemsize
        sorting = 24 if flat.m == 2 else BLOCK * (RAYS + 4)
        scouts = 3 * self.scouts * (2 * self.descent.pairs + 2 * flat.m + 4) * flat.n
        return {
            f"Lower capacity from {self.capacity:,}.": size * rows * (3 * flat.n + sorting),
            "Use fewer variables, or smg or multi_gradient for one point.": size * scouts,
        }

    def init(self, flat: Flat, seed: Array) -> tuple[Archive, Memory, int]:
        nothing = jnp.full((self.capacity, flat.m), jnp.inf, flat.dtype)
        archive = Archive(jnp.zeros((self.capacity, flat.n), flat.dtype), nothing, jnp.int32(0))
        one = jnp.ones(flat.m, flat.dtype)
        idle = self.descent.idle(flat)
        scouts = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.scouts, *a.shape)), idle)
        patience = jnp.int32(1 if flat.m <= 2 else 4)  # a surface's progress is a noisy estimate
        memory = Memory(scouts, one, archive.f, archive.size, one[0] * jnp.inf, patience)
        return archive, memory, 0

    def propose(self, flat: Flat, state: State, seed: Array) -> Proposals:
        scale = state.memory.scale
        return propose(flat, state.archive, scale, self.mix, self.scouts, self.candidates, seed)

    def _respawn(self, flat: Flat, state: State, proposals: Proposals, seed: Array) -> Scout:
        """Restart the scouts that have stalled, or whose anchors the front has outgrown."""
        archive, scouts, scale = state.archive, state.memory.scouts, state.memory.scale
        x, aim = proposals.x[: self.scouts], proposals.aim[: self.scouts]
        sharpness, slack = random.uniform(seed, (2, self.scouts), flat.dtype)
        tau = 0.2 * 0.05**sharpness
        # Some scouts start at a corner of the front, and all but ignore the other objectives.
        row = np.arange(self.scouts)
        at_end, corner = row < 2 * flat.m, row % (2 * flat.m)
        end = corners(archive.f / scale, archive.size)[corner]
        ignored = (
            ~corner_objectives(flat.m)[corner] * jnp.where(row < flat.m, 14, 3 + 9 * slack)[:, None]
        )
        anchors = Anchor(
            jnp.where(at_end[:, None], archive.f[end] + ignored * scale, aim),
            jnp.broadcast_to(scale, aim.shape),
            jnp.where(at_end, 1, tau),
        )
        x = jnp.where(at_end[:, None], archive.x[end], x)
        drift = scouts.anchor.scale / scale
        keep = (scouts.unrest > STALL) & ((drift < 3) & (drift > 1 / 3)).all(axis=1)
        return jax.vmap(self.descent.restart)(scouts, x, anchors, keep)

    def descend(self, flat: Flat, state: State, proposals: Proposals, seed: Array) -> Candidates:
        scouts = self._respawn(flat, state, proposals, random.fold(seed, 0))
        # Scouts wait for the first round to measure the objectives' scales.
        ready = (state.round > 0) & (state.archive.size > 0)
        trials = jnp.where(ready, self.descent.trials, 0)

        def run(row: tuple[Scout, Array]) -> Scout:
            # Exact gradients judge every trial, so one batch can serve all: a matrix product.
            own = random.fold(seed, 1 if flat.source.exact else 1 + row[1])
            return self.descent.run(flat, row[0], own, trials)

        rows = (scouts, jnp.arange(self.scouts))
        scouts = flat.map(run, rows, self.scouts, self.scouts)
        x = proposals.x.at[: self.scouts].set(
            jnp.where(ready, scouts.x, proposals.x[: self.scouts])
        )
        judged = trials * self.scouts
        extra = 2 * (self.descent.moves - 1) + (1 if flat.source.exact else 2)
        return Candidates(x, len(x), state.memory._replace(scouts=scouts), judged, judged * extra)

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return archives.merge(archive, x, f, self.capacity)

    def blind(self, state: State) -> Array:
        level = (state.memory.scouts.jacobian == 0).all(axis=(0, 2))
        varies = jnp.less(*extent(state.archive.f, state.archive.size))
        return (level & varies).any() & (state.round > WINDOW)

    def review(self, state: State, f: Array) -> tuple[Memory, Array]:
        archive, memory = state.archive, state.memory
        low, high = extent(archive.f, archive.size)
        # A front of one point has no range: then use how far the candidates lie above it.
        highest = extent(jnp.where(jnp.isfinite(f), f, low), len(f))[1]
        scale = jnp.where(high > low, high, highest) - low
        scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, memory.scale)
        memory = memory._replace(scale=scale)

        def check() -> tuple[Memory, Array]:
            gained = progress(memory.checked_f, memory.checked_size, archive.f, archive.size)
            # Progress that leaps up again means a new basin was found, and there may be more.
            leapt = (gained > 4 * memory.gained) & (gained > 100 * self.tol)
            quiet = gained < self.tol
            patience = memory.patience + jnp.where(leapt, PATIENCE, -quiet.astype(jnp.int32))
            done = quiet & (patience <= 0) & (state.round > 2 * WINDOW)
            done |= (archive.size == 0) & (state.round >= GIVE_UP)
            return Memory(
                memory.scouts, scale, archive.f, archive.size, gained, jnp.maximum(patience, 1)
            ), done

        memory, done = lax.cond(
            state.round % WINDOW == 0, check, lambda: (memory, jnp.array(False))
        )
        return memory, jnp.where(done, Status.CONVERGED, Status.RUNNING)


def defaults(
    problem: Problem,
    capacity: int,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
) -> Adaptive:
    """The settings for a problem, from its kind and sizes alone."""
    m, source = problem.num_objectives, problem.source
    finite_sum = source.exact and not isinstance(source, Function)
    trials, moves = (8, 3 if finite_sum else 1) if optimizer is None else (4, 16)
    pairs = min(8, 2 * problem.num_variables)
    descent = Descent(trials, moves, pairs, batch_size or (128 if finite_sum else 1), optimizer)
    spacing = capacity ** (-1 / max(1, m - 1))
    tol, mix = (spacing / 50, Mix()) if m <= 2 else (spacing / 300, SURFACE)
    return Adaptive(descent, 1000, tol, mix, capacity, max(capacity // 3, 96), max(32, 4 * m))
