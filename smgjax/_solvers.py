"""The solvers in one call: each makes its algorithm, and runs it."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax import algorithms
from smgjax._descent.history import Run
from smgjax._front import Front
from smgjax._host import devices, pace
from smgjax._maths import checks, derivatives
from smgjax._maths.status import Status
from smgjax._problem.problem import Problem
from smgjax._run import envelope, float64, loop
from smgjax._run.own import Own
from smgjax._run.solver import Method, Result, Runs, Solver, as_words
from smgjax._set.result import ParetoSet
from smgjax.algorithms import _for_sets, _sizes

F = TypeVar("F", bound=Callable[..., Any])


def whole_run(method: Method, key: Array) -> Result:
    """What every solver does. The factory in `algorithms/smg.py` makes the method `SMG`, which has
    these functions; `algorithms/pf_smg.py` has `PFSMG`; and so on."""
    return method.result(method.advance(method.init(key), method.length))


def _solve(
    algorithm: Any,
    key: Any,
    mesh: Mesh | None = None,
    *on_host: Any,
    factory: Callable[[Problem], Solver] | None = None,
) -> Any:
    """By default `jax.jit(whole_run)(algorithm.method, key)`. If the host has a part in the run,
    such as progress or a checkpoint, the same in chunks.

    One of our algorithms is a `Solver`: a wrapper that only compiles its method. `on_host` are the
    fields of `loop.Options`. Given the algorithm's `factory`, a plain call whose front is blurred
    by rounding is repeated in float64. Warnings name the line that called this function's caller.
    """
    started = pace.now()
    options = loop.Options(*on_host)
    is_traced = checks.is_tracing(algorithm, key)
    devices.check_mesh(mesh)
    options.check(is_traced)
    if isinstance(algorithm, Solver):
        algorithm, key = algorithm.ready(mesh), as_words(key)
    else:
        algorithm = Own(algorithm).ready(mesh)
    needs_host = options.are_given or algorithm.mesh is not None
    is_plain = algorithm.traits.runs is Runs.WHOLE and not needs_host
    messages: list[str] = []
    if is_traced and algorithm.traits.has_envelope:  # so that `jax.grad` can pass through the front
        front = derivatives.held(algorithm).call(whole_run, key)
        result = envelope.differentiable(front, algorithm.request.problem, algorithm.method.limits)
    elif is_traced or is_plain:  # as `smg`, `mg`, `pf_smg` and `pf_mg` are by default
        result = algorithm.call(whole_run, key)
    else:
        result, messages = loop.run(algorithm, key, options, started)
        may_repeat = algorithm.mesh is None and not options._replace(progress=False).are_given
        if factory is not None and may_repeat and int(result.status) == Status.BLURRED:
            solve = partial(loop.run, key=key, options=options, started=started)
            in_float64 = float64.again(result, algorithm.request.problem, factory, solve)
            result, messages = in_float64 or (result, messages)
    for message in messages + algorithm.failure(result):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return algorithm.for_user(result)


def _with_options_of(factory: Callable[..., Any]) -> Callable[[F], F]:
    """Let `help` show the keywords that `**options` passes on, with the factory's defaults."""

    def decorate(solver: Any) -> Any:
        signature = inspect.signature(solver)
        own, passed = signature.parameters, inspect.signature(factory).parameters
        listed = [*(passed[name] for name in passed if name not in own), *own.values()][:-1]
        solver.__signature__ = signature.replace(parameters=sorted(listed, key=lambda p: p.kind))
        return solver

    return decorate


def run(
    algorithm: Any,
    key: Array,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Any], Any] | None = None,
    max_seconds: float | None = None,
) -> Any:
    """Run an algorithm from `init` until it is `done`, and return its `result`.

    Outside `jax.jit`, a run that fails or falls short also gets a warning that says why.

    Args:
        algorithm: One of `smgjax.algorithms`, or your own `algorithms.Algorithm`.
        key: A JAX random key.
        mesh, progress, checkpoint, callback, max_seconds: As in `pareto_front`. The callback is
            given the result so far. With your own algorithm that is after every step, and `mesh`
            is refused. Its result is returned as it is, with no status set, and no warning unless
            `max_seconds` or Ctrl-C ended it.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.smg(smgjax.problems.get("MOP1"), steps=50)
    >>> int(smgjax.run(algorithm, jax.random.key(0)).steps)
    50
    """
    return _solve(algorithm, key, mesh, progress, checkpoint, callback, max_seconds)


@_with_options_of(algorithms.smg)
def smg(problem: Problem, key: Array, steps: int = 1000, **options: Any) -> Run:
    """Descend from `problem.x0` to one Pareto-stationary point (Liu and Vicente, Algorithm 1).

    Each step is x ← P(x − αₖ Σ λᵢ gᵢ), where gᵢ are mini-batch gradients and λ is `min_norm`'s.
    A gradient entry that is NaN counts as zero, and an infinite one as its row's largest.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key.
        steps: The number of steps.
        x0: Another start, shaped like `problem.x0`.
        step_size: A constant or an optax schedule. Default: `schedules.halving(0.1)`.
        optimizer: In place of `step_size`, an optax optimiser, which takes the multi-gradient for
            its gradient, and a penalty by its subgradient. Its step is then projected.
        batch_size: A number or a schedule, one for all objectives or one for each in a tuple or a
            dict by name; or `schedules.dynamic_batch()`. Default: 32 rows of each group, drawn with
            replacement, or one draw of a sampler.
        gradients: An estimator from `smgjax.gradients`, or yours, in place of the plain batch.
        weighting: A rule from `smgjax.weighting`, or yours, in place of the min-norm weights.
        svrg: Short for `gradients=gradients.svrg(...)`: a pass over all the data once in this many
            steps reduces the variance, so that a constant step size converges.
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
    return _solve(algorithms.smg(problem, steps, **options), key)


@_with_options_of(algorithms.mg)
def mg(problem: Problem, key: Array | None = None, steps: int = 1000, **options: Any) -> Run:
    """`smg` with exact gradients, stopping once the direction's norm is at most `tol`.

    `step_size` is a constant or an optax schedule. The default is Armijo backtracking (Fliege and
    Svaiter, 2000), under which no objective ever rises. With constraints, the norm is that of the
    projected direction. `key` is unused and lets `mg` stand in for `smg`. The result is like
    `smg`'s; history rows after `run.steps` repeat the last.

    >>> import smgjax
    >>> smgjax.mg(smgjax.problems.get("MOP1")).message
    'Converged.'
    """
    if isinstance(key, int):
        raise TypeError(f"The second argument of mg is a key; did you mean steps={key}?")
    return _solve(algorithms.mg(problem, steps, **options), np.zeros(2, np.uint32))


@_with_options_of(algorithms.pf_smg)
def pf_smg(
    problem: Problem,
    key: Array,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Front:
    """The Pareto-front stochastic multi-gradient method (Liu and Vicente, Algorithm 2).

    Each round adds r perturbed points around each end of the largest hole along each objective,
    takes q SMG steps from every point, p times, and removes the dominated points and copies.

    The defaults are the paper's, but for `radius` and `batch_size`. They stop when the list is
    full, however good the points are. For a whole front give `end_steps=2` and
    `archive=smgjax.archives.even`, which follow the authors' later code (docs/solvers.md).

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key.
        step_size: The first step size, by default 0.3, halved every 200 iterations; or an optax
            schedule.
        optimizer, batch_size, gradients, weighting: As in `smg`. What they remember travels with
            each point, and passes to the points made from it. So an optimiser's schedule counts the
            steps that led to a point. On data, all points share each mini-batch.
        starts: How many random points the list begins with; or the points, stacked along a first
            axis, or an earlier `Front`.
        perturbed, repeats, steps: The paper's r, p and q.
        radius: The largest perturbation, as a share of each variable's range.
        max_points: Stop once the list has this many points; or with an `archive`, keep so many.
        max_iterations: Stop after this many SMG steps; a round counts q.
        capacity: The length of the padded arrays. Default: the least that evicts nothing.
        dominance: `"weak"` removes a point if another is no worse in any objective. `"strict"`,
            the paper's rule, does so only if another is better in all. Its list can fill with
            points that tie in one objective, and are dominated in the usual sense.
        end_steps: In each round the best point in each objective also takes so many steps down
            that objective alone, and the last point joins the list. This extends the front. An
            `optimizer` begins these steps afresh, but for its schedule.
        archive: A rule from `smgjax.archives`, or yours, that thins a full list, in place of
            `dominance` and `capacity`. The run then goes on to `max_iterations`.
        proposals: A kind from `smgjax.proposals`, or yours; a list of them; or a dict of their
            shares. They make the 2mr new points of a round, in place of the perturbation and its
            `radius`, from parents that lie where the front is sparse.
        mesh, progress, checkpoint, callback, max_seconds: As in `pareto_front`.

    >>> import jax, smgjax
    >>> front = smgjax.pf_smg(smgjax.problems.get("MOP1"), jax.random.key(0))
    >>> int(front.mask.sum()) >= 1500
    True
    >>> options = {"end_steps": 2, "archive": smgjax.archives.even, "max_points": 100}
    >>> front = smgjax.pf_smg(smgjax.problems.get("MOP1"), jax.random.key(0), **options)
    >>> smgjax.metrics.igd(front, smgjax.problems.true_front("MOP1")) < 0.01
    True
    """
    algorithm = algorithms.pf_smg(problem, **options)
    return _solve(algorithm, key, mesh, progress, checkpoint, callback, max_seconds)


@_with_options_of(algorithms.pf_mg)
def pf_mg(
    problem: Problem,
    key: Array,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Front:
    """`pf_smg` with exact gradients: 10 perturbed points per end, and one chain from each point.

    A sampler's exact gradients are those of its `value`, or of its fixed sample's mean.

    >>> import jax, smgjax
    >>> smgjax.pf_mg(smgjax.problems.get("MOP1"), jax.random.key(0)).message
    'Stopped because the list reached its limit on points.'
    """
    algorithm = algorithms.pf_mg(problem, **options)
    return _solve(algorithm, key, mesh, progress, checkpoint, callback, max_seconds)


@_with_options_of(algorithms.adaptive)
def pareto_front(
    problem: Problem,
    key: Array,
    capacity: int = 1500,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Front], Any] | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Front:
    """The whole Pareto front, evenly covered by up to `capacity` points, with no tuning.

    It improves a list of points by cheap proposals and by local searches (docs/pareto-front.md),
    until the front stops improving. The result does not depend on the units of an objective or
    of a bounded variable. On a sampler or on large data it searches on samples that grow
    (docs/problems.md). `front.f` is exact on all the rows; for a sampler it comes from fresh draws,
    with standard errors in `front.error`. For a network or another large model use `pareto_set`; a
    warning says so at once. If a large constant in an objective blurs the front in float32, the
    search is repeated in float64; where it cannot be, the status is `Status.BLURRED`.

    Args:
        problem: The objectives and feasible set.
        key: A JAX random key. The same key gives the same front.
        capacity: The most points to keep.
        starts: Points to begin with, stacked along a first axis, or an earlier `Front`.
        limits: The worst acceptable value of each objective, or `None` for any: a sequence, or a
            dict by name. The search keeps within them, wherever it starts. With `starts=front`
            they zoom in on a part of that front.
        max_rounds: The effort budget. A round evaluates about `capacity` / 3 points and moves
            its local searches. A sampler's samples grow to at most 1,024 times as many draws. If it
            runs out first, `status` is `Status.BUDGET_SPENT`, and a warning says what was moving.
        tol: Stop once five rounds improve the front by less, in units of its range. The default
            is at most 2% of the spacing of its points; 0 spends the whole budget. For a sampler's
            expected values it is the precision, by default 0.002: fresh draws move the front by
            less, and its standard errors are about five times it at most.
        optimizer: An optax optimiser for the local searches, in place of quasi-Newton steps.
        batch_size: For the steps that take mini-batches: those of an `optimizer`, by default 128
            rows of each group or draws, and those on a sampler with a `value`, by default one draw.
        residual: Also fill `front.residual`: at each point, the norm of the shortest convex
            combination of the exact gradients, less what the constraints absorb.
        proposals: A kind from `smgjax.proposals`, or yours; a list of them; or a dict of their
            shares. Default: `proposals.default(m)`.
        archive: The rule that keeps the list. Default: `archives.even`.
        stopping: The rule that says when it has converged. Default: `stopping.stalled()`.
        proposals_per_round: Default: a third of `capacity`, and at least 96.
        local_searches: Default: 32, as much work as the proposals, or up to 256 on a GPU. The first
            2m go to the corners of the front.
        trials: Of each local search in a round. Default: 8, or 4 of 16 steps with an `optimizer`.
        pairs: That each local search keeps for limited-memory BFGS. Default: 8, or 2n if less.
        mesh: A `jax.sharding.Mesh` whose devices share the rows of the data, or else the
            candidates. Default: the mesh that the data is sharded over, if it is.
        progress: Show a progress bar. It has no effect under `jax.jit`.
        checkpoint: A file that keeps the run's state. If it exists the run resumes from it: bit
            for bit, or from the front that it holds if another release wrote it. A file that
            another run is using is refused.
        callback: Called with the front so far, a few times a second once there is one; during a
            long round, with the same front again. Return True to stop. That, or Ctrl-C, returns
            the front so far with `Status.INTERRUPTED`.
        max_seconds: A limit on this call's time, compiling included. If it ends the run, the front
            so far is returned with `Status.BUDGET_SPENT` and a warning, and a checkpoint can be
            resumed. The first round always runs (docs/scale.md). Not under `jax.jit`.

    >>> import jax, smgjax
    >>> front = smgjax.pareto_front(smgjax.problems.get("ZDT3"), jax.random.key(0))
    >>> smgjax.metrics.igd(front, smgjax.problems.true_front("ZDT3")) < 5e-4, front.message
    (True, 'Converged.')
    """
    factory: Any = partial(algorithms.adaptive, capacity=capacity, **options)
    algorithm = factory(problem)
    if _sizes.is_too_large(algorithm.method) and _for_sets.refusal(problem) is None:
        warnings.warn(
            f"pareto_front searches with many copies of these {problem.num_variables:,} variables, "
            "and at this size may take minutes or hours. smgjax.pareto_set(problem, key) learns "
            "the whole front for about the cost of two or three trainings. If you go on, "
            "max_seconds limits the time, and progress=True shows it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return _solve(
        algorithm, key, mesh, progress, checkpoint, callback, max_seconds, factory=factory
    )


@_with_options_of(algorithms.pareto_set)
def pareto_set(
    problem: Problem,
    key: Array,
    steps: int | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[ParetoSet], Any] | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> ParetoSet:
    """A function from preferences to Pareto-optimal variables, for networks and other large models.

    It trains one Bézier simplex of variables on mini-batches, and finds its own step size, scales
    and ends (docs/pareto-set.md). Bounds and projections hold; constraints and penalties are
    refused. The status is `CONVERGED` if single points of the set gain nothing more on their own,
    and `PLATEAU` if the training has only levelled off, as is usual for a network.

    Args:
        problem: The objectives and feasible set. Training starts at its `x0`.
        key: A JAX random key.
        steps: Train for exactly so many steps. Default: until it gains little, 51,000 at most.
        optimizer: An optax optimiser, in place of Adam and the search for its step size. Its
            updates are still warmed up, and fall to zero at the end. It sees the variables with a
            leading axis of control points.
        batch_size: Rows of each group, or draws. Default: 128.
        degree: Of the Bézier simplex; 1 is flat. Default: 3 for two objectives, 2 for three,
            and otherwise 1; up to 7 for a small model, and 1 for over 10,000 variables on batches.
        rank: Share one copy of each matrix, and give each control point a term of this rank. The
            default degree is then 1.
        smoothing: Of the Chebyshev scalarisation, in units of the front's range. Less follows a
            more deeply concave front, and a large one makes it a weighted sum.
        tol: Stop once doubling the steps gains less than this share of the front's range.
        mesh: A `jax.sharding.Mesh` whose devices share the rows or draws of each batch.
        progress, checkpoint, callback, max_seconds: As in `pareto_front`. The callback is given the
            set so far. Finding the step size and the ends is never cut short.

    >>> import jax, jax.numpy as jnp, smgjax
    >>> problem = smgjax.Problem.from_function(lambda x: {"a": x**2, "b": (x - 2) ** 2}, 5.0)
    >>> learned = smgjax.pareto_set(problem, jax.random.key(0))
    >>> round(float(learned([0.5, 0.5]))), learned.message
    (1, 'Converged.')
    """
    algorithm = algorithms.pareto_set(problem, steps, **options)
    return _solve(algorithm, key, mesh, progress, checkpoint, callback, max_seconds)
