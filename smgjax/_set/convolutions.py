"""On a CPU, XLA's code for the gradient of a convolution is several times slower inside a loop.

So for such objectives the host runs `pareto_set` under `jax.disable_jit`, which makes its `lax`
loops Python's, and the functions that are marked `compiled` are each a program of their own. For
all other objectives the mark does nothing.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

from smgjax._host import backend, stages
from smgjax._host.backend import Effort
from smgjax._problem import costs
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sources import Source

F = TypeVar("F", bound=Callable[..., Any])


def are_slow_in_loops(source: Source) -> bool:
    return backend.platform() == "cpu" and any(
        program.work.convolves for program in source.programs
    )


def compiled(function: F) -> F:
    """If it calls the objectives, its first argument is their `Evaluator`."""

    @wraps(function)
    def run(*args: Any) -> Any:
        if not stages.is_on_host():
            return function(*args)
        effort = costs.effort(args[0].source) if isinstance(args[0], Evaluator) else Effort.LEAST
        with jax.disable_jit(False):
            return stages.call(function, *args, effort=effort)

    return cast(F, run)
