"""Match objectives, variables and categories by name, where two fronts meet or a front a problem.

Equal names are matched in any order, and names that differ are refused. Objectives that have no
names go by position.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import jax
import numpy as np

from smgjax._maths.checks import array_module
from smgjax._problem.choices import AnyArray, Choices
from smgjax._types import PyTree


def order(given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """The place in `given` of each name in `wanted`, or `None` if the names differ."""
    if list(given) == list(wanted):
        return list(range(len(given)))
    places = {name: i for i, name in enumerate(given)}
    are_same = places.keys() == set(wanted) and len(places) == len(given) == len(wanted)
    return [places[name] for name in wanted] if are_same else None


def labels(given: object) -> tuple[str, ...] | None:
    """The keys of a dict, the columns of a data frame or the index of a Series, if all are text."""
    keys = given if isinstance(given, Mapping) else getattr(given, "columns", None)
    keys = getattr(given, "keys", tuple)() if keys is None else keys
    return tuple(keys) if len(keys) and all(isinstance(key, str) for key in keys) else None


@dataclass(frozen=True)
class Objectives:
    """What is known of the m objectives of a problem, a front or a table of values."""

    whose: str = field(compare=False)  # what an error calls their owner
    m: int
    names: tuple[str, ...] | None = None
    maximize: tuple[int, ...] | None = None  # `None` if it is not known, as of an array

    def columns_in(self, other: "Objectives") -> list[int]:
        """For each of these objectives, its column among the other's. Raises if they differ in
        their number, their names or what is maximised."""
        columns: list[int] | None = list(range(self.m))
        if self.names and other.names:
            columns = order(other.names, self.names)
        if columns is None:
            raise ValueError(
                f"The objectives of {self.whose} are {list(self.names or ())}, and those of "
                f"{other.whose} are {list(other.names or ())}. Give them the same names; or to "
                "match them by position, give one as an array, such as front.trim().f."
            )
        if other.m != self.m:
            raise ValueError(
                f"{self.whose} has {self.m} objectives and {other.whose} has {other.m} objectives: "
                "both need the same number of objectives."
            )
        ours, theirs = self.maximize, other._maximize_among(columns)
        if ours is not None and theirs is not None and ours != theirs:
            names = self.names or range(self.m)
            raise ValueError(
                f"{self.whose} and {other.whose} maximise different objectives, "
                f"{[names[i] for i in ours]} and {[names[i] for i in theirs]}, so they cannot be "
                "compared. Value one in the other's problem with front.evaluate."
            )
        return columns

    def _maximize_among(self, columns: list[int]) -> tuple[int, ...] | None:
        return self.maximize and tuple(sorted(map(columns.index, self.maximize)))

    def joined(self, other: "Objectives") -> "Objectives":
        """These objectives in their order, with any names or signs that only the other knows."""
        theirs = other._maximize_among(self.columns_in(other))
        known = self if self.names or not other.names else other
        return replace(known, maximize=theirs if self.maximize is None else self.maximize)


def of_variables(tree: PyTree) -> list[str]:
    """A name for each leaf, such as `layer.w`: the same that a saved file gives it."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def leaves_like(tree: PyTree, like: PyTree) -> list[Any] | None:
    """The leaves of `tree` in the order that their names have in `like`, whatever the containers;
    or `None` if the names differ."""
    leaves, places = jax.tree.leaves(tree), order(of_variables(tree), of_variables(like))
    return None if places is None else [leaves[i] for i in places]


def with_columns(choices: Choices, columns: np.ndarray) -> Choices:
    """The same choices for variables in another order. `columns` has the old column of each."""
    new = np.argsort(columns).tolist()
    moved = (a._replace(columns=tuple(new[i] for i in a.columns)) for a in choices.catalogues)
    return choices._replace(catalogues=tuple(moved))


def with_categories(rows: AnyArray, given: Choices, wanted: Choices) -> Any:
    """Renumber the categories in `rows`, shape (k, n), from their positions in the `given` choices
    to those in the `wanted`. One that those lack goes past their last, where it is infeasible."""
    xp = array_module(rows)
    for ours, theirs in product(given.catalogues, wanted.catalogues):
        if not (ours.labels and theirs.labels) or ours.labels == theirs.labels:
            continue
        if shared := set(ours.columns) & set(theirs.columns):
            new = xp.asarray(_positions(ours.labels, theirs.labels), rows.dtype)
            is_shared = np.isin(np.arange(rows.shape[1]), list(shared))
            rows = xp.where(is_shared, new[ours.nearest(xp.nan_to_num(rows))], rows)
    return rows


def _positions(given: tuple[str, ...], wanted: tuple[str, ...]) -> list[int]:
    if not (set(given) <= set(wanted) or set(wanted) <= set(given)):
        raise ValueError(
            f"The front's categories are {list(given)}, and the problem's {list(wanted)}. Give "
            "them the same names. Either may have more, and their order does not matter."
        )
    places = {name: i for i, name in enumerate(wanted)}
    return [places.get(name, len(wanted)) for name in given]
