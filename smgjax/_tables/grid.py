"""Rows of cells, held as columns. Arrow cuts the regular parts of a text, and `csv` the rest."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from smgjax._tables import limits, records, threads
from smgjax._tables.records import Record

BLOCK = 2**21  # bytes that are cut at a time; an irregular line slows only its own block
_COLUMN_BYTES = 2**11  # of a wide table's block, or Arrow's fixed cost for a column would prevail


class Grid(NamedTuple):
    """The rows that are not empty, each padded or cut to one width.

    Attributes:
        cells: The text, with any spaces around it.
        lines: The line of the file on which each row starts.
        sizes: How many cells each row had.
        spills: Whether a row had text beyond the width.
    """

    cells: pa.Table
    lines: np.ndarray
    sizes: np.ndarray
    spills: np.ndarray

    def where(self, keep: np.ndarray) -> "Grid":
        """The rows of a mask. Blocks that lose no row are not copied."""
        if keep.all():
            return self
        blocks = self.cells.to_batches()
        masks = np.split(keep, np.cumsum([len(block) for block in blocks])[:-1])
        kept = [b if m.all() else b.filter(m) for b, m in zip(blocks, masks, strict=True)]
        cells = pa.Table.from_batches(kept, self.cells.schema)
        return Grid(cells, self.lines[keep], self.sizes[keep], self.spills[keep])

    def filled(self, column: int) -> np.ndarray:
        """Which rows have more than spaces in a column."""
        return np.asarray(pc.not_equal(pc.utf8_trim_whitespace(self.cells[column]), ""))

    def rows_of(self, cells: Sequence[str]) -> np.ndarray:
        """Which rows begin with these cells, spaces around them aside."""
        same = np.ones(len(self.lines), bool)
        for column, cell in zip(self.cells.columns, cells, strict=False):
            if not same.any():
                break
            same &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), cell.strip()))
        return same


def _schema(width: int) -> pa.Schema:
    return pa.schema([(str(i), pa.string()) for i in range(width)])


def from_records(rows: Sequence[Record], width: int) -> Grid:
    """The grid of rows that are already cut into cells."""
    sizes = np.array([len(row.cells) for row in rows], np.int32)
    cells, spills = [row.cells for row in rows], np.zeros(len(rows), bool)
    for i in np.flatnonzero(sizes != width):
        spills[i] = any(map(str.strip, cells[i][width:]))
        cells[i] = (cells[i] + [""] * width)[:width]
    columns = list(zip(*cells, strict=True)) or [()] * width
    table = pa.table([pa.array(column, pa.string()) for column in columns], schema=_schema(width))
    return Grid(table, np.array([row.line for row in rows], np.int64), sizes, spills)


def from_text(data: bytes, separator: str, width: int) -> Grid:
    """The grid of delimited UTF-8 text."""
    limits.check_columns(width)
    tables, *arrays = zip(*_blocks(data, separator, width), strict=True)
    return Grid(pa.concat_tables(tables), *map(np.concatenate, arrays))


def _blocks(data: bytes, separator: str, width: int) -> Iterator[Grid]:
    ends, step = [0], max(BLOCK, width * _COLUMN_BYTES)
    while ends[-1] < len(data):
        ends.append(data.find(b"\n", ends[-1] + step) + 1 or len(data))
    blocks = [memoryview(data)[start:end] for start, end in pairwise(ends)]
    regular = threads.each(lambda block: _regular(block, separator, width), blocks)
    first, count, line, blanks = 0, 1, 1, 0
    while first < len(blocks):
        if found := regular[first]:
            grid, lines = found
            yield grid._replace(lines=grid.lines + line)
        else:
            text = b"".join(blocks[first : first + count]).decode()
            try:
                rows = records.delimited(text, separator, line)
            except records.UnclosedQuote:
                if first + count >= len(blocks):
                    raise
                count *= 2  # the block may have ended inside a cell
                continue
            blanks += sum(max(0, width - len(row.cells)) for row in rows)
            limits.check_blanks(blanks, width)
            yield from_records(rows, width)
            lines = text.count("\n")
        first, count, line = first + count, 1, line + lines


def _regular(part: memoryview, separator: str, width: int) -> tuple[Grid, int] | None:
    """A block's grid, with lines from 0, and its count of lines, if each is empty or one row."""
    block = np.frombuffer(part if part[-1] == ord("\n") else bytes(part) + b"\n", np.uint8)
    if separator == " " or _pads_a_quote(block, separator):
        return None
    schema = _schema(width)
    try:
        cells = csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=schema.names
            ),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=schema, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    count = int(np.count_nonzero(block == ord("\n")))
    if len(cells) != count or "\n" in cells[width - 1][count - 1].as_py():  # or a quote is open
        return None
    sizes, spills = np.full(count, width, np.int32), np.zeros(count, bool)
    grid = Grid(cells, np.arange(count), sizes, spills)
    return grid.where(~grid.rows_of([""] * width)), count


def _pads_a_quote(block: np.ndarray, separator: str) -> bool:
    """Whether spaces stand before an opening quote, which Arrow would then take for text."""
    before = np.flatnonzero(block == ord('"')) - 1
    before = before[block[before] == ord(" ")]
    while len(before):  # step back over the spaces; before the first byte is the last, a line's end
        found = block[before - 1]
        if ((found == ord(separator)) | (found == ord("\n"))).any():
            return True
        before = before[found == ord(" ")] - 1
    return False
