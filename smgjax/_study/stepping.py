"""One run of a study: its algorithm's state, and the count of its steps and samples."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent.batches import count_samples
from smgjax._descent.history import Run
from smgjax._front import Front
from smgjax._maths import checks
from smgjax._problem import parts
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sources import Groups
from smgjax._run import point
from smgjax._run.front import FrontAlgorithm
from smgjax._run.learning import SetAlgorithm
from smgjax._run.point import PointAlgorithm
from smgjax._set import spacing
from smgjax._set.result import ParetoSet
from smgjax.algorithms.smg import SMG

# Samples are counted as a multiple of this and a remainder, both of which float32 holds exactly.
SAMPLE_UNIT = 2**20


class Subject(NamedTuple):
    algorithm: Any
    evaluator: Evaluator  # of its problem, for the measures


class Report(NamedTuple):
    """Of one step. What an algorithm does not tell is `None`."""

    samples: Any
    weights: Any
    batch_size: Any


class Progress(NamedTuple):
    state: Any
    step: Array
    samples: Any  # in units, and the remainder
    last: Report  # before the first step zero, but for a fixed batch size
    is_done: Array
    is_running: Array  # neither done, nor at the end of its samples


def _of_round(algorithm: FrontAlgorithm, state: Any, k: Any) -> tuple[Any, Report]:
    after, steps = algorithm.execute(type(algorithm).next_shown, state._replace(round=k))
    sizes = steps.batch_size
    largest = None if sizes is None else jnp.max(sizes, 0, where=steps.mask[:, None], initial=0)
    return after, Report(algorithm.samples_of_round(state, after), None, largest)


def _stepped(subject: Subject, state: Any, k: Any) -> tuple[Any, Report]:
    """Step k. Our algorithms are told its number, which unlike their own count is the same for all
    the runs of a chunk: so what they do only in some steps is not done in all."""
    algorithm, source, m = subject.algorithm, subject.evaluator.source, subject.evaluator.space.m
    if isinstance(algorithm, FrontAlgorithm):
        return _of_round(algorithm, state, k)
    if isinstance(algorithm, PointAlgorithm):
        state, info = algorithm.next_state(state._replace(step=k))
    else:
        state, info = algorithm.step(state)
    samples, weights, sizes = (field_of(info, name) for name in Report._fields)
    if sizes is not None:
        sizes = jnp.broadcast_to(sizes, (m,)) if jnp.ndim(sizes) < 2 else None
    if isinstance(state, point.State) and samples is None:
        samples = count_samples(source, None) if state.samples is None else state.samples
    elif sizes is not None and samples is None:
        samples = sizes.sum() if isinstance(source, Groups) else sizes.max()
    return state, Report(samples, weights if parts.shapes(weights) == (m,) else None, sizes)


def field_of(record: Any, name: str) -> Any:
    return record.get(name) if isinstance(record, dict) else getattr(record, name, None)


def _counted(total: Any, more: Any) -> Any:
    units, rest = jnp.divmod(total[1] + jnp.float32(more), SAMPLE_UNIT)
    return total[0] + units, rest


def start(subject: Subject, key: Array) -> Progress:
    algorithm, zero = subject.algorithm, jnp.float32(0)
    state, used = algorithm.init(key), None
    if isinstance(algorithm, PointAlgorithm):
        state = state._replace(history=None)
    if isinstance(algorithm, FrontAlgorithm):
        state = algorithm.counting_samples(state)
    if isinstance(algorithm, FrontAlgorithm) or isinstance(state, point.State):
        used = state.samples
    if isinstance(algorithm, SetAlgorithm):
        used = state.gradients.astype(jnp.float32) * algorithm.samples_of_step
    report = _report_like(subject, state)
    samples = (
        None if report.samples is None else _counted((zero, zero), 0 if used is None else used)
    )
    is_done = jnp.asarray(algorithm.done(state), bool)
    return Progress(state, jnp.int32(0), samples, report._replace(samples=None), is_done, ~is_done)


def _report_like(subject: Subject, state: Any) -> Report:
    algorithm, space = subject.algorithm, subject.evaluator.space
    sizes = jnp.zeros(space.m, jnp.int32)
    if isinstance(algorithm, SMG) and not (batches := algorithm.kernel.estimator.batches).varies:
        sizes = batches.used(algorithm.evaluator.source)  # type: ignore[assignment, union-attr]
    if isinstance(algorithm, FrontAlgorithm | PointAlgorithm):  # to trace a step would take time
        is_point = isinstance(algorithm, PointAlgorithm)
        weights = jnp.zeros(space.m, space.dtype) if is_point else None
        return Report(0, weights, sizes if algorithm.draws_batches else None)
    shapes = jax.eval_shape(lambda state: _stepped(subject, state, None)[1], state)
    return jax.tree.map(jnp.zeros_like, shapes)


def advance(subject: Subject, run: Progress, first: Any, last: Any, budget: Any) -> Progress:
    """From step `first` to `last`, unless the run ends, or its samples reach the budget."""

    def step(k: Any, run: Progress) -> Progress:
        state, report = _stepped(subject, run.state, k)
        samples = run.samples and _counted(run.samples, report.samples)
        is_done = jnp.asarray(subject.algorithm.done(state), bool)
        is_spent = False if samples is None else samples[0] * SAMPLE_UNIT + samples[1] >= budget
        last = report._replace(samples=None)
        return Progress(state, k + 1, samples, last, is_done, ~(is_done | is_spent))

    def unless_ended(k: Array, run: Progress) -> Progress:
        return jax.tree.map(partial(_choose, run.is_running), step(k, run), run)

    if checks.traced(run):
        return lax.fori_loop(first, last, unless_ended, run)
    while run.is_running and run.step < last:
        run = step(run.step, run)
    return run


def _choose(holds: Array, new: Any, old: Array) -> Array:
    return lax.select(holds, new if new.dtype == old.dtype else new.astype(old.dtype), old)


class Found(NamedTuple):
    """A run's result so far: a point's variables, or a front's values."""

    x: Any
    f: Array | None  # infinite in the padding
    status: Array | None


def result(subject: Subject, state: Any) -> Found:
    found, space = subject.algorithm.result(state), subject.evaluator.space
    if isinstance(found, Front):
        return Found(None, jnp.where(found.mask[:, None], found._minimised, jnp.inf), found.status)
    if isinstance(found, ParetoSet):
        return Found(None, spacing.front_values(subject.evaluator, found.bezier), found.status)
    status, wanted = found.status if isinstance(found, Run) else None, parts.shapes(space.start)
    candidates = [found, field_of(found, "x"), field_of(state, "x")]
    if wanted == (space.m,):  # then a bare result might be the objectives
        candidates.append(candidates.pop(0))
    x = next((x for x in candidates if parts.shapes(x) == wanted), None)
    return Found(x, None, status)
