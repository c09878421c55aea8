"""Which group each row of a table is in: by values or bands, crossed, with small groups merged."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgjax._tables.cells import listed
from smgjax._tables.table import Table
from smgjax.fair._rows import MAX_GROUPS
from smgjax.fair._targets import Numbers, spellings

Keys = tuple[str, ...]  # a row's value or band in each group column
OMITTED = -1  # the code of a row that is left out
_NAMED_IN_A_MERGE = 4  # more groups than this are counted in the name, and listed in a note


class Bands(NamedTuple):
    """A column of numbers cut at rising edges. An edge belongs to the band above it."""

    numbers: Numbers
    edges: Sequence[float]

    def names(self) -> list[str]:
        name, edges = self.numbers.name, [f"{edge:.15g}" for edge in self.edges]
        inner = [f"{low} <= {name} < {high}" for low, high in pairwise(edges)]
        return [f"{name} < {edges[0]}", *inner, f"{name} >= {edges[-1]}"]

    def of(self, table: Table) -> np.ndarray:
        """Each row's index into `names`."""
        return self.numbers.cut(table, lambda values: np.digitize(values, self.edges))


class Crossing(NamedTuple):
    """The combinations that a table's rows have, in order, and each row's index into them."""

    keys: list[Keys]
    names: list[str]
    codes: np.ndarray


def _cross(table: Table, columns: Sequence[str], bands: Mapping[str, Bands]) -> Crossing:
    levels: list[list[tuple[str, str]]] = []  # each column's keys and their names
    places = []
    for column in columns:
        if column in bands:
            levels.append([(name, name) for name in bands[column].names()])
            places.append(bands[column].of(table))
        else:
            table.note_codes(column)
            spelled = spellings(table, column)
            levels.append([(key, f"{column} = {text}") for key, text in spelled.items()])
            places.append(pd.Index(list(spelled), object).get_indexer(table.keys(column)))
    codes = pd.Series(places[0]).groupby(places).ngroup().to_numpy()
    firsts = np.unique(codes, return_index=True)[1]
    found = [[own[at[row]] for own, at in zip(levels, places, strict=True)] for row in firsts]
    return Crossing(
        keys=[tuple(key for key, _ in parts) for parts in found],
        names=[", ".join(name for _, name in parts) for parts in found],
        codes=codes,
    )


def to_merge(sizes: np.ndarray, fewest: int) -> np.ndarray:
    """The groups below this size, with the next smallest if together they still are."""
    small = sizes < fewest
    if 0 < sizes[small].sum() < fewest and not small.all():
        small[np.argmin(np.where(small, np.inf, sizes))] = True
    return small


class Grouping(NamedTuple):
    """The groups of the training file.

    Attributes:
        known: The code of each combination met so far: an index into `names`, or `OMITTED`.
        rest: The code of the small groups if they are merged or omitted. A group that training
            never met joins them; otherwise it is a group of its own.
    """

    columns: list[str]
    bands: Mapping[str, Bands]
    names: list[str]
    known: dict[Keys, int]
    rest: int | None

    def of(self, table: Table) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the names of all the groups: those known, then any new ones."""
        found, names, codes = _cross(table, self.columns, self.bands), list(self.names), []
        new = [name for keys, name in zip(*found[:2], strict=True) if keys not in self.known]
        for keys, name in zip(*found[:2], strict=True):
            if (code := self.known.get(keys, self.rest)) is None:
                code = len(names)
                names.append(name)
            codes.append(code)
        _check_count(table, self.columns, len(names))
        if new:
            fate = {None: "", OMITTED: ", so left out"}.get(self.rest, ", so merged")
            table.note(f"groups not met in training{fate}: {listed(new)}")
        return np.array(codes)[found.codes], names


def _check_count(table: Table, columns: Sequence[str], count: int) -> None:
    if count > MAX_GROUPS:
        raise ValueError(
            f"{table.source}: {' × '.join(map(repr, columns))} makes {count} groups; the limit is "
            f"{MAX_GROUPS}. Merge small ones with --merge-below, or cut a column of numbers with "
            "--bands"
        )


def learn(
    table: Table,
    columns: list[str],
    edges: Mapping[str, Sequence[float]],
    merge_below: int | None = None,
    omit_below: int | None = None,
) -> Grouping:
    """The groups of these columns, crossed. Those with `edges` are cut into bands first."""
    bands = {name: Bands(Numbers.learn(table, name, "--bands"), own) for name, own in edges.items()}
    for name in set(columns) - set(bands):
        table.learn_codes(name)
    found = _cross(table, columns, bands)
    sizes = np.bincount(found.codes)
    small = to_merge(sizes, merge_below) if merge_below else sizes < (omit_below or 0)
    names = [name for name, is_small in zip(found.names, small, strict=True) if not is_small]
    rest = OMITTED if omit_below else None
    if small.any():
        few = [found.names[g] for g in np.flatnonzero(small)]
        what = f"{listed(few, 20)}, {sizes[small].sum()} row(s) in all"
        if merge_below:
            rest = len(names)
            is_short = len(few) <= _NAMED_IN_A_MERGE
            names.append(" or ".join(few) if is_short else f"{len(few)} small groups together")
        table.note(f"merged {what}" if merge_below else f"left out {what}: --omit-below")
    _check_count(table, columns, len(names))
    if len(names) < 2 and small.any():
        raise ValueError(
            f"--{'merge' if merge_below else 'omit'}-below leaves fewer than two groups: the "
            f"largest have {', '.join(map(str, sorted(sizes)[:-4:-1]))} rows. Give a lower number"
        )
    if len(names) < 2:
        raise ValueError(f"there is one group only, {listed(names)}: a trade-off needs two")
    codes = np.where(small, rest or OMITTED, np.cumsum(~small) - 1).tolist()
    return Grouping(columns, bands, names, dict(zip(found.keys, codes, strict=True)), rest)
