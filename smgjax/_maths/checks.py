"""Checks of arguments, made before anything compiles. Traced values pass unseen."""

import numbers
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np


def traced(tree: object) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing(*args: object) -> bool:
    """Whether an argument is traced, or the caller is under `jit`, where any new array is."""
    return traced((args, jax.device_put(np.int32(0))))


def array_module(tree: object) -> ModuleType:
    """NumPy, unless something is traced: outside `jit`, JAX compiles each operation on its own."""
    return jnp if traced(tree) else np


def whole(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """`value` as a Python integer from `least` to `most`."""
    if traced(value):
        raise TypeError(f"{name} fixes a shape: under jax.jit, make it a static argument.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is limited to {most:,}, and {value!r} was given. Lower it.")
    return int(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Raise unless every entry of `value` is finite and above zero."""
    if traced(value):
        return
    array = np.asarray(value)
    numeric = array.dtype.kind in "iuf"
    if not (numeric and np.all(np.isfinite(array) & (array >= 0 if or_zero else array > 0))):
        kind = "zero or positive" if or_zero else "positive"
        shown = f", not {value!r}" if array.size == 1 else " throughout"
        raise ValueError(f"{name} must be finite and {kind}{shown}.")
