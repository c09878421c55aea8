"""Learn the map from preferences to Pareto-optimal variables, x(λ), as a Bézier simplex.

1. Short trials find a step size. With it each objective descends alone from x0, which gives the
   ends and the first scales. The set starts as the flat simplex between the ends.
2. Each step takes a preference λ and a mini-batch, and moves the control points down the gradient
   of the smooth Chebyshev scalarisation of f(x(λ)).
3. A *review* values the set at a few preferences, and renews the ideal point and the scales.
4. The step size falls to zero over a *cycle*, and each cycle is twice as long as the last. After
   one that gains little, the training ends.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smgjax._descent.batches import clip_sizes, count_samples
from smgjax._host import devices
from smgjax._host.stages import STATIC, when
from smgjax._maths import checks, random, rounding
from smgjax._maths.status import Status
from smgjax._problem import inputs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.space import Space
from smgjax._run.solver import Request, Runs, Solver, Traits
from smgjax._set import check, ends, simplex
from smgjax._set.bezier import Bezier
from smgjax._set.chebyshev import Chebyshev
from smgjax._set.convolutions import are_slow_in_loops, compiled
from smgjax._set.ends import Descended, Start
from smgjax._set.result import ParetoSet, frame_of
from smgjax._set.training import Lesson, Probed, Schedule, Trainer, Training, leaves_of, projected
from smgjax._types import Float, Int, Seed
from smgjax.algorithms import _for_sets, _options

FIRST_CYCLE, CYCLES = 200, 8  # steps; and at most so many, which is 51,000 steps in all
REVIEWS, LEAST_APART = 5, 50  # in a cycle, unless they would be fewer steps apart
WARM_UP = END_STEPS = 200  # or a fifth of the steps, if those are given
# The step size falls by this factor after a cycle that loses, after a review that finds a loss of
# so many scales, and after one that finds the set not finite, as it may so many times.
CUT, MOST_LOSS, MOST_SETBACKS = 3, 1, 8
# The step size suits the way from x0, which may be far longer than the set. So it also falls if
# fewer than so many steps would cross the set, once a cycle gains under this share of the range.
STEPS_ACROSS, ARRIVED = 10, 0.1
# A gain that is lost in the noise of one batch is worth further training only at this rate for
# each step, in units of all that was gained before. A network's losses never stop falling.
LEAST_RATE = 5e-6
CONVERGED_IN_TOLS, STIFF_IN_TOLS = 2, 10  # the shortfall that confirms a set, or earns a warning
NARROW = 0.1  # of its scale: a range below this is not that of a front
POINT = 0.01  # of every variable's size: a set that is narrower has shrunk to a point
NOISE = 2  # standard deviations of a batch's values: the least that it can tell apart

Ends = tuple[Bezier, Array]  # the flat set between them, and their values, shape (m, m)


class State(NamedTuple):
    """`step` and `status` are public. The other fields may change."""

    step: Array
    status: Array
    training: Training
    goal: Chebyshev
    step_size: Array  # at the start of a cycle
    kept: Bezier  # the set at the last review
    f: Array  # its values at the landmarks
    f_of_last_cycle: Array
    f_of_start: Array
    least_scale: Array
    gain: Array  # of the last cycle
    shortfall: Array  # that the last check found
    setbacks: Array
    gradients: Array  # of single points
    seed: Seed
    first_samples: Array | None = None  # the rows or draws behind the gradients that `init` took


class StepInfo(NamedTuple):
    """What one step did."""

    preference: Array
    weights: Array  # of the objectives' gradients
    step_size: Array
    batch_size: Array | None
    samples: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    smoothing: Array
    tol: Array
    steps: Array | None  # of the one cycle, if they are given
    degree: int = field(metadata=STATIC)
    rank: int | None = field(metadata=STATIC)

    def cycle(self, k: Int) -> tuple[Array, Array]:
        """The start and the end of the cycle that holds step k."""
        if self.steps is not None:
            return 0 * self.steps, self.steps
        length = FIRST_CYCLE << (31 - lax.clz(k // FIRST_CYCLE + 1))
        return length - FIRST_CYCLE, 2 * length - FIRST_CYCLE

    def next_review(self, k: Int) -> Array:
        start, end = self.cycle(k)
        apart = jnp.maximum((end - start) // REVIEWS, LEAST_APART)
        return jnp.minimum(k + apart - (k - start) % apart, end)

    def at_most_a_fifth(self, steps: int) -> Array:
        return jnp.int32(steps) if self.steps is None else jnp.clip(self.steps // 5, 2, steps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SetLearning:
    """The method. A run is `init`, then `advance` by its `length`, then `result`."""

    evaluator: Evaluator
    trainer: Trainer
    settings: Settings
    length: int = field(metadata=STATIC)  # the most steps that it may take

    @property
    def traits(self) -> Traits:
        avoids_loops = are_slow_in_loops(self.evaluator.source)
        return Traits(finds="set", runs=Runs.IN_PYTHON if avoids_loops else Runs.IN_CHUNKS)

    def init(self, key: Array) -> State:
        """Step 1."""
        evaluator, trainer, space = self.evaluator, self.trainer, self.evaluator.space
        start = ends.start(evaluator, trainer, seed := random.seed(key))
        schedule, blank = _plan_ends(self.settings, space, start, seed)

        def add_end(i: Array, so_far: Ends) -> Ends:
            end = ends.end_of(evaluator, trainer, i, start.point.x, schedule, seed)
            return _with_end(space, so_far, i, start.point, end)

        bezier, payoffs = lax.fori_loop(0, space.m, add_end, blank)
        training = _begin(trainer, space, bezier)
        probed = _at_landmarks(evaluator, trainer, training.bezier)
        state = _first_state(self.settings, start, schedule, payoffs, training, probed, seed)
        return state._replace(first_samples=state.gradients * self._samples_of_step)

    def advance(self, state: State, count: Int) -> State:
        """Steps 2 to 4, until the training ends or for `count` steps."""
        until = state.step + count

        def to_next_review(state: State) -> State:
            lesson, last, is_due = _plan(self.settings, state, until)
            training = self.trainer.train(self.evaluator, lesson, state.training, state.step, last)
            return when(is_due, self._reviewed, state._replace(training=training, step=last))

        return lax.while_loop(
            lambda state: (state.status == Status.RUNNING) & (state.step < until),
            to_next_review,
            state,
        )

    def _reviewed(self, state: State) -> State:
        """Steps 3 and 4."""
        evaluator, trainer = self.evaluator, self.trainer
        probed = _at_landmarks(evaluator, trainer, state.training.bezier)
        state, is_settled = _review(self.settings, trainer, evaluator.space, state, probed)
        can_confirm = trainer.is_ours and self.settings.steps is None
        return when(is_settled, self._checked, state) if can_confirm else state

    def _checked(self, state: State) -> State:
        """Let single points of a set that has stopped gaining descend on their own. If they gain,
        the simplex is too stiff for the true set."""
        given = state.kept, state.f, state.goal.scale, state.step_size, state.seed
        return _verdict(self.settings, state, check.shortfall(self.evaluator, self.trainer, *given))

    def step(self, state: State) -> tuple[State, StepInfo]:
        after = self.advance(state, 1)
        info = StepInfo(*after.training.last, self._batch_sizes, self._samples_of_step)
        return after, jax.tree.map(lambda a: jnp.where(after.step > state.step, a, 0), info)

    def result(self, state: State) -> ParetoSet:
        # The tilt puts a user's preference in units of the ranges.
        tilt = 1 / jnp.nan_to_num(jnp.ptp(state.f, axis=0) / state.goal.scale).clip(min=NARROW)
        frame, names = frame_of(self.evaluator.space.start), self.evaluator.source.names
        counts = state.step, state.step + state.gradients
        status = _unless_blurred(self.evaluator.space, state)
        return ParetoSet(state.training.bezier, frame, tilt, status, *counts, names)

    @property
    def _batch_sizes(self) -> Array | None:
        """The rows or draws of a step, for each objective."""
        size = self.trainer.batch_size
        return None if size is None else clip_sizes(devices.unpadded(self.evaluator), size)

    @property
    def _samples_of_step(self) -> Array:
        return count_samples(devices.unpadded(self.evaluator.source), self._batch_sizes)

    def warnings(self, call: Callable[..., Any], state: State, learned: ParetoSet) -> list[str]:
        if self.settings.steps is None and int(state.status) == Status.BUDGET_SPENT:
            return [
                f"The set was still gaining after {int(state.step):,} steps: the last half of them "
                f"gained {float(state.gain):.1%} of the front's range. Give more steps; or "
                "bounds, if the front may run off to infinity."
            ]
        if state.shortfall > STIFF_IN_TOLS * self.settings.tol:
            remedy = "Raise degree" if self.settings.rank is None else "Raise rank or degree"
            return [
                f"Single points of this set gain {float(state.shortfall):.1%} of the front's range "
                "when they descend on their own: the true set bends too sharply for it, or is in "
                f"pieces. {remedy}, or give its front to pareto_front as starts."
            ]
        return []

    # The rest of the class is for checkpoints.

    @property
    def parts(self) -> Trainer:
        return self.trainer

    def values_at(self, x: Array) -> Array:
        """The objectives at some rows, on the batches by which progress is judged."""
        return lax.map(lambda row: self.trainer.probe(self.evaluator, row).f, x)

    def adopt(self, first: State, learned: ParetoSet) -> State:
        """Resume from another release's set and count of steps, with no memory."""
        if learned.bezier.degree != self.settings.degree:
            raise ValueError(
                f"The checkpoint holds a set of degree {learned.bezier.degree}: give that, "
                "or name a new file. ParetoSet.load opens it."
            )
        space, bezier = self.evaluator.space, learned.bezier
        f, noise = _at_landmarks(self.evaluator, self.trainer, bezier)
        scale = _ranges(f, f, noise, first.least_scale)
        return first._replace(
            step=learned.steps,
            status=learned.status,
            training=_begin(self.trainer, space, bezier),
            goal=first.goal._replace(ideal=f.min(axis=0), scale=scale),
            kept=bezier,
            f=f,
            f_of_last_cycle=f,
        )


@compiled
def _plan_ends(settings: Settings, space: Space, start: Start, seed: Seed) -> tuple[Schedule, Ends]:
    """The step sizes of the descents to the ends, and the ends while all are still at the start."""
    steps, (x, f) = settings.at_most_a_fifth(END_STEPS), start.point
    bezier = Bezier.constant(leaves_of(space, x), space.m, settings.degree, settings.rank, seed)
    return Schedule(start.step_size, 0, steps, steps // 2), (bezier, jnp.tile(f, (space.m, 1)))


@compiled
def _with_end(space: Space, so_far: Ends, i: Array, start: Descended, end: Descended) -> Ends:
    """Move end i to where its descent came, unless some objective is not finite there."""
    (bezier, payoffs), is_finite = so_far, jnp.isfinite(end.f).all()
    moves = leaves_of(space, jnp.where(is_finite, end.x - start.x, 0))
    return bezier.with_end_moved(i, moves), payoffs.at[i].set(jnp.where(is_finite, end.f, start.f))


@compiled
def _begin(trainer: Trainer, space: Space, bezier: Bezier) -> Training:
    return trainer.begin(space, projected(space, bezier))


@compiled
def _at_landmarks(evaluator: Evaluator, trainer: Trainer, bezier: Bezier) -> Probed:
    """The objectives at a few fixed preferences, and the mean noise of a batch there."""

    def probe(u: Array) -> Probed:
        return trainer.probe(evaluator, evaluator.space.ravel(bezier.strictly_at(u)))

    f, noise = lax.map(probe, simplex.landmarks(bezier.m).astype(evaluator.space.dtype))
    return Probed(f, noise.mean(axis=0))


def _ranges(f: Array, earlier: Array, noise: Array, least: Float) -> Array:
    """The objectives' ranges over the set. While they still move further than that, or a batch errs
    more, a scalarisation in such units would give all the weight to one objective or another."""
    moves = abs(f - earlier).mean(axis=0)
    resolved = jnp.sqrt(jnp.finfo(f.dtype).eps) * abs(f).max(axis=0)
    candidates = jnp.stack([jnp.ptp(f, axis=0), moves, NOISE * noise, resolved])
    return jnp.maximum(candidates.max(axis=0), least)


@compiled
def _first_state(
    settings: Settings,
    start: Start,
    schedule: Schedule,
    payoffs: Array,
    training: Training,
    probed: Probed,
    seed: Seed,
) -> State:
    f, zero = start.point.f, jnp.int32(0)
    scale = _ranges(payoffs, f, probed.noise, 0)
    scale = jnp.where(scale > 0, scale, 1)
    status = jnp.where((payoffs == f).all(), Status.NO_GRADIENT, Status.RUNNING)
    status = jnp.where(jnp.isfinite(f).all(), status, Status.NO_FINITE_POINT)
    return State(
        step=zero,
        status=status.astype(jnp.int32),
        training=training,
        goal=Chebyshev(payoffs.min(axis=0), scale, settings.smoothing),
        step_size=start.step_size,
        kept=training.bezier,
        f=probed.f,
        f_of_last_cycle=probed.f,
        f_of_start=f,
        least_scale=jnp.finfo(f.dtype).eps * scale,
        gain=jnp.zeros_like(f[0]),
        shortfall=jnp.zeros_like(f[0]),
        setbacks=zero,
        gradients=start.gradients + len(f) * schedule.end,
        seed=random.successor(seed),
    )


@compiled
def _plan(settings: Settings, state: State, until: Int) -> tuple[Lesson, Array, Array]:
    """The next stretch of steps: its lesson, its end, and whether a review is due there."""
    cycle, review = settings.cycle(state.step), settings.next_review(state.step)
    schedule = Schedule(state.step_size, *cycle, settings.at_most_a_fifth(WARM_UP))
    last = jnp.minimum(review, until).astype(jnp.int32)
    return Lesson(state.goal, schedule, state.seed), last, last == review


def _set_back(trainer: Trainer, space: Space, state: State) -> State:
    """Return to the last set that was finite, and go on with shorter steps."""
    training = trainer.begin(space, state.kept)._replace(last=state.training.last)
    setbacks, step_size = state.setbacks + 1, state.step_size / CUT
    status = jnp.where(setbacks > MOST_SETBACKS, jnp.int32(Status.DIVERGED), state.status)
    return state._replace(training=training, step_size=step_size, setbacks=setbacks, status=status)


def _gain(goal: Chebyshev, before: Array, after: Array) -> Array:
    """The fall of the scalarisation between two sets of values at the landmarks."""
    u = jnp.asarray(simplex.landmarks(after.shape[1]), after.dtype)
    return goal.gain(before, after, simplex.preference_at(u))


def _rescaled(state: State, probed: Probed) -> State:
    """Step 3: renew the ideal point and the scales from the values at the landmarks."""
    ranges = _ranges(probed.f, state.f, probed.noise, state.least_scale)
    has_lost = _gain(state.goal, state.f, probed.f) < -MOST_LOSS
    return state._replace(
        goal=state.goal.towards(probed.f.min(axis=0), ranges),
        step_size=state.step_size / jnp.where(has_lost, CUT, 1),
        kept=state.training.bezier,
        f=probed.f,
    )


def _width(space: Space, bezier: Bezier) -> Array:
    """The most that any variable differs between the set's ends, in units of its size."""
    ends = jax.vmap(lambda u: space.ravel(bezier.at(u)))(jnp.eye(space.m, dtype=space.dtype))
    return jnp.max(jnp.ptp(ends, axis=0) / space.scale)


def _after_cycle(
    settings: Settings, trainer: Trainer, space: Space, state: State, noise: Array
) -> State:
    """Step 4: end the training if the cycle gained little, and cut a step size that is too long."""
    start, end = settings.cycle(state.step - 1)
    gain = _gain(state.goal, state.f_of_last_cycle, state.f)
    falls = jnp.maximum(state.f_of_start - state.goal.ideal, state.goal.scale)
    share = _gain(state.goal._replace(scale=falls), state.f_of_last_cycle, state.f)
    is_lost_in_noise = abs(gain) < jnp.mean(NOISE * noise / state.goal.scale)
    is_slow = (abs(gain) < settings.tol) | is_lost_in_noise & (share < LEAST_RATE * (end - start))
    has_levelled = is_slow & (start > FIRST_CYCLE)  # the first two are too short to judge by
    is_spent = (settings.steps is not None) | (end - start == FIRST_CYCLE << (CYCLES - 1))
    status = jnp.where(is_spent, Status.BUDGET_SPENT, Status.RUNNING)
    status = jnp.where(has_levelled, Status.PLATEAU, status).astype(jnp.int32)
    is_coarse = trainer.is_ours & (STEPS_ACROSS * state.step_size > _width(space, state.kept))
    is_too_long = (gain < -settings.tol) | is_coarse & (gain < ARRIVED)
    return state._replace(
        status=jnp.where(state.status == Status.RUNNING, status, state.status),
        step_size=state.step_size / jnp.where(is_too_long, CUT, 1),
        gain=gain,
        f_of_last_cycle=state.f,
    )


@compiled
def _review(
    settings: Settings, trainer: Trainer, space: Space, state: State, probed: Probed
) -> tuple[State, Array]:
    """The state, and whether the set has settled so finely that it may have converged."""
    is_finite = jnp.isfinite(probed.f).all()
    state = optax.tree.where(is_finite, _rescaled(state, probed), _set_back(trainer, space, state))
    ends_cycle = state.step == settings.cycle(state.step - 1)[1]
    after_cycle = _after_cycle(settings, trainer, space, state, probed.noise)
    state = optax.tree.where(ends_cycle, after_cycle, state)
    return state, (state.status == Status.PLATEAU) & (abs(state.gain) < settings.tol)


@compiled
def _verdict(settings: Settings, state: State, shortfall: Array) -> State:
    """`CONVERGED`, if single points gain less than the tolerance allows. That is not said of a set
    that has shrunk to nothing in some objective: it may be caught where a gradient is zero."""
    is_wide = (jnp.ptp(state.f, axis=0) > NARROW * state.goal.scale).all()
    is_confirmed = is_wide & (shortfall < CONVERGED_IN_TOLS * settings.tol)
    return state._replace(
        status=jnp.where(is_confirmed, jnp.int32(Status.CONVERGED), state.status),
        shortfall=shortfall,
        gradients=state.gradients + len(state.f) * check.STEPS,
    )


@compiled
def _unless_blurred(space: Space, state: State) -> Array:
    """The status, or `BLURRED` if an objective takes too few values along the set. A set that has
    shrunk to a point may be right, as when the objectives agree: then the way from x0 counts."""
    f, is_point = state.f, _width(space, state.kept) < POINT
    extent = jnp.ptp(jnp.vstack([f, jnp.where(is_point, state.f_of_start, f[0])]), axis=0)
    is_coarse = rounding.is_coarse(extent, rounding.last_place(f, jnp.ones(len(f), bool)))
    has_set = (state.status <= Status.BUDGET_SPENT) | (state.status == Status.PLATEAU)
    return jnp.where(has_set & is_coarse.any(), Status.BLURRED, state.status).astype(jnp.int32)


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
) -> Solver:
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
    evaluator = problem._evaluator(*([size] if size else []))
    bezier = _for_sets.shapes(problem, chosen, rank)
    trainer = _for_sets.trainer(problem, evaluator, bezier, optimizer, size)
    number = partial(inputs.as_array, dtype=problem.lower.dtype)
    count = None if steps is None else inputs.as_array(steps, "int32")
    given = {  # for a checkpoint
        "solver or capacity": f"pareto_set {steps}",
        "degree or rank": f"{degree} {rank}",
        "batch_size": _options.in_words(batch_size),
        "optimizer": "given" if optimizer is not None else None,
        "smoothing": smoothing,
        "tol": tol,
    }
    settings = Settings(number(smoothing), number(tol), count, chosen, rank)
    method = SetLearning(evaluator, trainer, settings, steps or FIRST_CYCLE * (2**CYCLES - 1))
    return Solver(method, Request.of(problem, given), _for_sets.footprint(problem, bezier, size))
