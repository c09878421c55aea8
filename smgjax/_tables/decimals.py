"""Whether 1,234 and 1.234 have decimals or thousands.

Training decides from the cells around. New rows are read by that decision, and the cells around
them can only stop the run: they never change a value.
"""

from dataclasses import replace

import numpy as np

from smgjax._tables.bulk import Numbers
from smgjax._tables.table import Table

_NAMES = {".": "point", ",": "comma"}
_REMEDY = "give --decimal point or --decimal comma"


def decide(table: Table, name: str) -> str:
    """A column's decimal mark by its own cells, then the file's, or "" if nothing shows one.
    All the file's rows count, also those that the table leaves out."""
    table, column = replace(table, rows=None), table.column(name)
    if table.decimal or column.typed:
        return table.decimal or ""
    marks = set(column.proofs) or table.columns.marks
    mark = min(marks) if len(marks) == 1 else ""
    if not mark and not column.proofs and table.kind == "commas":
        mark = "."
    if mark and table.kind != "Excel":
        return mark
    unclear = column.numbers().unclear()
    if not unclear.any():  # a workbook's numbers are typed: their points are not the user's
        return mark.replace(".", "")
    text, where = _first(table, name, unclear)
    if not mark and (column.proofs or "." not in text or table.kind == "semicolons"):
        raise ValueError(f"{table.source}: {where}, could have decimals or thousands: {_REMEDY}")
    return mark or "."


def numbers(table: Table, name: str, mark: str | None = None) -> np.ndarray:
    """A column as numbers, with NaN where a cell is missing or is no number. 15+ is 15.

    `mark` is what was decided for another table, by default for this one. The user's `--decimal`
    overrules it.
    """
    found = table.readings(name)
    if mark is None:
        mark = decide(table, name) if found.unclear().any() else ""
    table.note_bounds(name, found.bound)
    return read(table, name, found, mark).copy()


def read(
    table: Table,
    name: str,
    found: Numbers,
    mark: str | None,
    reach: tuple[float, float] = (-np.inf, np.inf),
    elsewhere: dict[str, str] | None = None,
) -> np.ndarray:
    """The values of the numbers `found` in a column, by a decision made beforehand.

    Args:
        mark: The decision. With "" there was nothing to decide by, and with None it is lost.
        reach: The range in which the values can lie. It settles a cell when there is no mark.
        elsewhere: Marks that other columns prove, against their own decision, each with a cell.
    """
    unclear = found.unclear()
    if table.decimal or not unclear.any():
        return found.comma if table.decimal == "," else found.point
    if mark and set(found.proofs) == {mark}:
        return found.comma if mark == "," else found.point
    proofs = found.proofs or elsewhere or {}
    if mark or table.kind == "commas":
        by = {each: unclear & (each == (mark or ".")) for each in _NAMES}
    else:
        point, comma = ((reach[0] <= v) & (v <= reach[1]) for v in (found.point, found.comma))
        by = {".": unclear & point & ~comma, ",": unclear & comma & ~point}
        if (undecided := unclear & (point == comma)).any():
            if mark is not None or len(proofs) != 1:
                where = _first(table, name, undecided)[1]
                raise ValueError(
                    f"{table.source}: {where}, could have decimals or thousands: {_REMEDY}"
                )
            by[min(proofs)] |= undecided
    values = np.where(by[","], found.comma, found.point)
    for each, rows in by.items():
        if rows.any() and set(found.proofs) != {each}:
            _report(table, name, each, rows, values, {} if each in found.proofs else proofs)
    return values


def _report(
    table: Table, name: str, mark: str, rows: np.ndarray, values: np.ndarray, proofs: dict[str, str]
) -> None:
    """Say how these rows were read, or stop if the file is evidently written another way."""
    text, where = _first(table, name, rows)
    value = values[rows.argmax()]
    if other := next((each for each in proofs if each != mark), None):
        raise ValueError(
            f"{table.source}: {where}, would be read as {value:g}, but {proofs[other]!r} shows a "
            f"decimal {_NAMES[other]}: {_REMEDY}"
        )
    if mark == "," or "," in text:
        table.note(f"read {where}, as {value:g}; --decimal changes that")


def _first(table: Table, name: str, rows: np.ndarray) -> tuple[str, str]:
    first = table.take(np.array([rows.argmax()]))
    text = first.texts(name)[0]
    return text, f"{text!r} in column {name!r}, line {first.lines[0]}"
