"""A user's file as named columns, with notes on what was assumed in reading it."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from smgjax._tables.bulk import Numbers
from smgjax._tables.cells import fold, listed
from smgjax._tables.columns import Column, Declared


class Dialect(NamedTuple):
    """How a training file was written: its `Table.kind`, and its `--encoding` if not Unicode."""

    kind: str = ""
    encoding: str = ""


class Columns(dict[str, Column]):
    """A file's columns by name, and what is worked out from all of them once."""

    @cached_property
    def folded(self) -> dict[str, str]:
        """The names, by the form in which they are compared."""
        return {fold(name): name for name in self}

    @cached_property
    def bare(self) -> dict[str, list[str]]:
        """The names, by that form without spaces and underscores."""
        found: dict[str, list[str]] = {}
        for folded, name in self.folded.items():
            found.setdefault(_bare(folded), []).append(name)
        return found

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some column proves."""
        return {mark for column in self.values() for mark in column.proofs}


@dataclass
class Table:
    """Columns of tidy text.

    Attributes:
        source: The file's name, for messages.
        kind: A format such as `"Excel"`, or what separates the cells, such as `"commas"`.
        columns: The whole file's columns.
        all_lines: The line of the file, or the row of the sheet or data set, of each of its rows.
        decimal: The decimal mark, if the user gave it.
        encoding: The text encoding, if the user gave it.
        notes: What was assumed or left out. Whatever interprets the table adds to them.
        rows: The indices of the file's rows that this table holds, or None for all.
    """

    source: str
    kind: str
    columns: Columns
    all_lines: np.ndarray
    decimal: str | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.all_lines if self.rows is None else self.rows)

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self.columns)

    @property
    def lines(self) -> np.ndarray:
        """The line of the file on which each row starts."""
        return self._own(self.all_lines)

    @property
    def dialect(self) -> Dialect:
        """What a model keeps of the file as a whole."""
        unicode = fold(self.encoding or "").startswith("utf")
        return Dialect(self.kind, "" if unicode else self.encoding or "")

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows. They share the notes, and the evidence for the decimal mark."""
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows, int)
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values if self.rows is None else values[self.rows]

    def note(self, text: str) -> None:
        """Add a note, once."""
        if text not in self.notes:
            self.notes.append(text)

    def has(self, name: str) -> bool:
        """Whether there is such a column, in any letter case."""
        return fold(name) in self.columns.folded

    def find(self, name: str) -> str:
        """The column's name as the file spells it. An unknown one raises with the nearest."""
        if self.has(name):
            return self.columns.folded[fold(name)]
        loose = self.columns.bare.get(_bare(fold(name)), [])
        if len(loose) == 1 and _bare(name):
            return loose[0]
        if self.has(f"{name} (2)"):
            raise ValueError(
                f"{self.source} has several columns called {name!r}: "
                f"they go by '{name} (1)', '{name} (2)' and so on"
            )
        near = difflib.get_close_matches(fold(name), self.columns.folded, n=1)
        hint = f"did you mean {self.columns.folded[near[0]]!r}? Its" if near else "its"
        numbered = self.kind != "LIBSVM" and all(map(str.isdecimal, self.columns))
        raise ValueError(
            f"{self.source} has no column {name!r}; {hint} columns are {listed(self.columns, 25)}"
            + ("; it seems to have no header: name the columns with --names" if numbered else "")
        )

    def column(self, name: str) -> Column:
        """The whole file's column."""
        if name in self.columns:
            column = self.columns[name]
        elif self.kind == "LIBSVM" and name.isdecimal():  # the format leaves zeros out
            return Column(pa.chunked_array([["0"]]), np.zeros(len(self.all_lines), int), typed=True)
        else:
            column = self.columns[self.find(name)]
        if column.unreadable:
            raise ValueError(
                f"{self.source}: cannot read the values of {name!r}, of type {column.unreadable}: "
                "write them as numbers or text, or train with the column in --drop"
            )
        return column

    def declarations(self, names: Iterable[str]) -> dict[str, Declared]:
        """What the file declares of these columns, by which new rows are to be read."""
        return {name: self.column(name).declared for name in names}

    def texts(self, name: str) -> np.ndarray:
        """A column as it is spelled."""
        return self.column(name).texts(self.rows)

    def learn_codes(self, name: str) -> None:
        """Tell 1.1 from 1.10 in a training column of categories, unless the file says that they
        are numbers. Stata's numbers may stand for labels."""
        if not self.column(name).typed or self.kind == "Stata":
            self.column(name).learn_codes()

    def note_codes(self, name: str) -> None:
        """Say which numbers in a column of categories were kept apart, or taken for others."""
        for doubt in self.column(name).doubts:
            self.note(f"in {name!r}, {doubt}")

    def categories(self, name: str) -> tuple[np.ndarray, pa.Array]:
        """Each row's index into the distinct keys of the whole file's column, and those keys."""
        codes, keys = self.column(name).categories
        return self._own(codes), keys

    def keys(self, name: str) -> np.ndarray:
        """A column as categories, with "" where it is missing."""
        codes, keys = self.categories(name)
        return keys.to_numpy(zero_copy_only=False)[codes]

    def readings(self, name: str) -> Numbers:
        """A column as numbers with either decimal mark."""
        return self.column(name).numbers(self.rows)

    def note_bounds(self, name: str, rows: np.ndarray) -> None:
        """Say that the top or bottom codes in these rows, if any, were read as numbers."""
        if rows.any():
            self.note(f"in {name!r}, took the number alone for {self.examples(name, rows)}")

    def examples(self, name: str, rows: np.ndarray) -> str:
        """Some of a column's texts in the rows of a mask, for a message."""
        some = self.take(rows)
        texts = listed(dict.fromkeys(some.texts(name)), 4)
        return f"{texts} ({len(some)} row(s), first on line {some.lines[0]})"


def _bare(name: str) -> str:
    return name.replace(" ", "").replace("_", "")
