"""The algorithm of `pareto_front`, from a user's options: the search of `_search_rounds.py`, which
on a sampler or on large data runs within `_sampled.py`."""

from dataclasses import replace
from typing import Any

import optax

from smgjax import stopping as stopping_rules
from smgjax._maths import checks
from smgjax._problem import expectation
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_for_a_front
from smgjax._run.solver import Request, Solver
from smgjax._search.swaps import Runs
from smgjax.algorithms import _options, _sizes
from smgjax.algorithms._sampled import Sampled
from smgjax.algorithms._search_rounds import Adaptive, Settings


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
) -> Solver:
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
    check_for_a_front(problem, "pareto_front")
    capacity, rounds = _options.capacity(problem, capacity), _options.rounds(max_rounds)
    if tol is not None:
        checks.positive("tol", tol, or_zero=True)
    limits = None if limits is None else _options.limits(problem, limits)
    starts = None if starts is None else _options.starts(problem, starts)
    count = _sizes.proposals(capacity, proposals_per_round)
    mix = _options.mix(problem, proposals, capacity, count)
    mix = replace(mix, runs=Runs.of(problem)) if proposals is None else mix
    searches = _sizes.local_searches(problem, count, local_searches)
    descent = _options.descent(problem, optimizer, batch_size, trials, pairs)
    tour = _options.tour(problem, capacity, count, max_rounds) if proposals is None else None
    if tour is not None and tour.is_whole:
        descent = replace(descent, trials=0)
    exact_tol = _sizes.tol(problem, capacity, tol)
    growth, search_tol = _sizes.growth(problem, rounds, tol, exact_tol)
    settings = Settings(
        merge=_options.archive(problem, archive, capacity, count + searches, growth is not None),
        stopping=_options.stopping(problem, stopping, capacity),
        tol=search_tol,
        rounds=rounds,
        limits=limits,
        capacity=capacity,
        local_searches=searches,
        confirms=stopping is None or stopping_rules.PART.is_ours(stopping),
        tour=tour,
    )
    shares = None if proposals is None else mix.counts
    constants = shares, proposals_per_round, local_searches, trials, pairs
    given = {  # for a checkpoint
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
    evaluator = problem._evaluator(descent.batch_size, *([growth.block_size] if growth else []))
    # A user's projection, penalty or optimiser takes the user's own pytree.
    is_flat = not evaluator.space.euclidean and optimizer is None
    space = evaluator.space.flat() if is_flat else evaluator.space
    search = Adaptive(evaluator, space, settings, mix, descent, starts, bool(residual))
    request, footprint = Request.of(problem, given), _sizes.of_search(search, growth is not None)
    if growth is None:
        return Solver(search, request, footprint)
    search = replace(search, evaluator=None)  # type: ignore[arg-type]
    method = Sampled(evaluator, search, _options.quasi_newton(problem, pairs), growth, exact_tol)
    return Solver(method, request, footprint)
