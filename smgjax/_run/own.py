"""Run an algorithm of the user's own, of which only the four methods are known."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._host import pace
from smgjax._run.watch import progress_bar


def check_own(algorithm: Any, **options: Any) -> None:
    methods = "init", "step", "done", "result"
    if missing := [name for name in methods if not callable(getattr(algorithm, name, None))]:
        raise TypeError(
            "run takes an algorithm, such as smgjax.algorithms.smg(problem), or any object with "
            f"init, step, done and result. This {type(algorithm).__name__} has no {missing[0]}."
        )
    if given := [name for name, option in options.items() if option is not None]:
        raise ValueError(
            f"{given[0]} needs one of smgjax's own algorithms, whose problem and state it knows. "
            "Leave it out, or give your parts to one of smgjax.algorithms."
        )


def stepped(algorithm: Any, state: Any) -> tuple[Any, Any]:
    pair = algorithm.step(state)
    if type(pair) is not tuple or len(pair) != 2:
        raise TypeError("An algorithm's step must return a pair: (state, info).")
    return pair


def run(
    algorithm: Any, key: Array, progress: bool, callback: Any, max_seconds: float | None
) -> tuple[Any, bool]:
    """The result, and whether the time ran out. If it is watched, each step is a call from the
    host."""

    def step(state: Any) -> Any:
        return stepped(algorithm, state)[0]

    started, state = pace.now(), algorithm.init(key)
    if not progress and callback is None and max_seconds is None:
        state = lax.while_loop(lambda state: jnp.logical_not(algorithm.done(state)), step, state)
        return algorithm.result(state), False
    count, step = 0, jax.jit(step)
    with progress_bar(None, "step", progress) as show_progress:
        while not algorithm.done(state):
            if count and max_seconds is not None and pace.now() - started >= max_seconds:
                return algorithm.result(state), True
            count, state = count + 1, step(state)
            show_progress(count, state)
            if callback is not None and callback(algorithm.result(state)):
                break
    return algorithm.result(state), False
