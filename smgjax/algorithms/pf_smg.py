"""PF-SMG and PF-MG: Liu and Vicente's Algorithm 2, by its line numbers.

The list L is `state.archive`: arrays of a fixed length, whose first `size` rows are points. So the
paper's "for each point" is one operation on all the rows. `_pf_options.py` makes the algorithm
from a user's options.

The paper leaves these open, so they are our choices: line 5's neighbourhood is a box, of a `radius`
times the sides of `space.box` (the problem's region, or its bounds, or x₀ ± max(1, |x₀|)); on data,
all points share each mini-batch, which is fast and makes their noise alike; and line 14 compares
exact values, or a sampler's means over fixed draws. Section 7.1's iterations we read as SMG steps,
since q = 2 and all 26 counts in Table 4 are even. So a round counts q of them: towards the limit of
1,000, and the 200 after which α is halved.

The authors' later code (github.com/sul217/MOO_Fairness) adds two things, which are options here and
off by default: under `end_steps` the list's ends descend their own objectives, and under `archive`
a full list is thinned, so that the run goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax import archives
from smgjax._descent.trajectory import StepInfo
from smgjax._front import Front
from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._maths.dominance import finite
from smgjax._maths.random import Draws
from smgjax._maths.status import Status
from smgjax._problem import many
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._run import rounds
from smgjax._run.rounds import RoundInfo, Steps
from smgjax._run.solver import Traits
from smgjax._search.mix import Mix
from smgjax._search.sites import largest_hole
from smgjax._search.state import State
from smgjax._types import Bool, Float, Int, PyTree, Seed
from smgjax.algorithms.smg import Iterate, Kernel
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
    end_steps: int = field(default=0, metadata=STATIC)  # of each end, in a round


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PFSMG:
    """Algorithm 2. A run is `init`, then `advance` by its `length`, then `result`. `state.memory`
    has a row for each point: what the parts of Algorithm 1's step remember of it."""

    evaluator: Evaluator  # the objectives
    kernel: Kernel  # Algorithm 1's step
    settings: Settings
    starts: Array | None  # the user's own
    proposals: Mix | None = None  # in place of line 5's perturbation
    archive: Callable[..., Archive] | None = None  # in place of line 14, a merge that also thins
    traits = Traits(finds="front")

    def init(self, key: Array) -> State:
        """Line 1."""
        space = self.evaluator.space
        x = _random_starts(self.settings, space, key) if self.starts is None else self.starts
        points, f = self._started(x, key)
        points, kept_f, size = self._first_list(points, f)
        state = State.first(Archive(points.x, kept_f, size), points.memory, key).counting(len(f))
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
        seed = random.fold(state.seed, state.round)
        chain = partial(self._chain, q * state.round, random.fold(seed, 1))
        listed = _list_of_iterates(settings, state)  # line 3

        # Lines 4 to 6.
        nearby = self._perturbed_points(listed, random.fold(seed, 0))
        points, count = _numbered(archives.join(nearby, listed.x)), len(nearby.x) + listed.size

        # Lines 7 to 12, turned inside out: p chains of q steps, each taken by all points at once.
        chains = lax.map(partial(chain, points, count, q), jnp.arange(p))
        # Row ip + t is chain t of point i, so the padding stays at the end.
        outputs, last = jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 0, 2), chains)
        is_output = jnp.arange(len(outputs.x)) < p * count
        samples, smg_steps = jnp.sum(last.samples, where=is_output), p * q * count

        if settings.end_steps:  # one more chain: each objective's best point descends it alone
            best = self._at_rest(_numbered(_rows(listed.x, listed.f.argmin(axis=0))))
            ends, info = chain(best, None, settings.end_steps, p, alone=best.row)
            nearby, samples = archives.join(nearby, ends), samples + info.samples.sum()
            smg_steps += settings.end_steps * len(ends.x)

        # Lines 13 and 14.
        new, new_count = archives.join(nearby, outputs), len(nearby.x) + p * count
        f = many.values(evaluator, new.x, new_count)  # F, and infinity in the rows past that count
        has_diverged = ~(is_output & jnp.isfinite(outputs.x).all(axis=1)).any()
        state = state.counting(evaluations=new_count, gradients=smg_steps)
        state = self._remove_dominated(state, new, f, has_diverged)
        return state, Steps(is_output, last.weights, last.direction, last.batch_size), samples

    def _chain(
        self,
        k: Array,
        seed: Seed,
        points: Iterate,
        count: Array | None,
        steps: int,
        t: Int,
        alone: Array | None = None,
    ) -> tuple[Iterate, StepInfo]:
        """Line 9: steps k, k + 1, ... of Algorithm 1 from the first `count` points, with the draws
        of chain `t`. `alone` has an objective for each point to descend by itself. Returns the
        output points, and their last step's `info` with the samples of all the steps."""

        def step(points: Iterate, j: Array) -> tuple[Iterate, StepInfo]:
            # A `vmap` of `Kernel.step` over the points, in chunks that fit in memory.
            shared = self.kernel, k + j, Draws(seed, (t, j))
            return many.each(self.evaluator, _smg_step, (points, alone), shared, count)

        outputs, infos = lax.scan(step, points, jnp.arange(steps))
        last = _rows(infos, -1)._replace(samples=infos.samples.sum(axis=0))
        return outputs._replace(row=None), last

    def _at_rest(self, points: Iterate) -> Iterate:
        """The points without an optimiser's momentum, which is that of the multi-gradient."""
        if (optimizer := self.kernel.optimizer) is None:
            return points
        at_rest = jax.vmap(partial(optimizer.at_rest, self.evaluator.space))
        states = at_rest(points.x, points.memory.optimizer)
        return points._replace(memory=points.memory._replace(optimizer=states))

    def _perturbed_points(self, listed: Archive, seed: Seed) -> Iterate:
        """Line 5's 2mr new points, projected, each with the memory of the point it was made from.
        As in section 7.1, those are the two ends of the largest hole along each objective."""
        space, (points, f, size) = self.evaluator.space, listed
        if self.proposals is not None:
            x, _, parents = self.proposals.propose(space, Archive(points.x, f, size), seed)
            return _rows(points, parents)._replace(x=x)
        hole_ends = jax.vmap(largest_hole, (1, None))(f, size).ravel()  # 2m rows, which may repeat
        centres = _rows(points, jnp.repeat(hole_ends, self.settings.perturbed))
        noise = 2 * random.uniform(seed, centres.x.shape, space.dtype) - 1
        offsets = self.settings.radius * (space.box[1] - space.box[0]) * noise
        return centres._replace(x=jax.vmap(space.project)(centres.x + offsets.astype(space.dtype)))

    def _remove_dominated(self, state: State, new: Iterate, f: Array, has_diverged: Bool) -> State:
        """Lines 13 and 14, and section 7.1's two ends of a run. Line 14 removes a point if another
        is better in every objective; by default we do if another is at least as good in every one.
        Copies always go, as do rows that are not finite, such as padding."""
        settings = self.settings
        merge = self.archive or partial(settings.merge, capacity=settings.capacity)
        points, f, size = merge(_list_of_iterates(settings, state), new, f)
        state = state._replace(archive=Archive(points.x, f, size), memory=points.memory)
        is_full = (size >= settings.max_points) & (self.archive is None)
        state = state.after_round(is_full, Status.LIST_FULL, settings.rounds)
        # Two ends that are not in the paper: no point is finite, or no step was.
        state = state.with_status(Status.NO_FINITE_POINT, where=size == 0)
        return state.with_status(Status.DIVERGED, where=has_diverged & (size > 0))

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
        state = state.counting(evaluations=len(x))
        return self._remove_dominated(state, *self._started(x, state.seed), has_diverged=False)

    @property
    def capacity(self) -> int:
        return self.settings.capacity

    @property
    def parts(self) -> PyTree:
        """What a checkpoint compares with those of the run that wrote it."""
        return self.kernel, self.proposals, self.archive

    def _started(self, x: Array, key: Array) -> tuple[Iterate, Array]:
        """Each row of `x`, projected and with a fresh memory; and its objectives."""
        numbered = x, np.arange(len(x), dtype=np.int32)
        return many.each(self.evaluator, _start, numbered, shared=(self.kernel, key))

    def _first_list(self, points: Iterate, f: Array) -> Archive:
        """L₀: the starts that are finite, dominated or not. If there are more than an `archive`
        holds, it chooses among them."""
        is_finite = finite(f) & jnp.isfinite(points.x).all(axis=1)
        listed = archives.keep(points, f, is_finite, self.capacity)
        if self.archive is not None and len(f) > self.capacity:
            return self.archive(archives.empty(listed), points, f)
        return listed


def _smg_step(
    evaluator: Evaluator,
    kernel: Kernel,
    k: Array,
    draws: Draws,
    point: Iterate,
    alone: Array | None,
) -> tuple[Iterate, StepInfo]:
    return kernel.step(evaluator, k, draws, point, alone)


def _start(
    evaluator: Evaluator, kernel: Kernel, key: Array, x: Array, row: Array
) -> tuple[Iterate, Array]:
    # The key's streams: 0 for the starts, 1 for the rounds (`State.first`), 2 for first memories.
    x, draws = evaluator.space.project(x), Draws(random.fold(random.seed(key), 2))
    return Iterate(x, kernel.first_memory(evaluator, x, draws, row)), evaluator.value(x)


def _random_starts(settings: Settings, space: Space, key: Array) -> Array:
    (low, high), seed = space.box, random.fold(random.seed(key), 0)
    return low + (high - low) * random.uniform(seed, (settings.starts, space.n), space.dtype)


def _list_of_iterates(settings: Settings, state: State) -> Archive:
    """The rows that can be points in a run that has not ended. Its `x` is a stack of `Iterate`s,
    so that each point's memory goes wherever the point does."""
    rows = Iterate(state.archive.x, state.memory), state.archive.f
    points, f = jax.tree.map(lambda a: a[: settings.running_rows], rows)
    return Archive(points, f, state.archive.size)


def _rows(stack: PyTree, index: Int) -> PyTree:
    return jax.tree.map(lambda a: a[index], stack)


def _numbered(points: Iterate) -> Iterate:
    """The points with their rows' numbers, from which each has draws of its own."""
    return points._replace(row=jnp.arange(len(points.x)))
