"""Which rows of a file are its title, its header and its data."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from smgjax._tables import limits
from smgjax._tables.cells import fold, is_missing, is_number, key, listed, tidy, without_bound
from smgjax._tables.grid import Grid
from smgjax._tables.records import Record
from smgjax._tables.table import Dialect

_TITLE = 30  # rows among which the header is sought
_ROW_NAMES = 10  # new rows that, all a cell too long, show row names and not a stray separator


class Hints(NamedTuple):
    """What is known of a file beforehand. `reader.read` describes the fields."""

    names: Sequence[str]
    expected: Sequence[str]
    layouts: Sequence[Sequence[str]]
    categories: Collection[str]
    dialect: Dialect
    unused: float


class Top(NamedTuple):
    """A title's rows, the row below them, the line where data starts, and the cells of a row."""

    title: list[Record]
    first: Record
    has_header: bool
    body_line: int
    width: int


def _filled(record: Record) -> int:
    return sum(bool(cell.strip()) for cell in record.cells)


def matches(records: Sequence[Record], names: Sequence[str]) -> list[int]:
    """How many of the names are in each of the first rows. Numbers, as in data, do not count."""
    wanted = {fold(name) for name in names if not is_number(name)}
    return [len(wanted & set(map(fold, record.cells))) for record in records[:_TITLE]]


def _is_named(record: Record, names: Sequence[str]) -> bool:
    return matches([record], names)[0] >= max(1, min(len(names), _filled(record)) / 2)


def is_value(text: str, hints: Hints) -> bool:
    """Whether a tidy cell is a number, a mark of a missing value or a category of training."""
    number = is_number(without_bound(text))
    return bool(text) and (number or is_missing(text) or key(text) in hints.categories)


def _shows_data(record: Record, hints: Hints) -> bool:
    """Whether a new row holds a value other than a name, as titles and headers do not."""
    names = set(map(fold, [*hints.names, *hints.expected]))
    numbered = "1" in names and "2" in names  # so that a number is no sign of a name
    cells = [tidy(cell) for cell in record.cells if numbered or fold(cell) not in names]
    return any(is_value(cell, hints) for cell in cells)


def named_row(records: Sequence[Record], hints: Hints) -> tuple[int, int] | None:
    """Among new rows, the index of the header, if its names show it, and how many it holds."""
    found = matches(records, [*hints.names, *hints.expected])
    index = int(np.argmax(found))
    if found[index] > 1:
        return index, found[index]
    # One name could be a value too, so it counts only where no more are needed and no data shows.
    needed = [name for name in hints.names or hints.layouts[-1] if not is_number(name)]
    above = [row for row in records[:index] if _filled(row) > 1]
    data = any(_shows_data(row, hints) for row in [*above, records[index]])
    return (index, 1) if found[index] and len(needed) < 2 and not data else None


def _width(records: Sequence[Record]) -> int:
    lengths = Counter(len(record.cells) for record in records)
    return max(lengths, key=lambda n: (n > 1, lengths[n], n))


def _start(records: list[Record], hints: Hints) -> int:
    """The index of the first row after any title."""
    head, known, width = records[:_TITLE], hints.names or hints.expected, _width(records)
    if hints.layouts and (header := named_row(head, hints)):
        return header[0]
    found = matches(head, known)
    if max(found) >= max(2, len(known) / 2):
        return found.index(max(found))
    usual = max(map(_filled, head))
    for i, record in enumerate(head):
        count = _filled(record)
        sparse = count == 1 < usual - 1 or (2 * count <= usual and not _is_data(record, head[i:]))
        stub = len(record.cells) < max(width - 1, min(width, 2))
        if not stub and (not sparse or hints.layouts and _shows_data(record, hints)):
            return i
    return 0


def _counts_columns(cells: list[str]) -> bool:
    return len(cells) > 2 and cells in ([str(i + n) for i in range(len(cells))] for n in (0, 1))


def _is_data(first: Record, records: list[Record]) -> bool:
    """Whether a row resembles those below it, as a header does not."""
    cells = [tidy(cell) for cell in first.cells]
    if _counts_columns(cells):
        return False
    below = [r.cells for r in records[1:200] if len(r.cells) == len(cells) and r.cells != cells]
    alike = unlike = 0
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if is_number(cell) or fold(cell) in (column := {fold(row[i]) for row in below}):
            alike += 1
        elif 2 * sum(map(is_number, column)) > len(column):
            unlike += 1
    return alike > unlike


def _has_header(records: list[Record], hints: Hints) -> bool:
    first, known = records[0], hints.names or hints.expected
    if hints.layouts:
        cells = [tidy(cell) for cell in first.cells]
        numbered = _counts_columns(cells) and set(cells) <= set(hints.expected)
        if numbered or named_row([first], hints):
            return True
        if _shows_data(first, hints):
            return False
        if set(map(fold, cells)) <= set(map(fold, hints.expected)):  # names such as 2023, 2024
            return True
    elif _is_named(first, known):
        return True
    if _is_data(first, records):
        return False
    if (hints.names or hints.layouts) and not any(matches([first], known)):
        # Nothing tells a row of words from a header, unless numbers stand below some of them.
        below = (tidy(cell) for record in records[1:20] for cell in record.cells)
        return any(map(is_number, below))
    return True


def top(records: list[Record], hints: Hints, notes: list[str]) -> Top:
    """What the first rows show."""
    if not records:
        raise ValueError("it is empty")
    limits.check_columns(_width(records))
    start = _start(records, hints)
    title, records = records[:start], records[start:]
    if title:
        shown = listed([" ".join(filter(None, map(tidy, r.cells))) for r in title], 2)
        notes.append(f"skipped what is above line {records[0].line} as a title: {shown}")
    has_header = _has_header(records, hints)
    width = max(_width(records), _used(records[0].cells) if has_header else 0)
    body_line = records[0].line + has_header
    if has_header and not hints.layouts and _starts_with_units(records[1:_TITLE]):
        shown = listed(filter(None, map(tidy, records[1].cells)))
        notes.append(f"skipped line {records[1].line} as units or a second header: {shown}")
        body_line = records[1].line + 1
    return Top(title, records[0], has_header, body_line, width)


def _starts_with_units(records: list[Record]) -> bool:
    """Whether the first row has no value like those below, and words above columns of numbers."""
    if len(records) < 3:
        return False
    rows = [list(map(tidy, r.cells)) for r in records if len(r.cells) == len(records[0].cells)]
    above_numbers = 0
    for cell, *below in zip(*rows, strict=True):
        if not cell:
            continue
        if is_missing(cell) or is_number(without_bound(cell)) or key(cell) in map(key, below):
            return False
        above_numbers += 2 * sum(map(is_number, below)) > len(below)
    return above_numbers > 1


def _used(cells: Sequence[str]) -> int:
    return max((i for i, cell in enumerate(cells, 1) if cell.strip()), default=0)


def arrange(top: Top, rows: Grid, hints: Hints, notes: list[str]) -> tuple[list[str], Grid]:
    """The column names, and the rows of data with those columns."""
    rows = _body(top, rows, notes)
    header = top.first.cells if top.has_header else []
    # Separators at the ends of lines, and margins in a sheet, make columns with nothing in them.
    expected = set(hints.expected)
    unnamed = [i for i in range(1, len(header) + 1) if f"column {i}" in expected]
    width, least = top.width, max(len(hints.names), _used(header), *unnamed, 1)
    while width > least and not rows.filled(width - 1).any():
        width -= 1
    if len(header) == width - 1 > 1 and _has_row_names(rows, hints):
        notes.append("the header is one name short: took the first column for row names")
        header = ["", *header]
    if top.has_header and len(header) < width:
        raise _ragged(top.first.line, len(header), width)
    if (ragged := (rows.sizes < width) | rows.spills).any():
        raise _ragged(rows.lines[ragged][0], rows.sizes[ragged][0], width)

    if top.has_header:
        keep = _not_margins(header[:width], rows, hints)
        names = _header_names(top.first._replace(cells=[header[i] for i in keep]), hints, notes)
    else:
        names = _assumed_names(top, width, hints, notes)
        keep = list(range(len(names)))
    return names, rows._replace(cells=rows.cells.select(keep))


def _ragged(line: int, size: int, width: int) -> ValueError:
    return ValueError(
        f"line {line} has {size} cells where {width} are expected: "
        "look for a lost cell, or for a separator in a value that has no quotes"
    )


def _body(top: Top, rows: Grid, notes: list[str]) -> Grid:
    """The rows below the top, without comments, copies of the header and notes at the foot."""
    rows = rows.where(rows.lines >= top.body_line)
    skipped = rows.sizes != top.width
    if skipped.any():
        skipped &= np.asarray(pc.starts_with(pc.ascii_ltrim(rows.cells[0], " "), "#"))
    if top.has_header:
        skipped |= (rows.sizes == len(top.first.cells)) & rows.rows_of(top.first.cells)
    if top.width > 2 and 1 in rows.sizes[-1:]:
        skipped[np.flatnonzero(rows.sizes > 1).max(initial=0) + 1 :] = True
    if skipped.any():
        notes.append(
            f"skipped {skipped.sum()} line(s) of comments, footnotes or repeated headers, "
            f"first line {rows.lines[skipped][0]}"
        )
    if skipped.all():
        raise ValueError("it has no rows of data")
    return rows.where(~skipped)


def _has_row_names(rows: Grid, hints: Hints) -> bool:
    """Whether a header that is one name short stands over a first column of row names."""
    if hints.layouts and "column 1" in hints.expected:
        return True
    if hints.layouts and len(rows.lines) < _ROW_NAMES:
        return False
    return len(pc.utf8_trim_whitespace(rows.cells[0]).unique()) == len(rows.lines)


def _not_margins(header: list[str], rows: Grid, hints: Hints) -> list[int]:
    """The columns that have a name or a value, or else all, if training had more unnamed ones."""
    every = list(range(len(header)))
    keep = [i for i in every if header[i].strip() or rows.filled(i).any()]

    def known(columns: list[int]) -> set[str]:
        return set(distinct([header[i] for i in columns], [])) & set(hints.expected)

    return every if known(every) > known(keep) and not hints.names else keep


def _header_names(header: Record, hints: Hints, notes: list[str]) -> list[str]:
    if not hints.names or matches([header], hints.names) == [len(header.cells)]:
        return header.cells
    check_names(hints.names, len(header.cells))
    notes.append(f"took line {header.line} for a header, and replaced it with --names")
    return list(hints.names)


def _assumed_names(top: Top, width: int, hints: Hints, notes: list[str]) -> list[str]:
    """The names for a file with no header, whose columns beyond `width` are empty."""
    if hints.names:
        check_names(hints.names, width)
        return list(hints.names)
    if not hints.layouts or any(matches(top.title, hints.expected)):
        notes.append(f"no header: numbered the columns 1 to {width}; --names names them")
        return [str(i) for i in range(1, width + 1)]
    by_width = {len(names): list(names) for names in reversed(hints.layouts)}
    fitting = [by_width[n] for n in range(width, top.width + 1) if n in by_width]
    if not fitting:
        raise ValueError(
            f"it has no header and {width} columns, where the training file had "
            f"{len(hints.layouts[0])}: add a header, or give --names"
        )
    names = fitting[0]
    if any(longer[: len(names)] != names for longer in fitting):
        raise ValueError(
            "it has no header, and its last column is empty, so it may have "
            f"{len(names)} columns or {len(fitting[-1])}: add a header, or give --names"
        )
    notes.append(f"no header: took the columns to be, as in training, {listed(names, 30)}")
    return names


def check_names(names: Sequence[str], width: int) -> None:
    """Refuse `--names` of another length than the rows."""
    if len(names) != width:
        raise ValueError(f"--names has {len(names)} names, but there are {width} columns")


def distinct(names: Sequence[str], notes: list[str]) -> list[str]:
    """Tidy names, of which none is empty and no two are alike."""
    names = [tidy(name) or f"column {i}" for i, name in enumerate(names, 1)]
    total, result = Counter(map(fold, names)), []
    seen: Counter[str] = Counter()
    for name in names:
        folded, new = fold(name), name
        while total[folded] > 1 and fold(new) in total:
            seen[folded] += 1
            new = f"{name} ({seen[folded]})"
        result.append(new)
    if renamed := [new for new, old in zip(result, names, strict=True) if new != old]:
        notes.append(f"repeated column names are numbered in their order: {listed(renamed)}")
    return result
