"""Check a user's options, and turn them into parts. Nothing here compiles a solver."""

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from smgjax import archives, gradients, proposals, schedules, weighting
from smgjax import stopping as stopping_rules
from smgjax._descent.batches import Varying, check_single_rows
from smgjax._descent.estimation import GradientEstimator, Seeds, first_oracle
from smgjax._front import Front
from smgjax._host import memory
from smgjax._maths import checks, random, settings
from smgjax._maths.rule import Evidence, Rule, Weighed
from smgjax._problem import inputs, parts, signs, variables
from smgjax._problem.choices import is_discrete
from smgjax._problem.evaluator import Evaluator, FixedBatches
from smgjax._problem.loss import LARGE_BATCH, SMALL_BATCH
from smgjax._problem.problem import Problem
from smgjax._problem.sources import Function, Rows, SharedRows
from smgjax._search.mix import Mix
from smgjax._search.own_merge import OwnMerge
from smgjax._search.step_rules import Optimizer, Pace, QuasiNewton, usual_pairs
from smgjax._search.tour import WHOLE_TOUR, Tour
from smgjax._search.trials import Descent, Gradients
from smgjax._types import Int, PyTree
from smgjax.algorithms._sizes import working_size
from smgjax.archives import Archive
from smgjax.weighting._kinds import as_rule

EXACT = FixedBatches(None)  # in place of a batch size
TRIALS = 8  # of each local search in a round
OPTIMIZER_TRIALS, OPTIMIZER_STEPS = 4, 16  # an optimiser's steps are short, and need not all fall
SAMPLE_ULPS = 16  # of a corrected sample's values: each anchor rounds its correction otherwise
SMALL_HISTORY = 2**28  # bytes, which need no look at the device's memory


def in_words(batch_size: Any) -> str:
    """`batch_size` as text for a checkpoint, alike in every release. Every schedule is "varying":
    the checksum of the code tells them apart."""
    if callable(batch_size) or isinstance(batch_size, schedules.DynamicBatch):
        return "varying"
    if isinstance(batch_size, Mapping | list | tuple) or np.ndim(batch_size):
        sizes = batch_size.values() if isinstance(batch_size, Mapping) else batch_size
        return " ".join(map(in_words, sizes))
    return "None" if batch_size is EXACT else str(batch_size)


def parts_given(constants: object = None, **given: object) -> dict[str, str | None]:
    """For a checkpoint, as text: which parts were given, and any constants but the defaults."""
    names = [name for name, part in given.items() if part is not None]
    return {"set of parts or constants": f"{names} {constants}" if names or constants else None}


def _shaped(problem: Problem, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, problem.lower.dtype)


def _integers(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.int32)


# One point, and Algorithm 1's step


def starting_at(problem: Problem, x0: PyTree) -> Problem:
    if x0 is None:
        return problem
    x0 = variables.arranged(inputs.start(x0), problem.x0)
    if not variables.are_alike(x0, problem.x0):
        wanted, given = variables.shapes(problem.x0), variables.shapes(x0)
        raise ValueError(f"x0 must be shaped like the problem's, {wanted}, not {given}.")
    dtype = problem.lower.dtype
    return replace(problem, x0=variables.mapped(lambda a: inputs.as_array(a, dtype), x0))


def record(problem: Problem, steps: int, names: Collection[str]) -> tuple[str, ...]:
    """The names in `record=`, checked and sorted. Raise if the history would not fit in memory."""
    if not isinstance(names, Collection) or not set(names) <= {"f", "x"}:
        raise ValueError(f'record may hold "f" and "x", or be (), but is {names!r}.')
    each = 3 * problem.num_objectives + 2 + problem.num_variables * ("x" in names)
    if (size := steps * each * problem.lower.dtype.itemsize) > SMALL_HISTORY:
        memory.require({'Lower steps, or leave "x" out of record.': size})
    return tuple(sorted(names))


def batches(problem: Problem, size: Any, steps: int) -> FixedBatches | Varying:
    """The mini-batches for `batch_size=`: by default 32 rows of data, or a sampler's one draw."""
    m, default = problem.num_objectives, SMALL_BATCH if isinstance(problem.source, Rows) else 1
    if isinstance(size, FixedBatches):
        return size
    if not isinstance(rule := size, schedules.DynamicBatch):
        is_listed = isinstance(size, Mapping | list | tuple) or np.ndim(size) > 0
        sizes = [default if size is None else size] * m
        if is_listed:
            sizes = inputs.per_objective("batch_size", size, m, problem.source.names, default)
        sizes = [each if callable(each) else checks.whole("batch_size", each) for each in sizes]
        if not any(map(callable, sizes)):
            return FixedBatches(tuple(sizes))
        if isinstance(problem.source, SharedRows) and any(each is not sizes[0] for each in sizes):
            raise ValueError(
                "The objectives of from_dataset share a batch that varies: give batch_size one "
                "schedule for all, or a fixed size for each."
            )
        rule = jnp.stack([schedules.tabulate("batch_size", each, steps) for each in sizes], axis=1)
    return Varying(rule, is_unbiased=check_single_rows(problem, "A batch_size that varies"))


def in_place_of_step_size(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    step_size: Any,
    batch_size: Any,
) -> Optimizer | None:
    """`optimizer=` for Algorithm 1's step, traced and checked."""
    if optimizer is None:
        return None
    if step_size is not None:
        raise ValueError(
            "An optimizer sets its own step size: leave step_size out, and give the optimiser a "
            "rate or a schedule, as in optax.adam(smgjax.schedules.halving(0.01))."
        )
    if isinstance(batch_size, schedules.DynamicBatch):
        raise ValueError(
            "dynamic_batch follows step_size, which an optimizer replaces. Use "
            "schedules.geometric_batch, or leave optimizer out."
        )
    return Optimizer.of(optimizer, variables.alone(problem.x0))


def svrg_or(problem: Problem, every: int | None, estimator: Any) -> Any:
    """The gradient estimator: SVRG if `svrg=every` was given, or else that of `gradients=`."""
    if every is None:
        return estimator
    if estimator is not None:
        raise ValueError("svrg=k stands for gradients=smgjax.gradients.svrg(k): give one of them.")
    if not isinstance(problem.source, Rows):
        raise ValueError("svrg needs a problem made by from_data or from_dataset.")
    return gradients.svrg(every)


def estimator(
    evaluator: Evaluator, batches: FixedBatches | Varying, given: Any
) -> GradientEstimator | None:
    """`gradients=`, traced and checked, or `None` for the mini-batch's own gradients."""
    if given is None or given is gradients.mini_batch:
        return None
    is_pair = isinstance(given, tuple) and len(given) == 2 and not callable(given)
    (init, estimate), space = given if is_pair else (None, given), evaluator.space

    @settings.own()
    def oracle(evaluator: Evaluator) -> gradients.Oracle:
        seed = jnp.zeros(2, jnp.uint32)
        return first_oracle(evaluator, batches, evaluator.space.x0, Seeds(seed, seed))

    def args(memory: PyTree = None) -> list[gradients.Oracle]:
        return [jax.eval_shape(oracle, evaluator)._replace(memory=memory)]

    if init is None:
        return GradientEstimator(None, gradients.PART.take(estimate, args, (space.m, space.n)))
    init = gradients.INIT.take(init, args)
    if not gradients.WITH_MEMORY.is_ours(estimate):
        own = jax.eval_shape(lambda init, oracle: init(oracle), init, *args())
        wanted = (space.m, space.n), parts.shapes(own)
        estimate = gradients.WITH_MEMORY.take(estimate, lambda: args(own), wanted)
        first, later = (
            [str(a.dtype) for a in jax.tree.leaves(b)] for b in (own, estimate.shapes[1])
        )
        if first != later:
            raise TypeError(
                f"gradients: the memory starts as {first}, and must not become {later}."
            )
    return GradientEstimator(init, estimate)


def rule(problem: Problem, given: Callable[[Evidence], Weighed] | None) -> Rule:
    """`weighting=` as a `Rule`. The default is the min-norm weights."""
    given = weighting.min_norm() if given is None else given
    return as_rule(given, problem.num_objectives, problem.lower.dtype)


# Fronts


def starts(problem: Problem, given: Front | PyTree) -> Array:
    """Starting points as flat rows. A front's padding becomes NaN, which never enters the list."""
    if isinstance(given, Front):
        rows = given._as_rows(problem)
        xp = checks.array_module((rows, given.mask))
        rows = xp.where(xp.asarray(given.mask)[:, None], rows, xp.nan)
    elif problem.choices is not None and any(isinstance(a, str) for a in jax.tree.leaves(given)):
        raise ValueError("In starts, give each category as its position in the list of choices.")
    elif (rows := inputs.points(given, problem.x0)) is None:
        raise ValueError(
            "starts must be a Front, or points shaped like x0, "
            f"{variables.shapes(problem.x0)}, stacked along a first axis; got shapes "
            f"{variables.shapes(inputs.point(given))}."
        )
    return inputs.as_array(rows, problem.lower.dtype)


def first_list(problem: Problem, given: int | Front | PyTree) -> tuple[Array | None, int]:
    """For Algorithm 2: the user's points, or `None` for random ones; and how many there are."""
    if given is None or isinstance(given, numbers.Integral):
        return None, checks.whole("starts", 30 if given is None else given)
    if isinstance(given, Front) and not checks.traced(given) and np.any(given.mask):
        given = given.trim()
    points = starts(problem, given)
    return points, len(points)


def limits(problem: Problem, given: object) -> Array:
    """`limits=` as upper bounds on the minimised objectives, shape (m,)."""
    m, dtype = problem.num_objectives, problem.lower.dtype
    each = inputs.per_objective("limits", given, m, problem.source.names, None)
    if any(np.ndim(limit) or isinstance(limit, str) for limit in each):
        raise ValueError("Each of limits is one number, the worst that is acceptable, or None.")
    each = signs.upper_limits(each, problem.source.maximize)
    if not checks.traced(each) and not (np.asarray(each) > -np.inf).all():
        raise ValueError(
            "limits holds NaN, or an infinity that nothing meets: give a number, or None for none."
        )
    return inputs.as_array(each, dtype)


def capacity(problem: Problem, given: object) -> int:
    if (rows := checks.whole("capacity", given)) <= 2 * problem.num_objectives:
        raise ValueError(
            f"capacity {rows} is too small to hold the ends of the front and a point between: "
            f"give at least {2 * problem.num_objectives + 1}."
        )
    return rows


def _kinds(given: Any) -> list[Any]:
    """The kinds of proposal in `proposals=`: one, a list of them, or the keys of a dict."""
    is_many = isinstance(given, Mapping | list | tuple) and not callable(given)
    return list(given) if is_many else [given]


def rounds(given: Int) -> Array:
    most = given if checks.traced(given) else min(checks.whole("max_rounds", given), 2**31 - 1)
    return inputs.as_array(most, jnp.int32)


def quasi_newton(problem: Problem, pairs: int | None) -> Descent:
    """The default local search: quasi-Newton steps on exact gradients."""
    n = problem.num_variables
    pairs = usual_pairs(n) if pairs is None else checks.whole("pairs", pairs)
    pace = jax.device_put(Pace()) if problem.num_objectives > 2 else None  # which a polish changes
    return Descent(QuasiNewton(pairs, pace), Gradients.EXACT, TRIALS, 1, 1, working_size(problem))


def descent(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    batch_size: int | None,
    trials: int | None,
    pairs: int | None,
) -> Descent:
    """The local search that the options ask for: its step rule, its gradients and its trials."""
    found = quasi_newton(problem, pairs)
    size = None if batch_size is None else checks.whole("batch_size", batch_size)
    if optimizer is not None:
        rule = Optimizer.of(optimizer, variables.alone(problem.x0))
        found = replace(found, rule=rule, trials=OPTIMIZER_TRIALS, steps=OPTIMIZER_STEPS)
    if not problem.source.exact:
        found = replace(found, gradients=Gradients.SAMPLED, batch_size=size or 1)
    elif optimizer is not None and not isinstance(problem.source, Function):
        found = replace(found, gradients=Gradients.SVRG, batch_size=size or LARGE_BATCH)
    return found if trials is None else replace(found, trials=checks.whole("trials", trials, 0))


def _list(problem: Problem, rows: int) -> Archive:
    """The shapes and types of a list of so many rows, for tracing a user's part."""
    x = _shaped(problem, rows, problem.num_variables)
    f = _shaped(problem, rows, problem.num_objectives)
    return Archive(x, f, _integers())  # type: ignore[arg-type]


def mix(
    problem: Problem, given: Any, capacity: int, total: int, option: str = "proposals_per_round"
) -> Mix:
    """Share a round's `total` proposals, which that `option` sets, among the kinds `given`: one
    kind, a list of kinds with equal shares, or a dict of their shares."""
    given = proposals.default(problem.num_objectives) if given is None else given
    kinds = _kinds(given)
    shares = list(given.values()) if isinstance(given, Mapping) else [1] * len(kinds)
    checks.positive("The shares of the proposals", shares, or_zero=True)
    kinds, shares = list(compress(kinds, shares)), list(compress(shares, shares))
    if not kinds:
        raise ValueError("proposals needs at least one kind, such as smgjax.proposals.mutate.")
    if any(kind is proposals.bridge for kind in kinds) and problem.num_objectives != 2:
        raise ValueError("proposals.bridge is for two objectives: leave it out.")
    edges = np.cumsum([0, *shares])
    counts = np.diff(np.rint(total * edges / edges[-1]).astype(int)).tolist()
    if 0 in counts:
        raise ValueError(
            f"A share of {min(shares):g} leaves a kind none of a round's {total} "
            f"proposals: raise it, or {option}."
        )

    def taken(kind: object, k: int) -> Callable[..., Any]:
        def args() -> list[Any]:
            rows, point = _integers(k), _shaped(problem, problem.num_variables)
            columns: Any = rows, rows, _shaped(problem, k), point, point, point
            return [proposals.Parents(_list(problem, capacity), *columns), random.key_type()]

        x, f = (k, problem.num_variables), (k, problem.num_objectives)
        return proposals.PART.take(kind, args, x, (x, f))

    return Mix(tuple(map(taken, kinds, counts)), tuple(counts))


def tour(problem: Problem, capacity: int, count: int, max_rounds: int) -> Tour | None:
    """The tour of a problem's choices, if it has any, at `count` proposals a round. Designs that
    are few enough are all tried."""
    if (choices := problem.choices) is None:
        return None
    rounds = WHOLE_TOUR if checks.traced(max_rounds) else min(WHOLE_TOUR, max_rounds)
    is_whole = choices.are_all and choices.designs <= rounds * count
    return Tour(choices.anonymous(problem.lower.dtype), min(capacity, 2**31 - 1), count, is_whole)


def archive(
    problem: Problem, given: Any, capacity: int, candidates: int, on_samples: bool = False
) -> Callable[..., Archive]:
    """`archive=` as the function that merges a round's `candidates` points into the list."""
    if given is None and is_discrete(problem.choices):
        return Partial(archives.designs)
    if given is None or given is archives.even:
        ulps = jax.device_put(np.int32(SAMPLE_ULPS)) if on_samples else None
        return Partial(archives.even, ulps=ulps)
    if archives.PART.is_ours(given):
        return Partial(given)
    listed, (x, f, _) = _list(problem, capacity), _list(problem, candidates)
    wanted = tuple(parts.shapes(listed))
    return OwnMerge(archives.PART.take(given, lambda: [listed, x, f], wanted), candidates)


def stopping(problem: Problem, given: object, capacity: int) -> Any:
    """`stopping=` as a rule, traced and checked if it is the user's. The default is `stalled()`."""

    def args() -> list[stopping_rules.Progress]:
        real, whole, flag = _shaped(problem), _integers(), jax.ShapeDtypeStruct((), bool)
        ends = _shaped(problem, problem.num_objectives)
        fields: Any = whole, real, real, ends, real, real, whole, flag
        return [stopping_rules.Progress(_list(problem, capacity), *fields)]

    rule = stopping_rules.stalled() if given is None else given
    taken = stopping_rules.PART.take(rule, args, (), ((), (), ()))
    if stopping_rules.PART.is_ours(rule):
        return jax.device_put(taken)  # or every round would copy its numbers there
    kinds = [np.dtype(each.dtype).kind for each in jax.tree.leaves(taken.shapes)]
    if kinds[0] != "b" or "f" in kinds:
        raise TypeError("stopping must return a boolean, and any memory must be a whole number.")
    return taken
