"""Names for what the library's functions take, where `Array` alone does not say it."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

PyTree: TypeAlias = Any  # arrays in any nest of containers, such as a model's variables
Seed: TypeAlias = Array  # a JAX key as plain integers, shape (2,): see `_maths/random.py`

# A scalar that is traced within a program, and may be Python's own outside one.
Bool: TypeAlias = Array | bool
Int: TypeAlias = Array | int
Float: TypeAlias = Array | float

StepSize: TypeAlias = float | Callable[..., Any]  # a constant, or an optax schedule
