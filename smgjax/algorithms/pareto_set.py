"""Learn the map from preferences to Pareto-optimal variables, x(λ), as a Bézier simplex.

1. Short trials find a step size. With it each objective descends alone from x0, which gives the
   ends and the first scales. The set starts as the flat simplex between the ends.
2. Each step takes a preference λ and a mini-batch, and moves the control points down the gradient
   of the smooth Chebyshev scalarisation of f(x(λ)).
3. A *review* values the set at a few preferences, and renews the ideal point and the scales.
4. The step size falls to zero over a *cycle*, and each cycle is twice as long as the last. After
   one that gains little, the training ends.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smgjax._front import Front
from smgjax._host import stages
from smgjax._host.stages import STATIC, rare_stage, stage
from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.space import Space
from smgjax._run.learning import SetAlgorithm
from smgjax._set import check, ends, simplex
from smgjax._set.bezier import Bezier
from smgjax._set.chebyshev import Chebyshev
from smgjax._set.ends import Descended, Start
from smgjax._set.result import ParetoSet, frame_of, from_stored
from smgjax._set.training import Lesson, Probed, Schedule, Trainer, Training, leaves_of, projected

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
NOISE = 2  # standard deviations of a batch's values: the least that it can tell apart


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
    seed: Array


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

    def cycle(self, k: Any) -> tuple[Any, Any]:
        """The start and the end of the cycle that holds step k."""
        if self.steps is not None:
            return 0 * self.steps, self.steps
        length = FIRST_CYCLE << (31 - lax.clz(k // FIRST_CYCLE + 1))
        return length - FIRST_CYCLE, 2 * length - FIRST_CYCLE

    def next_review(self, k: Any) -> Array:
        start, end = self.cycle(k)
        apart = jnp.maximum((end - start) // REVIEWS, LEAST_APART)
        return jnp.minimum(k + apart - (k - start) % apart, end)

    def at_most_a_fifth(self, steps: int) -> Array:
        return jnp.int32(steps) if self.steps is None else jnp.clip(self.steps // 5, 2, steps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SetLearning(SetAlgorithm):
    settings: Settings
    most_steps: int = field(metadata=STATIC)

    def first_state(self, key: Array) -> State:
        evaluator, trainer, space = self.evaluator, self.trainer, self.evaluator.space
        start = ends.start(evaluator, trainer, seed := rare_stage(random.seed)(key))
        schedule, *blank = _plan_ends(self.settings, space, start, seed)

        def add_end(i: Any, so_far: Any) -> Any:
            end = ends.end_of(evaluator, trainer, i, start.point.x, schedule, seed)
            return _with_end(space, so_far, i, start.point, end)

        bezier, payoffs = stages.repeat(space.m, add_end, tuple(blank))
        training = _begin(trainer, space, bezier)
        probed = evaluator.as_stage(_at_landmarks, trainer, training.bezier)
        return _first_state(self.settings, start, schedule, payoffs, training, probed, seed)

    def advance(self, state: State, until: Any) -> State:
        def goes_on(state: State) -> Any:
            is_running = stages.read(state.status) == Status.RUNNING
            return is_running & (stages.read(state.step) < until)

        def to_next_review(state: State) -> State:
            lesson, last, is_due = _plan(self.settings, state, until)
            training = self.trainer.train(self.evaluator, lesson, state.training, state.step, last)
            state = state._replace(training=training, step=last)
            return stages.when(stages.read(is_due), self._reviewed, state)

        return stages.repeat_while(goes_on, to_next_review, state)

    def _reviewed(self, state: State) -> State:
        evaluator, trainer = self.evaluator, self.trainer
        probed = evaluator.as_stage(_at_landmarks, trainer, state.training.bezier)
        state, is_settled = _review(self.settings, trainer, evaluator.space, state, probed)
        can_confirm = trainer.is_ours and self.settings.steps is None
        return stages.when(stages.read(is_settled), self._checked, state) if can_confirm else state

    def _checked(self, state: State) -> State:
        """To have stopped gaining is not enough: the simplex may be too stiff for the true set."""
        given = state.kept, state.f, state.goal.scale, state.step_size, state.seed
        return _verdict(self.settings, state, check.shortfall(self.evaluator, self.trainer, *given))

    def step_unless_done(self, state: State) -> tuple[State, StepInfo]:
        after = self.advance(state, stages.read(state.step) + 1)
        info = StepInfo(*after.training.last, self.batch_sizes, self.samples_of_step)
        return after, _if_taken(info, state.step, after.step)

    def outcome(self, state: State) -> ParetoSet:
        (tilt, gradients), names = _summary(state), self.evaluator.source.names
        frame, bezier = frame_of(self.evaluator.space.start), state.training.bezier
        return ParetoSet(bezier, frame, tilt, state.status, state.step, gradients, names)

    preview = outcome

    @property
    def length(self) -> int:
        return self.most_steps

    def warnings(self, state: State, learned: ParetoSet) -> list[str]:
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

    def resume(self, first: State, x: Array, front: Front, stored: dict[str, Any]) -> State:
        """From another release's set and count of steps, with no memory."""
        learned = from_stored(stored)
        if learned.bezier.degree != self.settings.degree:
            raise ValueError(
                f"The checkpoint holds a set of degree {learned.bezier.degree}: give that, "
                "or name a new file. ParetoSet.load opens it."
            )
        return self.execute(
            SetLearning._from_set, first, learned.bezier, learned.steps, front.status
        )

    def _from_set(self, first: State, bezier: Bezier, step: Array, status: Array) -> State:
        probed = self.evaluator.as_stage(_at_landmarks, self.trainer, bezier)
        training = _begin(self.trainer, self.evaluator.space, bezier)
        state = first._replace(training=training, kept=bezier, step=step, status=status)
        return _rescaled_anew(state._replace(f=probed.f, f_of_last_cycle=probed.f), probed)


@rare_stage
def _plan_ends(settings: Settings, space: Space, start: Start, seed: Array) -> tuple[Any, ...]:
    """The schedule of their descents; and the set and the table of their values, before any."""
    steps, (x, f) = settings.at_most_a_fifth(END_STEPS), start.point
    bezier = Bezier.constant(leaves_of(space, x), space.m, settings.degree, settings.rank, seed)
    return Schedule(start.step_size, 0, steps, steps // 2), bezier, jnp.tile(f, (space.m, 1))


@rare_stage
def _with_end(space: Space, so_far: Any, i: Any, start: Descended, end: Descended) -> Any:
    """An end at which some objective is not finite stays at the start."""
    (bezier, payoffs), is_finite = so_far, jnp.isfinite(end.f).all()
    moves = leaves_of(space, jnp.where(is_finite, end.x - start.x, 0))
    return bezier.with_end_moved(i, moves), payoffs.at[i].set(jnp.where(is_finite, end.f, start.f))


@rare_stage
def _begin(trainer: Trainer, space: Space, bezier: Bezier) -> Training:
    return trainer.begin(space, projected(space, bezier))


def _at_landmarks(evaluator: Evaluator, trainer: Trainer, bezier: Bezier) -> Probed:
    def probe(u: Array) -> Probed:
        return trainer.probe(evaluator, evaluator.space.ravel(bezier.strictly_at(u)))

    f, noise = lax.map(probe, simplex.landmarks(bezier.m).astype(evaluator.space.dtype))
    return Probed(f, noise.mean(axis=0))


def _ranges(f: Array, earlier: Array, noise: Array, least: Any) -> Array:
    """The objectives' ranges over the set. While they still move further than that, or a batch errs
    more, a scalarisation in such units would give all the weight to one objective or another."""
    moves = abs(f - earlier).mean(axis=0)
    rounding = jnp.sqrt(jnp.finfo(f.dtype).eps) * abs(f).max(axis=0)
    candidates = jnp.stack([jnp.ptp(f, axis=0), moves, NOISE * noise, rounding])
    return jnp.maximum(candidates.max(axis=0), least)


@rare_stage
def _first_state(
    settings: Settings,
    start: Start,
    schedule: Schedule,
    payoffs: Array,
    training: Training,
    probed: Probed,
    seed: Array,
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


@rare_stage
def _rescaled_anew(state: State, probed: Probed) -> State:
    scale = _ranges(probed.f, probed.f, probed.noise, state.least_scale)
    return state._replace(goal=state.goal._replace(ideal=probed.f.min(axis=0), scale=scale))


@stage
def _plan(settings: Settings, state: State, until: Any) -> tuple[Lesson, Array, Array]:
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
    u = jnp.asarray(simplex.landmarks(after.shape[1]), after.dtype)
    return goal.gain(before, after, simplex.preference_at(u))


def _rescaled(state: State, probed: Probed) -> State:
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


@stage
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


@rare_stage
def _verdict(settings: Settings, state: State, shortfall: Array) -> State:
    """A set that has shrunk to nothing in some objective may be caught where a gradient is zero."""
    is_wide = (jnp.ptp(state.f, axis=0) > NARROW * state.goal.scale).all()
    is_confirmed = is_wide & (shortfall < CONVERGED_IN_TOLS * settings.tol)
    return state._replace(
        status=jnp.where(is_confirmed, jnp.int32(Status.CONVERGED), state.status),
        shortfall=shortfall,
        gradients=state.gradients + len(state.f) * check.STEPS,
    )


@rare_stage
def _summary(state: State) -> tuple[Array, Array]:
    """The tilt by which a user's preference is in units of the ranges; and all the gradients."""
    ratios = jnp.nan_to_num(jnp.ptp(state.f, axis=0) / state.goal.scale)
    return 1 / ratios.clip(min=NARROW), state.step + state.gradients


@stage
def _if_taken(info: StepInfo, before: Array, after: Array) -> StepInfo:
    return jax.tree.map(lambda a: jnp.where(after > before, a, 0), info)
