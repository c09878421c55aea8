"""What `pareto_front` tells the user when it has no front, or not the one that was wanted."""

from typing import Any, SupportsIndex

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smgjax import stopping
from smgjax._front import Front
from smgjax._maths import settings
from smgjax._maths.faces import Faces
from smgjax._maths.status import Status, is_usual_end
from smgjax._problem import expectation
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.signs import flipped
from smgjax._search.progress import Check
from smgjax._search.state import State
from smgjax._types import Float, Int
from smgjax.archives import Archive

LONG_ARM = 100  # times what the knee gives up: two orders of magnitude


def _objective(names: tuple[str, ...] | None, i: SupportsIndex) -> str:
    return f"f[{i}]" if names is None else repr(names[i])


def _infeasible(evaluator: Evaluator, faces: Faces) -> str:
    """Name the worst constraint at the point of least violation, after a last round spent on
    restoration. Constraints are compared by distance from being met, so their units do not
    matter."""
    assert evaluator.constraints is not None
    excess, rows, scale = jax.device_get((faces.excess, faces.rows, evaluator.space.scale))
    steepest = np.zeros(len(evaluator.constraints.is_equality))  # at any of the points
    np.maximum.at(steepest, rows, np.linalg.norm(np.asarray(faces.jacobian, float) * scale, axis=2))
    steepness = steepest[rows]
    distances = excess / np.where(steepness > 0, steepness, np.finfo(excess.dtype).eps)
    nearest = distances.max(axis=1).argmin()
    worst = distances[nearest].argmax()
    amount = excess[nearest, worst]
    fault = f"is violated by {amount:.3g}" if np.isfinite(amount) else "is NaN or infinite"
    return (
        f"{Status.INFEASIBLE.message} At the point of least violation, the worst is "
        f"{evaluator.constraints.labels[rows[nearest, worst]]}, which {fault}."
    )


def _beyond_limits(evaluator: Evaluator, archive: Archive, limits: ArrayLike) -> str:
    f, limits = np.asarray(archive.f)[: int(archive.size)], np.asarray(limits)
    excess = np.maximum(f - limits, 0)
    shares = excess / np.where(excess.any(axis=0), excess.max(axis=0), 1)
    nearest = shares.max(axis=1).argmin()
    f, limits = (flipped(each, evaluator.source.maximize) for each in (f, limits))
    beyond = [
        f"{_objective(evaluator.source.names, i)} is {f[nearest, i]:.4g}, where its limit is "
        f"{limits[i]:.4g}"
        for i in np.flatnonzero(excess[nearest])
    ]
    return " ".join([Status.INFEASIBLE.message, *(f"At the nearest, {each}." for each in beyond)])


def _still_moving(
    evaluator: Evaluator, archive: Archive, check: Check, tol: Float, rounds: Int
) -> str:
    gain, ends, lead = jax.device_get((check.gain, check.ends, check.lead))
    if not np.isfinite([gain, lead, *ends]).all():
        moving = "It was too soon to measure what was still moving."
    else:
        end = _objective(evaluator.source.names, ends.argmax())
        moving = (
            f"In the last {stopping.WINDOW} rounds measured, in units of the front's range: an end "
            f"moved by {ends.max():.2g} in {end}, a point gained {lead:.2g}, and the whole front "
            f"{gain:.2g}. By default the first two must be below "
            f"{float(stopping.reach(archive, tol)):.2g} and the last below tol={float(tol):.2g}."
        )
    return (
        f"The budget ended before the front converged. {moving} Raise max_rounds from "
        f"{int(rounds):,}, go on with starts=front, or narrow the search with limits."
    )


def _unpolished(rounds: Int) -> str:
    return (
        "The budget ended before every point was near optimal: the front as a whole had settled, "
        "but some points still gained in their own local searches. Raise max_rounds from "
        f"{int(rounds):,}, which also lengthens those, or go on with starts=front."
    )


def _long_arm(front: Front) -> list[str]:
    """A warning if some point, the knee, is near the best in every objective. The rest of the front
    is then arms that give up very much for very little."""
    f = np.asarray(front._minimised)[np.asarray(front.mask)]
    if len(f) <= f.shape[1] or not (ranges := np.ptp(f.astype(float), axis=0)).all():
        return []
    shares = (f - f.min(axis=0)) / ranges
    knee = shares.max(axis=1).argmin()
    if shares[knee].max() * LONG_ARM >= 1:
        return []
    i = shares[knee].argmin()
    end, f = f[:, i].argmax(), flipped(f, front.maximize)
    return [
        f"An arm of this front spans orders of magnitude: {_objective(front.names, i)} runs from "
        f"{f[knee, i]:.3g} at the knee to {f[end, i]:.3g}, for almost no gain. To spend the "
        "points where the objectives are acceptable, give limits= with the worst that each may be."
    ]


def of_search(evaluator: Evaluator, search: Any, state: State, front: Front) -> list[str]:
    """The warnings for a search that ended in `state`. `search` is its `Settings`."""
    status, archive, memory = int(front.status), state.archive, state.memory
    if status == Status.INFEASIBLE:
        if int(archive.size):
            return [_beyond_limits(evaluator, archive, search.limits)]
        if search.tour is not None and search.tour.is_whole:
            return [f"{Status.INFEASIBLE.message} Every combination of the choices was tried."]
        if int(memory.age) < 2:  # no local search has run
            return [f"{Status.INFEASIBLE.message} First of all, raise max_rounds."]
        return [_infeasible(evaluator, memory.searches.best.faces)]
    arm = _long_arm(front) if search.limits is None and is_usual_end(status) else []
    if status == Status.BUDGET_SPENT and int(state.status) == Status.CONVERGED:
        return [_unpolished(search.rounds), *arm]
    if status != Status.BUDGET_SPENT or not float(search.tol):  # `tol=0` asks for the whole budget
        return arm
    return [_still_moving(evaluator, archive, memory.check, search.tol, search.rounds), *arm]


_relative_error = settings.jit(expectation.relative_error)


def of_draws(
    search: Any, state: State, front: Front, gain: Float, tol: Float, lacks_tails: bool
) -> list[str]:
    """The warnings for a sampler that spent its budget. `gain` is that of one more correction, and
    `lacks_tails` tells whether the search's last survey asked for more than the budget."""
    error = float(_relative_error(front.f, front.error))
    is_settled = float(state.memory.check.gain) < float(search.tol)
    unsettled = "" if is_settled else " The search had not settled, so parts may be missing."
    # If neither the search nor the size of the errors fell short, the final draws' skewness did.
    seems_precise = error <= expectation.ERROR_IN_TOLS * float(tol)
    lacks_tails |= seems_precise and int(state.status) == Status.CONVERGED
    tails = " A rare event or a heavy tail rests on few draws, so both may be larger." * lacks_tails
    return [
        f"The budget ended before the front reached tol={float(tol):.2g}. The precision reached, "
        f"in units of the front's range: fresh draws would still move it by {float(gain):.2g}, and "
        f"its values have standard errors of {error:.2g} (see front.error).{tails}{unsettled} "
        f"Raise max_rounds from {int(search.rounds):,}, which also allows more draws, or raise "
        "tol.",
        *(_long_arm(front) if search.limits is None else []),
    ]


def of_missing_slopes(names: tuple[str, ...] | None, are_missing: ArrayLike) -> list[str]:
    return [
        f"{_objective(names, i)} has a term with no gradient: on the same draws, its values change "
        "in a way that its gradients do not show, so the front may be far from optimal. Look for "
        "a comparison, rounding, a discrete draw that depends on x, or stop_gradient. Smooth it, "
        "as jax.nn.sigmoid(z / width) does z > 0, or write its expected value."
        for i in np.flatnonzero(are_missing)
    ]


def of_overfitting(
    names: tuple[str, ...] | None,
    samples: int,
    is_overfitted: ArrayLike,
    fixed: Array,
    fresh: Array,
) -> list[str]:
    """A warning, if some objective `is_overfitted`. `fixed` and `fresh`, shape (m,), hold each
    one's value at one point, on the fixed draws and on fresh ones."""
    fixed, fresh = jax.device_get((fixed, fresh))
    found = [
        f"where {_objective(names, i)} is {fixed[i]:.4g} on them, it is {fresh[i]:.4g} on fresh "
        "draws"
        for i in np.flatnonzero(is_overfitted)
    ]
    return [
        f"The front has overfitted its {samples:,} fixed draws: {'; '.join(found)}. Raise samples, "
        "or leave it out to get the front of the expected values."
    ] * bool(found)
