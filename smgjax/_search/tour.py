"""Moves between designs, for variables that have choices.

No gradient tells what another category would give, and a random move seldom finds the last few
designs. So proposals *tour* the neighbours of the list's points, each in turn, as in Pareto local
search (Paquete, Chiarandini and Stützle, 2004). A list of designs has converged only once a whole
tour has added nothing. If all the designs there are take few rounds, the tour is of them all, and
the front is certain.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._problem.choices import Choices
from smgjax._problem.space import Space
from smgjax._search.mix import Mix
from smgjax._search.progress import Check
from smgjax.archives import Archive
from smgjax.stopping import WINDOW

WHOLE_TOUR = 200  # rounds at most: with no local searches, they cost about what a search would
NEAR = (-2, -1, 1, 2)  # positions: the neighbours of a number. Every other category is one too
# Of so many proposals in a row, these are a neighbour in turn, and that one is two or three moves
# at once, such as an exchange that keeps within a budget. The rest are of the usual kinds.
PATTERN, IN_TURN, AT_ONCE = 6, (1, 3), 5
# On a continuous front, or a thinned one, points near each other have like neighbours. It is enough
# to try some, for so many rounds.
SHORT_TOUR = 2 * WINDOW


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tour:
    choices: Choices = field(metadata=STATIC)
    capacity: int = field(metadata=STATIC)  # the most points that the list holds
    count: int = field(metadata=STATIC)  # of a round's proposals
    is_whole: bool = field(metadata=STATIC)  # whether it is of all the designs

    @property
    def _moves(self) -> np.ndarray:
        """A row for each: which of the choices' columns it changes, and by how many positions.
        Past the last position comes the first."""
        counts = self.choices.counts
        takes_all = self.choices.are_categories | (counts <= len(NEAR) + 1)
        steps = [range(1, n) if all_ else NEAR for n, all_ in zip(counts, takes_all, strict=True)]
        moves = [(i, step) for i, each in enumerate(steps) for step in each]
        return np.array(moves or [(0, 0)], np.int32)

    @property
    def _in_turn(self) -> np.ndarray:
        """Which proposals are a neighbour in turn."""
        return np.isin(np.arange(self.count) % PATTERN, IN_TURN)

    @property
    def _whole_rounds(self) -> int:
        return -(-self.choices.designs // self.count)

    def propose(
        self, mix: Mix, space: Space, archive: Archive, age: Array, seed: Array
    ) -> tuple[Array, Array]:
        """As `Mix.propose`, after `age` rounds."""
        if self.is_whole:
            return self._designs(space, age), jnp.zeros((self.count, space.m), space.dtype)
        x, aim = mix.propose(space, archive, seed)
        row, moved = self._neighbours(archive, age, random.successor(seed))
        is_move = self._in_turn | (np.arange(self.count) % PATTERN == AT_ONCE)
        is_move = (is_move & (archive.size > 0))[:, None]
        return jnp.where(is_move, space.clip(moved), x), jnp.where(is_move, archive.f[row], aim)

    def _designs(self, space: Space, age: Array) -> Array:
        """Each round's are spread over them all, in case the run is cut short."""
        counts, rounds = self.choices.counts.astype(np.int32), self._whole_rounds
        number = np.arange(self.count, dtype=np.int32) * rounds + age % rounds
        positions = number[:, None] // (np.cumprod(counts, dtype=np.int32) // counts) % counts
        return space.clip(jax.vmap(self.choices.with_positions, (None, 0))(space.x0, positions))

    def _neighbours(self, archive: Archive, age: Array, seed: Array) -> tuple[Array, Array]:
        """For every proposal a row of the list, and its point after one move or a few."""
        moves, in_turn, size = jnp.asarray(self._moves), self._in_turn, archive.size.clip(1)
        turn = age * int(in_turn.sum()) + np.cumsum(in_turn, dtype=np.int32)
        # Each pass over the list gives every row its next move, and nearby rows different ones.
        turn_row, turn_move = turn % size, (turn // size + turn % size) % len(moves)
        seeds = random.split(seed, 2)
        row = jnp.where(in_turn, turn_row, random.integers(seeds[0], (self.count,), size))
        drawn = random.integers(seeds[1], (self.count, 3), len(moves))
        picked = moves[drawn.at[:, 0].set(jnp.where(in_turn, turn_move, drawn[:, 0]))]
        how_many = np.where(in_turn, 1, 2 + np.arange(self.count) // PATTERN % 2)
        steps = jnp.where(np.arange(3) < how_many[:, None], picked[..., 1], 0)

        def moved(x: Array, columns: Array, steps: Array) -> Array:
            positions = self.choices.positions(x).at[columns].add(steps)
            return self.choices.with_positions(x, positions % self.choices.counts.astype(np.int32))

        return row, jax.vmap(moved)(archive.x[row], picked[..., 0], steps)

    def _holds_every_design(self, size: Array) -> Array:
        return (size < self.capacity) & self.choices.are_all

    def last_change(self, so_far: Any, before: Check, now: Check, tol: Any, age: Array) -> Array:
        """The age at which the list last improved, from two checks of its progress."""
        has_changed = jnp.where(
            self._holds_every_design(now.size), (before.f != now.f).any(), now.gain >= tol
        )
        return jnp.where((age % WINDOW == 0) & has_changed, age, so_far)

    def ends(self, has_stalled: Array, size: Array, age: Array, changed: Array) -> Array:
        """Whether the search is over, given what the stopping rule says."""
        if self.is_whole:
            return age >= self._whole_rounds
        each_round = max(1, int(self._in_turn.sum()))
        rounds = jnp.where(
            self._holds_every_design(size), size * (len(self._moves) / each_round), 0
        )
        return has_stalled & ((age - changed >= jnp.maximum(rounds, SHORT_TOUR)) | (size == 0))
