"""From a user's file to a `Table`. The content decides the format, not the name."""

import io
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from smgjax._host.memory import TooLarge
from smgjax._tables import (
    arff,
    grid,
    layout,
    limits,
    packing,
    records,
    separators,
    text,
    threads,
    typed,
)
from smgjax._tables.cells import fold, listed
from smgjax._tables.columns import Column, Declared
from smgjax._tables.layout import Hints
from smgjax._tables.table import Columns, Dialect, Table
from smgjax._tables.typed import Content

__all__ = ["Table", "read"]

_OPENING = 100_000  # bytes that show whether a text is LIBSVM
_TRIAL = 2**20  # bytes of a long text that are read first, to judge its size
_TRIED_ABOVE = 32 * _TRIAL  # so that the trial adds a thirtieth at most


def read(
    path: Path,
    *,
    names: Sequence[str] = (),
    expected: Sequence[str] = (),
    layouts: Sequence[Sequence[str]] = (),
    categories: Collection[str] = (),
    dialect: Dialect | None = None,
    declared: Mapping[str, Declared] | None = None,
    unused: float = math.inf,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a file in any of the formats of docs/command-line.md.

    Args:
        names: The names of the columns, for a file with no header.
        expected: Names that the header should hold. They help to find it, and the sheet.
        layouts: Lists of names for a file with no header; the first of the right length is used.
            They mark the file as new rows, of which each is told from a title on its own.
        categories: The keys of values met in training. A row that holds one is data.
        dialect: That of the training file, for what this file leaves open.
        declared: What the training file declared of its columns. They are read so here too.
        unused: The most columns that will be no inputs. A large file that has too many others is
            refused before it is read.
        encoding, decimal, sheet: What to use instead of detecting them.
    """
    hints = Hints(names, expected, layouts, categories, dialect or Dialect(), unused)
    notes: list[str] = []
    try:
        with packing.unpacked(path, notes) as file:
            kind, content = _content(file, hints, encoding, sheet, notes)
        if not (content.columns or kind == "LIBSVM") or not len(content.lines):
            raise ValueError("it has no rows of data")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error
    columns = Columns(zip(layout.distinct(content.names, notes), content.columns, strict=True))
    table = Table(path.name, kind, columns, content.lines, decimal, encoding, notes)
    for name, trained in (declared or {}).items():
        with suppress(ValueError):  # whatever needs a column that is absent will say so
            name = table.find(name)
        if name not in columns:
            continue
        if (unit := columns[name].declared.unit) and not trained.unit:
            notes.append(
                f"{name!r} had no unit in training: took its durations as counts of {unit}"
            )
        columns[name] = typed.as_in_training(columns[name], trained)
    return table


def _content(
    file: IO[bytes], hints: Hints, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[str, Content]:
    """The kind of an unpacked file, and its columns."""
    start = packing.signature(file)
    if typed.PARQUET.match(start):
        return "Parquet", _renamed(typed.parquet(file, hints.unused), hints.names, notes)
    if typed.STATA.match(start):
        return "Stata", _renamed(typed.stata(file, hints.unused), hints.names, notes)
    if start.startswith(packing.ZIP):
        rows = _sheet(records.sheets(file), sheet, hints.expected, notes)
        top = layout.top(records.first(rows), hints, notes)
        return "Excel", _arranged(top, grid.from_records(rows, top.width), hints, notes)
    if packing.size(file) > _TRIED_ABOVE:
        _try_opening(file, hints)
    return _text(file, hints, encoding, notes)


def _try_opening(file: IO[bytes], hints: Hints) -> None:
    """Refuse a long text that its first lines show to be too large, before it is all in memory."""
    opening = file.read(_TRIAL) + file.readline(limits.MAX_LINE + 1)
    share = len(opening) / packing.size(file)
    # Only the shape matters, and this keeps that of UTF-16 and UTF-32 wherever they were cut.
    narrow = io.BytesIO(opening.replace(b"\0", b"").lstrip(b"\xfe\xff"))
    try:
        _, content = _text(narrow, hints, "latin-1", [])
    except TooLarge:
        raise
    except ValueError:  # perhaps from the cut; the whole file will tell
        return
    limits.check_cells(round(len(content.lines) / share), len(content.columns))
    limits.check_inputs(len(content.columns), hints.unused)


def _text(
    file: IO[bytes], hints: Hints, encoding: str | None, notes: list[str]
) -> tuple[str, Content]:
    """The kind of a text and its columns. Only `data` holds the bytes, so old copies are freed."""
    with file:
        data = text.to_utf8(file.read(), encoding, hints.dialect.encoding, notes)
    data = text.tidy(data)
    limits.check_lines(data)
    if arff.START.match(data):
        return "ARFF", _renamed(arff.read(data.decode()), hints.names, notes)
    if records.is_libsvm(data[:_OPENING].decode(errors="ignore"), _after_libsvm(hints)):
        if hints.names:
            raise ValueError(
                "--names does not apply to LIBSVM files: the columns are label, 1, 2, ..."
            )
        return "LIBSVM", typed.libsvm(data.decode())
    separator = separators.choose(data, hints)
    top = layout.top(records.head(data, separator), hints, notes)
    cells = grid.from_text(data, separator, top.width)
    del data
    return separators.NAMES[separator], _arranged(top, cells, hints, notes)


def _arranged(top: layout.Top, cells: grid.Grid, hints: Hints, notes: list[str]) -> Content:
    names, cells = layout.arrange(top, cells, hints, notes)
    limits.check_cells(len(cells.lines), len(names))
    return Content(names, threads.each(Column, cells.cells.columns), cells.lines)


def _after_libsvm(hints: Hints) -> bool:
    """Whether these are new rows for a model whose columns are those of a LIBSVM file."""
    if not hints.layouts or hints.names or hints.dialect.kind not in ("", "LIBSVM"):
        return False
    label, *features = hints.layouts[0]
    return label == "label" and all(map(str.isdecimal, features))


def _renamed(content: Content, names: Sequence[str], notes: list[str]) -> Content:
    """The columns of a file that names them itself, under any `--names`."""
    if not names or sorted(map(fold, names)) == sorted(map(fold, content.names)):
        return content
    layout.check_names(names, len(content.names))
    notes.append("replaced the file's own names with --names")
    return content._replace(names=list(names))


def _sheet(
    sheets: dict[str, list[records.Record]],
    wanted: str | None,
    expected: Sequence[str],
    notes: list[str],
) -> list[records.Record]:
    if len(sheets) > 1 and wanted is None:
        found = {name: max(layout.matches(sheets[name], expected)) for name in sheets}
        wanted = max(found, key=found.__getitem__)
        notes.append(f"read the sheet {wanted!r}, of {listed(sheets)}; --sheet chooses another")
    for name, rows in sheets.items():
        if wanted is None or fold(name) == fold(wanted):
            return rows
    if sheets:
        raise ValueError(f"it has no sheet {wanted!r}; its sheets are {listed(sheets)}")
    return []
