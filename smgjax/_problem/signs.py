"""Objectives to maximise. Every method minimises their negatives, and the user sees them as given.

`maximize` is always a tuple of the objectives' indices, in order.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from smgjax._types import Float


def indices(given: Any, names: Sequence[str] | None, count: int | None = None) -> tuple[int, ...]:
    """The sorted indices of the objectives in `given`: a name or an index, several, or `None`."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    listed = [] if given is None else list(given) if is_many else [given]
    return tuple(sorted({index_of("maximize", each, names, count) for each in listed}))


def index_of(what: str, given: object, names: Sequence[str] | None, count: int | None) -> int:
    """The index of an objective given by name or by index. `what` names the option in an error."""
    if isinstance(given, str) and names is not None and given in names:
        return names.index(given)
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        if count is not None and -count <= int(given) < count:
            return int(given) % count
        if count is None and int(given) >= 0:
            return int(given)
    by_name = "return them as a dict to name them" if names is None else f"or among {list(names)}"
    by_index = "an index" if count is None else f"an index below {count}"
    raise ValueError(f"{what} has {given!r}, which is no objective: give {by_index} ({by_name}).")


def flipped(f: Any, maximize: tuple[int, ...], axis: int = -1) -> Any:
    """Negate the maximised objectives in `f`: from the user's signs to those minimised, or back."""
    if not maximize or f is None:
        return f
    shape = [1] * f.ndim
    shape[axis] = -1
    is_maximised = np.isin(np.arange(f.shape[axis]), maximize).reshape(shape)
    return (np if isinstance(f, np.ndarray) else jnp).where(is_maximised, -f, f)


def upper_limits(limits: Sequence[Float | None], maximize: tuple[int, ...]) -> list[Float]:
    """Upper limits on the minimised objectives, from the worst value that the user accepts for
    each. `None` becomes infinity."""
    each = enumerate(limits)
    return [np.inf if a is None else -1.0 * a if i in maximize else a for i, a in each]
