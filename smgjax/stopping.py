"""When `pareto_front` has converged, for `stopping=`.

Every five rounds the search measures its `Progress`, and calls the rule with it: `rule(progress)`
returns a boolean scalar. True ends the run with `Status.CONVERGED`, so under your rule that status
means what you make it mean. (On a sampler or large data, True ends the search on one sample, and
the run ends once a correction finds nothing to gain.) A rule that remembers something returns
a `Decision` instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._maths import checks, settings
from smgjax._maths.normalisation import Normalisation
from smgjax._problem.parts import Part
from smgjax._types import Bool, Float, Int
from smgjax.archives import Archive

__all__ = ["Decision", "Progress", "stalled"]

PART = Part("stopping", "function rule(progress)", "whether to stop")

WINDOW = 5  # rounds between checks of progress
SURFACE_PATIENCE = 4  # checks without progress that end a surface, whose progress is an estimate
# Progress that rises again, by this factor and to this many times `tol`, means a new basin.
NEW_BASIN_RISE, NEW_BASIN_SIZE = 4, 100
NEARLY_SETTLED = 30  # times `tol`: after progress below this, the next window is a last try
# The try has failed if it moved nothing by more than this many spacings, or times `tol`.
TRY_SPACINGS, TRY_TOLS = 2, 100


class Progress(NamedTuple):
    """What the last five rounds achieved. Lengths are in units of the front's range.

    Attributes:
        archive: The list now.
        rounds: How many the search has run.
        gain: The growth of the hypervolume: exact for two objectives, and estimated for more.
        previous_gain: The same at the last check, or infinity.
        ends: How far the ends of the front moved, in each objective: shape (m,).
        lead: How far the best local search is ahead of the front as it was.
        tol: The solver's `tol`.
        memory, was_last_try: From the last `Decision`; at first 0 and False.

    >>> import jax, smgjax
    >>> problem, key = smgjax.problems.get("MOP1"), jax.random.key(0)
    >>> int(smgjax.pareto_front(problem, key, 40, stopping=lambda p: p.rounds >= 10).iterations)
    10
    """

    archive: Archive
    rounds: Array
    gain: Array
    previous_gain: Array
    ends: Array
    lead: Array
    tol: Array
    memory: Array
    was_last_try: Array


class Decision(NamedTuple):
    """Whether to `stop`; a whole number for the next check to see as its `memory`; and whether the
    next five rounds are a `last_try`, in which half of the local searches start on the front and go
    on however little they gain.

    >>> def third_stall(progress):
    ...     stalls = progress.memory + (progress.gain < progress.tol).astype(int)
    ...     return Decision(stop=stalls >= 3, memory=stalls)
    """

    stop: Bool
    memory: Int = 0
    last_try: Bool = False


def spacing(capacity: int, m: int) -> float:
    """About the distance between the points of a full list, in units of the front's range."""
    return capacity ** (-1 / max(1, m - 1))


def reach(archive: Archive, tol: Float) -> Array:
    """The most that a failed last try may have moved the front, in units of its range."""
    capacity, m = archive.f.shape
    # A surface's spacing is so wide that half as many of them must do.
    return jnp.maximum(TRY_SPACINGS * spacing(capacity, m) / (1 + (m > 2)), TRY_TOLS * tol)


@settings.own()
def _stalled(
    first: Int | None, new_basin: Int, knee: Int, last_try: Bool, progress: Progress
) -> Decision:
    """The rule behind `stalled`. `first` is its `patience`; the memory holds the patience that is
    left beyond that."""
    archive, gain, tol = progress.archive, progress.gain, progress.tol
    if first is None:
        first = 1 if archive.f.shape[1] <= 2 else SURFACE_PATIENCE
    has_stalled = gain < tol
    found_basin = (gain > NEW_BASIN_RISE * progress.previous_gain) & (gain > NEW_BASIN_SIZE * tol)
    patience = first + progress.memory + jnp.where(found_basin, new_basin, -1 * has_stalled)
    is_sharp = Normalisation.of(archive.f, archive.size).has_sharp_knee
    patience = jnp.where(is_sharp & ~has_stalled, jnp.maximum(patience, knee), patience)
    moved = jnp.maximum(progress.ends.max(), progress.lead)
    try_failed = progress.was_last_try & (moved <= reach(archive, tol))
    is_near = (gain < NEARLY_SETTLED * tol) & (patience <= 1) & (progress.rounds > WINDOW)
    is_tested = jnp.where(last_try, try_failed, progress.rounds > 2 * WINDOW)
    return Decision(
        stop=has_stalled & (patience <= 0) & is_tested,
        memory=jnp.maximum(patience, 1) - first,
        last_try=is_near & last_try,
    )


def stalled(
    patience: int | None = None, new_basin: int = 6, knee: int = 4, last_try: bool = True
) -> Callable[[Progress], Decision]:
    """The default: stop once the front gains less than `tol`, and a last try has failed.

    Args:
        patience: How many checks must find a gain below `tol`. Default: 1 for two objectives, and 4
            for more, where the gain is an estimate.
        new_basin: How many more must, each time that progress rises again: there may be further
            basins.
        knee: How many in a row must at a sharp knee, where the few local searches gain by fits.
        last_try: Whether a last try must also fail to move an end, or to get ahead of the front.

    >>> import smgjax
    >>> _ = smgjax.algorithms.adaptive(smgjax.problems.get("MOP1"), stopping=stalled(patience=10))
    """
    patience = None if patience is None else checks.whole("patience", patience)
    more = checks.whole("new_basin", new_basin, 0), checks.whole("knee", knee, 0)
    return PART.ours(Partial(_stalled, patience, *more, bool(last_try)))
