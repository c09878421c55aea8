"""The JAX settings under which the library's own arithmetic is traced. None outlasts the trace."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax


def precision() -> str:
    """The precision of products that the user has chosen, or else the highest."""
    return jax.default_matmul_precision.value or "highest"


def full_precision() -> AbstractContextManager[None]:
    """Products in the precision of their type, unless the user has chosen a precision.

    A GPU otherwise rounds float32 factors to 10 bits, and a TPU to 7. Neighbours on a front differ
    by less, so dominated points would stay, and a change in gradient would be mostly rounding.
    """
    return jax.default_matmul_precision(precision())


@contextmanager
def own() -> Iterator[None]:
    """Full precision, and NumPy's broadcasting, whatever strictness the caller's code asks for.

    The user's objectives are traced before this, when a `Problem` is built, so they stay strict.
    """
    with full_precision(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` under the library's `own` settings."""
    return jax.jit(own()(function), **options)
