"""Dense ARFF files. scipy.io.arff reads neither strings nor accents."""

import re
from collections.abc import Iterator

from smgjax._tables import grid, limits
from smgjax._tables.cells import tidy
from smgjax._tables.columns import Column, Declared
from smgjax._tables.records import Record
from smgjax._tables.typed import Content

START = re.compile(rb"(?i)(\s|%[^\n]*\n)*+@relation\b")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_NAMED = rf"@attribute\s+({_QUOTED}|[^\s{{]+)"
_CODE = re.compile(rf"(?i)(\s*{_NAMED})?(?:(?<![^\s,{{])(?:{_QUOTED})|[^%])*")  # up to a comment
_ATTRIBUTE = re.compile(rf"(?i){_NAMED}\s*(?:\{{(.*)\}}|(\w*))")
_WEIGHT = re.compile(r"\{\s*[-+.\deE]+\s*\}$")
# A cell and what ends it: a comma, or a tab too, or any space. (?!) matches nothing.
_AT_COMMAS, _AT_TABS, _AT_SPACES = (
    re.compile(rf"""\s*({_QUOTED}|(?!\s*['"])[^,{blank}]*)(\s*,|{end}|\s*$)""")
    for blank, end in [("", "(?!)"), (r"\t", r" *\t"), (r"\s", r"\s")]
)


def read(text: str) -> Content:
    """The columns, with the types that their attributes declare."""
    lines = _lines(text)
    attributes = [found for line in _header(lines) if (found := _ATTRIBUTE.match(line))]
    limits.check_columns(len(attributes))
    kinds = [(found[3] or "").lower() for found in attributes]
    if "relational" in kinds:
        raise ValueError("it is relational ARFF, with tables in its cells: save it as one flat CSV")
    rows = grid.from_records([_row(n, line, len(kinds)) for n, line in lines], len(kinds))
    limits.check_cells(len(rows.lines), len(kinds))
    columns = [
        Column(
            cells,
            typed=kind in ("numeric", "real", "integer"),
            declared=Declared(_nominal_values(found[2] or ""), is_date=kind == "date"),
        )
        for cells, kind, found in zip(rows.cells.columns, kinds, attributes, strict=True)
    ]
    return Content([_value(found[1]) for found in attributes], columns, rows.lines)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold more than a comment, without it."""
    for number, line in enumerate(text.split("\n"), 1):
        if "%" in line and (code := _CODE.match(line)):
            line = code[0]
        if line := line.strip():
            yield number, line


def _header(lines: Iterator[tuple[int, str]]) -> list[str]:
    """Take the declarations up to the data. One may go on over several lines."""
    declarations = [""]
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if line.startswith("@"):
            declarations.append(line)
        else:
            declarations[-1] += f" {line}"
    return declarations


def _nominal_values(listed: str) -> tuple[str, ...]:
    return tuple(filter(None, map(tidy, _split(listed.strip(), fewest=2) or [])))


def _row(number: int, line: str, width: int) -> Record:
    if line.startswith("{"):
        raise ValueError(f"line {number} is sparse ARFF: save it as dense ARFF, CSV or LIBSVM")
    if line.endswith("}") and (weight := _WEIGHT.search(line)):
        raise ValueError(
            f"line {number} ends in an instance weight, {weight[0]}: make the weights a "
            "numeric attribute, and name it with --weight"
        )
    if (cells := _split(line, fewest=width)) is None:
        raise ValueError(f"line {number} opens a quotation mark that is not closed")
    if len(cells) < width or any(map(str.strip, cells[width:])):
        raise ValueError(
            f"line {number} has {len(cells)} cells where {width} attributes are declared: "
            "look for a lost cell, or for a comma in a value that has no quotes"
        )
    return Record(number, cells)


def _split(line: str, fewest: int) -> list[str] | None:
    """The values in a line. Tabs separate them where commas give too few, and spaces where there
    is nothing else, so that a value with a space and no quotes stays whole."""
    cells = _cells(line, _AT_COMMAS)
    if len(cells or []) < fewest:
        cells = _cells(line, _AT_TABS)
    if len(cells or []) < min(fewest, 2):
        cells = _cells(line, _AT_SPACES)
    return cells


def _cells(line: str, pattern: re.Pattern[str]) -> list[str] | None:
    """The values in a line, or None if this pattern leaves a quotation mark open."""
    cells, start = [], 0
    while cell := pattern.match(line, start):
        cells.append(_value(cell[1]))
        start = cell.end()
        if not cell[2].endswith(",") and start == len(line):
            return cells
    return None


def _value(text: str) -> str:
    """A cell without its quotes. Only a bare question mark is missing, and becomes empty."""
    if not text.startswith(("'", '"')):
        return "" if text.rstrip() == "?" else text
    return re.sub(r"\\(.)", lambda escape: " " if escape[1] in "nrt" else escape[1], text[1:-1])
