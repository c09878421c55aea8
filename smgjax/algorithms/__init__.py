"""The solvers as algorithms that can be stepped, and taken apart.

    state = algorithm.init(key)
    while not algorithm.done(state):
        state, info = algorithm.step(state)
    result = algorithm.result(state)

is what `smgjax.run(algorithm, key)` does. All four are pure, and work under `jax.jit`, `jax.vmap`
and `lax.scan`. docs/algorithms.md says what a state and an `info` hold.

Each function of this module takes the options of the solver of the same name, which documents them.
`smg`, `mg`, `pf_smg` and `pf_mg` stand beside their methods, in the files of those names.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import optax
from jax import Array

from smgjax import stopping as stopping_rules
from smgjax._maths import checks, padding
from smgjax._problem import expectation, inputs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem, check_problem
from smgjax._run.algorithm import Request
from smgjax.algorithms import _for_sets, _options, _sizes
from smgjax.algorithms.adaptive import Adaptive
from smgjax.algorithms.adaptive import Settings as SearchSettings
from smgjax.algorithms.mg import mg
from smgjax.algorithms.pareto_set import CYCLES, FIRST_CYCLE, SetLearning
from smgjax.algorithms.pareto_set import Settings as SetSettings
from smgjax.algorithms.pf_smg import pf_mg, pf_smg
from smgjax.algorithms.sampled import Sampled
from smgjax.algorithms.smg import smg

__all__ = ["Algorithm", "adaptive", "mg", "pareto_set", "pf_mg", "pf_smg", "smg"]


class Algorithm(NamedTuple):
    """Four pure functions make an algorithm of your own, for `smgjax.run`. Any object with these
    four serves, and those of this module have them.

    >>> import jax, smgjax
    >>> ours = smgjax.algorithms.smg(smgjax.problems.get("MOP1"))
    >>> brief = Algorithm(ours.init, ours.step, lambda state: state.step >= 3, ours.result)
    >>> int(smgjax.run(brief, jax.random.key(0)).steps)
    3
    """

    init: Callable[[Array], Any]
    step: Callable[[Any], tuple[Any, Any]]
    done: Callable[[Any], Any]
    result: Callable[[Any], Any]


def adaptive(
    problem: Problem,
    capacity: int = 1500,
    *,
    starts: Any = None,
    limits: Any = None,
    max_rounds: int = expectation.MAX_ROUNDS,
    tol: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    residual: bool = False,
    proposals: Any = None,
    archive: Any = None,
    stopping: Any = None,
    proposals_per_round: int | None = None,
    local_searches: int | None = None,
    trials: int | None = None,
    pairs: int | None = None,
) -> Adaptive | Sampled:
    """The method of `smgjax.pareto_front`, with its options. A step is one round.

    On a sampler or on large data, `state.archive.f` holds the values of a corrected sample, and
    `result` gives the true ones.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.adaptive(smgjax.problems.get("MOP1"), capacity=40)
    >>> state = algorithm.init(jax.random.key(0))
    >>> while not algorithm.done(state):
    ...     state, info = algorithm.step(state)
    >>> algorithm.result(state)
    Front(40 points, 2 objectives, CONVERGED)
    """
    check_problem(problem)
    capacity, rounds = _options.capacity(problem, capacity), _options.rounds(max_rounds)
    if tol is not None:
        checks.positive("tol", tol, or_zero=True)
    limits = None if limits is None else _options.limits(problem, limits)
    starts = None if starts is None else _options.starts(problem, starts)
    may_pad = _options.are_ours(proposals, archive, stopping)
    rows = padding.rows(capacity) if may_pad else capacity
    count = _sizes.proposals(rows, proposals_per_round)
    mix = _options.mix(problem, proposals, capacity, count)
    searches = _sizes.local_searches(problem, count, local_searches)
    descent = _options.descent(problem, optimizer, batch_size, trials, pairs)
    tour = _options.tour(problem, capacity, count, max_rounds) if proposals is None else None
    if tour is not None and tour.is_whole:
        descent = replace(descent, trials=0)
    exact_tol = _sizes.tol(problem, capacity, tol)
    growth, search_tol, block_size = _sizes.growth(problem, rounds, tol, exact_tol)
    settings = SearchSettings(
        merge=_options.archive(problem, archive, capacity, count + searches, growth is not None),
        stopping=_options.stopping(problem, stopping, capacity),
        tol=search_tol,
        rounds=rounds,
        limits=limits,
        capacity=rows,
        local_searches=searches,
        confirms=stopping is None or stopping_rules.PART.is_ours(stopping),
        tour=tour,
    )
    shares = None if proposals is None else mix.counts
    constants = shares, proposals_per_round, local_searches, trials, pairs
    given = {
        "solver or capacity": f"pareto_front {capacity}",
        "tol": tol,
        "set of limits": limits,
        "batch_size": _options.in_words(batch_size),
        "optimizer": "given" if optimizer is not None else None,
        "starts": starts,
        **_options.parts_given(
            proposals=proposals,
            archive=archive,
            stopping=stopping,
            constants=None if set(constants) == {None} else constants,
        ),
    }
    request = Request.of(problem, given)
    evaluator = Evaluator.of(problem, descent.batch_size, *([block_size] if block_size else []))
    padded = _sizes.search_space(evaluator.space, problem.constraints, optimizer, may_pad)
    evaluator = replace(evaluator, padded=padded, block_size=block_size)
    footprint = _sizes.of_search(evaluator, capacity, searches, descent, count)
    parts = settings, mix, descent, starts, bool(residual), capacity
    if growth is None:
        return Adaptive(evaluator, request, footprint, *parts)
    search = Adaptive(None, None, (), *parts)  # type: ignore[arg-type]
    exact_steps = _options.quasi_newton(problem, pairs=pairs)
    return Sampled(evaluator, request, footprint, search, exact_steps, growth, exact_tol)


def pareto_set(
    problem: Problem,
    steps: int | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    degree: int | None = None,
    rank: int | None = None,
    smoothing: float = 0.03,
    tol: float = 1e-3,
) -> SetLearning:
    """The method of `smgjax.pareto_set`, with its options. `init` finds the step size and the ends,
    and a step takes one preference and one mini-batch.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.pareto_set(smgjax.problems.get("MOP1"))
    >>> state, info = algorithm.step(algorithm.init(jax.random.key(0)))
    >>> info.preference.tolist(), algorithm.result(state)
    ([1.0, 0.0], ParetoSet(2 objectives, degree 7, 1 steps, RUNNING))
    """
    _for_sets.check(problem, rank)
    steps = None if steps is None else checks.whole("steps", steps)
    rank = None if rank is None else checks.whole("rank", rank)
    checks.positive("smoothing", smoothing)
    checks.positive("tol", tol, or_zero=True)
    size = _for_sets.batch_size(problem, batch_size)
    chosen = _for_sets.degree(problem, degree, rank, size)
    evaluator = Evaluator.of(problem, *([size] if size else []))
    bezier = _for_sets.shapes(problem, chosen, rank)
    trainer = _for_sets.trainer(problem, evaluator, bezier, optimizer, size)
    number = partial(inputs.as_array, dtype=problem.lower.dtype)
    count = None if steps is None else inputs.as_array(steps, "int32")
    given = {
        "solver or capacity": f"pareto_set {steps}",
        "degree or rank": f"{degree} {rank}",
        "batch_size": _options.in_words(batch_size),
        "optimizer": "given" if optimizer is not None else None,
        "smoothing": smoothing,
        "tol": tol,
    }
    return SetLearning(
        evaluator=evaluator,
        request=Request.of(problem, given),
        trainer=trainer,
        footprint=_for_sets.footprint(bezier),
        settings=SetSettings(number(smoothing), number(tol), count, chosen, rank),
        most_steps=steps or FIRST_CYCLE * (2**CYCLES - 1),
    )
