"""A user's file as named columns of text, with notes on what was assumed in reading it."""

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from smgjax._tables import MAX_FEATURES, cells, layout, records, text
from smgjax._tables.cells import fold, listed


@dataclass
class Table:
    """Columns of tidy text.

    Attributes:
        source: The file's name, for messages.
        kind: `"LIBSVM"`, `"Excel"`, or what separates the cells, such as `"commas"`.
        cells: Categorical columns, so that each distinct text is interpreted once. The index is
            the line of the file.
        decimal: The decimal mark, if the user gave it.
        notes: What was assumed or left out. Whatever interprets the table adds to them.
    """

    source: str
    kind: str
    cells: pd.DataFrame
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows. They share the notes, and the evidence for the decimal mark."""
        return replace(self, cells=self.cells.iloc[rows])

    @cached_property
    def _names(self) -> dict[str, str]:
        return {fold(name): name for name in self.cells}

    def has(self, name: str) -> bool:
        """Whether there is such a column, in any letter case."""
        return fold(name) in self._names

    def find(self, name: str) -> str:
        """The column's name as the file spells it. An unknown one raises with the nearest."""
        if self.has(name):
            return self._names[fold(name)]
        loose = [own for folded, own in self._names.items() if _bare(folded) == _bare(fold(name))]
        if len(loose) == 1 and _bare(name):
            return loose[0]
        if self.has(f"{name} (2)"):
            raise ValueError(
                f"{self.source} has several columns called {name!r}: "
                f"they go by '{name} (1)', '{name} (2)' and so on"
            )
        near = difflib.get_close_matches(fold(name), self._names, n=1)
        hint = f"did you mean {self._names[near[0]]!r}? Its" if near else "its"
        numbered = self.kind != "LIBSVM" and all(map(str.isdecimal, self.cells))
        raise ValueError(
            f"{self.source} has no column {name!r}; {hint} columns are {listed(self.cells, 25)}"
            + ("; it seems to have no header: name the columns with --names" if numbered else "")
        )

    def _column(self, name: str) -> pd.Categorical:
        if self.kind == "LIBSVM" and name.isdecimal() and not self.has(name):
            return pd.Categorical(["0"] * len(self))  # the format leaves zeros out
        return self.cells[self.find(name)].array

    def each(self, name: str, function: Callable[[str], Any], dtype: type = object) -> np.ndarray:
        """A function of the text of each cell in a column."""
        column = self._column(name)
        results: np.ndarray = np.array(list(map(function, column.categories.tolist())), dtype)
        return results[column.codes]

    def texts(self, name: str) -> np.ndarray:
        """A column as it is spelled."""
        return self.each(name, str)

    def keys(self, name: str) -> np.ndarray:
        """A column as categories, with "" where it is missing."""
        return self.each(name, cells.key)

    def numbers(self, name: str) -> np.ndarray:
        """A column as numbers, with NaN where a cell is missing or is no number."""
        column = self._column(name)
        point, comma = (a[column.codes] for a in cells.numbers(column.categories.tolist()))
        unclear = np.abs(point - comma) > 0
        if unclear.any() and self._decimal(name, unclear) == ",":
            point, comma = comma, point
        return np.where(np.isnan(point), comma, point)

    @cached_property
    def _marks(self) -> set[str]:
        texts = (text for name in self.cells for text in self._column(name).categories[:1000])
        return cells.decimal_marks(texts)

    def _decimal(self, name: str, unclear: np.ndarray) -> str:
        """The decimal mark of a column that holds the like of 1,234 or 1.234."""
        if self.decimal:
            return self.decimal
        own = cells.decimal_marks(self._column(name).categories[:1000].tolist())
        if len(own) == 1:
            return min(own)
        example = self.texts(name)[unclear][0]
        where = f"{example!r} in column {name!r}, line {self.cells.index[unclear][0]}"
        if not own and len(self._marks) == 1:
            mark = min(self._marks)
        elif not own and (self.kind == "commas" or ("." in example and self.kind != "semicolons")):
            mark = "."
        else:
            raise ValueError(
                f"{self.source}: {where}, could have decimals or thousands: "
                "give --decimal point or --decimal comma"
            )
        note = f"read {where}, as {cells.number(example, mark):g}; --decimal changes that"
        if (mark == "," or "," in example) and note not in self.notes:
            self.notes.append(note)
        return mark


def _bare(name: str) -> str:
    return name.replace(" ", "").replace("_", "")


def read(
    path: Path,
    *,
    names: Sequence[str] = (),
    expected: Sequence[str] = (),
    layouts: Sequence[Sequence[str]] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read delimited text, an .xlsx workbook or LIBSVM text, whatever the file is called.

    Args:
        names: The names of the columns, for a file with no header.
        expected: Names that the header should hold. They help to find it, and the sheet.
        layouts: Lists of names for a file with no header; the first of the right length is used.
        encoding, decimal, sheet: What to use instead of detecting them.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}") from error
    notes: list[str] = []
    try:
        if data.startswith(b"PK\x03\x04"):
            kind, rows = "Excel", _sheet(records.sheets(data), sheet, expected, notes)
        else:
            content, notes = text.decode(data, encoding)
            if records.is_libsvm(content):
                return Table(path.name, "LIBSVM", _libsvm(content, names), ".", notes)
            rows, separator = records.delimited(content)
            kind = records.SEPARATORS[separator]
        if not rows:
            raise ValueError("it is empty")
        names, rows = layout.arrange(rows, names, expected, layouts, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    grid = np.array([row.cells for row in rows], object)
    columns = {name: _categorical(grid[:, i], cells.tidy) for i, name in enumerate(names)}
    return Table(path.name, kind, pd.DataFrame(columns, [row.line for row in rows]), decimal, notes)


def _categorical(values: np.ndarray, spell: Callable[[Any], str]) -> pd.Categorical:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    merged, texts = pd.factorize(np.array([spell(value) for value in distinct], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object))


def _sheet(
    sheets: dict[str, list[records.Record]],
    wanted: str | None,
    expected: Sequence[str],
    notes: list[str],
) -> list[records.Record]:
    if len(sheets) > 1 and wanted is None:
        found = {n: max(layout.matches(r, expected) for r in sheets[n][:30]) for n in sheets}
        wanted = max(found, key=found.__getitem__)
        notes.append(f"read the sheet {wanted!r}, of {listed(sheets)}; --sheet chooses another")
    for name, rows in sheets.items():
        if wanted is None or fold(name) == fold(wanted):
            return rows
    if sheets:
        raise ValueError(f"it has no sheet {wanted!r}; its sheets are {listed(sheets)}")
    return []


def _libsvm(text: str, names: Sequence[str]) -> pd.DataFrame:
    """The columns `label`, `1`, `2` and so on."""
    if names:
        raise ValueError("--names does not apply to LIBSVM files: the columns are label, 1, 2, ...")
    labelled = not re.match(r"\s*\d+:", text)  # rows to predict need no label
    matrix, labels = records.libsvm(text if labelled else re.sub(r"(?m)^(?= *\d+:)", "0 ", text))
    used = np.unique(matrix.indices)
    if len(used) > MAX_FEATURES + 1:  # one is the group
        raise ValueError(f"it has {len(used)} features; the limit is {MAX_FEATURES}")
    matrix, spell = matrix[:, used].tocsc(), "{:.15g}".format
    columns = {"label": _categorical(labels, spell)} if labelled else {}
    for i, index in enumerate(used):
        columns[str(index)] = _categorical(matrix[:, [i]].toarray().ravel(), spell)
    lines = [n for n, line in enumerate(text.split("\n"), 1) if line.partition("#")[0].strip()]
    return pd.DataFrame(columns, lines)
