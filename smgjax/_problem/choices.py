"""Variables that take only some values: whole numbers, the sizes of a catalogue, or categories.

A search holds the values themselves in its vector of variables. A *position* is a value's place
among those that its variable allows, in rising order; a category's value is its position.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from smgjax._maths import settings
from smgjax._maths.checks import array_module
from smgjax._types import PyTree

SHORT_TABLE = 64  # values: up to here, comparing with all of them is quicker than bisection

AnyArray = Array | np.ndarray  # NumPy does the work unless something is traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Steps:
    """A `range` whose numbers are arrays."""

    start: Any
    step: Any
    count: int = field(metadata={"static": True})

    def __len__(self) -> int:
        return self.count


class Catalogue(NamedTuple):
    """The values that some variables allow."""

    columns: tuple[int, ...]  # of those variables, in the vector of all
    values: Any  # a `range` or a tuple of numbers, in rising order
    labels: tuple[str, ...] | None = None  # of categories
    is_flag: bool = False  # whether the values are False and True

    @property
    def is_whole(self) -> bool:
        return isinstance(self.values, range) or all(float(a).is_integer() for a in self.values)

    def nearest(self, x: AnyArray) -> AnyArray:
        """The position of the allowed value nearest to each entry of `x`, which must be finite."""
        xp, values = array_module(x), self.values
        if isinstance(values, range | _Steps):
            position = xp.rint((x - values.start) / values.step)
            return position.clip(0, len(values) - 1).astype(np.int32)
        halves = self._table(x.dtype) / 2
        middles = halves[:-1] + halves[1:]
        if len(values) <= SHORT_TABLE:
            return xp.sum(x[..., None] > middles, axis=-1, dtype=np.int32)
        return xp.searchsorted(middles, x).astype(np.int32)

    def at(self, position: AnyArray, dtype: DTypeLike) -> Any:
        """The allowed values at these positions."""
        if isinstance(self.values, range | _Steps):
            return (self.values.start + self.values.step * position).astype(dtype)
        return array_module(position).asarray(self._table(dtype))[position]

    def _table(self, dtype: DTypeLike) -> AnyArray:
        values = self.values
        return values.astype(dtype) if isinstance(values, Array) else np.array(values, dtype)


@jax.tree_util.register_static
class Choices(NamedTuple):
    """All the catalogues of a problem. It holds no arrays, so it is a static part of a pytree.

    Its methods take one vector of variables, which may have padding at its end.
    """

    catalogues: tuple[Catalogue, ...]
    variables: int  # in the problem, with or without choices

    @property
    def is_private(self) -> bool:
        """A program that has these compiled in holds the user's values: see `_host/cache.py`."""
        return True

    def anonymous(self, dtype: DTypeLike) -> "Choices":
        """The same choices with no names, and with their values as leaves of type `dtype`. Stages
        that take these serve all catalogues of the same lengths, and may be kept on disk."""

        def of(each: Catalogue) -> Catalogue:
            if isinstance(given := each.values, range):
                step = given.step if len(given) > 1 else 1  # or it might not fit in 32 bits
                values: Any = _Steps(np.int32(given.start), np.int32(step), len(given))
            else:
                values = np.array(given, dtype)
            return each._replace(values=jax.device_put(values), labels=each.labels and ("",))

        return _Anonymous(tuple(map(of, self.catalogues)), self.variables)

    @property
    def columns(self) -> np.ndarray:
        """The indices of the variables that have choices, catalogue by catalogue."""
        return np.array([column for each in self.catalogues for column in each.columns])

    @property
    def counts(self) -> np.ndarray:
        """How many values each of the `columns` allows."""
        return np.array([len(each.values) for each in self.catalogues for _ in each.columns])

    @property
    def are_categories(self) -> np.ndarray:
        return np.array([bool(each.labels) for each in self.catalogues for _ in each.columns])

    @property
    def are_flags(self) -> np.ndarray:
        return np.array([each.is_flag for each in self.catalogues for _ in each.columns])

    @property
    def are_all(self) -> bool:
        """Whether no variable is continuous."""
        return len(self.columns) == self.variables

    @property
    def designs(self) -> int:
        """The number of combinations of allowed values."""
        return math.prod(self.counts.tolist())

    def mask(self, n: int) -> np.ndarray:
        """Which of n variables have choices."""
        return np.isin(np.arange(n), self.columns)

    def catalogue_of(self, column: int) -> Catalogue | None:
        return next((each for each in self.catalogues if column in each.columns), None)

    def positions(self, x: AnyArray) -> Any:
        """For each of the `columns`, the position of the allowed value nearest to `x`."""
        xp = array_module(x)
        x = xp.nan_to_num(x)
        return xp.concatenate([each.nearest(x[np.array(each.columns)]) for each in self.catalogues])

    def with_positions(self, x: AnyArray, positions: AnyArray) -> Any:
        """`x` with its `columns` set to the allowed values at these positions."""
        xp = array_module((x, positions))
        ends = np.cumsum([len(each.columns) for each in self.catalogues])
        parts = zip(self.catalogues, xp.split(positions, ends[:-1]), strict=True)
        values = xp.concatenate([each.at(part, x.dtype) for each, part in parts])
        place = np.zeros(len(x), int)
        place[self.columns] = np.arange(len(values))
        return xp.where(self.mask(len(x)), values[place], x)

    def snapped(self, x: AnyArray) -> Any:
        """`x` with each of its `columns` set to the nearest allowed value. NaN counts as zero."""
        return self.with_positions(x, self.positions(x))

    def rounded(self, x: Array, draws: Array) -> Array:
        """Round each of the `columns` up or down at random, more likely to the nearer value, by its
        uniform draw in `draws`. A point between two designs then takes some choices from each."""
        near, columns = self.positions(x), self.columns
        nearest = self.with_positions(x, near)
        off = (x - nearest)[columns]
        far = (near + jnp.where(off > 0, 1, -1)).clip(0, (self.counts - 1).astype(np.int32))
        gap = (self.with_positions(x, far) - nearest)[columns]
        return self.with_positions(x, jnp.where(draws * abs(gap) < abs(off), far, near))

    def for_objectives(self, x: Array, lower: Array, upper: Array) -> Array:
        """Clip the `columns` of `x` to the bounds and snap them, with the identity as derivative.
        So the objectives' gradients are those at the allowed values."""
        x = jnp.asarray(x)
        x = jnp.where(self.mask(len(x)) & ~jnp.isfinite(x), 0, x)
        fixed = jax.lax.stop_gradient(x)
        snapped = self.snapped(jnp.clip(fixed, lower, upper))
        return jnp.where(self.mask(len(x)), snapped + (x - fixed), x)

    @settings.own()
    def narrowed(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Move the bounds inwards to the least and the greatest allowed value within them. Where
        there is none, the lower bound is NaN. The bounds of categories and flags are ignored."""
        xp, columns = array_module((lower, upper)), self.columns
        is_free = np.isin(np.arange(len(lower)), columns[self.are_categories | self.are_flags])
        lower, upper = xp.where(is_free, -xp.inf, lower), xp.where(is_free, xp.inf, upper)
        with np.errstate(over="ignore"):
            first = self.positions(lower) + (self.snapped(lower) < lower)[columns]
            last = self.positions(upper) - (self.snapped(upper) > upper)[columns]
        most = (self.counts - 1).astype(np.int32)
        low = self.with_positions(lower, xp.minimum(first, most))
        high = self.with_positions(upper, xp.maximum(last, 0))
        return xp.where((low < lower) | (low > upper), xp.nan, low), high

    def numbered(self, x: PyTree) -> PyTree:
        """A user's point, with positions in place of the names of categories."""
        leaves, structure = jax.tree.flatten(x)
        if not self.are_categories.any():
            return x
        columns = np.cumsum([0, *map(np.size, leaves)]).tolist()
        for i, leaf in enumerate(leaves):
            if isinstance(leaf, str):
                labels = getattr(self.catalogue_of(columns[i]), "labels", None) or ()
                if leaf not in labels:
                    raise ValueError(f"{leaf!r} is not among its variable's choices, {labels}.")
                leaves[i] = labels.index(leaf)
        return jax.tree.unflatten(structure, leaves)

    def shown(self, column: int, x: np.ndarray) -> np.ndarray:
        """A variable's values as the user wrote them: names, integers, or floats in full."""
        if (catalogue := self.catalogue_of(column)) is None:
            return x
        position = catalogue.nearest(x.astype(float))
        if catalogue.labels:
            return np.array(catalogue.labels, object)[position]
        kind = bool if catalogue.is_flag else np.int64 if catalogue.is_whole else float
        return catalogue.at(position.astype(np.int64), kind)

    def as_stored(self) -> dict[str, Any]:
        """The choices as a dict for saving, in the format of docs/formats.md."""

        def stored(each: Catalogue) -> dict[str, Any]:
            values, is_range = each.values, isinstance(each.values, range)
            numbers = (values.start, values.stop, values.step) if is_range else values
            kind = "range" if is_range else "values"
            return {
                "columns": np.array(each.columns),
                kind: np.array(numbers),
                "labels": each.labels,
            }

        return {"variables": self.variables, "catalogues": list(map(stored, self.catalogues))}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Choices":
        def catalogue(each: dict[str, Any]) -> Catalogue:
            numbers = each["range" if "range" in each else "values"].tolist()
            values = range(*numbers) if "range" in each else tuple(numbers)
            is_flag = isinstance(numbers[0], bool)
            return Catalogue(tuple(each["columns"].tolist()), values, each["labels"], is_flag)

        return Choices(tuple(map(catalogue, stored["catalogues"])), int(stored["variables"]))


@jax.tree_util.register_pytree_node_class
class _Anonymous(Choices):
    """What `Choices.anonymous` returns: a pytree whose leaves are the allowed values."""

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, int]]:
        outlines = tuple(each._replace(values=None) for each in self.catalogues)
        return [each.values for each in self.catalogues], (outlines, self.variables)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, int], values: list[Any]) -> "_Anonymous":
        pairs = zip(static[0], values, strict=True)
        return cls(tuple(outline._replace(values=each) for outline, each in pairs), static[1])


def is_discrete(choices: Choices | None) -> bool:
    """Whether a problem with these choices has no continuous variable."""
    return choices is not None and choices.are_all
