"""A user's algorithm, of which only the four functions are known, as `run` sees one of ours."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from smgjax._maths.status import Status
from smgjax._run.solver import Traits
from smgjax._types import PyTree


class Own:
    """Answers what `loop.py` asks of a `Solver`, for one run. The result is the user's own, so it
    gets no status and no warning of failure."""

    traits, unit, length, mesh, request = Traits("point"), "step", None, None, None

    def __init__(self, algorithm: Any) -> None:
        methods = "init", "step", "done", "result"
        if missing := [name for name in methods if not callable(getattr(algorithm, name, None))]:
            raise TypeError(
                "run takes an algorithm, such as smgjax.algorithms.smg(problem), or any object "
                f"with init, step, done and result. This {type(algorithm).__name__} has no "
                f"{missing[0]}."
            )
        self.init, self.done, self.result = algorithm.init, algorithm.done, algorithm.result
        self._algorithm, self._steps_taken = algorithm, 0
        self._next_state = jax.jit(lambda state: self.step(state)[0])

    def step(self, state: PyTree) -> tuple[PyTree, PyTree]:
        pair = self._algorithm.step(state)
        if type(pair) is not tuple or len(pair) != 2:
            raise TypeError("An algorithm's step must return a pair: (state, info).")
        return pair

    def advance(self, state: PyTree, count: int | None) -> PyTree:
        """All the steps, with no `count`. Otherwise just one, since a callback sees every step."""
        if count is None:
            return lax.while_loop(lambda s: jnp.logical_not(self.done(s)), self._next_state, state)
        self._steps_taken += 1
        return self._next_state(state)

    def ready(self, mesh: Mesh | None) -> "Own":
        if mesh is not None:
            raise ValueError(
                "mesh needs one of smgjax's own algorithms, whose problem and state it knows. "
                "Leave it out, or give your parts to one of smgjax.algorithms."
            )
        return self

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self, *args)

    def compiling_ahead(self, state: PyTree) -> AbstractContextManager[None]:
        return nullcontext()

    def first_state(self, key: Array) -> PyTree:
        return self.init(key)

    def position(self, state: PyTree) -> int:
        return self._steps_taken

    def is_running(self, state: PyTree) -> bool:
        return not self.done(state)

    def shown(self, state: PyTree, is_preview: bool = False) -> Any:
        return self.result(state)

    def for_user(self, result: Any) -> Any:
        return result

    def with_status(self, result: Any, status: Status) -> Any:
        return result

    def warnings(self, state: PyTree, result: Any) -> list[str]:
        return []

    def failure(self, result: Any) -> list[str]:
        return []
