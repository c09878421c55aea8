"""From delimited text, a workbook or LIBSVM text to rows of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


class Record(NamedTuple):
    """A row that is not empty, and the line of the file on which it starts."""

    line: int
    cells: list[str]


def _parse(lines: list[str], separator: str, strict: bool = False) -> Iterator[tuple[int, Record]]:
    """Each record, after the number of its last line."""
    source = (line.strip() if separator == " " else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in source), delimiter=separator, skipinitialspace=True, strict=strict
    )
    start = 1
    for cells in reader:
        if any(map(str.strip, cells)):
            yield reader.line_num, Record(start, cells)
        start = reader.line_num + 1


def _agreement(lines: list[str], separator: str) -> int:
    """How many rows this separator cuts into the same number of cells."""
    rows = [record.cells for _, record in _parse(lines, separator)]
    if separator == " ":  # not the spaces that pad another separator
        rows = [row for row in rows if not any(cell.endswith((",", ";", "|")) for cell in row)]
    count = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    return count if 4 * count >= len(rows) else 0


def delimited(text: str) -> tuple[list[Record], str]:
    """The rows of a text, and their separator. csv.Sniffer is misled by titles and by 1,5."""
    lines = text.split("\n")
    limit = csv.field_size_limit(2**31 - 1)
    try:
        sample = [line for line in lines[:2000] if line.strip()][:200]
        votes = {separator: _agreement(sample, separator) for separator in SEPARATORS}
        separator = max(votes, key=votes.__getitem__) if any(votes.values()) else "\t"
        records = []
        for end, record in _parse(lines, separator):
            if end > record.line:  # a quote that is never closed would swallow rows
                try:
                    list(_parse(lines[record.line - 1 : end], separator, strict=True))
                except csv.Error:
                    raise ValueError(
                        f"line {record.line} opens a quotation mark that is not closed"
                    ) from None
            records.append(record)
    finally:
        csv.field_size_limit(limit)
    return records, separator


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        text = f"{value:.15g}"
        # A fourth decimal shows that the point of 1.234 does not mark thousands.
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return "" if value is None else str(value)


def sheets(data: bytes) -> dict[str, list[Record]]:
    """The rows of each visible sheet that has any. Formulas give their saved values."""
    import openpyxl

    found = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                if sheet.sheet_state == "visible":
                    sheet.reset_dimensions()  # some programs write wrong ones
                    rows = ([_cell_text(value) for value in row] for row in sheet.values)
                    found[sheet.title] = [
                        Record(n, row) for n, row in enumerate(rows, 1) if any(map(str.strip, row))
                    ]
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through
        raise ValueError(
            "it is a zip archive but not a readable .xlsx workbook: unpack it, or save it as CSV"
        ) from error
    for records in found.values():
        width = max((len(record.cells) for record in records), default=0)
        for record in records:
            record.cells.extend([""] * (width - len(record.cells)))
    return {name: records for name, records in found.items() if records}


def is_libsvm(text: str) -> bool:
    """Whether the first lines are of the form `label index:value ...`, perhaps with no label."""
    lines = [line.partition("#")[0].split() for line in text[:100_000].split("\n")[:50]]
    lines = [words for words in lines if words]
    pairs = [word for words in lines for word in words[1:3]]
    return (
        bool(pairs)
        and all(re.fullmatch(r"[+-]?[\d.]+|\d+:[-+.\deE]+", words[0]) for words in lines[:2])
        and 2 * sum(bool(re.fullmatch(r"(\d+|qid):[^:]+", pair)) for pair in pairs) > len(pairs)
    )


def libsvm(text: str, zero_based: bool = True) -> tuple[Any, Any]:
    """The sparse matrix and the labels. By default a feature's index is its column."""
    from sklearn.datasets import load_svmlight_file

    plain = text.replace("\u00a0", " ").encode()
    try:
        return load_svmlight_file(io.BytesIO(plain), zero_based=zero_based)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"not in LIBSVM format: {error}") from error
