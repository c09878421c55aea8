"""A `Solver` turns one of our methods, which are pure JAX, into an algorithm for the user.

It compiles them, and it is the edge at which a mesh comes in and the user's names and signs go out.
"""

import enum
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax._descent.history import Run
from smgjax._front import Front, in_terms_of
from smgjax._host import devices, memory, programs, stages
from smgjax._host.stages import STATIC
from smgjax._maths import checks, derivatives, random, settings
from smgjax._maths.status import Status
from smgjax._problem import costs, nans, variables
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.signs import flipped
from smgjax._set.result import ParetoSet
from smgjax._types import Bool, Int, PyTree

T = TypeVar("T")
Result = Run | Front | ParetoSet
COMPILING_THREADS = 2


class Runs(enum.Enum):
    """How a method is compiled for a call outside `jit`. The host's loop drives all but the
    first."""

    WHOLE = enum.auto()  # one program is the whole run, unless an option needs the host
    IN_CHUNKS = enum.auto()  # `init`, `advance` and `result` are a program each
    IN_STAGES = enum.auto()  # it names its own programs: see `_host/stages.py`
    IN_PYTHON = enum.auto()  # its `lax` loops run in Python: see `_set/convolutions.py`


class Traits(NamedTuple):
    """What a method declares about itself."""

    finds: Literal["point", "front", "set"]
    runs: Runs = Runs.WHOLE
    values_anew: bool = False  # its list holds no true values, so a `preview` has to find them
    has_envelope: bool = False  # its front is the true one, which `envelope.py` can differentiate


class Method(Protocol):
    """A pytree whose sizes are static. Its state holds all that a run carries, with a `status`, and
    with a count of the steps in `step`, or for a front in `round`.

    It may also have `preview(state)`, a cheaper result so far; `warnings`; and what `checkpoint.py`
    asks of it. One that runs in stages also has `compile_ahead(state, pool)`.
    """

    @property
    def evaluator(self) -> Evaluator: ...

    @property
    def traits(self) -> Traits: ...

    @property
    def length(self) -> Int:
        """The most steps that it may take."""

    def init(self, key: Array) -> PyTree:
        """The state before the first step."""

    def step(self, state: PyTree) -> tuple[PyTree, PyTree]:
        """The next state, and the step's `info`."""

    def advance(self, state: PyTree, count: Int) -> PyTree:
        """The state after `count` more steps, or at the end of the run."""

    def result(self, state: PyTree) -> Result:
        """What the run has found by this state."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """The problem and the options as the user gave them, by which a checkpoint knows its run.
    Each option is under the name that a refusal gives it, and that stored checkpoints hold."""

    problem: Problem
    numbers: dict[str, Any]
    words: tuple[tuple[str, str | None], ...] = field(metadata=STATIC)

    @staticmethod
    def of(problem: Problem, options: dict[str, Any]) -> "Request":
        words = {name: a for name, a in options.items() if a is None or isinstance(a, str)}
        numbers = {name: a for name, a in options.items() if name not in words}
        return Request(problem, numbers, tuple(words.items()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solver:
    """One of the library's algorithms: `init`, `step`, `done` and `result`."""

    method: Any  # a `Method`
    request: Request | None  # a study keeps it apart
    # Bytes that a run needs, each under the advice that would shrink it.
    footprint: tuple[tuple[str, int], ...] = field(default=(), metadata=STATIC)

    def init(self, key: Array) -> PyTree:
        """The state before the first step."""
        return self.call(type(self.method).init, as_words(key))

    def step(self, state: PyTree) -> tuple[PyTree, PyTree]:
        """The next state, and what the step did. A state that is `done` stays as it is."""
        return self.call(type(self.method).step, state)

    def done(self, state: PyTree) -> Bool:
        """Whether the run has ended. `state.status` says why."""
        return state.status != Status.RUNNING

    def result(self, state: PyTree) -> Any:
        """A `Front`, a `ParetoSet`, or the last point and the history. Any state has one."""
        return self.for_user(self.call(type(self.method).result, state))

    def __repr__(self) -> str:
        return f"<smgjax algorithm {type(self.method).__name__}: init, step, done, result>"

    # Compiling

    def call(self, function: Callable[..., T], *args: PyTree) -> T:
        """`function(self.method, *args)`, compiled. It must belong to a module or a class."""
        if self.traits.finds == "point" or not checks.is_tracing(self.method, args):
            return self._compiled(function, *args)
        return self._named(derivatives.refused(partial(_inline, function), self.method, *args))

    def _compiled(self, function: Callable[..., T], *args: PyTree) -> T:
        """`call` in programs of its own. Only those of one point may be traced by the caller."""
        method, traits = self.method, self.traits
        if traits.finds == "point":  # a plain `jit`, through which JAX can differentiate
            return self._named(_on_one_point(function, method, *args))
        looks = jax.debug_nans.value and traits.finds == "front" and self.mesh is None
        if looks:
            method = replace(method, evaluator=replace(method.evaluator, looks_for_nans=True))
        on_host = stages.on_host((method, args), self.mesh, _splits_rows(method))
        with nans.raising_reported() if looks else nullcontext(), on_host:
            if traits.runs is Runs.IN_STAGES:
                return self._named(function(method, *args))
            if traits.runs is Runs.IN_PYTHON:
                with jax.disable_jit(), settings.own():
                    return function(method, *args)
            effort = costs.effort(method.evaluator.source)
            return self._named(stages.call(function, method, *args, effort=effort))

    @contextmanager
    def compiling_ahead(self, state: PyTree) -> Iterator[None]:
        """Let threads compile the stages that a run from `state` will come to. No thread outlasts
        this context, and what none has begun by its end is dropped."""
        pool = ThreadPoolExecutor(COMPILING_THREADS)
        try:
            if self.traits.runs is Runs.IN_STAGES:
                self._compiled(type(self.method).compile_ahead, state, pool)
            yield
        finally:
            pool.shutdown(cancel_futures=True)

    def _named(self, found: Any) -> Any:
        """A result with the user's names, signs and choices. The methods only minimise."""
        evaluator = self.method.evaluator
        if type(found) is Run:
            f, past = (flipped(a, evaluator.source.maximize) for a in (found.f, found.history.f))
            return found._replace(f=f, history=found.history._replace(f=past))
        return in_terms_of(evaluator, found) if type(found) is Front else found

    def for_user(self, result: Any) -> Any:
        """A front that knows its problem, or a last point in the form of the user's model."""
        if isinstance(result, Front):
            return result._knowing(None if self.request is None else self.request.problem)
        return result._replace(x=variables.for_user(result.x)) if type(result) is Run else result

    # What `run` and `study` ask. `own.Own` answers the same for a user's algorithm.

    @property
    def traits(self) -> Traits:
        return self.method.traits

    @property
    def length(self) -> Int:
        return self.method.length

    @property
    def unit(self) -> str:
        """What its steps are called, and so the field of its state that counts them."""
        return "round" if self.traits.finds == "front" else "step"

    @property
    def mesh(self) -> Mesh | None:
        return self.method.evaluator.mesh

    def ready(self, mesh: Mesh | None) -> "Solver":
        """The same solver, with its work shared among the devices of `mesh`, if there is one.
        Raises if the run will not fit in memory."""
        evaluator, finds = self.method.evaluator, self.traits.finds
        if finds == "point" and mesh is not None and evaluator.source.rows is None:
            raise ValueError(
                "A mesh shares the rows of data, or a front's points, and this run has neither. "
                "Leave mesh out, or shard an array of keys and run under jax.vmap."
            )
        if finds != "point" or mesh is not None:
            evaluator = evaluator.on_mesh(devices.mesh_for((), mesh) if finds == "set" else mesh)
        if self.footprint:
            needs = dict(self.footprint)
            if finds == "front":
                needs[costs.TOO_LARGE] = costs.point_bytes(evaluator)
            memory.require(needs)
        method = replace(self.method, evaluator=evaluator)
        if evaluator.mesh is not None and not checks.is_tracing():
            method = devices.spread(method, evaluator.mesh)
        return replace(self, method=method)

    def first_state(self, key: Array) -> PyTree:
        """`init`, on every device of any mesh."""
        return self._compiled(type(self.method).init, devices.spread(key, self.mesh))

    def advance(self, state: PyTree, count: int) -> PyTree:
        """From one to `count` more steps."""
        count = max(1, min(count, int(self.length) - self.position(state)))
        return self._compiled(type(self.method).advance, state, count)

    def position(self, state: PyTree) -> int:
        """How many steps the run has taken."""
        return int(getattr(state, self.unit))

    def is_running(self, state: PyTree) -> bool:
        return int(state.status) == Status.RUNNING

    def shown(self, state: PyTree, is_preview: bool = False) -> Any:
        """The result, or the method's cheaper `preview`, in ordinary arrays of this process."""
        kind = type(self.method)
        function = getattr(kind, "preview", kind.result) if is_preview else kind.result
        return devices.collect(self._compiled(function, state), self.mesh)

    def with_status(self, result: Any, status: Status) -> Any:
        """Mark the result of a run that was cut short. A failure outranks a spent budget."""
        if status == Status.BUDGET_SPENT and int(result.status) >= Status.DIVERGED:
            return result
        changed: Any = Run._replace if isinstance(result, Run) else replace
        return changed(result, status=jax.device_put(np.int32(status)))

    def warnings(self, state: PyTree, result: Result) -> list[str]:
        """The method's messages about a finished run, beyond its status."""
        has_any = hasattr(self.method, "warnings")
        return self.method.warnings(self._compiled, state, result) if has_any else []

    def failure(self, result: Result) -> list[str]:
        """The message of a run that failed, or whose result is in doubt. An infeasible one has
        `warnings` with details."""
        if checks.traced(result.status):
            return []
        status = int(result.status)
        is_in_doubt = status in (Status.MAYBE_LOCAL, Status.BLURRED)
        return [result.message] * (is_in_doubt or Status.DIVERGED <= status < Status.INFEASIBLE)


def as_words(key: Array) -> Array:
    """A user's key, checked, as plain integers."""
    random.check_key(key)
    return jax.device_put(random.words(key))


def _splits_rows(method: Method) -> bool:
    """Whether a mesh's devices share rows or draws, and not a front's points."""
    return method.traits.finds == "set" or costs.splits_rows(method.evaluator)


@partial(programs.jit, static=1)
def _on_one_point(function: Callable[..., T], method: Method, *args: PyTree) -> T:
    return function(devices.unpadded(method), *args)


@partial(programs.jit, static=1)
def _inline(function: Callable[..., T], method: Any, *args: PyTree) -> T:
    """`function(method, *args)` within the caller's program. Any data is split among the devices
    again, since the caller's `jit` has forgotten how it was."""
    mesh = method.evaluator.mesh
    method = replace(method, evaluator=method.evaluator.on_mesh(mesh))
    return devices.on_each(function, None if _splits_rows(method) else mesh)(method, *args)
