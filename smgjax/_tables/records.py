"""From delimited text, a workbook or LIBSVM text to rows of cells."""

import csv
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import IO, Any, NamedTuple

from smgjax._host.memory import TooLarge
from smgjax._tables import limits
from smgjax._tables.cells import CURRENCIES

_HEAD_ROWS = 1000
_HEAD_CELLS = 50 * limits.MAX_COLUMNS  # so that rows are left below the longest title


class Record(NamedTuple):
    """A row that is not empty, and the line of the file on which it starts."""

    line: int
    cells: list[str]


class UnclosedQuote(ValueError):
    """A quotation mark that would swallow the rows below it."""


@contextmanager
def _any_length() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    source = (line.strip() + "\n" for line in lines) if separator == " " else lines
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def first(rows: Iterable[Record]) -> list[Record]:
    """The rows that show how a file is laid out. Of a very wide one, they are fewer."""
    found, cells = [], 0
    for row in islice(rows, _HEAD_ROWS):
        found.append(row)
        if (cells := cells + len(row.cells)) > _HEAD_CELLS:
            break
    return found


def head(data: bytes, separator: str) -> list[Record]:
    """The `first` rows of UTF-8 text, unchecked."""

    def rows() -> Iterator[Record]:
        reader, start = _reader(map(bytes.decode, io.BytesIO(data)), separator), 1
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Record(start, cells)
            start = reader.line_num + 1

    with _any_length():
        return first(rows())


def delimited(text: str, separator: str, first_line: int = 1) -> list[Record]:
    """The rows of a text. What this gives is the definition of a cell."""
    lines = [*io.StringIO(text, newline="\n"), "\n"]  # an open quote runs into the added line
    reader = _reader(lines, separator)
    found, start = [], 0
    with _any_length():
        for cells in reader:
            if reader.line_num > start + 1:
                try:
                    list(_reader(lines[start : reader.line_num], separator, strict=True))
                except csv.Error:
                    raise UnclosedQuote(
                        f"line {first_line + start} opens a quotation mark that is not closed"
                    ) from None
            if any(map(str.strip, cells)):
                found.append(Record(first_line + start, cells))
            start = reader.line_num
    return found


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        text = f"{value:.15g}"
        # A fourth decimal shows that the point of 1.234 does not mark thousands.
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return str(value)


@lru_cache(256)
def _currency(number_format: str) -> str:
    """The currency sign that a cell's format shows, or "". In `[$€-407]`, the $ is only syntax."""
    return "".join(sign for sign in CURRENCIES if sign in number_format.replace("[$", "["))


def _sheet_rows(sheet: Any) -> list[Record]:
    """The rows that are not empty. A sheet stores no empty cells, so one far cell can cost much.
    Where a column's formats show several currencies, its numbers get their signs."""
    sheet.reset_dimensions()  # some programs write wrong ones
    rows, width, filled = [], 0, 0
    priced: defaultdict[int, list[tuple[list[str], str]]] = defaultdict(list)  # by column
    for line, row in enumerate(sheet.rows, 1):
        cells = [""] * len(row)
        for cell in (used := [cell for cell in row if cell.value is not None]):
            cells[cell.column - 1] = _cell_text(cell.value)
            if cell.has_style and cell.data_type == "n" and (sign := _currency(cell.number_format)):
                priced[cell.column - 1].append((cells, sign))
        if used and any(map(str.strip, cells)):
            rows.append(Record(line, cells))
            width, filled = max(width, len(cells)), filled + len(used)
            limits.check_blanks(len(rows) * width - filled, width)
    for column, prices in priced.items():
        if len({sign for _, sign in prices}) > 1:
            for cells, sign in prices:
                cells[column] += sign
    return rows


def sheets(file: IO[bytes]) -> dict[str, list[Record]]:
    """The rows of each visible sheet that has any. Formulas give their saved values."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            found = {sheet.title: _sheet_rows(sheet) for sheet in visible}
    except TooLarge:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through
        raise ValueError(
            "it is a zip archive but not a readable .xlsx workbook: unpack it, or save it as CSV"
        ) from error
    for records in found.values():
        width = max((len(record.cells) for record in records), default=0)
        for record in records:
            record.cells.extend([""] * (width - len(record.cells)))
    return {name: records for name, records in found.items() if records}


def is_libsvm(text: str, likely: bool = False) -> bool:
    """Whether the first lines are of the form `label index:value ...`, perhaps with no label.

    A lone `index:value` could be a time of day, so it counts only if the format is `likely`.
    """
    lines = [line.partition("#")[0].split() for line in text.split("\n")[:50]]
    lines = [words for words in lines if words]
    pairs = [word for words in lines for word in words[1:3]]
    if not all(re.fullmatch(r"[+-]?[\d.]+|\d+:[-+.\deE]+", words[0]) for words in lines[:2]):
        return False
    if not pairs:
        return likely and bool(lines)
    return 2 * sum(bool(re.fullmatch(r"(\d+|qid):[^:]+", pair)) for pair in pairs) > len(pairs)


def libsvm(text: str, zero_based: bool = True) -> tuple[Any, Any]:
    """The sparse matrix and the labels. By default a feature's index is its column."""
    from sklearn.datasets import load_svmlight_file

    plain = text.replace("\u00a0", " ").encode()
    try:
        return load_svmlight_file(io.BytesIO(plain), zero_based=zero_based)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"not in LIBSVM format: {error}") from error
