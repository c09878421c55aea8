"""Read a user's `choices=`, and fit `x0` and the bounds to them."""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._maths import checks, settings
from smgjax._problem import inputs, variables
from smgjax._problem.choices import Catalogue, Choices
from smgjax._types import PyTree

T = TypeVar("T")

MOST_LISTED = 100_000  # values in one list of choices, which is compiled into the search
_comparing = threading.RLock()


def _placed(x0: PyTree) -> Iterator[tuple[tuple[Hashable, ...], np.ndarray]]:
    """For each array of variables, the keys that lead to it, and its columns in its own shape."""
    first = 0
    for path, leaf in jax.tree.leaves_with_path(variables.alone(x0)):
        steps = tuple(getattr(k, "key", getattr(k, "idx", getattr(k, "name", None))) for k in path)
        yield steps, np.arange(first, first + leaf.size).reshape(leaf.shape)
        first += leaf.size


def _columns(key: Hashable, x0: PyTree) -> list[int]:
    """The columns that a key of `choices` names. It leads to a part of x0, and may go on with
    indices into an array."""
    steps, found = key if isinstance(key, tuple) else (key,), []
    for path, columns in _placed(x0):
        if path[: len(steps)] == steps[: len(path)]:
            with suppress(IndexError):
                found += np.ravel(np.atleast_1d(columns)[steps[len(path) :]]).tolist()
    if not found:
        raise ValueError(
            f"choices names {key!r}, which is not in x0: that has shapes {variables.shapes(x0)}. "
            "Give a key of a dict, an index of an array, or a tuple of these that leads inwards. "
            "In a model, only floats are variables."
        )
    return found


def _listed(key: Hashable, given: Any) -> list[Any]:
    """The entries given for one key; none if it is no collection."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    entries = np.asarray(given).tolist() if isinstance(given, Array) and given.ndim else given
    listed = list(islice(entries, MOST_LISTED + 1)) if is_many else []
    if len(listed) > MOST_LISTED:
        raise ValueError(
            f"choices[{key!r}] lists more than {MOST_LISTED:,} values. Give a range, which may be "
            "longer, and scale it or index a table with it in the objectives."
        )
    return listed


def _labels(key: Hashable, given: Any, names: list[str]) -> tuple[str, ...]:
    """The names of a category. The functions get their positions, so those must be beyond doubt."""
    if isinstance(given, set | frozenset):
        raise TypeError(f"choices[{key!r}] is a set, whose names have no positions: give a list.")
    labels = tuple(map(str, names))
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"choices[{key!r}] has {Counter(labels).most_common(1)[0][0]!r} more than once. The "
            "functions get a name's position, so give each entry a name of its own, or "
            f"range({len(labels)}) in place of the names."
        )
    return labels


def _allowed(key: Hashable, given: Any, dtype: np.dtype) -> tuple[Any, ...]:
    """Check the values given for one key, and return the `Catalogue` fields after `columns`."""
    if checks.traced(given):
        raise TypeError(f"choices[{key!r}] is traced: give a range, a list or a NumPy array.")
    if isinstance(given, range) and given:
        values: Any = given[:: 1 if given.step > 0 else -1]
        largest = max(abs(values[0]), abs(values[-1]), values[-1] - values[0])
        are_exact = largest <= min(int(2 / np.finfo(dtype).eps), np.iinfo(np.int32).max)
    else:
        listed = _listed(key, given)
        if listed and all(isinstance(each, str) for each in listed):
            return range(len(listed)), _labels(key, given, listed)
        numbers = np.array(listed)
        are_numbers = numbers.ndim == 1 and numbers.dtype.kind in "biuf"
        if not (listed and are_numbers and np.isfinite(numbers).all()):
            raise ValueError(
                f"choices[{key!r}] must be a range, or a list of finite numbers or of names, and "
                "not empty. For the rows of a table, give their names or range(len(table))."
            )
        if numbers.dtype == bool:
            return tuple(np.unique(numbers).tolist()), None, True
        values = tuple(np.unique(numbers.astype(float)).tolist())
        are_exact = len(np.unique(np.array(values, dtype))) == len(values)
    if not are_exact:
        raise ValueError(
            f"{np.dtype(dtype).name} cannot tell the values of choices[{key!r}] apart. Choose "
            "among fewer or smaller numbers and scale them in the objectives, or use float64."
        )
    return values, None


def _choices(given: Mapping[Any, Any], x0: PyTree) -> Choices:
    leaves = variables.leaves(x0)
    # Variables that allow the same values share a catalogue, and are snapped together.
    by_values: dict[tuple[Any, ...], list[int]] = {}
    for key, values in given.items():
        by_values.setdefault(_allowed(key, values, leaves[0].dtype), []).extend(_columns(key, x0))
    catalogues = tuple(Catalogue(tuple(columns), *each) for each, columns in by_values.items())
    choices = Choices(catalogues, sum(leaf.size for leaf in leaves))
    if len(set(choices.columns)) < len(choices.columns):
        raise ValueError(f"Two of the keys {list(given)} of choices name the same variable.")
    return choices


def _warn_of_integers(given: PyTree, choices: Choices | None) -> None:
    chosen: Any = [] if choices is None else choices.columns
    arrays = variables.leaves(given)
    integers = [
        "x0" + "".join(f"[{step!r}]" for step in path)
        for leaf, (path, columns) in zip(arrays, _placed(given), strict=True)
        if not jnp.issubdtype(leaf.dtype, jnp.inexact) and not np.isin(columns, chosen).all()
    ]
    if integers:
        warnings.warn(
            f"There are integers with no choices in {', '.join(integers)}, and they will be "
            "treated as continuous. For whole numbers give choices=, such as "
            "{'teeth': range(12, 61)}. Otherwise write them as floats, and this warning goes.",
            stacklevel=6,
        )


@settings.own()
def start(x0: PyTree, given: object) -> tuple[PyTree, Choices | None]:
    """Read the user's `x0` and `choices`. Returns x0 as `inputs.start` does, moved to the nearest
    allowed values, and the `Choices`, or `None` if there are none."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("choices must be a dict, such as {'teeth': range(12, 61)} or {0: [4, 6]}.")
    choices, with_names = None, x0
    if given:
        x0 = jax.tree.map(lambda leaf: 0 if isinstance(leaf, str) else leaf, x0)
        choices = _choices(given, inputs.start(x0))
        x0 = choices.numbered(with_names)
    if any(isinstance(leaf, str) for leaf in variables.leaves(x0)):
        raise ValueError("x0 holds a string: give the names of its categories in choices.")
    floats = inputs.start(x0, stacklevel=7)
    if not all(map(_is_floating, variables.leaves(x0))):
        _warn_of_integers(inputs.point(x0), choices)
    if choices is None:
        return floats, None
    leaves, xp = variables.leaves(floats), checks.array_module(floats)
    flat = choices.snapped(xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in leaves]))
    parts = variables.split(flat, leaves)
    return variables.with_leaves(floats, list(map(inputs.as_array, parts))), choices


def _is_floating(leaf: object) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.inexact)


def completed(pair: Any, x0: PyTree, given: Mapping[Any, Any] | None) -> Any:
    """Fill in a box `(lower, upper)` whose dicts leave out variables that have choices: those get
    infinite bounds. `given` is the user's `choices`."""
    if not (given and isinstance(x0, dict) and isinstance(pair, tuple | list) and len(pair) == 2):
        return pair

    def side(entries: PyTree, missing: float) -> PyTree:
        if not isinstance(entries, dict):
            return entries
        return entries | {key: missing for key in x0 if key in given and entries.get(key) is None}

    return side(pair[0], -np.inf), side(pair[1], np.inf)


def narrowed(choices: Choices | None, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, moved inwards to allowed values. Raises if they leave a variable none."""
    if choices is None:
        return lower, upper
    low, high = choices.narrowed(lower, upper)
    for i in [] if checks.traced(low) else np.flatnonzero(np.isnan(low))[:1]:
        raise ValueError(
            f"None of the choices of variable {i} lies within its bounds, {lower[i]:g} to "
            f"{upper[i]:g}. Give bounds for each variable: a dict may leave out those with "
            "choices, and an array may have infinities there."
        )
    return inputs.as_array(low, lower.dtype), inputs.as_array(high, lower.dtype)


@contextmanager
def refusing_names(choices: Choices | None) -> Iterator[None]:
    """While this thread traces the user's functions, comparing an array with a category's name
    raises. They get its position, and JAX would answer `x["metal"] == "steel"` with False.

    The operators are replaced on JAX's tracers, since a jitted helper would unwrap any stand-in.
    """
    catalogues = [each.labels for each in choices.catalogues if each.labels] if choices else []
    if not catalogues:
        yield
        return
    thread, tracer = threading.get_ident(), jax.core.Tracer

    def checked(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        def comparison(array: Any, other: Any) -> Any:
            if isinstance(other, str) and threading.get_ident() == thread:
                for labels in (each for each in catalogues if str(other) in each):
                    raise TypeError(
                        f"A function compares a variable with {other!r}, but it gets a category as "
                        f"its position in choices, which is {labels.index(str(other))} for that "
                        f"name. Compare with names.index({other!r}), or index an array with it."
                    )
            return compare(array, other)

        return comparison

    with _comparing:
        operators = {name: getattr(tracer, name) for name in ("__eq__", "__ne__")}
        try:
            for name, compare in operators.items():
                setattr(tracer, name, checked(compare))
            yield
        finally:
            for name, compare in operators.items():
                setattr(tracer, name, compare)


def with_indices(build: Callable[[PyTree], T], x0: PyTree, choices: Choices | None) -> T:
    """`build(x0)`, which traces the user's functions, with integers for the variables that need
    them: categories, and whole numbers that the functions cannot take as floats, such as indices.
    Other whole numbers stay floats. They then have gradients, and their powers cannot overflow.
    Flags are booleans."""
    if choices is None:
        return build(x0)

    def arrays_within(columns: Sequence[int] | np.ndarray) -> set[int]:
        return {i for i, (_, own) in enumerate(_placed(x0)) if np.isin(own, columns).all()}

    def built(integers: set[int]) -> T:
        kinds = dict.fromkeys(integers, "int32") | dict.fromkeys(flags, "bool")
        typed = [inputs.as_array(a, kinds.get(i)) for i, a in enumerate(variables.leaves(x0))]
        return build(variables.with_leaves(x0, typed))

    def attempt(integers: set[int]) -> list[T]:
        with suppress(Exception):
            return [built(integers)]
        return []

    categories = arrays_within(choices.columns[choices.are_categories])
    flags = arrays_within(choices.columns[choices.are_flags])
    whole = arrays_within([i for c in choices.catalogues if c.is_whole for i in c.columns]) - flags
    optional = sorted(whole - categories)
    for integers in (categories, *(categories | {array} for array in optional)):
        if found := attempt(integers):
            return found[0]
    if not (found := attempt(whole)):
        return built(categories)  # which raises the user's own error
    for array in optional:
        if fewer := attempt(whole - {array}):
            found, whole = fewer, whole - {array}
    return found[0]
