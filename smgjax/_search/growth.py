"""When a search on samples is corrected, how its samples grow, and when it has converged."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._host.stages import STATIC, rare_stage
from smgjax._maths.status import Status
from smgjax._problem import expectation, probes
from smgjax._problem.moments import Moments
from smgjax._search.correction import Corrected
from smgjax._search.state import State

ROUGH = 3e-2  # progress below which the first correction is due: the sample's error is larger
# A correction that gains less than so many tolerances leaves less than one: on data, where only
# the sample's curvature errs, and for a sampler, whose fresh draws are noisy too.
NEAR_ON_DATA, NEAR = 10, 3
GROWTH = 4  # of a sampler's fresh draws, from one correction to the next
POOR_CONTRACTION = 0.5  # if a correction gains over this share of the last, the sample doubles
FRESH_PER_SAMPLE = 64  # at most, so that the sample has the curvature of rare events too
NEVER = 2**31 - 1


class Phase(enum.IntEnum):
    SEARCH = 0  # on the corrected sample
    CORRECT = 1
    ALL_ROWS = 2  # a sample cannot stand for these losses, or grew too large to save work


class Sizes(NamedTuple):
    phase: Array
    due: Array  # the round after which a correction comes, unless the search settles first
    is_settled: Array  # whether it did
    gain: Array  # of the last correction
    blocks: Array  # of the sample that the next correction corrects
    fresh_blocks: Array  # with which it corrects that, for a sampler
    tail_blocks: Array  # that the last survey asked for, or one more than the budget


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Growth:
    rounds: Any
    tol: Any  # for a correction's gain
    first_blocks: Any
    rows: Any  # of the largest group; `None` for a sampler
    block_size: int = field(metadata=STATIC)

    @property
    def first_fresh_blocks(self) -> Array:
        return jnp.maximum(GROWTH * self.first_blocks, expectation.LEAST_BLOCKS)

    @property
    def most_blocks(self) -> Array:
        """A sampler's budget for one correction."""
        return jnp.maximum(expectation.most_blocks(self.rounds), self.first_fresh_blocks)

    def fresh_blocks(self, sizes: Sizes) -> Array:
        return jnp.minimum(sizes.fresh_blocks, self.most_blocks)

    def first(self) -> Sizes:
        return Sizes(
            phase=jnp.int32(Phase.SEARCH),
            due=jnp.maximum(self.rounds // 3, 2),  # so that a small budget has corrections too
            is_settled=jnp.array(False),
            gain=jnp.full_like(self.tol, jnp.inf),
            blocks=jnp.int32(self.first_blocks),
            fresh_blocks=jnp.int32(self.first_fresh_blocks),
            tail_blocks=jnp.int32(0),
        )

    def is_spent(self, sizes: Sizes, round: Array) -> Array:
        return (round >= self.rounds) | self.lacks_draws(sizes)

    def lacks_draws(self, sizes: Sizes) -> Array:
        """After two corrections that used the whole budget of draws."""
        return (sizes.fresh_blocks // 2 > self.most_blocks) & (self.rows is None)

    @rare_stage
    def after_search(self, last: Sizes, after: State) -> tuple[Array, Sizes]:
        """Where the search on a sample would stop, a correction is due."""
        status, round, progress = after.status, after.round, after.memory.check.gain
        is_settled = status == Status.CONVERGED
        is_rough = (last.gain == jnp.inf) & (progress < ROUGH)
        is_due = (is_settled | is_rough | (round >= last.due)) & (after.archive.size > 0)
        phase = jnp.where(is_due, Phase.CORRECT, Phase.SEARCH)
        on_sample = last.phase == Phase.SEARCH
        if self.rows is not None:  # a loss may be undefined on a sample alone
            is_empty = on_sample & (status == Status.NO_FINITE_POINT) & (round < self.rounds)
            phase = jnp.where(is_empty, Phase.ALL_ROWS, phase)
            status = jnp.where(is_empty, Status.RUNNING, status)
        goes_on = jnp.where(round < self.rounds, Status.RUNNING, Status.BUDGET_SPENT)
        status = jnp.where(on_sample & is_settled, goes_on, status).astype(jnp.int32)
        phase = jnp.where(on_sample, phase, last.phase).astype(jnp.int32)
        return status, last._replace(phase=phase, is_settled=is_settled)

    @rare_stage
    def after_survey(self, last: Sizes, found: Moments, f: Array) -> Sizes:
        """A correction can confirm the list with values `f` only on draws that hold the tails:
        two samples agree if both miss a rare event."""
        draws = expectation.draws_for_tails(found, probes.ranges(f), self.tol)
        tail = jnp.minimum(jnp.ceil(draws / self.block_size), self.most_blocks + 1)
        tail = tail.astype(jnp.int32)
        fresh = jnp.maximum(last.fresh_blocks, jnp.minimum(tail, self.most_blocks))
        blocks = jnp.maximum(last.blocks, fresh // FRESH_PER_SAMPLE)
        return last._replace(blocks=blocks, fresh_blocks=fresh, tail_blocks=tail)

    def after_correction(self, last: Sizes, result: Corrected, round: Array) -> tuple[Array, Sizes]:
        """Stop, or choose the next samples' sizes and when the next correction comes."""
        gain = result.gain
        is_within = gain < self.tol
        is_near = gain < (NEAR if self.rows is None else NEAR_ON_DATA) * self.tol
        is_poor = ~is_within & (gain > POOR_CONTRACTION * last.gain)
        blocks = last.blocks * jnp.where(is_poor, 2, 1)
        fresh, phase = last.fresh_blocks, jnp.int32(Phase.SEARCH)
        if self.rows is None:
            factor = jnp.where(is_within, 1, jnp.where(is_near, 2, GROWTH))
            fresh = self._more_draws(fresh, factor)
            blocks = jnp.clip(blocks, fresh // FRESH_PER_SAMPLE, fresh // GROWTH)
            is_near |= fresh > self.most_blocks
        else:
            is_within &= result.is_sound
            saves_nothing = blocks > self.rows // (2 * self.block_size)
            phase = jnp.where(saves_nothing | ~result.is_sound, Phase.ALL_ROWS, phase)
        sizes = last._replace(
            phase=phase.astype(jnp.int32),
            due=jnp.where(is_near, NEVER, round + 1),
            is_settled=jnp.array(False),
            gain=gain,
            blocks=blocks,
            fresh_blocks=fresh,
        )
        status = jnp.where(self.is_spent(sizes, round), Status.BUDGET_SPENT, Status.RUNNING)
        # The first correction confirms nothing: two small samples may agree by chance.
        is_confirmed = last.is_settled & is_within & (last.gain < jnp.inf)
        return jnp.where(is_confirmed, Status.CONVERGED, status).astype(jnp.int32), sizes

    def _more_draws(self, blocks: Array, factor: Array) -> Array:
        """Past the budget, the count goes on only to tell how often that was used in full."""
        most = self.most_blocks
        return jnp.where(
            blocks < most, jnp.minimum(factor * blocks, most), jnp.minimum(factor, 2) * blocks
        )
