"""Local searches: long chains of descent steps, each towards its own place on the front.

Each minimises a smooth Chebyshev scalarisation about a reference point z (Lin and others, 2024),

    merit(x) = τ log Σᵢ exp((fᵢ(x) − zᵢ) / (τ sᵢ)),

where s is the front's range. Its gradient is a multi-gradient Σ λᵢ gᵢ / sᵢ with softmax weights.
Unlike a weighted sum it reaches concave parts, and unlike min-norm it does not stop at the first
stationary point. This module says what a local search is and where it starts; `trials` moves it.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._maths.faces import Faces
from smgjax._maths.normalisation import Normalisation
from smgjax._maths.thinning import corner_objectives, corners
from smgjax._problem.space import Space
from smgjax.archives import Archive

# τ is drawn between these: a smooth merit converges sooner, and a sharp one reaches deeper hollows.
SMOOTHEST, SHARPEST = 0.2, 0.01
# At a corner τ is 1, and z lies some ranges above the objectives that do not count there.
# That weighs them by exp(−ranges): by 1e-6 at the front's ends, which only breaks ties, and by
# 5e-2 to 1e-5 at the other corners, which covers the flat tails beside the ends.
END_OFFSET = 14
TAIL_OFFSETS = (3, 12)
STALL = 1e-5  # a search whose merit changes by less in each trial of a round has converged
WALL = 0.002  # of the range: the thickness of a limit. Searches stop a few of these short of it
TRY_TAU = 0.03  # in a last try: sharp enough to slide little along the front
ROAMERS = 0.25  # of the searches: they stall soon, so a few cover much ground
SCALE_DRIFT = 3  # once a range has grown or shrunk by this factor, a target is out of date


class Scalarisation(NamedTuple):
    """The target of a local search. It stays the same until the search starts again."""

    z: Array
    scale: Array
    tau: Array
    limits: Array | None = None  # the user's, each of which is a steep wall in the merit
    roams: Array | None = None  # whether gradients also move the variables that have choices

    def merit(self, f: Array) -> tuple[Array, Array]:
        """The merit of these values, and its derivative in each: the gradients' weights."""
        excess = (f - self.z) / self.scale / self.tau
        scale = self.scale
        if self.limits is not None:
            steep = WALL * scale / self.tau
            excess = jnp.concatenate([excess, (f - self.limits) / steep / self.tau])
        worst = reduce(jnp.maximum, excess)  # written out, these fuse; a reduction is a kernel
        terms = jnp.exp(excess - worst)
        total = reduce(jnp.add, terms)
        merit = self.tau * (worst + jnp.log(total))
        weights = terms[: len(f)] / total / scale
        if self.limits is not None:
            weights += terms[len(f) :] / total / steep
        return jnp.where(finite(f), merit, jnp.inf), weights


def multi_gradient(weights: Array, jacobian: Array) -> Array:
    return reduce(jnp.add, weights[:, None] * jacobian)


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), yes, no)


class Evaluated(NamedTuple):
    """A point that has been evaluated, and what the search's target makes of it."""

    x: Array
    f: Array
    jacobian: Array
    merit: Array
    weights: Array
    faces: Faces | None = None  # any constraints there

    @property
    def gradient(self) -> Array:
        return multi_gradient(self.weights, self.jacobian)


class LocalSearch(NamedTuple):
    """Lengths are in variables divided by their scales."""

    best: Evaluated  # the last point that it accepted
    trial: Array  # the point that it will ask about next
    step_length: Array  # of the longest step on the way from `best` to `trial`
    radius: Array  # of its trust region
    model: Any  # what its step rule has learnt
    largest_change: Array  # in merit, up or down, among this round's trials

    @property
    def is_new(self) -> Array:
        """Whether it has yet to accept a point. Its first trial is at its start."""
        return self.best.merit == jnp.inf


def unstarted(space: Space, x: Array, model: Any, constraints: int) -> LocalSearch:
    full = partial(jnp.full, dtype=space.dtype)
    no_rows, is_equality = full((constraints, space.n), 0), jnp.zeros(constraints, bool)
    rows = jnp.arange(constraints, dtype=jnp.int32)
    faces = (
        Faces(x, full(constraints, jnp.inf), no_rows, is_equality, None, rows)
        if constraints
        else None
    )
    f, jacobian = full(space.m, jnp.inf), full((space.m, space.n), 0)
    best = Evaluated(x, f, jacobian, merit=full((), jnp.inf), weights=full(space.m, 1), faces=faces)
    return LocalSearch(
        best, x, full((), 0), radius=full((), 1), model=model, largest_change=full((), 0)
    )


def _starts(
    archive: Archive, scale: Array, proposals: Any, count: int, seed: Array, tries: Array
) -> tuple[Array, Scalarisation]:
    """A start and a target for each search: the corners of the front, then proposals. Those for
    which `tries` holds take a spread of the list's points in place of proposals."""
    m, row, (x, aims) = len(scale), np.arange(count), proposals
    shifts, sharpness, tail = random.uniform(seed, (3, count), scale.dtype)
    pick = ((row / count).astype(scale.dtype) + shifts[0]) % 1  # evenly spaced, so none is shared
    # The root leans to the later kinds of proposal, which are bolder: a search can recover.
    picked = (jnp.sqrt(pick) * len(x)).astype(jnp.int32)
    tau = SMOOTHEST * (SHARPEST / SMOOTHEST) ** sharpness

    at_corner, which = row < 2 * m, row % (2 * m)
    corner = corners(archive.f / scale, archive.size)[which]
    nearest, farthest = TAIL_OFFSETS
    offset = jnp.where(row < m, END_OFFSET, nearest + (farthest - nearest) * tail)
    above_corner = archive.f[corner] + ~corner_objectives(m)[which] * offset[:, None] * scale

    share = ((row - 2 * m).astype(scale.dtype) + shifts[0]) / jnp.maximum(tries.sum() - 2 * m, 1)
    listed = jnp.where(at_corner, corner, (share.clip(0, 1) * (archive.size - 1)).astype(jnp.int32))
    aim = jnp.where(tries[:, None], archive.f[listed], aims[picked])
    is_aimed = archive.size > 0  # before that, searches only look for a feasible point
    target = Scalarisation(
        z=jnp.where(is_aimed, jnp.where(at_corner[:, None], above_corner, aim), 0),
        scale=jnp.broadcast_to(scale, (count, m)),
        tau=jnp.where(at_corner, 1, jnp.where(tries, TRY_TAU, tau)),
    )
    from_list = (at_corner | tries) & is_aimed
    return jnp.where(from_list[:, None], archive.x[listed], x[picked]), target


def restart_stalled(
    searches: LocalSearch,
    targets: Scalarisation,
    archive: Archive,
    scale: Array,
    proposals: Any,
    seed: Array,
    last_try: tuple[Array, Array],
) -> tuple[LocalSearch, Scalarisation]:
    """Restart the searches that have stalled, or whose targets the front has outgrown.

    `last_try` says whether one is on, and whether it begins now. Half of the searches take part:
    they start on the list, at its corners and spread over it, and go on however little they gain.
    """
    row, (is_on, begins) = np.arange(len(searches.trial)), last_try
    tries = is_on & (row < max(len(row) // 2, 3 * len(scale)))
    is_recalled = tries & begins & (row >= 2 * len(scale))

    front = Normalisation.of(archive.f, archive.size)

    def scale_at(z: Array, tau: Array) -> Array:
        """The range, or near a sharp knee less. A corner's z does not lie on the front."""
        closer = (tau < 1) & front.has_sharp_knee
        return jnp.where(closer, scale / front.magnification(z), scale)

    def one(
        search: LocalSearch, target: Scalarisation, x: Array, fresh: Scalarisation, goes_on: Array
    ) -> tuple[LocalSearch, Scalarisation]:
        fresh = fresh._replace(scale=scale_at(fresh.z, fresh.tau))
        fresh = fresh._replace(limits=target.limits, roams=target.roams)
        drift = target.scale / scale_at(target.z, target.tau)
        is_current = ((drift < SCALE_DRIFT) & (drift > 1 / SCALE_DRIFT)).all()
        stays = goes_on & is_current
        best = search.best._replace(
            x=jnp.where(stays, search.best.x, x),
            f=jnp.where(stays, search.best.f, jnp.inf),
            merit=jnp.where(stays, search.best.merit, jnp.inf),
        )
        search = search._replace(
            best=best,
            trial=jnp.where(stays, search.trial, x),
            largest_change=jnp.zeros_like(search.largest_change),
        )
        return search, choose(stays, target, fresh)

    starts, fresh = _starts(archive, scale, proposals, len(row), seed, tries)
    goes_on = ((searches.largest_change > STALL) | (tries & ~begins)) & ~is_recalled
    return jax.vmap(one)(searches, targets, starts, fresh, goes_on)


def with_roamers(searches: LocalSearch, targets: Scalarisation, seed: Array) -> Scalarisation:
    """Of the searches that start anew, some roam. The others hold their choices, and optimise the
    continuous variables for them: steps that are rounded in some variables cannot do that."""
    assert targets.roams is not None
    draws = random.uniform(random.successor(seed), targets.tau.shape, targets.tau.dtype)
    return targets._replace(roams=jnp.where(searches.is_new, draws < ROAMERS, targets.roams))
