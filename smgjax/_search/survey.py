"""A survey measures how far a sample misleads the search, and corrects it.

1. Scouts spread over the list, and settle on the front as the search now sees it.
2. Their points become the references: one pass over all the rows, or over many fresh draws, gives
   the true values and Jacobians there, and so the error of a new sample.
3. They descend again, on that sample corrected. What they gain is how far the list was off.
4. Each point of the list is carried along with the scout nearest to it.

Scouts keep their Chebyshev anchors throughout, so concave parts and separate pieces are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import finite
from smgjax._maths.thinning import corners, extent, far_apart
from smgjax._problem.evaluator import Answer, Ask, Evaluator
from smgjax._problem.sample import Correction, Sample, nearest
from smgjax._problem.sources import Rows
from smgjax._problem.space import Space
from smgjax._search.runner import Runner
from smgjax._search.scouts import END_OFFSET, Anchor, Scout
from smgjax._search.trials import Descent

# A scout descends towards the ideal point, moved back by this share of the range. So it meets the
# flat tails of a front as squarely as the middle, and with this τ slides little along either.
SETBACK, TAU = 0.05, 0.03
# It goes on for at most so many rounds, until one adds less than this share to what it has gained.
MOST_ROUNDS, LEAST_SHARE = 8, 0.1
ROUNDING = 4  # units in the last place: a gain below this is none


class Party(NamedTuple):
    """The scouts of a survey. Gains are distances across the front, in units of its range."""

    scouts: Scout
    anchors: Anchor
    start: Array  # the values from which the gains are counted
    scale: Array
    gain: Array  # the mean over the scouts
    rounds: Array
    goes_on: Array


class Survey(NamedTuple):
    sample: Sample  # the new one, with its correction
    carried: Array  # the list's points, moved
    found: Array  # the scouts' points
    found_f: Array
    gain: Array
    is_sound: Array  # at every reference the true values are finite, and on data plain means
    rounds: Array  # that the scouts took in all


def spread(archive: Archive, scale: Array, count: int, seed: Array) -> Array:
    """The rows of `count` points that cover the list: its ends, and others new for each seed."""
    f, m = archive.f / scale, len(scale)
    anywhere = random.integers(seed, (1,), jnp.maximum(archive.size, 1))
    first = jnp.concatenate([corners(f, archive.size)[:m], anywhere])
    return jnp.where(archive.size > 0, far_apart(f, archive.size, first, count), 0)


def _party(
    descent: Descent, space: Space, x: Array, f: Array, anchors: Anchor, scale: Array
) -> Party:
    def one(x: Array) -> Scout:
        scout = descent.idle(space, x)[0]
        return scout._replace(best=scout.best._replace(x=x), trial=x)

    return Party(
        scouts=jax.vmap(one)(x),
        anchors=anchors,
        start=f,
        scale=scale,
        gain=jnp.zeros((), space.dtype),
        rounds=jnp.int32(0),
        goes_on=jnp.array(True),
    )


def _set_out(
    descent: Descent,
    space: Space,
    archive: Archive,
    scale: Array,
    rows: Array,
    limits: Array | None,
) -> Party:
    f, ideal = archive.f[rows], extent(archive.f, archive.size)[0]
    is_end, counts = np.arange(len(f)) < space.m, np.eye(len(f), space.m, dtype=bool)
    anchors = Anchor(
        z=jnp.where(is_end[:, None] & ~counts, f + END_OFFSET * scale, f),
        scale=jnp.where(is_end[:, None], scale, f - ideal + SETBACK * scale),
        tau=jnp.where(is_end, 1, TAU).astype(space.dtype),
        limits=None if limits is None else jnp.broadcast_to(limits, f.shape),
    )
    return _party(descent, space, archive.x[rows], f, anchors, scale)


def _take_stock(party: Party, least_gain: Array) -> Party:
    best, merit = party.scouts.best, jax.vmap(Anchor.merit)(party.anchors, party.start)[0]
    rounding = ROUNDING * jnp.finfo(merit.dtype).eps * jnp.sum(best.weights * abs(best.f), axis=1)
    gains = (merit - best.merit - rounding) / jnp.sum(best.weights * party.scale, axis=1)
    gain = jnp.mean(jnp.where(jnp.isfinite(gains), jnp.maximum(gains, 0), 0))
    # An end may gain little and yet move far along a flat tail. A missing ℓ adds ℓ² / 2 to IGD.
    moves = ((best.f - party.start) / party.scale)[: len(party.scale)]
    gain += jnp.sum(jnp.where(jnp.isfinite(moves), moves, 0) ** 2) / 2
    is_gaining = gain - party.gain > LEAST_SHARE * jnp.maximum(gain, least_gain)
    rounds = party.rounds + 1
    return party._replace(gain=gain, rounds=rounds, goes_on=is_gaining & (rounds < MOST_ROUNDS))


def _descend(
    run: Runner,
    descent: Descent,
    evaluator: Evaluator,
    party: Party,
    least_gain: Array,
    seed: Array,
) -> Party:
    def one_round(party: Party) -> Party:
        scouts = descent.descend(run, evaluator, party.scouts, party.anchors, descent.trials, seed)
        return run(_take_stock, party._replace(scouts=scouts), least_gain)

    return run.repeat_while(lambda party: run.read(party.goes_on) > 0, one_round, party)


def _corrections(x: Array, true: Answer, sampled: Answer) -> tuple[Correction, Correction]:
    """By the nearest reference, and by each row's own."""
    correction = Correction(
        x=x,
        error=true.f - sampled.f,
        jacobian=true.jacobian - sampled.jacobian,
        is_paired=jnp.array(False),
    )
    return correction, correction._replace(is_paired=jnp.array(True))


def correct(
    run: Runner, truth: Evaluator, sample: Sample, x: Array
) -> tuple[Array, Correction, Correction]:
    """The true values at the references `x`, and the `_corrections` of a sample that has none."""
    ask = Ask(x, values=True, jacobians=True)
    true = run(Evaluator.tell, truth, ask)
    return true.f, *run(_corrections, x, true, run(Evaluator.tell, truth.on(sample), ask))


def _set_out_again(descent: Descent, space: Space, party: Party, f: Array) -> Party:
    """From where the scouts stand, whose true values are `f`. Their anchors move as their values
    did, so that only a change of slope sets them going."""
    best, anchors = party.scouts.best, party.anchors
    anchors = anchors._replace(z=anchors.z + (f - best.f))
    return _party(descent, space, best.x, f, anchors, party.scale)


def _conclude(
    space: Space, archive: Archive, before: Party, after: Party, is_mean: Array
) -> tuple[Array, ...]:
    references = before.scouts.best.x
    moves = after.scouts.best.x - references
    carried = archive.x + moves[nearest(references, archive.x, space.scale)]
    carried = jnp.where(archive.mask[:, None], jax.vmap(space.project)(carried), jnp.nan)
    return carried, (finite(after.start) & is_mean).all(), before.rounds + after.rounds


def survey(
    run: Runner,
    descent: Descent,
    now: Evaluator,
    truth: Evaluator,
    sample: Sample,
    archive: Archive,
    scale: Array,
    rows: Array,
    least_gain: Array,
    limits: Array | None,
) -> Survey:
    """`now` is the evaluator that valued the list, `truth` the one for the references, and `sample`
    the one to correct. The scouts start at these `rows` of the list."""
    space, seed = now.space, sample.seed  # exact steps draw nothing from the seed
    settled = run(_set_out, descent, space, archive, scale, rows, limits)
    settled = _descend(run, descent, now, settled, least_gain, seed)
    f, correction, paired = correct(run, truth, sample, settled.scouts.best.x)
    party = run(_set_out_again, descent, space, settled, f)
    corrected = now.on(replace(sample, correction=paired))
    party = _descend(run, descent, corrected, party, least_gain, seed)
    is_mean = np.ones(len(rows), bool)
    if isinstance(now.source, Rows):
        is_mean = run(Evaluator.tell, now, Ask(settled.scouts.best.x, is_mean=True)).is_mean
    carried, is_sound, rounds = run(_conclude, space, archive, settled, party, is_mean)
    return Survey(
        sample=replace(sample, correction=correction),
        carried=carried,
        found=party.scouts.best.x,
        found_f=party.scouts.best.f,
        gain=party.gain,
        is_sound=is_sound,
        rounds=rounds,
    )
