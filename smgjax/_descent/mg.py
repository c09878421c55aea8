"""The deterministic multi-gradient method."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from smgjax import schedules
from smgjax._descent.smg import History, Run, check_history, check_record, outcome
from smgjax._descent.step import feasible_weights, step
from smgjax._maths import checks, qp, settings
from smgjax._maths.qp import norm
from smgjax._maths.status import Status, warn_if_failed
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem, check_published

_ARMIJO = 1e-4  # the share of the predicted decrease that every objective must show
_HALVINGS = 60


def _backtrack(
    evaluator: Evaluator, x: Array, f: Array, jacobian: Array, size: Array
) -> tuple[Array, ...]:
    """Halve the step until every objective falls enough: the point, weights, size and success."""
    space = evaluator.space

    def attempt(state: Any) -> Any:
        size = state[2] / 2
        if space.bounded or space.euclidean:
            weights = feasible_weights(space, x, jacobian, size)[0]
        else:
            weights = qp.solve(jacobian).weights
        trial = space.project(x - size * qp.combine(weights, jacobian), size)
        enough = evaluator.value(trial) <= f - _ARMIJO * jnp.sum((trial - x) ** 2) / size
        return trial, weights, size, enough.all(), state[4] + 1

    start = (x, jnp.zeros_like(f), 4 * size, jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda s: ~s[3] & (s[4] < _HALVINGS), attempt, start)[:4]


@partial(settings.jit, static_argnames=("steps", "record"))
def _run(
    evaluator: Evaluator, sizes: Array | None, tol: float, steps: int, record: tuple[str, ...]
) -> Run:
    space = evaluator.space

    def advance(state: tuple[Any, ...], k: Array) -> tuple[Any, ...]:
        x, f, size, taken, *_ = state
        jacobian = evaluator.differentiate(x)[1]
        if sizes is None:
            trial, weights, size, found = _backtrack(evaluator, x, f, jacobian, size)
        else:
            size, found = sizes[k].astype(space.dtype), jnp.array(True)
            trial, (weights, _, _) = step(space, x, jacobian, size)
        length = norm(
            space.residual(x, qp.combine(weights, jacobian), jnp.where(size > 0, size, 1))
        )
        value = evaluator.value(trial)
        status = jnp.select(
            [
                length <= tol,
                ~found | (size > 0) & (trial == x).all(),
                ~(jnp.isfinite(value).all() & jnp.isfinite(trial).all()),
            ],
            [Status.CONVERGED, Status.STALLED, Status.DIVERGED],
            Status.BUDGET_SPENT,
        ).astype(jnp.int32)
        moves = status == Status.BUDGET_SPENT
        x, f = jnp.where(moves, trial, x), jnp.where(moves, value, f)
        return x, f, size, taken + moves, status, weights, length

    def scan_step(state: tuple[Any, ...], k: Array) -> tuple[tuple[Any, ...], History]:
        state = lax.cond(state[4] == Status.BUDGET_SPENT, advance, lambda s, _: s, state, k)
        x, f, *_, weights, length = state
        kept_x = space.unravel(x) if "x" in record else None
        return state, History(f if "f" in record else None, weights, length, None, kept_x)

    x = space.project(space.x0)
    first, one = evaluator.value(x), jnp.ones((), space.dtype)
    start = (x, first, one / 2, jnp.int32(0), jnp.int32(Status.BUDGET_SPENT), first, one)
    (x, f, _, taken, status, *_), history = lax.scan(scan_step, start, jnp.arange(steps))
    return Run(
        space.unravel(x),
        f,
        history,
        outcome(first, f, jnp.array(False), evaluator.raw_jacobian(x), status),
        taken,
    )


def mg(
    problem: Problem,
    key: Array | None = None,
    steps: int = 1000,
    *,
    step_size: Any = None,
    tol: float = 1e-5,
    record: tuple[str, ...] = ("f",),
) -> Run:
    """`smg` with exact gradients, stopping once the direction's norm is at most `tol`.

    `step_size` is a constant or an optax schedule. The default is Armijo backtracking (Fliege and
    Svaiter, 2000), under which no objective ever rises. With constraints, the norm is that of the
    projected direction. `key` is unused and lets `mg` stand in for `smg`. The result is like
    `smg`'s; history rows after `run.steps` repeat the last.

    >>> import smgjax
    >>> smgjax.mg(smgjax.problems.get("MOP1")).message
    'Converged.'
    """
    check_published(problem, "mg")
    if isinstance(key, int):
        raise TypeError(f"The second argument of mg is a key; did you mean steps={key}?")
    steps = checks.whole("steps", steps)
    check_history(problem, steps, record)
    checks.positive("tol", tol, or_zero=True)
    sizes = None if step_size is None else schedules.tabulate("step_size", step_size, steps)
    run = _run(Evaluator.of(problem), sizes, tol, steps, check_record(record))
    warn_if_failed(run.status)
    return run
