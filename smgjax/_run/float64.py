"""Search again in float64 where float32 blurs the front, with no change to JAX's settings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.experimental
import numpy as np

from smgjax._front import Front
from smgjax._problem.problem import Problem
from smgjax._problem.snapshot import Snapshot, is_snapshot, snapshots_in
from smgjax._problem.sources import Sampler
from smgjax._run.solver import Solver

Outcome = tuple[Front, list[str]]  # and its warnings

_switches: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # moved in jax 0.8


def _can_widen(problem: Problem) -> bool:
    """Whether tracing its functions again gives the same problem. A key gives other random numbers
    in float64."""
    functions = snapshots_in(problem)
    is_random = any("random_bits" in function.program.text for function in functions)
    if is_random or isinstance(problem.source, Sampler) or problem.lower.dtype != np.float32:
        return False
    return all(function.is_current() for function in functions)


def _widened(leaf: Any) -> Any:
    if isinstance(leaf, Snapshot):
        return leaf.for_types(_widened)
    if leaf.dtype != np.float32:
        return leaf
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(leaf.shape, np.float64)
    return jax.device_put(np.asarray(leaf, np.float64))


def again(
    blurred: Front,
    problem: Problem,
    factory: Callable[[Problem], Solver],
    solve: Callable[[Solver], Outcome],
) -> Outcome | None:
    """`solve(factory(problem))` in float64, or `None` if the user's functions cannot be had so.
    The front's floats are NumPy arrays, which keep their precision outside JAX's 64-bit mode, and
    its counts include those of the `blurred` one."""
    if not _can_widen(problem):
        return None
    with _switches.enable_x64(True):
        try:
            algorithm = factory(jax.tree.map(_widened, problem, is_leaf=is_snapshot)).ready(None)
        except Exception:  # the user's code insists on float32, or float64 does not fit
            return None
        front, messages = solve(algorithm)
    front = jax.tree.map(lambda a: np.asarray(a) if a.dtype == np.float64 else a, front)
    counts = {
        name: getattr(front, name) + getattr(blurred, name)
        for name in ("iterations", "evaluations", "gradients")
    }
    return replace(front, **counts), messages
