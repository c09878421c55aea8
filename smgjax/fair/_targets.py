"""The label and the weight of a table's rows, and which rows are held out."""

import operator
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgjax._tables import decimals, signs
from smgjax._tables.cells import bound_ends, fold, is_number, listed, number
from smgjax._tables.table import Table

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_OPPOSITES = {">=": "<", "<=": ">", ">": "<=", "<": ">="}


class Numbers(NamedTuple):
    """A column that needs a number in every row for some `option`, with the decimal mark, the
    currency or per cent sign, and the size that its numbers have in training."""

    name: str
    decimal: str
    option: str
    sign: str
    size: float

    @staticmethod
    def learn(table: Table, name: str, option: str) -> "Numbers":
        mark, sign = decimals.decide(table, name), signs.shared(table, name, table.readings(name))
        return Numbers(name, mark, option, sign, signs.size(decimals.numbers(table, name, mark)))

    def of(self, table: Table) -> np.ndarray:
        values = decimals.numbers(table, self.name, self.decimal)
        if np.isnan(values).any():
            raise ValueError(
                f"{table.source}: {self.option} needs numbers in {self.name!r}, which has "
                f"{table.examples(self.name, np.isnan(values))}: correct or empty those cells"
            )
        signs.check(table, self.name, table.readings(self.name), values, self.sign, self.size)
        return values

    def cut(self, table: Table, side: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The side of a threshold, or the band, of each row. All of `65+` must be on one side."""
        ends, coded = np.tile(self.of(table), (2, 1)), table.readings(self.name).bound
        if coded.any():
            ends.T[coded] = list(
                map(bound_ends, table.take(coded).texts(self.name), ends[0, coded])
            )
        low, high = side(ends)
        if (low != high).any():
            codes = table.examples(self.name, low != high)
            raise ValueError(
                f"{table.source}: {self.option} cuts through {codes} in {self.name!r}, which could "
                "lie on either side: move the cut"
            )
        return low


class Values(NamedTuple):
    """A label by its values: their keys, the positive ones, and the two classes' names."""

    name: str
    known: list[str]
    positive: list[str]
    classes: list[str]

    def of(self, table: Table) -> np.ndarray:
        """Which rows are positive."""
        table.note_codes(self.name)
        keys = pd.Series(table.keys(self.name))
        unknown = ~keys.isin(self.known).to_numpy()
        if unknown.any():
            found = (
                f"{self.name!r} is {table.examples(self.name, unknown)}, "
                "which the training file never is"
            )
            if len(self.known) == 2 or unknown.all():
                raise ValueError(f"{table.source}: {found}; its classes are {listed(self.classes)}")
            table.note(f"{found}: counted as negative")
        if stopped := sorted({text for text in set(table.texts(self.name)) if text.endswith(".")}):
            table.note(f"labels match with or without a final full stop: {listed(stopped)}")
        return keys.isin(self.positive).to_numpy()


class Threshold(NamedTuple):
    """A label that is positive where a number compares so with a limit."""

    numbers: Numbers
    comparison: str
    limit: float

    @property
    def name(self) -> str:
        return self.numbers.name

    @property
    def classes(self) -> list[str]:
        signs = _OPPOSITES[self.comparison], self.comparison
        return [f"{self.name} {sign} {self.limit:.15g}" for sign in signs]

    def of(self, table: Table) -> np.ndarray:
        """Which rows are positive."""
        compare = _COMPARISONS[self.comparison]
        return self.numbers.cut(table, lambda values: compare(values, self.limit))


Label = Values | Threshold


def complete(table: Table, names: Sequence[str], skip: bool) -> Table:
    """The rows that have a value in these columns. Any other is an error, unless `skip`."""
    for name in names:
        missing = table.readings(name).missing
        if not missing.any():
            continue
        first = table.take(np.flatnonzero(missing)[:1])
        found = (
            f"{name!r} is missing in {missing.sum()} row(s), first on line "
            f"{first.lines[0]} ({first.texts(name)[0]!r})"
        )
        if missing.all():
            raise ValueError(f"{table.source}: {name!r} is missing in every row")
        if not skip:
            raise ValueError(
                f"{table.source}: {found}; fill them in, or leave them out with --skip-missing"
            )
        table.note(f"{found}: left them out")
        table = table.take(~missing)
    return table


def _order(text: str) -> tuple[float, str, str]:
    try:
        return float(text) if is_number(text) else np.inf, fold(text), text
    except ValueError:
        return np.inf, fold(text), text


def spellings(table: Table, name: str) -> dict[str, str]:
    """Each value's key and its most frequent spelling, numbers first and in order."""
    counts, key = pd.Series(table.texts(name)).value_counts(), table.column(name).key
    best = {key(text): text for text in counts.index[::-1]}
    return {value: best[value] for value in sorted(best, key=_order)}


def _threshold(table: Table, name: str, text: str) -> Threshold | None:
    """The label that a text such as `>=10` asks for, if it is of that form."""
    match = re.fullmatch(r"\s*([<>]=?)\s*(.+?)\s*", text.replace("≥", ">=").replace("≤", "<="))
    if not match or not is_number(match[2]):
        return None
    numbers = Numbers.learn(table, name, f"--positive {text!r}")
    limits = [number(match[2], mark) for mark in ".,"]
    label = Threshold(numbers, match[1], limits[int(np.isnan(limits[0]))])
    if len(np.unique(label.of(table))) == 1:
        values = numbers.of(table)
        raise ValueError(
            f"{numbers.option} leaves one class only: {name!r} runs from {values.min():.15g} to "
            f"{values.max():.15g}"
        )
    return label


def label(table: Table, name: str, positive: Sequence[str]) -> Label:
    """The two classes of a column. By default the later of two values is the positive one.

    A `positive` text that is a value of the column is never taken for a threshold.
    """
    table.learn_codes(name)
    values, key = spellings(table, name), table.column(name).key
    shown = listed(values.values(), 10)
    if len(values) == 1:
        raise ValueError(f"the label {name!r} has one class only, {shown}: a classifier needs two")
    if not positive and len(values) > 2:
        are_numbers = all(map(is_number, values.values()))
        middle = list(values.values())[len(values) // 2]
        raise ValueError(
            f"the label {name!r} has {len(values)} classes, {shown}: "
            "name the positive one with --positive, and the rest count as negative"
            + f"; or give a threshold, as in --positive '>={middle}'"
            * are_numbers
        )
    for text in (text for text in positive if key(text) not in values):
        if not (threshold := _threshold(table, name, text)):
            raise ValueError(f"--positive {text!r} is not a value of {name!r}, which has {shown}")
        if len(positive) > 1:
            raise ValueError(f"--positive {text!r} is a threshold: give it alone")
        return threshold
    chosen = list(dict.fromkeys(map(key, positive))) or list(values)[-1:]
    others = [text for value, text in values.items() if value not in chosen]
    if not others:
        raise ValueError(f"--positive names every value of {name!r}, which leaves one class only")
    good = " or ".join(values[value] for value in chosen)
    if not positive:
        table.note(f"took {good!r} as the positive class; --positive chooses another")
    negative = others[0] if len(others) == 1 else f"not {good}"
    return Values(name, list(values), chosen, [negative, good])


def weighted(table: Table, column: Numbers | None) -> tuple[Table, np.ndarray]:
    """The rows that have any weight, and their weights."""
    if column is None:
        return table, np.ones(len(table))
    weights = column.of(table)
    if (weights < 0).any():
        raise ValueError(
            f"{table.source}: a weight cannot be negative, but {column.name!r} has "
            f"{table.examples(column.name, weights < 0)}: correct those cells"
        )
    if not weights.any():
        raise ValueError(f"{table.source}: the weight {column.name!r} is zero in every row")
    if not weights.all():
        table.note(f"left out {np.sum(weights == 0)} row(s) whose {column.name!r} is zero")
    return table.take(weights > 0), weights[weights > 0]


def copies(table: Table, name: str) -> list[str]:
    """The other columns that repeat this one under a like name, as joined exports do."""
    stem = fold(name).rpartition(" (")[0]
    alike = [n for n in table.names if n != name and stem and fold(n).startswith(f"{stem} (")]
    for own in [name, *alike] if alike else []:
        table.learn_codes(own)
    return [other for other in alike if (table.keys(other) == table.keys(name)).all()]


def hold_out(positive: np.ndarray, codes: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of this share, at most half, of each class in each group. A lone row is never held."""
    strata = pd.Series(2 * codes + positive)
    held = strata.groupby(strata).sample(frac=share, random_state=seed)
    return strata.index.isin(held.index)
