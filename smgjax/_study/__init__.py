"""`study`: an algorithm over a grid of options and seeds, measured along the way."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from smgjax._host import claims, devices, processes
from smgjax._maths import checks, random
from smgjax._maths.status import Status
from smgjax._problem.jaxprs import equations
from smgjax._problem.problem import Problem, check_problem
from smgjax._problem.snapshot import Snapshot
from smgjax._run import identity
from smgjax._study import chunks, columns, fingerprint, grid, limits, loop, measures
from smgjax._study.grid import Setting
from smgjax._study.ledger import PROBES, Ledger
from smgjax._study.stepping import Subject
from smgjax._study.work import Design, Work, pick
from smgjax.algorithms.pareto_set import FIRST_CYCLE

MARKS, ROUNDS_APART = 20, 5  # by default a point is measured so often, and a front so far apart
LEAST_DRAWS = 10
_OWN_COLUMNS = ("run", "seed", "step", "samples", "status")
_STATUS_NAMES = {int(status): status.name for status in Status} | {columns.DONE: "DONE"}


def study(
    factory: Callable[..., Any],
    problem: Problem,
    key: Array,
    *,
    seeds: int = 8,
    steps: int | None = None,
    samples: float | None = None,
    vary: Mapping[str, Any] | None = None,
    measure: Any = None,
    every: int | Sequence[int] | None = None,
    reference: Any = None,
    draws: int = 100,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run an algorithm for every combination of some options and every seed, and measure the runs.

    Seed i has the key `jax.random.split(key, seeds)[i]` in every setting, so differences between
    settings are paired. docs/studies.md defines each measure.

    Args:
        factory: One of `smgjax.algorithms`, or your own `factory(problem, **options)`.
        problem: The objectives and feasible set.
        key: A JAX random key.
        seeds: How many runs each setting has. A study has at most a million runs.
        steps: The most steps of a run; for a front, rounds. A factory that takes a length by this
            name is given it. Default: the algorithm's own limit.
        samples: Stop each run in the step that brings its samples to so many. Give enough `steps`.
        vary: For each option of the factory, a list of its values, or a dict of them by name.
        measure: For one point `"bias"`, `"variance"`, `"stationarity"`, `"distance"`,
            `"objectives"` and `"weights"`; for a front or a set `"igd"`,
            `"hypervolume"`, `"distance"` and
            `"points"`; and functions of the state, alone or in a dict by name. Default:
            stationarity and objectives, or points; and with a `reference`, distance or IGD.
        every: The steps between measurements, or a list of the steps at which to measure. The last
            step always is. Default: a twentieth of `steps`, for a set 200 at most; or five rounds.
        reference: The true front or one point, as `smgjax.metrics` takes them: objectives are
            matched to the problem's by name.
        draws: How often a step is drawn again, for each `"bias"` and `"variance"`.
        mesh: A `jax.sharding.Mesh` whose devices share the runs.
        progress: Show a progress bar.
        checkpoint: A file that keeps the rows so far. If it exists, the study resumes from it.
        **options: For the factory, in every setting.

    Returns:
        A row for each run and measurement: each option that varies, `seed`, `step`, the `samples`
        used so far, the last step's true batch sizes `batch_1`, ..., the measures, and `status`.
        That is `"RUNNING"` in all of a run's rows but the last, which says why it ended.

    >>> import jax, smgjax
    >>> problem, sizes = smgjax.problems.get("SP1"), {"batch_size": [1, 16]}
    >>> table = smgjax.study(smgjax.algorithms.smg, problem, jax.random.key(0), vary=sizes)
    >>> ends = table[table.status != "RUNNING"].groupby("batch_size")
    >>> ends.samples.max().tolist(), ends.stationarity.median().is_monotonic_decreasing
    ([1000, 16000], True)
    """
    check_problem(problem)
    random.check_key(key)
    devices.check_mesh(mesh)
    if checks.is_tracing(problem, key):
        raise ValueError("study returns a table, and compiles its own work: call it outside jit.")
    steps = None if steps is None else checks.whole("steps", steps)
    checks.positive("samples", 1 if samples is None else samples)
    seeds, axes = checks.whole("seeds", seeds), grid.axes(vary)
    count = math.prod(map(len, axes.values()))
    runs = limits.RUNS.check(count * seeds)
    if steps is not None:
        limits.STEPS.check(count * steps)
        if every is not None:
            _marks(steps, every, runs)
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    keys = jax.random.split(key if is_typed else jax.random.wrap_key_data(key), seeds)
    settings = grid.settings(factory, problem, pick(keys, 0), steps, axes, options)
    subjects = [Subject(each.algorithm, each.problem._evaluator()) for each in settings]
    if len(kinds := {subject.finds != "point" for subject in subjects}) > 1:
        raise ValueError("Some settings find a front, and some one point: make two studies.")
    is_front = kinds.pop()
    objectives = dict.fromkeys(measures.objectives_of(each.problem) for each in settings)
    design = Design(
        subjects=subjects,
        keys=keys,
        marks=_marks(*_with_defaults(subjects, steps, every), runs),
        budget=np.inf if samples is None else float(samples),
        measures=measures.named(measure, is_front, reference is not None),
        references={
            each: measures.Reference.of(reference, each)
            for each in (() if reference is None else objectives)
        },
        draws=checks.whole("draws", draws, LEAST_DRAWS),
        mesh=mesh,
    )
    _check_names(settings[0], design.measures)
    works = [
        Work(design, settings[family.members[0]].problem, family)
        for family in chunks.families(subjects)
    ]
    is_leader = processes.is_leader(mesh)
    with claims.claimed(checkpoint, mesh):
        ledger = Ledger(checkpoint, lambda: _identity(design, settings, works), is_leader)
        processes.require_agreement(mesh, int(identity.checksums(keys), 16) >> 1, len(ledger.rows))
        loop.run(works, ledger, progress and is_leader)
    table = _table(settings, len(keys), ledger.rows)
    for message in _warnings(table, subjects, steps, design.budget):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return table


def _with_defaults(subjects: list[Subject], steps: int | None, every: Any) -> tuple[int, Any]:
    """`steps` and `every`, whose defaults depend on the algorithms."""
    if steps is None:
        if not all(each.is_ours for each in subjects):
            raise ValueError("Give steps: the most that a run of your own algorithm may take.")
        steps = max(int(each.algorithm.length) for each in subjects)
    if every is None:
        every = {
            "point": max(1, steps // MARKS),
            "front": ROUNDS_APART,
            "set": int(np.clip(steps // MARKS, 1, FIRST_CYCLE)),  # whose own limit is far off
        }[subjects[0].finds]
    return steps, every


def _marks(steps: int, every: Any, runs: int) -> list[int]:
    """The steps at which to measure. Raises if so many `runs` would give too large a table."""
    if not isinstance(every, range) and np.ndim(every) == 0:
        every = range(0, steps, checks.whole("every", every))
    limits.MEASUREMENTS.check(len(every))
    given = (checks.whole("Each step in every", each, 0) for each in np.ravel(every).tolist())
    marks = sorted({min(mark, steps) for mark in given} | {steps})
    limits.ROWS.check(runs * len(marks))
    return marks


def _check_names(setting: Setting, chosen: measures.Measures) -> None:
    names = [*_OWN_COLUMNS, *setting.labels, *chosen.ours, *chosen.functions]
    names += measures.objective_names(setting.problem) * ("objectives" in chosen.ours)
    names += ["bias_error"] * ("bias" in chosen.ours)
    names += [stem for stem in ("batch", "weight") if stem in chosen.functions]  # as in batch_1
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"Two columns would be named {name!r}: rename the option or the measure.")


def _identity(design: Design, settings: list[Setting], works: list[Work]) -> tuple[Any, str]:
    """The study as the user gave it, alike in every release; and its code, which is not."""
    problem = settings[0].problem
    given = {
        "problem": identity.of_problem(problem),
        "key or number of seeds": identity.checksums(design.keys),
        "grid": repr([each.labels for each in settings]),
        "steps, samples or every": f"{design.marks} {design.budget}",
        "measure or draws": f"{design.measures.ours} {[*design.measures.functions]} {design.draws}",
        "reference": identity.checksums(works[0].reference and works[0].reference.f),
        "order of the problem's arrays": identity.of_arrays(problem),
        "name of an objective": repr(problem.source.names),
        PROBES: identity.objective_probes(design.subjects[0].evaluator),
    }
    parts = [problem, *(each.algorithm for each in settings), *(work.functions for work in works)]
    code = [identity.of_code(None, each) for each in parts]
    code += [
        fingerprint.of(function)
        for name, function in design.measures.functions.items()
        if any(_runs_in_python(work.functions[name]) for work in works)
    ]
    return given, identity.checksums(np.array(code))


def _runs_in_python(measure: Snapshot | None) -> bool:
    """Whether a user's measure could not be traced, or calls back to code that is not."""
    return measure is None or any("callback" in a.params for a in equations(measure.program.jaxpr))


def _table(settings: list[Setting], seeds: int, rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.sort_values(["run", "step"], ignore_index=True)
    is_last = ~rows["run"].duplicated(keep="last")
    status = rows.pop("status").mask(
        lambda s: is_last & (s == Status.RUNNING), int(Status.INTERRUPTED)
    )
    setting, seed = np.divmod(rows.pop("run").to_numpy(), seeds)
    labels = pd.DataFrame([each.labels for each in settings]).iloc[setting].reset_index(drop=True)
    if "samples" in rows and (rows["samples"] % 1 == 0).all():
        rows["samples"] = rows["samples"].astype(np.int64)
    return pd.concat([labels.assign(seed=seed), rows], axis=1).assign(
        status=status.map(_STATUS_NAMES)
    )


def _warnings(
    table: pd.DataFrame, subjects: list[Subject], steps: int | None, budget: float
) -> Iterator[str]:
    ends = table[table["status"] != "RUNNING"]
    for name, count in ends["status"].value_counts().items():
        if name not in ("DONE", "PLATEAU") and (status := Status[name]) >= Status.DIVERGED:
            advice = "Lower the step size." if status == Status.DIVERGED else status.message
            yield f"{count} of {len(ends)} runs ended as {name}, and their rows say so. {advice}"
    spent = ends[ends["status"] == "BUDGET_SPENT"]
    if np.isfinite(budget) and (count := (spent["samples"] < budget).sum()):
        yield (
            f"{count} of {len(ends)} runs reached their last step before {budget:,.0f} samples, "
            "so the costs are not equal. Raise steps, or a front's own limit on iterations."
        )
    lengths = [each.algorithm.length for each in subjects if each.is_ours and each.finds == "point"]
    if lengths and steps and (longest := max(lengths)) < steps:
        yield f"The runs have at most {longest} steps, not {steps}: let your factory take steps."
