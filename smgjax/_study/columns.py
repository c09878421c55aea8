"""Measure a chunk of runs where they stand: a row for each."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smgjax._host import devices
from smgjax._maths.status import Status
from smgjax._problem import signs
from smgjax._problem.sources import Function
from smgjax._study import chunks, measures, stepping
from smgjax._study.chunks import Stack
from smgjax._study.stepping import SAMPLE_UNIT, Progress
from smgjax._study.work import Work

DONE = -1  # the status of a user's algorithm that has ended, if its result has none

Columns = dict[str, Any]


def of(work: Work, subjects: Stack, run: Progress, is_last: bool) -> Columns:
    ours = work.design.measures.ours
    is_built_in = work.subject.is_ours and work.subject.finds == "point"
    step, samples, last, is_done, is_running = jax.device_get(run[1:])
    columns = {"step": step}
    if samples is not None:
        columns["samples"] = samples[0].astype(float) * SAMPLE_UNIT + samples[1]
    if last.batch_size is not None and not isinstance(work.problem.source, Function):
        columns |= _spread("batch", last.batch_size)

    if is_built_in:  # `assess` gives the status of its result, in a program that all rules share
        x, f, status, first_f = run.state.x, None, run.state.status, run.state.first_f
    else:
        (x, f, status), first_f = work.each(stepping.result, subjects, run.state), None
    status = np.full(len(step), DONE, np.int32) if status is None else status
    if f is not None:
        fronts, reference = np.asarray(f), work.reference
        columns |= {name: [measures.of_front(name, f, reference) for f in fronts] for name in ours}
    elif x is not None and (ours or is_last or not (is_built_in and is_running.all())):
        status, of_point = _of_point(work, subjects, run.state, (x, status, first_f))
        columns |= of_point
    if "weights" in ours:
        columns |= _spread("weight", np.where(step[:, None] > 0, last.weights, np.nan))
    for name in work.functions:
        columns |= _spread(name, _of_state(work, name, run.state))

    status = np.asarray(status)
    has_ended = ~is_running | is_last | (status == Status.DIVERGED) & (not is_built_in)
    is_own_status = (status >= Status.DIVERGED) | is_done & (status != Status.RUNNING)
    ending = np.select([is_own_status, is_done], [status, DONE], Status.BUDGET_SPENT)
    return columns | {"status": np.where(has_ended, ending, Status.RUNNING)}


def _spread(name: str, values: Any) -> Columns:
    """One column, or one for each entry of a vector."""
    values = np.asarray(values)
    values = values.astype(float) if values.dtype.kind in "fV" else values
    if values.ndim == 1:
        return {name: values}
    return {f"{name}_{i + 1}": column for i, column in enumerate(values.T)}


def _of_point(work: Work, subjects: Stack, state: Any, given: Any) -> tuple[Any, Columns]:
    design, evaluators = work.design, subjects.field(1)
    found = work.each(work.assess, evaluators, given)
    if design.measures.redraws:
        exact = found.jacobian, found.multi_gradient
        drawn = work.each(work.redraw, subjects, (state, *exact))
    columns, f = Columns(), np.asarray(found.f, float)
    for name in design.measures.ours:
        if name == "objectives":
            shown = signs.flipped(f, work.problem.source.maximize)
            columns |= dict(zip(measures.objective_names(work.problem), shown.T, strict=True))
        elif name == "distance" and work.reference is not None:
            columns[name] = work.reference.distances(f)
        elif name == "stationarity":
            columns |= _spread(name, found.stationarity)
        elif name == "bias":
            columns |= _spread(name, drawn[name]) | _spread("bias_error", drawn["bias_error"])
        elif name == "variance":
            columns |= _spread(name, drawn[name])
    return found.status, columns


def _called(function: Callable[[Any], Any], state: Any) -> Any:
    return function(state)


def _of_state(work: Work, name: str, states: Any) -> Any:
    mesh, traced = work.design.mesh, work.functions[name]
    if traced is not None:
        for_all = Stack.of([traced], [False] * len(jax.tree.leaves(traced)))
        return chunks.each(_called, mesh, for_all)(devices.spread(for_all, mesh), states)
    function, count = work.design.measures.functions[name], len(work.chunks[0])
    return [function(jax.tree.map(lambda a, i=i: a[i], states)) for i in range(count)]
