"""What the library's algorithms have in common: the four public methods, and what `run` needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
from jax import Array
from jax.sharding import Mesh

from smgjax._host.stages import STATIC
from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """The problem and the options as the user gave them, by which a checkpoint knows its run.
    Each option is under the name that a refusal gives it."""

    problem: Problem
    numbers: dict[str, Any]
    words: tuple[tuple[str, str | None], ...] = field(metadata=STATIC)

    @staticmethod
    def of(problem: Problem, options: dict[str, Any]) -> "Request":
        words = {name: a for name, a in options.items() if a is None or isinstance(a, str)}
        numbers = {name: a for name, a in options.items() if name not in words}
        return Request(problem, numbers, tuple(words.items()))


@dataclass(frozen=True, eq=False)
class BuiltIn:
    """An algorithm as a pytree. Its kinds move a point, keep a list, or learn a set."""

    evaluator: Evaluator
    request: Request | None
    is_one_program = False  # whether a plain call compiles as a whole, and not stage by stage
    values_anew = False  # whether even a `preview` has to evaluate its points
    is_differentiable = False  # whether its result is a true front, as the envelope theorem needs

    def init(self, key: Array) -> Any:
        """The state before the first step."""
        return self.execute(type(self).first_state, self.seed_words(key))

    def step(self, state: Any) -> tuple[Any, Any]:
        """The next state, and what the step did. A state that is `done` stays as it is."""
        return self.execute(type(self).step_unless_done, state)

    def done(self, state: Any) -> Array:
        """Whether the run has ended. `state.status` says why."""
        return state.status != Status.RUNNING

    def result(self, state: Any) -> Any:
        """A `Front`, a `ParetoSet`, or the last point and the history. Any state has one."""
        return self.execute(type(self).outcome, state)

    def __repr__(self) -> str:
        return f"<smgjax algorithm {type(self).__name__}: init, step, done, result>"

    def seed_words(self, key: Any) -> Array:
        random.check_key(key)
        return jax.device_put(random.words(key))

    def on_mesh(self, mesh: Mesh | None) -> Self:
        return replace(self, evaluator=self.evaluator.on_mesh(mesh))

    def execute(self, method: Callable[..., Any], *args: Any) -> Any:
        """`method(self, *args)`, compiled. The methods below are called through it."""
        raise NotImplementedError

    def from_host(self, method: Callable[..., Any], *args: Any) -> Any:
        """The same, for a caller who knows that nothing is being traced: to ask takes time."""
        return self.execute(method, *args)

    def compiling_ahead(self, key: Array) -> AbstractContextManager[None]:
        """Around a run from the host."""
        return nullcontext()

    @property
    def evaluation_bytes(self) -> int:
        return self.evaluator.point_bytes

    def values_at(self, x: Array) -> Array:
        """By which a checkpoint knows the objectives."""
        return self.evaluator.values(x)

    def first_state(self, key: Array) -> Any:
        raise NotImplementedError

    def step_unless_done(self, state: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def outcome(self, state: Any) -> Any:
        raise NotImplementedError
