"""One run of a study: its algorithm's state, and the count of its steps and samples."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent.history import Run
from smgjax._front import Front
from smgjax._host import programs
from smgjax._maths import checks
from smgjax._maths.status import Status
from smgjax._problem import parts
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.names import Objectives
from smgjax._problem.sources import Groups
from smgjax._run.solver import Solver
from smgjax._set import spacing
from smgjax._set.result import ParetoSet
from smgjax.algorithms.smg import Kernel

# Samples are counted as a multiple of this and a remainder, both of which float32 holds exactly.
SAMPLE_UNIT = 2**20


class Subject(NamedTuple):
    algorithm: Any
    evaluator: Evaluator  # of its problem, for the measures

    @property
    def is_ours(self) -> bool:
        """If not, it is a user's four functions, as snapshots."""
        return isinstance(self.algorithm, Solver)

    @property
    def finds(self) -> str:
        """A "point", a "front" or a "set"."""
        if self.is_ours:
            return self.algorithm.traits.finds
        return "point" if self.result_shapes().f is None else "front"

    def result_shapes(self) -> "Found":
        """Of a user's algorithm."""
        return jax.eval_shape(result, self, self.algorithm.init.shapes)


def kernel_of(algorithm: Any) -> Kernel | None:
    """Algorithm 1's step, if the algorithm takes it on mini-batches at one point, as `smg`."""
    if not isinstance(algorithm, Solver) or algorithm.traits.finds != "point":
        return None
    return algorithm.method.kernel if "batch_size" in algorithm.method.record.columns else None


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


def _stepped(subject: Subject, state: Any, k: Any) -> tuple[Any, Report]:
    """Step k. Our algorithms are told its number, and that they are running. Unlike their own count
    and status, those are the same for all the runs of a chunk: so what they do only in some steps
    is not done in all."""
    algorithm, source, m = subject.algorithm, subject.evaluator.source, subject.evaluator.space.m
    if subject.is_ours:
        state = state._replace(status=jnp.int32(Status.RUNNING), **{algorithm.unit: k})
    state, info = algorithm.step(state)
    samples, weights, sizes = (field_of(info, name) for name in Report._fields)
    if sizes is not None:  # a front's has a row for each chain
        sizes = jnp.broadcast_to(jnp.atleast_2d(sizes).max(axis=0), (m,))
    if sizes is not None and samples is None:
        samples = sizes.sum() if isinstance(source, Groups) else sizes.max()
    return state, Report(samples, weights if parts.shapes(weights) == (m,) else None, sizes)


def field_of(record: Any, name: str) -> Any:
    return record.get(name) if isinstance(record, dict) else getattr(record, name, None)


def _counted(total: Any, more: Any) -> Any:
    units, rest = jnp.divmod(total[1] + jnp.float32(more), SAMPLE_UNIT)
    return total[0] + units, rest


@programs.jit
def _blank_report(subject: Subject, state: Any) -> Report:
    shapes = jax.eval_shape(lambda: _stepped(subject, state, jnp.int32(0))[1])
    return jax.tree.map(jnp.zeros_like, shapes)


def start(subject: Subject, key: Array) -> Progress:
    algorithm, zero = subject.algorithm, jnp.float32(0)
    state = algorithm.init(key)
    if subject.is_ours and subject.finds == "point":
        state = state._replace(history=None)
    report, used = _blank_report(subject, state), field_of(state, "first_samples")
    if (kernel := kernel_of(algorithm)) and not kernel.batches.varies:
        report = report._replace(batch_size=kernel.batches.used(algorithm.method.evaluator.source))
    samples = None
    if report.samples is not None:
        samples = _counted((zero, zero), 0 if used is None else used)
    is_done = jnp.asarray(algorithm.done(state), bool)
    return Progress(state, jnp.int32(0), samples, report._replace(samples=None), is_done, ~is_done)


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
        wanted = Objectives("the problem", space.m, subject.evaluator.source.names)
        columns = wanted.columns_in(Objectives("your result", found.f.shape[1], found.names))
        f = found._minimised if columns == sorted(columns) else found._minimised[:, columns]
        return Found(None, jnp.where(found.mask[:, None], f, jnp.inf), found.status)
    if isinstance(found, ParetoSet):
        return Found(None, spacing.front_values(subject.evaluator, found.bezier), found.status)
    status, shapes = found.status if isinstance(found, Run) else None, parts.shapes(space.start)
    candidates = [found, field_of(found, "x"), field_of(state, "x")]
    if shapes == (space.m,):  # then a bare result might be the objectives
        candidates.append(candidates.pop(0))
    x = next((x for x in candidates if parts.shapes(x) == shapes), None)
    return Found(x, None, status)
