"""The stochastic multi-gradient method: Liu and Vicente's Algorithm 1."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax import schedules
from smgjax import weighting as rules
from smgjax._descent import estimators
from smgjax._host import memory
from smgjax._maths import aggregate, checks, random, settings
from smgjax._maths.aggregate import Rule, Weighing
from smgjax._maths.qp import norm
from smgjax._maths.status import Status, warn_if_failed
from smgjax._problem.evaluator import Evaluator, is_undefined
from smgjax._problem.problem import Problem, check_published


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
    sampling: Any  # what the estimator remembers
    weighing: Weighing  # its steps stop when the run diverges


def outcome(first: Array, last: Array, broke: Array, jacobian: Array, status: Array | int) -> Array:
    """`status`, unless the run left the finite numbers, blew up, or had no gradient."""
    status = jnp.where(is_undefined(jacobian), Status.NO_GRADIENT, status)
    blew_up = jnp.all(last - first > 1e6 * (1 + jnp.abs(first)))
    finite = jnp.isfinite(last).all()
    status = jnp.where(broke | blew_up | ~finite, Status.DIVERGED, status)
    never = ~finite & ~jnp.isfinite(first).all()
    return jnp.where(never, Status.NO_FINITE_POINT, status).astype(jnp.int32)


@partial(settings.jit, static_argnames="record")
def _run(
    evaluator: Evaluator,
    key: Array,
    sizes: Array,
    estimator: Any,
    rule: Rule,
    record: tuple[str, ...],
) -> Run:
    space, seed = evaluator.space, random.seed(key)
    evaluates = "f" in record or rule.needs == "value"

    def advance(state: _State, k: Array) -> tuple[_State, History]:
        size, draws, second = sizes[k].astype(space.dtype), random.fold(seed, k), None
        estimate = partial(estimator.estimate, evaluator, state.x, k, size, state.sampling)
        jacobian, batch, sampling = estimate(draws)
        if rule.needs == "second":
            second = estimate(random.fold(draws, 2**30))[0]
        value = state.f if rule.needs == "value" else None
        direction, weighing, sound = aggregate.aggregate(
            rule, state.weighing, jacobian, second=second, value=value
        )
        x = space.project(state.x - size * direction, size * weighing.weights.sum())
        f = evaluator.value(x) if evaluates else jnp.zeros_like(state.f)
        sound &= (state.weighing.steps == k) & jnp.isfinite(x).all() & jnp.isfinite(f).all()
        state = jax.tree.map(partial(jnp.where, sound), _State(x, f, sampling, weighing), state)
        return state, History(
            state.f if "f" in record else None,
            state.weighing.weights,
            norm(direction),
            batch,
            space.unravel(state.x) if "x" in record else None,
        )

    x = space.project(space.x0)
    first = evaluator.value(x)
    start = _State(x, first, estimator.init(space), aggregate.init(rule, space.m, x))
    end, history = lax.scan(advance, start, jnp.arange(len(sizes)))
    last, steps = end.f if evaluates else evaluator.value(end.x), end.weighing.steps
    jacobian = evaluator.raw_jacobian(end.x)
    status = outcome(first, last, steps < len(sizes), jacobian, Status.BUDGET_SPENT)
    return Run(space.unravel(end.x), last, history, status, steps)


def check_record(record: Any) -> tuple[str, ...]:
    if not set(record) <= {"f", "x"}:
        raise ValueError(f'record may hold "f" and "x", not {record!r}.')
    return tuple(sorted(record))


def check_history(problem: Problem, steps: int, record: Any) -> None:
    each = 3 * problem.num_objectives + 2 + problem.num_variables * ("x" in record)
    if (size := steps * each * problem.lower.dtype.itemsize) > 2**28:
        memory.require({'Lower steps, or leave "x" out of record.': size})


def smg(
    problem: Problem,
    key: Array,
    steps: int = 1000,
    *,
    step_size: Any = None,
    batch_size: Any = None,
    weighting: Rule | None = None,
    svrg: int | None = None,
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
        weighting: A rule from `smgjax.weighting` in place of the min-norm weights.
        svrg: Reduce the variance of data gradients, with a pass over all the data once in this
            many steps. A constant step size then converges.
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
    check_published(problem, "smg")
    random.check_key(key)
    steps = checks.whole("steps", steps)
    check_history(problem, steps, record)
    schedule = schedules.halving(0.1) if step_size is None else step_size
    sizes = schedules.tabulate("step_size", schedule, steps)
    rule = rules.min_norm() if weighting is None else weighting
    aggregate.check_rule(rule)
    estimator = estimators.choose(problem, batch_size, svrg, steps)
    evaluator = Evaluator.of(problem, estimator.size)
    run = _run(evaluator, key, sizes, estimator, rule, check_record(record))
    warn_if_failed(run.status)
    return run
