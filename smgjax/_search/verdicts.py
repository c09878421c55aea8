"""What `pareto_front` tells the user when it has no front, or not the one that was wanted."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths.archive import Archive
from smgjax._maths.faces import Faces
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._search import stopping

LONG_ARM = 100  # times what the knee gives up: two orders of magnitude


def _objective(names: tuple[str, ...] | None, i: Any) -> str:
    return f"f[{i}]" if names is None else repr(names[i])


def unless_infeasible(status: Array, scouts: Faces) -> Array:
    """An empty list is the objectives' fault only if some scout has found a feasible point."""
    is_infeasible = (status == Status.NO_FINITE_POINT) & ~scouts.is_feasible.any()
    return jnp.where(is_infeasible, Status.INFEASIBLE, status).astype(jnp.int32)


def infeasible(evaluator: Evaluator, scouts: Faces) -> str:
    """The scouts have spent their last round on restoration. Constraints are compared by their
    distances from being met, so that their units do not matter."""
    assert evaluator.constraints is not None
    excess, scale = jax.device_get((scouts.excess, evaluator.space.scale))
    steepness = np.linalg.norm(np.asarray(scouts.jacobian, float) * scale, axis=2).max(axis=0)
    distances = excess / np.where(steepness > 0, steepness, np.finfo(excess.dtype).eps)
    nearest = distances.max(axis=1).argmin()
    worst = distances[nearest].argmax()
    amount = excess[nearest, worst]
    fault = f"is violated by {amount:.3g}" if np.isfinite(amount) else "is NaN or infinite"
    return (
        f"{Status.INFEASIBLE.message} At the point of least violation, the worst is "
        f"{evaluator.constraints.labels[worst]}, which {fault}."
    )


def beyond_limits(evaluator: Evaluator, archive: Archive, limits: Any) -> str:
    f, limits = np.asarray(archive.f)[: int(archive.size)], np.asarray(limits)
    excess = np.maximum(f - limits, 0)
    shares = excess / np.where(excess.any(axis=0), excess.max(axis=0), 1)
    nearest = shares.max(axis=1).argmin()
    beyond = [
        f"{_objective(evaluator.source.names, i)} is {f[nearest, i]:.4g}, where its limit is "
        f"{limits[i]:.4g}"
        for i in np.flatnonzero(excess[nearest])
    ]
    return " ".join([Status.INFEASIBLE.message, *(f"At the nearest, {each}." for each in beyond)])


def still_moving(
    evaluator: Evaluator, archive: Archive, check: stopping.Check, tol: Any, rounds: Any
) -> str | None:
    """`tol=0` asks for the whole budget to be spent, so that needs no warning."""
    if not float(tol):
        return None
    gain, ends, lead = jax.device_get((check.gain, check.ends, check.lead))
    if not np.isfinite([gain, lead, *ends]).all():
        moving = "It was too soon to measure what was still moving."
    else:
        end = _objective(evaluator.source.names, ends.argmax())
        moving = (
            f"In the last {stopping.WINDOW} rounds measured, in units of the front's range: an end "
            f"moved by {ends.max():.2g} in {end}, a point gained {lead:.2g}, and the whole front "
            f"{gain:.2g}. To converge, the first two must be below "
            f"{float(stopping.reach(archive, tol)):.2g} and the last below tol={float(tol):.2g}."
        )
    return (
        f"The budget ended before the front converged. {moving} Raise max_rounds from "
        f"{int(rounds):,}, go on with starts=front, or narrow the search with limits."
    )


def warn_of_long_arm(f: np.ndarray, names: tuple[str, ...] | None) -> None:
    """If some point, the knee, is near the best in every objective, the rest of the front is arms
    that give up very much for very little."""
    if len(f) <= f.shape[1] or not (ranges := np.ptp(f.astype(float), axis=0)).all():
        return
    shares = (f - f.min(axis=0)) / ranges
    knee = shares.max(axis=1).argmin()
    if shares[knee].max() * LONG_ARM < 1:
        i = shares[knee].argmin()
        warnings.warn(
            f"An arm of this front spans orders of magnitude: {_objective(names, i)} runs from "
            f"{f[knee, i]:.3g} at the knee to {f[:, i].max():.3g}, for almost no gain. To spend "
            "the points where the objectives are acceptable, give limits= with the most that each "
            "may be.",
            RuntimeWarning,
            stacklevel=3,
        )
