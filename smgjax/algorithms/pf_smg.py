"""PF-SMG and PF-MG: Liu and Vicente's Algorithm 2, by its line numbers.

The list L is `state.archive`: arrays of a fixed length, whose first `size` rows are points. So the
paper's "for each point" is one operation on all the rows. `pf_smg` and `pf_mg`, at the end, make
the algorithm from a user's options.

The paper leaves these open, so they are our choices: line 5's neighbourhood is a box, of a `radius`
times the sides of `space.box` (the problem's region, or its bounds, or x₀ ± max(1, |x₀|)); on data,
all points share each mini-batch, which is fast and makes their noise alike; and line 14 compares
exact values, or a sampler's means over fixed draws. Section 7.1's iterations we read as SMG steps,
since q = 2 and all 26 counts in Table 4 are even. So a round counts q of them: towards the limit of
1,000, and the 200 after which α is halved.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax import archives, schedules
from smgjax._descent.trajectory import StepInfo
from smgjax._front import Front
from smgjax._host.stages import STATIC
from smgjax._maths import checks, random
from smgjax._maths.dominance import finite
from smgjax._maths.random import Draws
from smgjax._maths.status import Status
from smgjax._problem import many
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.refusals import check_for_a_front, check_published
from smgjax._problem.space import Space
from smgjax._run import rounds
from smgjax._run.rounds import RoundInfo, Steps
from smgjax._run.solver import Request, Solver, Traits
from smgjax._search.sites import largest_hole
from smgjax._search.state import State
from smgjax._types import Bool, Float, Int, PyTree, StepSize
from smgjax.algorithms import _options, _sizes
from smgjax.algorithms.smg import Iterate, Kernel, kernel_for
from smgjax.archives import Archive


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    radius: Float  # of the neighbourhood of line 5
    starts: int = field(metadata=STATIC)  # the length of L₀
    perturbed: int = field(metadata=STATIC)  # r
    repeats: int = field(metadata=STATIC)  # p
    steps: int = field(metadata=STATIC)  # q
    rounds: int = field(metadata=STATIC)  # the run ends after so many passes of line 2,
    max_points: int = field(metadata=STATIC)  # or once the list has so many points
    running_rows: int = field(metadata=STATIC)  # the most points before the last round
    capacity: int = field(metadata=STATIC)  # the most after it, since it overshoots `max_points`
    merge: Callable[..., Archive] = field(metadata=STATIC)  # under strict or weak dominance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PFSMG:
    """Algorithm 2. A run is `init`, then `advance` by its `length`, then `result`. `state.memory`
    has a row for each point: what the parts of Algorithm 1's step remember of it."""

    evaluator: Evaluator  # the objectives
    kernel: Kernel  # Algorithm 1's step
    settings: Settings
    starts: Array | None  # the user's own
    traits = Traits(finds="front")

    def init(self, key: Array) -> State:
        """Line 1."""
        space = self.evaluator.space
        x = _random_starts(self.settings, space, key) if self.starts is None else self.starts
        state = _first_list(self.settings, *self._started(x, key), key)
        each = jnp.max(self.kernel.exact_samples(self.evaluator, state.memory))
        return state._replace(first_samples=each * state.archive.size.astype(jnp.float32))

    def advance(self, state: State, count: Int) -> State:
        """The loop of line 2, until the run ends or for so many rounds."""
        last = state.round + count
        return lax.while_loop(
            lambda state: (state.status == Status.RUNNING) & (state.round < last),
            lambda state: self.next_state(state)[0],
            state,
        )

    def next_state(self, state: State) -> tuple[State, Steps, Array]:
        """Lines 3 to 14; with each chain's last step, and the samples of all the steps.
        Algorithm 2's own k is `state.round`. The k here is Algorithm 1's."""
        settings, evaluator = self.settings, self.evaluator
        p, q = settings.repeats, settings.steps
        k = q * state.round  # the steps so far
        points, count, seed = _with_perturbed_points(settings, evaluator.space, state)  # 3 to 6

        # Lines 7 to 9, turned inside out: p chains, of q steps, each taken by all points at once.
        def apply_smg(t: Array) -> tuple[Iterate, StepInfo]:  # line 9, for chain t
            def step(points: Iterate, j: Array) -> tuple[Iterate, StepInfo]:
                # Line 7: a `vmap` of kernel.step(evaluator, k + j, draws, point) over the first
                # `count` points, in chunks that fit in memory.
                shared = self.kernel, k + j, Draws(seed, (t, j))
                return many.each(evaluator, _smg_step, (points,), shared, count)

            outputs, infos = lax.scan(step, points, jnp.arange(q))
            last = jax.tree.map(lambda a: a[-1], infos)
            return outputs, last._replace(samples=infos.samples.sum(axis=0))

        chains = lax.map(apply_smg, jnp.arange(p))  # line 8
        # Row ip + t is chain t of point i, so the padding stays at the end.
        outputs, last = jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 0, 2), chains)
        # Lines 5 and 10 add these to the list.
        new, new_count, is_output, diverged = _new_points(settings, points, count, outputs)
        f = many.values(evaluator, new.x, new_count)  # F, and infinity in the rows past that count
        state = _remove_dominated(settings, state, new, f, new_count, count, diverged)  # 13 and 14
        steps = Steps(is_output, last.weights, last.direction, last.batch_size)
        return state, steps, jnp.sum(last.samples, where=is_output)

    def step(self, state: State) -> tuple[State, RoundInfo]:
        """For stepping by hand: `next_state`, unless the run has ended."""
        one_round = jax.jit(lambda state: self.next_state(state))  # traced once for both uses
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, state)[1:])
        is_running = state.status == Status.RUNNING
        after, *did = lax.cond(is_running, one_round, lambda state: (state, *nothing), state)
        return after, rounds.described(state, after, *did)

    def result(self, state: State) -> Front:
        """The status is `NO_GRADIENT` unless the gᵢ were unbiased, as the paper assumes."""
        space, is_biased = self.evaluator.space, jnp.logical_not(self.kernel.batches.is_unbiased)
        front = rounds.shaped(rounds.front_of(state, space, lacks_gradient=is_biased), space)
        return replace(front, iterations=state.round * self.settings.steps)

    @property
    def length(self) -> int:
        return self.settings.rounds

    def adopt(self, first: State, x: Array, iterations: Array) -> State:
        """Resume from the points that another release stored. They join L₀ as if the stored run's
        last round had made them, so that the same tests say whether the run goes on."""
        state = first._replace(round=iterations // self.settings.steps - 1)
        (new, f), stepped_count, has_diverged = self._started(x, state.seed), 0, False
        return _remove_dominated(self.settings, state, new, f, len(f), stepped_count, has_diverged)

    @property
    def capacity(self) -> int:
        return self.settings.capacity

    def _started(self, x: Array, key: Array) -> tuple[Iterate, Array]:
        """Each row of `x`, projected and with a fresh memory; and its objectives."""
        numbered = x, np.arange(len(x), dtype=np.int32)
        return many.each(self.evaluator, _start, numbered, shared=(self.kernel, key))


def _smg_step(
    evaluator: Evaluator, kernel: Kernel, k: Array, draws: Draws, point: Iterate
) -> tuple[Iterate, StepInfo]:
    return kernel.step(evaluator, k, draws, point)


def _start(
    evaluator: Evaluator, kernel: Kernel, key: Array, x: Array, row: Array
) -> tuple[Iterate, Array]:
    # The key's streams: 0 for the starts, 1 for the rounds (`State.first`), 2 for first memories.
    x, draws = evaluator.space.project(x), Draws(random.fold(random.seed(key), 2))
    return Iterate(x, kernel.first_memory(evaluator, x, draws, row)), evaluator.value(x)


def _random_starts(settings: Settings, space: Space, key: Array) -> Array:
    (low, high), seed = space.box, random.fold(random.seed(key), 0)
    return low + (high - low) * random.uniform(seed, (settings.starts, space.n), space.dtype)


def _first_list(settings: Settings, points: Iterate, f: Array, key: Array) -> State:
    """L₀: the starts that are finite, dominated or not."""
    is_finite = finite(f) & jnp.isfinite(points.x).all(axis=1)
    points, kept_f, size = archives.keep(points, f, is_finite, settings.capacity)
    state = State.first(Archive(points.x, kept_f, size), points.memory, key)
    return state.counting(evaluations=len(f))


def _list_of_iterates(settings: Settings, state: State) -> Archive:
    """The rows that can be points in a run that has not ended. Its `x` is a stack of `Iterate`s,
    so that each point's memory goes wherever the point does."""
    rows = Iterate(state.archive.x, state.memory), state.archive.f
    points, f = jax.tree.map(lambda a: a[: settings.running_rows], rows)
    return Archive(points, f, state.archive.size)


def _with_perturbed_points(
    settings: Settings, space: Space, state: State
) -> tuple[Iterate, Array, Array]:
    """Lines 3 to 6. As in section 7.1, only the points on either side of the largest hole along
    each objective are perturbed. Each new point inherits its centre's memory, and is projected.

    Returns those 2mr points followed by the list, how many rows are points, and the steps' seed.
    """
    listed, f, size = _list_of_iterates(settings, state)
    seed = random.fold(state.seed, state.round)
    hole_ends = jax.vmap(largest_hole, (1, None))(f, size).ravel()  # 2m rows, which may repeat
    centres = jax.tree.map(lambda a: jnp.repeat(a[hole_ends], settings.perturbed, axis=0), listed)
    noise = 2 * random.uniform(random.fold(seed, 0), centres.x.shape, space.dtype) - 1
    offsets = (settings.radius * (space.box[1] - space.box[0]) * noise).astype(space.dtype)
    points = archives.join(centres._replace(x=jax.vmap(space.project)(centres.x + offsets)), listed)
    points = points._replace(row=jnp.arange(len(points.x)))  # for each point's own draws
    return points, len(noise) + size, random.fold(seed, 1)


def _new_points(
    settings: Settings, points: Iterate, count: Array, outputs: Iterate
) -> tuple[Iterate, Array, Array, Array]:
    """What lines 5 and 10 add: the perturbed points, then each point's p outputs. With them come
    the number of those rows, which rows of `outputs` are no padding, and whether none is finite."""
    perturbed = len(points.x) - settings.running_rows  # 2mr: they come before the list
    nearby = jax.tree.map(lambda a: a[:perturbed], points)
    is_output = jnp.arange(len(outputs.x)) < settings.repeats * count
    diverged = ~(is_output & jnp.isfinite(outputs.x).all(axis=1)).any()
    new = archives.join(nearby, outputs)._replace(row=None)
    return new, perturbed + settings.repeats * count, is_output, diverged


def _remove_dominated(
    settings: Settings,
    state: State,
    new: Iterate,
    f: Array,
    new_count: Int,
    stepped_count: Int,
    has_diverged: Bool,
) -> State:
    """Lines 13 and 14, and section 7.1's two ends of a run. Line 14 removes a point if another is
    better in every objective; by default we do if another is at least as good in every one. Copies
    always go, as do rows that are not finite, such as padding."""
    points, f, size = settings.merge(_list_of_iterates(settings, state), new, f, settings.capacity)
    state = state._replace(archive=Archive(points.x, f, size), memory=points.memory)
    smg_steps = settings.repeats * settings.steps * stepped_count  # each counts as one gradient
    state = state.counting(evaluations=new_count, gradients=smg_steps)
    state = state.after_round(size >= settings.max_points, Status.LIST_FULL, settings.rounds)
    # Two ends that are not in the paper: no point is finite, or no step was.
    state = state.with_status(Status.NO_FINITE_POINT, where=size == 0)
    return state.with_status(Status.DIVERGED, where=has_diverged & (size > 0))


def pf_smg(
    problem: Problem,
    *,
    step_size: StepSize = 0.3,
    batch_size: Any = None,
    gradients: Any = None,
    weighting: Any = None,
    starts: int | Front | PyTree = 30,
    perturbed: int = 5,
    repeats: int = 2,
    steps: int = 2,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
) -> Solver:
    """Algorithm 2, with the options of `smgjax.pf_smg`. A step is one pass of its outer loop.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.pf_smg(smgjax.problems.get("MOP1"))
    >>> state, info = algorithm.step(algorithm.init(jax.random.key(0)))
    >>> int(state.archive.size - info.added + info.removed), int(info.mask.sum())
    (30, 100)
    """
    name = "pf_mg" if batch_size is _options.EXACT else "pf_smg"
    check_published(problem, name)
    check_for_a_front(problem, name)
    r, p = checks.whole("perturbed", perturbed, 0), checks.whole("repeats", repeats)
    q = checks.whole("steps", steps)
    max_iterations = checks.whole("max_iterations", max_iterations, q)
    checks.positive("radius", radius)
    points, count = _options.first_list(problem, starts)
    max_points = checks.whole("max_points", max_points, 2 if points is not None else count + 1)
    running_rows = max(max_points - 1, count)
    needed = (running_rows + 2 * problem.num_objectives * r) * (1 + p)
    if capacity is not None and checks.whole("capacity", capacity) < needed:
        raise ValueError(
            f"capacity {capacity} is too small: the last round can bring the list to {needed} "
            "points, and Algorithm 2 evicts none. Leave capacity out, or lower max_points."
        )
    if not isinstance(dominance, str) or dominance not in ("weak", "strict"):
        raise ValueError(f'dominance must be "weak" or "strict", not {dominance!r}.')
    schedule = step_size if callable(step_size) else schedules.halving(step_size)
    step_sizes = schedules.tabulate("step_size", schedule, max_iterations)
    batches = _options.batches(problem, batch_size, max_iterations)
    evaluator, kernel = kernel_for(problem, step_sizes, batches, gradients, weighting)
    settings = Settings(
        radius=radius,
        starts=count,
        perturbed=r,
        repeats=p,
        steps=q,
        rounds=max_iterations // q,
        max_points=max_points,
        running_rows=running_rows,
        capacity=capacity or needed,
        merge=archives.strict if dominance == "strict" else archives.nondominated,
    )
    constants = count if points is None else 30, r, p, q
    is_papers = constants == ((30, 10, 1, 2) if name == "pf_mg" else (30, 5, 2, 2))
    given = {  # for a checkpoint
        "solver or capacity": f"{name} {max_points} {capacity}",
        "step_size or max_iterations": step_sizes,
        "radius": radius,
        "dominance": dominance,
        "batch_size": _options.in_words(batch_size),
        "starts": points,
        **_options.parts_given(
            gradients=gradients, weighting=weighting, constants=None if is_papers else constants
        ),
    }
    footprint = _sizes.of_list(evaluator.space, settings, kernel)
    kernel = replace(kernel, is_branchless=True, shares_batches=problem.source.rows is not None)
    return Solver(PFSMG(evaluator, kernel, settings, points), Request.of(problem, given), footprint)


def pf_mg(
    problem: Problem,
    *,
    step_size: StepSize = 0.3,
    weighting: Any = None,
    starts: int | Front | PyTree = 30,
    perturbed: int = 10,
    repeats: int = 1,
    steps: int = 2,
    radius: float = 0.05,
    max_points: int = 1500,
    max_iterations: int = 1000,
    capacity: int | None = None,
    dominance: str = "weak",
) -> Solver:
    """`pf_smg` with exact gradients, and the options of `smgjax.pf_mg`.

    >>> import jax, smgjax
    >>> algorithm = smgjax.algorithms.pf_mg(smgjax.problems.get("MOP1"), max_points=100)
    >>> smgjax.run(algorithm, jax.random.key(0)).message
    'Stopped because the list reached its limit on points.'
    """
    return pf_smg(
        problem,
        step_size=step_size,
        batch_size=_options.EXACT,
        weighting=weighting,
        starts=starts,
        perturbed=perturbed,
        repeats=repeats,
        steps=steps,
        radius=radius,
        max_points=max_points,
        max_iterations=max_iterations,
        capacity=capacity,
        dominance=dominance,
    )
