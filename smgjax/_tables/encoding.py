"""From a table's columns to a model's inputs: scaled numbers and one-hot categories."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from smgjax._tables import MAX_FEATURES
from smgjax._tables.cells import fold, is_missing, listed
from smgjax._tables.reader import Table

MAX_CATEGORIES = 200
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3})\3\d{2,4})([ t].*)?")
_ID = re.compile(r"(?i:(^|[\W_])(id|index|key|no|nr|number)\.?$)|[a-z]I[Dd]$")


class Numeric(NamedTuple):
    """A column that gives one input: (value − mean) / scale, with `fill` for a missing value."""

    name: str
    fill: float
    mean: float
    scale: float


class OneHot(NamedTuple):
    """A column that gives one input per category. The category "" stands for a missing value."""

    name: str
    categories: list[str]


Column = Numeric | OneHot


def input_names(columns: Sequence[Column]) -> list[str]:
    """A name for each column of the encoded matrix."""
    names = []
    for column in columns:
        if isinstance(column, Numeric):
            names.append(column.name)
        else:
            names += [f"{column.name}={key or '(missing)'}" for key in column.categories]
    return names


def learn(
    table: Table, names: Sequence[str], categorical: Sequence[str] = (), numeric: Sequence[str] = ()
) -> list[Column]:
    """How to encode these columns, from the table's rows alone. The notes say what is left out."""
    if len(names) > MAX_FEATURES:
        raise ValueError(
            f"there are {len(names)} input columns; the limit is {MAX_FEATURES}. "
            "Leave some out with --drop"
        )
    columns: list[Column] = []
    left_out: dict[str, list[str]] = {}
    for name in names:
        column = _learn(table, name, name in categorical, name in numeric)
        if isinstance(column, str):
            left_out.setdefault(column, []).append(name)
        else:
            columns.append(column)
    notes = [f"left out {listed(which, 20)}: {reason}" for reason, which in left_out.items()]
    table.notes += notes
    if not columns:
        raise ValueError("; ".join([f"{table.source} has no column left to predict from", *notes]))
    if (width := len(input_names(columns))) > MAX_FEATURES:
        widest = sorted(columns, key=lambda column: -len(input_names([column])))[:3]
        sizes = ", ".join(f"{c.name!r} ({len(input_names([c]))})" for c in widest)
        raise ValueError(
            f"the columns encode to {width} inputs; the limit is {MAX_FEATURES}. "
            f"Leave some out with --drop: the widest are {sizes}"
        )
    return columns


def _learn(table: Table, name: str, categorical: bool, numeric: bool) -> Column | str:
    """A column's encoding, or the reason to leave it out."""
    present = ~table.each(name, is_missing, bool)
    if not present.any():
        return "no values"
    if not categorical:
        values = table.numbers(name)
        numbers = values[~np.isnan(values)]
        distinct = np.unique(numbers)
        words = set(table.texts(name)[present & np.isnan(values)])
        mostly = len(numbers) >= 0.9 * present.sum() or len(distinct) > max(10, 2 * len(words))
        if numeric and len(distinct) < 2:
            raise ValueError(f"--numeric: {name!r} does not hold two different numbers")
        if (mostly or numeric) and len(distinct) > 1:
            if not numeric and _numbers_rows(name, numbers, distinct):
                return "seems to number the rows; --numeric keeps such a column"
            filled = np.where(np.isnan(values), fill := np.median(numbers), values)
            return Numeric(name, float(fill), float(filled.mean()), float(filled.std()) or 1)

    counts = pd.Series(table.keys(name)).value_counts().sort_index()
    if len(counts) == 1:
        return "one value only"
    if not categorical:
        if 2 * sum(bool(_DATE.fullmatch(key)) for key in counts.index) > len(counts):
            return "dates; turn them into numbers, or give --categorical"
        if len(counts) > min(max(20, present.sum() / 2), max(5, present.sum() - 1)):
            return "most values differ, as in an identifier; --categorical keeps such a column"
        if len(counts) > MAX_CATEGORIES:
            table.notes.append(
                f"{name!r} has {len(counts)} categories: only the {MAX_CATEGORIES} most frequent "
                "are inputs; --categorical keeps all"
            )
            counts = counts.nlargest(MAX_CATEGORIES)
        if len(distinct) > len(words) > 0:
            table.notes.append(
                f"{name!r} mixes numbers with {listed(sorted(words))}: read it all as categories"
            )
    return OneHot(name, sorted(counts.index))


def _numbers_rows(name: str, numbers: np.ndarray, distinct: np.ndarray) -> bool:
    """Whole numbers, all different, that either count upwards or are called an identifier."""
    if len(distinct) < max(len(numbers), 10) or (distinct % 1).any():
        return False
    counting = np.ptp(distinct) < 2.5 * len(distinct) and (np.diff(numbers) > 0).all()
    return bool(counting and len(distinct) > 30 or _ID.search(name) or fold(name) == "column 1")


def encode(table: Table, columns: Sequence[Column], notes: list[str]) -> sparse.csr_array:
    """The matrix of inputs. What is filled in or not recognised goes into `notes`."""
    parts, filled = [], []
    for column in columns:
        name = column.name
        if isinstance(column, Numeric):
            values = table.numbers(name)
            missing = np.isnan(values)
            strange = missing & ~table.each(name, is_missing, bool) if missing.any() else missing
            if strange.sum() > max(1, len(table) / 2) and missing.all():
                raise ValueError(
                    f"{table.source}: column {name!r} held numbers in training, "
                    f"but here has {_examples(table, name, strange)}"
                )
            if strange.any():
                notes.append(
                    f"{name!r} holds numbers, so took as missing {_examples(table, name, strange)}"
                )
            if missing.any():
                filled.append(f"{name!r} ({missing.sum()}, with {column.fill:g})")
            scaled = (np.where(missing, column.fill, values) - column.mean) / column.scale
            parts.append(sparse.csc_array(scaled[:, None]))
        else:
            keys = table.keys(name)
            codes = pd.Index(column.categories).get_indexer(keys)
            if (codes < 0).any():
                examples = _examples(table, name, codes < 0)
                notes.append(f"{name!r} has no input for, and so gives no weight to, {examples}")
            if "" in column.categories and (count := np.sum(keys == "")):
                filled.append(f"{name!r} ({count}, as a category)")
            rows = np.flatnonzero(codes >= 0)
            shape = len(table), len(column.categories)
            parts.append(sparse.csc_array((np.ones(len(rows)), (rows, codes[rows])), shape))
    if filled:
        notes.append(f"filled missing values in {', '.join(filled)}")
    return sparse.csr_array(sparse.hstack(parts))


def _examples(table: Table, name: str, rows: np.ndarray) -> str:
    texts = listed(pd.unique(table.texts(name)[rows]), 4)
    return f"{texts} ({rows.sum()} row(s), first on line {table.cells.index[rows][0]})"
