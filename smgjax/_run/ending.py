"""The result of a run from the host, and what to say if it was cut short."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smgjax._front import Front
from smgjax._maths.status import Status
from smgjax._run import so_far
from smgjax._run.solver import Runs
from smgjax._run.watch import Watch
from smgjax._types import PyTree


class End(NamedTuple):
    result: Any
    is_complete: bool  # the search has ended by itself, and this is its outcome
    left_out: int = 0  # points of the list that there was no time to value
    lacks_residuals: bool = False  # they were asked for, but there was no time


def _may_value_again(state: PyTree, watch: Watch) -> bool:
    """Whether there is time for the full result, judged by the preview just made. It values every
    row of the list, padding too, on no fewer draws."""
    valued = max(int(state.archive.size), so_far.LEAST_PART)
    return watch.has_time_for(len(state.archive.f) / valued)


def of(algorithm: Any, state: PyTree, watch: Watch) -> End:
    """The algorithm's outcome, or as much of it as there is time for."""
    has_ended, outcome = not algorithm.is_running(state), partial(algorithm.shown, state)
    if algorithm.traits.runs is not Runs.IN_STAGES:  # so its result costs next to nothing
        return End(outcome(), has_ended)
    if has_ended and (result := watch.attempt(outcome)) is not None:
        return End(result, is_complete=True)
    watch.begin_closing()
    preview, left_out = so_far.valued(algorithm, state, lambda _: watch.has_time())
    is_cheap = not algorithm.traits.values_anew
    is_in_reach = is_cheap or not left_out and _may_value_again(state, watch)
    if is_in_reach and (result := watch.attempt(outcome)) is not None:
        return End(result, has_ended)
    preview = algorithm.with_status(preview, Status.RUNNING)
    return End(preview, False, left_out, algorithm.method.residual)


def _out_of_time(max_seconds: float | None) -> str:
    return (
        f"The time limit, max_seconds={max_seconds:g}, ended the run early; this is its result so "
        "far. Compiling counts towards the limit. Raise max_seconds for a better result."
    )


def _what_is_missing(end: End) -> list[str]:
    notes = []
    if end.left_out:
        notes.append(f"{end.left_out:,} points are left out, for lack of time to value them.")
    if end.lacks_residuals:
        notes.append("There was no time for the residuals.")
    if isinstance(end.result, Front) and not np.any(end.result.mask):
        notes.append("It has no point yet that is finite, feasible and within any limits.")
    return notes


def cut_short(algorithm: Any, end: End, watch: Watch, is_stuck: bool) -> tuple[Any, list[str]]:
    """The result with its status, and any warning. `is_stuck` says that no round was completed."""
    notes = _what_is_missing(end)
    if watch.is_stopped:
        is_partial = end.left_out > 0 or end.lacks_residuals
        warns = watch.is_leader and (watch.pressed.is_set() or is_partial)
        message = " ".join([Status.INTERRUPTED.message, *notes])
        return algorithm.with_status(end.result, Status.INTERRUPTED), [message] * warns
    notes += ["No round ended in this call, so the checkpoint has not advanced."] * is_stuck
    result = algorithm.with_status(end.result, Status.BUDGET_SPENT)
    return result, [" ".join([_out_of_time(watch.max_seconds), *notes])]
