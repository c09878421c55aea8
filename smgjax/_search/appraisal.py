"""True values for a list that was found on a sample."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from smgjax._maths import archive as archives
from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import compact, finite
from smgjax._maths.status import Status
from smgjax._problem import expectation
from smgjax._problem.evaluator import Evaluator
from smgjax._search.loop import Appraisal, State, values
from smgjax._search.runner import Runner

GLIMPSE = 64  # points of a running list that a callback or a checkpoint is shown


def _points(state: State, most: int) -> Array:
    """`most` rows, among which the list's points are spread evenly, and repeat if they are few."""
    archive = state.archive
    share = jnp.arange(most, dtype=archive.f.dtype) / (most - 1)
    rows = jnp.rint(share * (archive.size - 1)).astype(jnp.int32)
    return archive.x[
        jnp.where(archive.size > most, rows, jnp.arange(most) % jnp.maximum(archive.size, 1))
    ]


def _glimpse(state: State) -> Array:
    return _points(state, min(GLIMPSE, len(state.archive.x)))


def _all_points(state: State) -> Array:
    return _points(state, len(state.archive.x))


def _with_list(state: State, archive: Archive, status: Any) -> State:
    is_empty = (archive.size == 0) & (status != Status.RUNNING)
    status = jnp.where(is_empty, Status.NO_FINITE_POINT, status).astype(jnp.int32)
    return state._replace(archive=archive, status=status, memory=None)


def _keep_nondominated(state: State, x: Array, f: Array) -> State:
    f = jnp.where(jnp.arange(len(f))[:, None] < state.archive.size, f, jnp.inf)
    archive = archives.merge(archives.empty(state.archive), x, f, len(state.archive.x))
    return _with_list(state, archive, state.status)


def on_all_rows(run: Runner, evaluator: Evaluator, state: State, briefly: bool) -> Appraisal:
    x = run(_glimpse if briefly else _all_points, state)
    appraised = run(_keep_nondominated, state, x, values(run, evaluator, x))
    return Appraisal(appraised._replace(memory=state.memory))


def _seed_and_budget(state: State, rounds: Any) -> tuple[Array, Array]:
    """No round draws from this seed."""
    return random.successor(state.seed), expectation.most_blocks(rounds)


def _keep_all(state: State, x: Array, estimate: expectation.Estimate) -> tuple[State, Array]:
    """Dropping the points that these draws find dominated would keep the lucky ones."""
    rows, capacity = jnp.arange(len(x), dtype=jnp.int32), len(state.archive.x)
    stays = (rows < state.archive.size) & finite(estimate.f)
    index, size = compact(stays, rows), stays.sum(dtype=jnp.int32)
    falls_short = (state.status == Status.CONVERGED) & ~estimate.is_precise
    status = jnp.where(falls_short, Status.BUDGET_SPENT, state.status)
    archive = archives.take(x, estimate.f, index, size, capacity)
    error = archives.take(x, estimate.error, index, size, capacity).f
    return _with_list(state, archive, status), jnp.where(archive.mask[:, None], error, 0)


def on_fresh_draws(
    run: Runner, evaluator: Evaluator, state: State, briefly: bool, tol: Any, rounds: Any
) -> Appraisal:
    x = run(_glimpse if briefly else _all_points, state)
    seed, most = run(_seed_and_budget, state, 0 if briefly else rounds)
    estimate = expectation.estimate(run, evaluator, x, seed, tol, most)
    appraised, error = run(_keep_all, state, x, estimate)
    return Appraisal(appraised._replace(memory=state.memory), error)
