"""A front's rows, and its columns by name, for tables and reports."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import checks
from smgjax._problem import variables
from smgjax._problem.choices import Choices


def objective_names(names: Sequence[str] | None, count: int) -> list[str]:
    return list(names or (f"f{i + 1}" for i in range(count)))


def _scalars(x: Any) -> Iterator[tuple[str, np.ndarray]]:
    for path, leaf in jax.tree.leaves_with_path(variables.alone(x)):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            stem = f"x.{stem}" if path else "x"
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[1:]):
            place = f"[{','.join(map(str, index))}]" if index else ""
            yield stem + place, array[:, *index]


def variable_columns(x: Any, choices: Choices | None) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar variable's values in some stacked points, under a name such as `x[2]`, `depth` or
    `layer.w[0,1]`."""
    for column, (name, values) in enumerate(_scalars(x)):
        yield name, values if choices is None else choices.shown(column, values)


def row(array: Any, index: Any) -> Any:
    """`array[index]`, by way of NumPy where it can be, since JAX would compile the indexing."""
    if checks.traced((array, index)) or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.asarray(array)[index]
    return jax.device_put(np.asarray(array)[index]) if isinstance(array, Array) else array[index]
