"""The stochastic multi-gradient method: Liu and Vicente's Algorithm 1."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax import schedules
from smgjax._maths import checks, random
from smgjax._maths.status import Status, warn_if_failed
from smgjax._steps import estimators
from smgjax._steps.flat import Flat, norm
from smgjax._steps.problem import Problem, check_problem
from smgjax._steps.step import step


class History(NamedTuple):
    """One row per step. `f` and `x` are those after the step, and `None` unless recorded."""

    f: Any
    weights: Array
    direction_norm: Array
    batch_size: Any
    x: Any


class Run(NamedTuple):
    """The last point, its objectives, the history, why the run ended and the steps it took."""

    x: Any
    f: Array
    history: History
    status: Array
    steps: Array

    @property
    def message(self) -> str:
        return Status(int(self.status)).message


class _State(NamedTuple):
    x: Array
    f: Array
    jacobian: Array  # the last estimate, and
    variance: Array  # a running one of a sample's variance, for dynamic sampling
    steps: Array  # stops counting when the run diverges


def outcome(first: Array, last: Array, broke: Array, status: Array | int) -> Array:
    """`status`, unless the run left the finite numbers or every objective blew up."""
    blew_up = jnp.all(last - first > 1e6 * (1 + jnp.abs(first)))
    finite = jnp.isfinite(last).all()
    status = jnp.where(broke | blew_up | ~finite, Status.DIVERGED, status)
    never = ~finite & ~jnp.isfinite(first).all()
    return jnp.where(never, Status.NO_FINITE_POINT, status).astype(jnp.int32)


@partial(jax.jit, static_argnames=("fixed", "record"))
def _run(
    problem: Problem, key: Array, sizes: Array, growing: Any, fixed: int, record: tuple[str, ...]
) -> Run:
    flat, seed = Flat(problem), random.seed(key)

    def advance(state: _State, k: Array) -> tuple[_State, History]:
        size, draws, variance = sizes[k].astype(flat.dtype), random.fold(seed, k), state.variance
        if growing is None:
            batch = estimators.clip_sizes(flat, jnp.array(fixed))
            jacobian = estimators.minibatch(flat, state.x, draws, fixed)
        else:
            if isinstance(growing, schedules.DynamicBatch):
                wanted = estimators.dynamic_sizes(growing, variance, state.jacobian, size)
            else:
                wanted = growing[k]
            batch = estimators.clip_sizes(flat, wanted)
            jacobian, observed = estimators.moments(flat, state.x, draws, batch)
            variance = jnp.where(k == 0, observed, 0.9 * variance + 0.1 * observed)
        x, solution = step(flat, state.x, jacobian, size)
        f = flat.value(x) if "f" in record else jnp.zeros_like(state.f)
        sound = (state.steps == k) & jnp.isfinite(x).all() & jnp.isfinite(f).all()
        moved = _State(x, f, jacobian, variance, state.steps + 1)
        state = jax.tree.map(partial(jnp.where, sound), moved, state)
        return state, History(
            state.f if "f" in record else None,
            solution.weights,
            norm(solution.direction),
            batch,
            flat.unravel(state.x) if "x" in record else None,
        )

    x = flat.project(flat.x0)
    first = flat.value(x)
    blank = jnp.zeros((flat.m, flat.n), flat.dtype)
    start = _State(x, first, blank, blank[:, 0], jnp.int32(0))
    end, history = lax.scan(advance, start, jnp.arange(len(sizes)))
    last = end.f if "f" in record else flat.value(end.x)
    status = outcome(first, last, end.steps < len(sizes), Status.BUDGET_SPENT)
    return Run(flat.unravel(end.x), last, history, status, end.steps)


def check_record(record: Any) -> tuple[str, ...]:
    if not set(record) <= {"f", "x"}:
        raise ValueError(f'record may hold "f" and "x", not {record!r}.')
    return tuple(sorted(record))


def smg(
    problem: Problem,
    key: Array,
    steps: int = 1000,
    *,
    step_size: Any = None,
    batch_size: Any = None,
    record: tuple[str, ...] = ("f",),
) -> Run:
    """Descend from `problem.x0` to one Pareto-stationary point (Liu and Vicente, Algorithm 1).

    Each step is x ← P(x − αₖ Σ λᵢ gᵢ), where gᵢ are mini-batch gradients and λ is `min_norm`'s.
    A gradient entry that is NaN counts as zero, and an infinite one as its row's largest.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key.
        steps: The number of steps.
        step_size: A constant or an optax schedule. Default: `schedules.halving(0.1)`.
        batch_size: A number, a schedule, or `schedules.dynamic_batch()`. Default: 32 rows of each
            group, drawn with replacement, or one draw of a sampler.
        record: Which of `"f"` and `"x"` the history keeps. `"f"` costs a pass over all the data
            each step, so give `()` for large data.

    Returns:
        `x`, `f`, `history` (`f`, `weights`, `direction_norm`, `batch_size`, `x`), `status`,
        `message` and `steps`. A run that diverges keeps its last finite point, and warns.

    >>> import jax, smgjax
    >>> run = smgjax.smg(smgjax.problems.get("MOP1"), jax.random.key(0))
    >>> bool(-0.1 < run.x[0] < 2.1), run.history.f.shape  # the Pareto set is [0, 2]
    (True, (1000, 2))
    """
    check_problem(problem)
    random.check_key(key)
    steps = checks.whole("steps", steps)
    schedule = schedules.halving(0.1) if step_size is None else step_size
    sizes = schedules.tabulate("step_size", schedule, steps)
    fixed, growing = 0, None
    if isinstance(batch_size, schedules.DynamicBatch):
        growing = batch_size
    elif callable(batch_size):
        growing = schedules.tabulate("batch_size", batch_size, steps)
    else:
        fixed = estimators.fixed_size(problem, batch_size)
    run = _run(problem, key, sizes, growing, fixed, check_record(record))
    warn_if_failed(run.status)
    return run
