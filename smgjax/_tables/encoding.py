"""From a table's columns to a model's inputs: scaled numbers and one-hot categories."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from smgjax._tables import MAX_FEATURES, decimals, limits, signs, threads
from smgjax._tables.bulk import Numbers
from smgjax._tables.cells import fold, listed
from smgjax._tables.table import Table

MAX_CATEGORIES = 200
_SAMPLE = 1000  # values that stand for a long column where only its kind is asked
_REACH = 100  # standard deviations from the mean, beyond which a reading of 1,234 is ruled out
_BAND = re.compile(r"\d ?([-–—]|to) ?\D?\d")
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3})\3\d{2,4})([ t].*)?")
_ID = re.compile(r"(?i:^id([\W_]|$)|[\W_]id\.?$)|^(id|Id|ID)[A-Z][a-z]|[a-z]I[Dd]$")
_SERIAL = re.compile(r"(?i)(^|[\W_])(index|key|no|nr|number)\.?$")  # an identifier if all differ
_MAYBE_ID = re.compile(r"(?i)((?<!a)id|index|key|no|nr|nbr|number)\.?$")  # enough for a note
_FEW_VALUES = 20  # so many can be categories in a table of any size
_DATES = "dates; turn them into numbers, or give --categorical"


class Numeric(NamedTuple):
    """A column that gives one input: (value − mean) / scale, with `fill` for a missing value.

    For trees, `fill` is NaN. `decimal` is the training file's decimal mark. It is None in a model
    of format 1, which did not store it and was trained with top codes such as 15+ as missing.
    `sign` is the currency or per cent sign of its numbers, or "". It is None before format 4, and
    new rows may then have any.
    """

    name: str
    fill: float
    mean: float
    scale: float
    decimal: str | None = ""
    sign: str | None = None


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
    limits.check_inputs(len(names))
    columns: list[Column] = []
    left_out: dict[str, list[str]] = {}

    def one(name: str) -> tuple[Column | str, list[str]]:
        own = replace(table, notes=[])
        return _learn(own, name, name in categorical, name in numeric), own.notes

    for name, (column, said) in zip(names, threads.each(one, names), strict=True):
        table.notes += said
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
    found = table.readings(name)
    if found.missing.all():
        return "no values"
    if categorical:
        return _learn_categories(table, name, found, asked=True)
    if numeric and not _has_more(found.point[~np.isnan(found.point)], than=1):
        raise ValueError(f"--numeric: {name!r} does not hold two different numbers")
    declared = table.column(name).declared
    if declared.is_date and not numeric:
        return _DATES
    if not numeric and (declared.values or not _holds_numbers(table, name, found)):
        return _learn_categories(table, name, found, asked=False)
    mark = decimals.decide(table, name)
    values = found.comma if mark == "," else found.point
    missing = np.isnan(values)
    numbers = values[~missing] if missing.any() else values
    if not numeric and _numbers_rows(name, numbers):
        return "seems to number the rows; --numeric keeps such a column"
    if not numeric and (doubt := _repeats_an_identifier(table, name, numbers)):
        return doubt
    if not numeric and (code := table.column(name).padded()):
        table.notes.append(
            f"{name!r} has leading zeros, as in {code!r}, but was taken as a number; if it holds "
            "codes, give it to --categorical"
        )
    fill = float(np.median(numbers))
    filled = np.where(missing, fill, values) if missing.any() else values
    sign = signs.shared(table, name, found)
    return Numeric(name, fill, float(filled.mean()), float(filled.std()) or 1, mark, sign)


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column is one of numbers, perhaps with words and top codes, and not of bands."""
    return _holds_numbers(table, name, table.readings(name))


def _holds_numbers(table: Table, name: str, found: Numbers) -> bool:
    worded = np.isnan(found.point) & ~found.missing
    exact = ~(worded | found.missing | found.bound)
    numbers = found.point if exact.all() else found.point[exact]
    if not _has_more(numbers, than=1):
        return False
    words = set(table.take(worded).texts(name)) if worded.any() else set()
    if found.bound.any() and any(map(_BAND.search, words)):  # as in 0, 1, 2-5, 6+
        worded |= found.bound
    mostly = worded.sum() <= 0.1 * np.count_nonzero(~found.missing)
    return bool(mostly) or _has_more(numbers, than=max(10, 2 * len(words)))


def _has_more(numbers: np.ndarray, than: int) -> bool:
    """Whether there are more than so many different numbers. The first few mostly settle it."""
    return any(len(np.unique(some)) > than for some in (numbers[:_SAMPLE], numbers))


def _numbers_rows(name: str, numbers: np.ndarray) -> bool:
    """Whole numbers, all different, that either count upwards or are called an identifier."""
    count = len(numbers)
    if count < 10 or (numbers[:_SAMPLE] % 1).any():
        return False
    counting = count > 30 and np.ptp(numbers) < 2.5 * count and (np.diff(numbers) > 0).all()
    if not (counting or _ID.search(name) or _SERIAL.search(name) or fold(name) == "column 1"):
        return False
    return bool((np.floor(numbers) == numbers).all()) and _has_more(numbers, than=count - 1)


def _repeats_an_identifier(table: Table, name: str, numbers: np.ndarray) -> str | None:
    """The reason to leave out whole numbers that are called an identifier, though they repeat.
    If that is less plain, they get a note."""
    is_plain = bool(_ID.search(name))
    if not (is_plain or _MAYBE_ID.search(name)) or (numbers % 1).any():
        return None
    count = len(np.unique(numbers))
    if is_plain and count > _FEW_VALUES:
        return "named as an identifier; --numeric or --categorical keeps such a column"
    if count > (2 if is_plain else _FEW_VALUES):
        table.notes.append(
            f"{name!r} may be an identifier, but was taken as a number; if it is one, give it to "
            "--drop or --categorical"
        )
    return None


def _learn_categories(table: Table, name: str, found: Numbers, asked: bool) -> OneHot | str:
    table.learn_codes(name)
    codes, keys = table.categories(name)
    counts = np.bincount(codes, minlength=len(keys))
    keys, counts = keys.filter(counts > 0), counts[counts > 0]
    if len(keys) == 1:
        return "one value only"
    if asked:
        return OneHot(name, sorted(keys.to_pylist()))
    is_declared = bool(table.column(name).declared.values)
    some = keys[:: 1 + len(keys) // _SAMPLE].to_pylist()
    if not is_declared and 2 * sum(bool(_DATE.fullmatch(key)) for key in some) > len(some):
        return _DATES
    present = int(np.count_nonzero(~found.missing))
    if len(keys) > min(max(_FEW_VALUES, present / 2), max(5, present - 1)):
        return "most values differ, as in an identifier; --categorical keeps such a column"
    if len(keys) > MAX_CATEGORIES:
        table.notes.append(
            f"{name!r} has {len(keys)} categories: only the {MAX_CATEGORIES} most frequent "
            "are inputs; --categorical keeps all"
        )
    exact = ~(np.isnan(found.point) | found.bound)
    if exact.any() and not is_declared:
        words = set(table.take(~exact & ~found.missing).texts(name))
        if words and _has_more(found.point[exact], than=len(words)):
            table.notes.append(
                f"{name!r} mixes numbers with {listed(sorted(words))}: read it all as categories"
            )
    ranked = sorted(zip(-counts, keys.to_pylist(), strict=True))
    return OneHot(name, sorted(key for _, key in ranked[:MAX_CATEGORIES]))


def encode(
    table: Table, columns: Sequence[Column], notes: list[str], *, whole: bool = True
) -> sparse.csr_array:
    """The matrix of inputs. What is filled in or not recognised goes into `notes`.

    A row's inputs do not depend on the other rows. If the rows are a `whole`, as held-out rows
    are, a column of numbers that holds none here is an error.
    """
    marks = _changed_marks(table, columns)
    # A column gives each row one entry at most, so the matrix is filled in place.
    entries = np.empty((len(table), len(columns)))
    index = np.int32 if entries.size < 2**31 else np.int64
    places = np.empty(entries.shape, index)
    places[:] = starts = np.cumsum([0, *(len(input_names([c])) for c in columns)], dtype=index)[:-1]

    def fill(i: int) -> tuple[list[str], list[str]]:
        column, own, filled = columns[i], replace(table, notes=[]), list[str]()
        if isinstance(column, Numeric):
            entries[:, i] = _scaled(own, column, marks, whole, filled)
        else:
            codes = _codes(own, column, filled)
            entries[:, i], places[:, i] = codes >= 0, starts[i] + np.maximum(codes, 0)
        return own.notes, filled

    filled = []
    for said, own_filled in threads.each(fill, range(len(columns))):
        notes += [note for note in said if note not in notes]
        filled += own_filled
    if filled:
        notes.append(f"filled missing values in {', '.join(filled)}")
    rows = len(columns) * np.arange(len(table) + 1, dtype=index)
    shape = len(table), len(input_names(columns))
    matrix = sparse.csr_array((entries.ravel(), places.ravel(), rows), shape)
    matrix.eliminate_zeros()
    return matrix


def _changed_marks(table: Table, columns: Sequence[Column]) -> dict[str, str]:
    """The decimal marks that a column proves here and did not have in training, with a cell."""
    marks: dict[str, str] = {}
    for column in columns:
        if isinstance(column, Numeric):
            proofs = table.column(column.name).proofs
            if len(proofs) == 1 and column.decimal not in proofs:
                marks |= proofs
    return marks


def _scaled(
    table: Table, column: Numeric, marks: dict[str, str], whole: bool, filled: list[str]
) -> np.ndarray:
    name, found = column.name, table.readings(column.name)
    reach = column.mean - _REACH * column.scale, column.mean + _REACH * column.scale
    values = decimals.read(table, name, found, column.decimal, reach, marks)
    if column.sign is not None:
        signs.check(table, name, found, values, column.sign, math.hypot(column.mean, column.scale))
    missing = np.isnan(values)
    if column.decimal is None:
        missing |= found.bound
    else:
        table.note_bounds(name, found.bound)
    if (strange := missing & ~found.missing).any():
        examples = table.examples(name, strange)
        if whole and missing.all() and strange.sum() > max(1, len(table) / 2):
            raise ValueError(
                f"{table.source}: column {name!r} held numbers in training, but here has {examples}"
            )
        table.notes.append(f"{name!r} holds numbers, so took as missing {examples}")
    if missing.any():
        how = "as unknown, for the trees" if np.isnan(column.fill) else f"with {column.fill:g}"
        filled.append(f"{name!r} ({missing.sum()}, {how})")
        values = np.where(missing, column.fill, values)
    return (values - column.mean) / column.scale


def _codes(table: Table, column: OneHot, filled: list[str]) -> np.ndarray:
    """Each row's index into the column's categories, or -1."""
    name, (codes, keys) = column.name, table.categories(column.name)
    table.note_codes(name)
    known = pc.index_in(keys, pa.array(column.categories, pa.string())).fill_null(-1)
    codes = known.to_numpy()[codes]
    if (codes < 0).any():
        examples = table.examples(name, codes < 0)
        table.notes.append(f"{name!r} has no input for, and so gives no weight to, {examples}")
    if "" in column.categories and (count := np.sum(codes == column.categories.index(""))):
        filled.append(f"{name!r} ({count}, as a category)")
    return codes
