"""Moves between designs, for variables that have choices.

No gradient tells what another category would give, and a random move seldom finds the last few
designs. So proposals *tour* the neighbours of the list's points, each in turn, as in Pareto local
search. A list of designs has converged only once a whole tour has added nothing. If all the designs
there are take few rounds, the tour is of them all, and the front is certain.
"""

from dataclasses import dataclass, field, replace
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
from smgjax.proposals import fill
from smgjax.stopping import WINDOW

WHOLE_TOUR = 200  # rounds at most: with no local searches, they cost about what a search would
NEAR = (-2, -1, 1, 2)  # positions: the neighbours of a number. Every other category is one too
# Of so many proposals in a row, these are a neighbour in turn, and that one is two or three moves
# at once, such as an exchange that keeps within a budget. The rest are of the usual kinds.
PATTERN, IN_TURN, AT_ONCE = 6, (1, 3), 5
# Rounds without a gain. Even a few designs get the least, so that the moves at once have a chance.
# On a continuous front, or a thinned one, points near each other have like neighbours, so it is
# enough to try each move in some places: for so many rounds each, within the limits.
LEAST_TOUR, ROUNDS_PER_MOVE, MOST_TOUR = 4 * WINDOW, 6, 16 * WINDOW
NEW_DESIGN = 10  # times `tol`: on such a front, a smaller gain is only its points' settling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tour:
    choices: Choices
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
        seeds = random.split(seed, 3)
        x, aim = self._rounded(mix, space, archive, seeds[0])
        row, picked = self._turns(archive, age, seeds[1])
        start, its_aim = archive.x[row], archive.f[row]
        if not self.choices.are_all:
            # A move needs a local search to show its worth, and those are few. So they aim into the
            # front's holes, where a design that is missing would lie.
            start, its_aim = self._rounded(Mix((fill,), (self.count,)), space, archive, seeds[2])
        moved = space.clip(jax.vmap(self._moved)(start, picked))
        is_move = self._in_turn | (np.arange(self.count) % PATTERN == AT_ONCE)
        is_move = (is_move & (archive.size > 0))[:, None]
        return jnp.where(is_move, moved, x), jnp.where(is_move, its_aim, aim)

    def _rounded(
        self, mix: Mix, space: Space, archive: Archive, seed: Array
    ) -> tuple[Array, Array]:
        """Proposals as if all variables were continuous, and then rounded at random."""
        x, aim, _ = mix.propose(replace(space, choices=None), archive, seed)
        draws = random.uniform(random.twin(seed), (len(x), len(self.choices.columns)), x.dtype)
        return jax.vmap(self.choices.rounded)(x, draws), aim

    def _designs(self, space: Space, age: Array) -> Array:
        """Each round's are spread over them all, in case the run is cut short."""
        counts, rounds = self.choices.counts.astype(np.int32), self._whole_rounds
        number = np.arange(self.count, dtype=np.int32) * rounds + age % rounds
        positions = number[:, None] // (np.cumprod(counts, dtype=np.int32) // counts) % counts
        return space.clip(jax.vmap(self.choices.with_positions, (None, 0))(space.x0, positions))

    def _turns(self, archive: Archive, age: Array, seed: Array) -> tuple[Array, Array]:
        """For every proposal a row of the list, and three moves, of which some may be none."""
        moves, in_turn, size = jnp.asarray(self._moves), self._in_turn, archive.size.clip(1)
        turn = age * int(in_turn.sum()) + np.cumsum(in_turn, dtype=np.int32)
        # Each pass over the list gives every row its next move, and nearby rows different ones.
        turn_row, turn_move = turn % size, (turn // size + turn % size) % len(moves)
        seeds = random.split(seed, 2)
        row = jnp.where(in_turn, turn_row, random.integers(seeds[0], (self.count,), size))
        drawn = random.integers(seeds[1], (self.count, 3), len(moves))
        picked = moves[drawn.at[:, 0].set(jnp.where(in_turn, turn_move, drawn[:, 0]))]
        how_many = np.where(in_turn, 1, 2 + np.arange(self.count) // PATTERN % 2)
        return row, jnp.where((np.arange(3) < how_many[:, None])[..., None], picked, 0)

    def _moved(self, x: Array, moves: Array) -> Array:
        positions = self.choices.positions(x).at[moves[:, 0]].add(moves[:, 1])
        return self.choices.with_positions(x, positions % self.choices.counts.astype(np.int32))

    def _holds_every_design(self, size: Array) -> Array:
        return (size < self.capacity) & self.choices.are_all

    def is_doubtful(self, archive: Archive) -> Array:
        """Whether most designs differ from every other in more than one choice. No tour leads to
        those: luck found them, and has likely missed others."""
        x, is_live = archive.x[:, self.choices.columns], archive.mask

        def is_alone(row: Array) -> Array:
            return ~jnp.any(is_live & (jnp.sum(x != row, axis=1) == 1))

        alone = jnp.sum(is_live & jax.lax.map(is_alone, x))
        return self._holds_every_design(archive.size) & (2 * alone > archive.size) & (alone > 1)

    def last_change(self, so_far: Any, before: Check, now: Check, tol: Any, age: Array) -> Array:
        """The age at which the list last improved, from two checks of its progress."""
        has_changed = jnp.where(
            self._holds_every_design(now.size),
            (before.f != now.f).any(),
            now.gain >= NEW_DESIGN * tol,
        )
        return jnp.where((age % WINDOW == 0) & has_changed, age, so_far)

    def ends(self, has_stalled: Array, size: Array, age: Array, changed: Array) -> Array:
        """Whether the search is over, given what the stopping rule says."""
        if self.is_whole:
            return age >= self._whole_rounds
        tour = size * (len(self._moves) / max(1, int(self._in_turn.sum())))
        # A design that took long to find is a sign of others that are as hard.
        rounds = jnp.maximum(tour, changed.astype(tour.dtype))
        in_places = min(ROUNDS_PER_MOVE * len(self._moves), MOST_TOUR)
        rounds = jnp.where(self._holds_every_design(size), rounds, in_places).clip(LEAST_TOUR)
        return has_stalled & ((age - changed >= rounds) | (size == 0))
